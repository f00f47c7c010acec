"""Backtracking to sufficient decrease."""

from typing import Any

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import decreases, observe, origin, parabola, verdict


@pytree
class Armijo(SelfContained):
    delta: Any

    def __repr__(self) -> str:
        return as_call("armijo", **vars(self))

    def init(self, line: Line) -> Any:
        return ()

    def start(self, line: Line, state: Any) -> tuple[Array, Any]:
        # This search never lengthens a step, so it starts long.
        return 4 * line.guess, state

    def update(self, line: Line, trial: Trial, state: Any) -> tuple[Array, Array, Any]:
        point = observe(line, trial)
        step = xp.clip(parabola(origin(line), point), point.step / 10, point.step / 2)
        return verdict(decreases(line, point, self.delta), step > 0), step, state


def armijo(*, delta: Any = 0.01) -> Search:
    """Shorten the step until φ(t) ≤ φ(0) + δ t φ′(0), by safeguarded quadratic interpolation.

    It sets no condition on the slope, so most rules need `safeguard=True` with it.

    Source: Armijo, Pacific J. Math. 16 (1966).
    """
    return Armijo(checks.fraction("delta", delta))
