"""The paper's strong Wolfe search: a first trial of 1, doubling, then a zoom by cubic interpolation."""

from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import (
    Point,
    as_measured,
    between,
    beyond,
    cubic,
    decreases,
    levels_off,
    origin,
    verdict,
)

Bracket = tuple[Point, Point]


@pytree
class PlainWolfe(SelfContained):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("strong_wolfe", **vars(self), tuned=False)

    def init(self, line: Line) -> Bracket:
        return origin(line), beyond(line)

    def start(self, line: Line, state: Bracket) -> tuple[Array, Bracket]:
        return xp.ones_like(line.slope), self.init(line)

    def update(self, line: Line, trial: Trial, state: Bracket) -> tuple[Array, Array, Bracket]:
        best, other = state
        point = as_measured(line, trial)
        better = decreases(line, point, self.delta) & (point.rise < best.rise)
        overshot = xp.where(other.step > best.step, point.slope >= 0, point.slope <= 0)
        other = vectors.where(better, vectors.where(overshot, best, other), point)
        best = vectors.where(better, point, best)
        margin = (other.step - best.step) / 10
        zoom = cubic(best, other)
        zoom = xp.where(between(zoom, best.step + margin, other.step - margin), zoom, (best.step + other.step) / 2)
        step = xp.where(xp.isinf(other.step), 2 * best.step, zoom)
        accept = better & levels_off(line, point, self.sigma)
        return verdict(accept, between(step, best.step, other.step)), step, (best, other)
