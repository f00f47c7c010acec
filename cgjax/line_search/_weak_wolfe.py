"""The weak Wolfe conditions, by doubling and bisection or by cubic interpolation."""

from typing import Any

from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import Point, between, beyond, cubic, decreases, observe, origin, verdict

Bracket = tuple[Array, Array]
# An interpolated trial keeps this part of a bracket from its ends, and an extrapolated one is at most this multiple.
_MARGIN, _FARTHEST = 0.1, 10.0


@pytree
class WeakWolfe(SelfContained):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("weak_wolfe", **vars(self))

    def init(self, line: Line) -> Bracket:
        return origin(line).step, beyond(line).step

    def start(self, line: Line, state: Bracket) -> tuple[Array, Bracket]:
        return line.guess, self.init(line)

    def update(self, line: Line, trial: Trial, state: Bracket) -> tuple[Array, Array, Bracket]:
        point = observe(line, trial)
        short_enough = decreases(line, point, self.delta)
        low, high = xp.where(short_enough, point.step, state[0]), xp.where(short_enough, state[1], point.step)
        step = xp.where(xp.isinf(high), 2 * low, (low + high) / 2)
        accept = short_enough & (point.slope >= self.sigma * line.slope)
        return verdict(accept, between(step, low, high)), step, (low, high)


@pytree
class InterpolatingWeakWolfe(SelfContained):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("weak_wolfe", **vars(self), cubic=True)

    def init(self, line: Line) -> tuple[Point, Point]:
        return origin(line), beyond(line)

    def start(self, line: Line, state: Any) -> tuple[Array, tuple[Point, Point]]:
        return line.guess, self.init(line)

    def update(self, line: Line, trial: Trial, state: tuple[Point, Point]) -> tuple[Array, Array, tuple[Point, Point]]:
        point, is_first = observe(line, trial), (state[0].step == 0) & xp.isinf(state[1].step)
        short_enough = decreases(line, point, self.delta)
        low, high = vectors.where(short_enough & (point.slope < 0), (point, state[1]), (state[0], point))
        # The first interpolation is left free, so that it is exact on a parabola.
        margin, inside = xp.where(is_first, 0, _MARGIN) * (high.step - low.step), cubic(low, high)
        inside = xp.where(between(inside, low.step + margin, high.step - margin), inside, (low.step + high.step) / 2)
        further = cubic(state[0], point)
        farthest = xp.where(is_first, _FARTHEST**2, _FARTHEST) * low.step
        further = xp.clip(further, xp.where(is_first, 1, 1 + _MARGIN) * low.step, farthest)
        further = xp.where(further > low.step, further, 2 * low.step)
        step = xp.where(xp.isinf(high.step), further, inside)
        # These conditions admit a step of twice the best, so a first trial is only kept if it is the best already.
        is_best = xp.abs(point.slope) <= -(xp.finfo(step.dtype).eps ** 0.5) * line.slope
        accept = short_enough & (point.slope >= self.sigma * line.slope) & (~is_first | is_best)
        return verdict(accept, between(step, low.step, high.step)), step, (low, high)


def weak_wolfe(*, delta: Any = 0.01, sigma: Any = 0.1, cubic: bool = False, interpolate: bool = False) -> Search:
    """Find a step with φ(t) ≤ φ(0) + δ t φ′(0) and φ′(t) ≥ σ φ′(0), by doubling and bisection.

    With `cubic` the trials come from cubics, and the first is always followed by one. That is exact on a quadratic,
    within a factor of 100. `interpolate` is an older name for `cubic`, and not the option of `strong_wolfe`.
    ZA can turn uphill after a weak Wolfe step, so keep `safeguard=True`.

    Source: Wolfe, SIAM Rev. 11 (1969) and 13 (1971).
    """
    checks.wolfe_constants(delta, sigma)
    return InterpolatingWeakWolfe(delta, sigma) if cubic or interpolate else WeakWolfe(delta, sigma)
