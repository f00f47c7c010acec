"""The paper's strong Wolfe search: a first trial of 1, doubling, then a zoom by cubic interpolation."""

from typing import Any

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line, Trial
from cgjax._base.pytree import as_call, pytree
from cgjax.line_search._bracket import Bracket, Bracketing
from cgjax.line_search._scalars import as_measured, cubic, decreases, strong_curvature


@pytree
class PlainWolfe(Bracketing):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("strong_wolfe", **vars(self), tuned=False)

    def start(self, line: Line, state: Bracket) -> tuple[Array, Bracket]:
        return xp.ones_like(line.slope), self.init(line)

    def update(self, line: Line, trial: Trial, state: Bracket) -> tuple[Array, Array, Bracket]:
        point = as_measured(line, trial)
        better = decreases(line, point, self.delta) & (point.rise < state.low.rise)
        turned = xp.where(state.high.step > state.low.step, point.slope >= 0, point.slope <= 0)
        bracket = state.zoomed(point, better, turned)
        inside = bracket.safeguarded(cubic(*bracket), margin=bracket.width / 10)
        step = xp.where(bracket.is_open, 2 * bracket.low.step, inside)
        accept = better & strong_curvature(line, point, self.sigma)
        return bracket.verdict(accept, step), step, bracket
