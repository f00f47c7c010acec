"""A minimiser of φ, as a root of its slope."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import Point, between, beyond, levels_off, observe, origin, secant, verdict


class _State(NamedTuple):
    """Attributes:
    low: The end of the bracket at which φ still falls.
    high: Its other end.
    last: The previous trial.
    last_move: How far the pending trial is from that one.
    earlier_move: The move before.
    """

    low: Point
    high: Point
    last: Point
    last_move: Array
    earlier_move: Array


@pytree
class Exact(SelfContained):
    tolerance: Any

    def __repr__(self) -> str:
        return as_call("exact", **vars(self))

    def init(self, line: Line) -> _State:
        return _State(origin(line), beyond(line), origin(line), beyond(line).step, beyond(line).step)

    def start(self, line: Line, state: _State) -> tuple[Array, _State]:
        return line.guess, self.init(line)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        tolerance = xp.finfo(line.slope.dtype).eps ** 0.75 if self.tolerance is None else self.tolerance
        point = observe(line, trial)
        below = point.rise < 0
        falling = below & (point.slope < 0)
        low, high = vectors.where(falling, point, state.low), vectors.where(falling, state.high, point)

        # Dekker's method: the secant of the last two trials, while it stays inside and its moves keep halving.
        root = secant(state.last, point)
        trusted = between(root, low.step, high.step) & (xp.abs(root - point.step) < state.earlier_move / 2)
        trusted &= xp.isfinite(point.rise) & (root > low.step + (high.step - low.step) * 1e-9)
        middle = xp.where(low.step > 0, xp.sqrt(low.step) * xp.sqrt(high.step), high.step / 4)
        longer = xp.where(root > low.step, xp.minimum(root, 100 * low.step), 4 * low.step)
        step = xp.where(xp.isinf(high.step), longer, xp.where(trusted, root, middle))

        # Close to the root, a slope that no longer shrinks is rounding.
        at_floor = levels_off(line, point, 1e-3) & (xp.abs(point.slope) >= xp.abs(state.last.slope))
        at_floor &= (high.step - low.step <= 1e-3 * low.step) | (point.slope == state.last.slope)
        pinned = (high.step - low.step <= tolerance * low.step) & (high.slope > 0)
        accept = below & (levels_off(line, point, tolerance) | at_floor | pinned)
        state = _State(low, high, point, xp.abs(step - point.step), state.last_move)
        return verdict(accept, between(step, low.step, high.step)), step, state


def exact(*, tolerance: Any = None) -> Search:
    """Find a local minimiser of φ: a step with φ(t) < φ(0) and |φ′(t)| ≤ `tolerance` · |φ′(0)|.

    It also accepts a step once rounding keeps the slope from shrinking. On a quadratic the second trial is exact.

    Source: Dekker's root finder, in Constructive Aspects of the Fundamental Theorem of Algebra (1969).

    Args:
        tolerance: None is eps^(3/4), about 2e-12 in float64.
    """
    return Exact(None if tolerance is None else checks.fraction("tolerance", tolerance))
