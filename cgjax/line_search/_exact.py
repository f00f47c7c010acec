"""A minimiser of φ, as a root of its slope."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import pytree
from cgjax.line_search._bracket import Bracket, Bracketing, open_bracket
from cgjax.line_search._scalars import Point, observe, secant, strong_curvature


class _State(NamedTuple):
    bracket: Bracket
    last: Point  # The previous trial.
    last_move: Array  # How far the pending trial is from that one.
    earlier_move: Array  # The move before.


@pytree
class Exact(Bracketing):
    name = "exact"
    tolerance: Any

    def init(self, line: Line) -> _State:
        bracket = open_bracket(line)
        return _State(bracket, bracket.low, bracket.high.step, bracket.high.step)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        tolerance = xp.finfo(line.slope.dtype).eps ** 0.75 if self.tolerance is None else self.tolerance
        point = observe(line, trial)
        below = point.rise < 0
        bracket = state.bracket.narrowed(point, below & (point.slope < 0))
        low, high = bracket

        # Dekker's method: the secant of the last two trials, while it stays inside and its moves keep halving.
        root = secant(state.last, point)
        trusted = bracket.contains(root) & (xp.abs(root - point.step) < state.earlier_move / 2)
        trusted &= xp.isfinite(point.rise) & (root > low.step + bracket.width * 1e-9)
        middle = xp.where(low.step > 0, xp.sqrt(low.step) * xp.sqrt(high.step), high.step / 4)
        longer = xp.where(root > low.step, xp.minimum(root, 100 * low.step), 4 * low.step)
        step = xp.where(bracket.is_open, longer, xp.where(trusted, root, middle))

        # Close to the root, a slope that no longer shrinks is rounding.
        at_floor = strong_curvature(line, point, 1e-3) & (xp.abs(point.slope) >= xp.abs(state.last.slope))
        at_floor &= (bracket.width <= 1e-3 * low.step) | (point.slope == state.last.slope)
        is_narrow = (bracket.width <= tolerance * low.step) & (high.slope > 0)
        accept = below & (strong_curvature(line, point, tolerance) | at_floor | is_narrow)
        state = _State(bracket, point, xp.abs(step - point.step), state.last_move)
        return bracket.verdict(accept, step), step, state


def exact(*, tolerance: Any = None) -> Search:
    """Find a local minimiser of φ: a step with φ(t) < φ(0) and |φ′(t)| ≤ `tolerance` · |φ′(0)|.

    It also accepts a step once rounding keeps the slope from shrinking. On a quadratic the second trial is exact.

    Source: Dekker's root finder, in Constructive Aspects of the Fundamental Theorem of Algebra (1969).

    Args:
        tolerance: None is eps^(3/4), about 2e-12 in float64.
    """
    return Exact(None if tolerance is None else checks.fraction("tolerance", tolerance))
