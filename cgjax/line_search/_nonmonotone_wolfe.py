"""Zhang and Hager's nonmonotone Wolfe search (SIAM J. Optim. 14, 2004)."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import pytree
from cgjax.line_search._bracket import Bracket, Bracketing, open_bracket
from cgjax.line_search._scalars import cubic, decreases, observe, weak_curvature


class _State(NamedTuple):
    bracket: Bracket  # The longest step known to be too short, and the shortest known to be too long.
    average: Array  # Their C, a weighted mean of the values so far.
    weight: Array  # Their Q, the sum of its weights.


@pytree
class NonmonotoneWolfe(Bracketing):
    name = "nonmonotone_wolfe"
    delta: Any
    sigma: Any
    eta: Any

    def init(self, line: Line) -> _State:
        zero = xp.zeros_like(line.slope)
        return _State(open_bracket(line), zero, zero)

    def start(self, line: Line, state: _State) -> tuple[Array, _State]:
        # Q ← ηQ + 1 and C ← (ηQC + f)/Q. From Q = 0 that gives C = f.
        weight = self.eta * state.weight + 1
        average = line.value + (1 - 1 / weight) * xp.where(state.weight > 0, state.average - line.value, 0)
        return line.guess, _State(open_bracket(line), average, weight)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        point = observe(line, trial)
        slack = xp.maximum(state.average - line.value, 0)
        short_enough = decreases(line, point._replace(rise=point.rise - slack), self.delta)
        bracket = state.bracket.narrowed(point, short_enough)
        low, width = bracket.low, bracket.width
        inside = xp.clip(xp.nan_to_num(cubic(*bracket), nan=0.0), low.step + width / 10, low.step + width / 2)
        step = xp.where(bracket.is_open, 4 * low.step, inside)
        accept = short_enough & weak_curvature(line, point, self.sigma)
        return bracket.verdict(accept, step), step, state._replace(bracket=bracket)


def nonmonotone_wolfe(*, delta: Any = 1e-4, sigma: Any = 0.9, eta: Any = 0.85) -> Search:
    """Zhang and Hager's (2004) search: φ(t) ≤ C + δ t φ′(0) and φ′(t) ≥ σ φ′(0), so f may rise for a while.

    C is a mean of the values at all iterates so far, each weighing η times as much as the next.

    Args:
        delta: δ.
        sigma: σ.
        eta: η, from 0, which gives the weak Wolfe conditions, to 1, which gives the plain mean.
    """
    checks.wolfe_constants(delta, sigma)
    checks.require("eta", eta, lambda v: (v >= 0) & (v <= 1), "in [0, 1]", scalar=False)
    return NonmonotoneWolfe(delta, sigma, eta)
