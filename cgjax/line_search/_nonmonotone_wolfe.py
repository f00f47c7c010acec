"""Zhang and Hager's nonmonotone Wolfe search (SIAM J. Optim. 14, 2004)."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import Point, between, beyond, cubic, decreases, observe, origin, verdict


class _State(NamedTuple):
    """Attributes:
    low: The longest step known to be too short.
    high: The shortest known to be too long.
    average: Their C, a weighted mean of the values so far.
    weight: Their Q, the sum of its weights.
    """

    low: Point
    high: Point
    average: Array
    weight: Array


@pytree
class NonmonotoneWolfe(SelfContained):
    delta: Any
    sigma: Any
    eta: Any

    def __repr__(self) -> str:
        return as_call("nonmonotone_wolfe", **vars(self))

    def init(self, line: Line) -> _State:
        return _State(origin(line), beyond(line), origin(line).step, origin(line).step)

    def start(self, line: Line, state: _State) -> tuple[Array, _State]:
        # Q ← ηQ + 1 and C ← (ηQC + f)/Q. From Q = 0 that gives C = f.
        weight = self.eta * state.weight + 1
        average = line.value + (1 - 1 / weight) * xp.where(state.weight > 0, state.average - line.value, 0)
        return line.guess, _State(origin(line), beyond(line), average, weight)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        point = observe(line, trial)
        slack = xp.maximum(state.average - line.value, 0)
        short_enough = decreases(line, point._replace(rise=point.rise - slack), self.delta)
        low, high = vectors.where(short_enough, (point, state.high), (state.low, point))
        width = high.step - low.step
        inside = xp.clip(xp.nan_to_num(cubic(low, high), nan=0.0), low.step + width / 10, low.step + width / 2)
        step = xp.where(xp.isinf(width), 4 * low.step, inside)
        accept = short_enough & (point.slope >= self.sigma * line.slope)
        return verdict(accept, between(step, low.step, high.step)), step, state._replace(low=low, high=high)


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
