"""The weak Wolfe conditions, by doubling and bisection or by cubic interpolation."""

from typing import Any

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import as_call, pytree
from cgjax.line_search._bracket import Bracket, Bracketing, open_bracket
from cgjax.line_search._scalars import between, cubic, decreases, observe, strong_curvature, verdict, weak_curvature

# An interpolated trial keeps this fraction of a bracket from its ends. An extrapolated one is at most this multiple.
_MARGIN, _FARTHEST = 0.1, 10.0


@pytree
class WeakWolfe(Bracketing):
    name = "weak_wolfe"
    delta: Any
    sigma: Any

    def init(self, line: Line) -> tuple[Array, Array]:
        """Bisection needs only the steps of the bracket's ends."""
        low, high = open_bracket(line)
        return low.step, high.step

    def update(self, line: Line, trial: Trial, state: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array]]:
        point = observe(line, trial)
        short_enough = decreases(line, point, self.delta)
        low, high = xp.where(short_enough, point.step, state[0]), xp.where(short_enough, state[1], point.step)
        step = xp.where(xp.isinf(high), 2 * low, (low + high) / 2)
        accept = short_enough & weak_curvature(line, point, self.sigma)
        return verdict(accept, between(step, low, high)), step, (low, high)


@pytree
class InterpolatingWeakWolfe(Bracketing):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("weak_wolfe", **vars(self), cubic=True)

    def update(self, line: Line, trial: Trial, state: Bracket) -> tuple[Array, Array, Bracket]:
        point, is_first = observe(line, trial), (state.low.step == 0) & state.is_open
        short_enough = decreases(line, point, self.delta)
        bracket = state.narrowed(point, short_enough & (point.slope < 0))
        low = bracket.low
        # The first interpolation is left free, so that it is exact on a parabola.
        inside = bracket.safeguarded(cubic(*bracket), margin=xp.where(is_first, 0, _MARGIN) * bracket.width)
        farthest = xp.where(is_first, _FARTHEST**2, _FARTHEST) * low.step
        further = xp.clip(cubic(state.low, point), xp.where(is_first, 1, 1 + _MARGIN) * low.step, farthest)
        further = xp.where(further > low.step, further, 2 * low.step)
        step = xp.where(bracket.is_open, further, inside)
        # These conditions admit a step of twice the best, so a first trial is only kept if it is the best already.
        is_best = strong_curvature(line, point, xp.finfo(step.dtype).eps ** 0.5)
        accept = short_enough & weak_curvature(line, point, self.sigma) & (~is_first | is_best)
        return bracket.verdict(accept, step), step, bracket


def weak_wolfe(*, delta: Any = 0.01, sigma: Any = 0.1, cubic: bool = False) -> Search:
    """Find a step with φ(t) ≤ φ(0) + δ t φ′(0) and φ′(t) ≥ σ φ′(0), by doubling and bisection.

    With `cubic` the trials come from cubics, and the first is always followed by one. That is exact on a quadratic,
    within a factor of 100. ZA can turn uphill after a weak Wolfe step, so keep `safeguard=True`.

    Source: Wolfe, SIAM Rev. 11 (1969) and 13 (1971).
    """
    checks.wolfe_constants(delta, sigma)
    return InterpolatingWeakWolfe(delta, sigma) if cubic else WeakWolfe(delta, sigma)
