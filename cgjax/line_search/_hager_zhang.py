"""Hager and Zhang's search for the Wolfe or approximate Wolfe conditions (SIAM J. Optim. 16, 2005)."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import pytree
from cgjax.line_search._bracket import Bracket, Bracketing, open_bracket
from cgjax.line_search._scalars import as_measured, decreases, denoised, secant, weak_curvature

# What the pending trial is.
_PROBE, _FIRST_SECANT, _SECOND_SECANT, _OTHER = range(4)
# Their ρ, by which an open bracket grows, and γ, by which a double secant step must shrink a closed one.
_EXPAND, _SHRINK = 5.0, 0.66


class _State(NamedTuple):
    bracket: Bracket  # Their [a, b].
    kind: Array  # What the pending trial is.
    width: Array  # The bracket's width before the present double secant step.


@pytree
class HagerZhang(Bracketing):
    name = "hager_zhang"
    delta: Any
    sigma: Any
    epsilon: Any

    def init(self, line: Line) -> _State:
        bracket = open_bracket(line)
        return _State(bracket, xp.int32(_PROBE), bracket.high.step)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        allowance = xp.maximum(line.noise, self.epsilon * xp.abs(line.value))
        point = as_measured(line, trial)
        enough = decreases(line, point, self.delta) | decreases(line, denoised(line, point, allowance), self.delta)
        # The first trial only measures the curvature, as the conditions alone are too loose for CG.
        probing = (state.kind == _PROBE) & (xp.abs(point.slope) > -1e-3 * line.slope) & (point.slope > line.slope)
        accept = enough & weak_curvature(line, point, self.sigma) & ~probing

        falling = (point.slope < 0) & enough
        old, bracket = state.bracket, state.bracket.narrowed(point, falling)
        low, high = bracket
        opposite = high.slope > 0

        # The double secant step: the second is drawn through the end that the first has just replaced.
        second = secant(xp.either(falling, old.low, old.high), point)
        use_second = opposite & (state.kind == _FIRST_SECANT) & bracket.contains(second)
        after_secant = (state.kind == _FIRST_SECANT) | (state.kind == _SECOND_SECANT)
        slow = after_secant & (bracket.width > _SHRINK * state.width)
        first = secant(low, high)
        use_first = opposite & ~use_second & ~slow & bracket.contains(first)

        longer = xp.where(probing, xp.minimum(secant(old.low, point), 100 * low.step), _EXPAND * low.step)
        step = xp.first_of([(use_second, second), (use_first, first), (bracket.is_open, longer)], bracket.midpoint)
        kind = xp.where(use_second, _SECOND_SECANT, xp.where(use_first, _FIRST_SECANT, _OTHER))
        state = _State(bracket, kind, xp.where(use_first, bracket.width, state.width))
        return bracket.verdict(accept, step), step, state


def hager_zhang(*, delta: Any = 0.1, sigma: Any = 0.9, epsilon: Any = 1e-6) -> Search:
    """Hager and Zhang's (2005) search, by double secant steps on a bracket of opposite slopes.

    It accepts the weak Wolfe conditions, or the approximate ones: σφ′(0) ≤ φ′(t) ≤ (2δ − 1)φ′(0). The bracket's
    low end moves only to a step that decreases enough, where other codes ask just for φ(t) ≤ φ(0) + ε|φ(0)|.

    Source: Hager and Zhang, SIAM J. Optim. 16 (2005).

    Args:
        delta: δ, below 1/2.
        sigma: σ.
        epsilon: The approximate conditions apply where φ changes by at most `epsilon` · |φ(0)|, and is predicted
            to change by at most ten times that.
    """
    checks.wolfe_constants(delta, sigma)
    checks.require("delta", delta, lambda v: v < 0.5, "below 1/2", scalar=False)
    return HagerZhang(delta, sigma, checks.non_negative("epsilon", epsilon, scalar=False))
