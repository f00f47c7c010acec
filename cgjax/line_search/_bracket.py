"""The interval that holds an acceptable step, as in Nocedal and Wright's Algorithms 3.5 and 3.6."""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line
from cgjax._base.pytree import SelfContained, as_call
from cgjax.line_search._scalars import Point, between, origin, verdict


class Bracket(NamedTuple):
    low: Point  # α_lo, the end from which φ falls toward the other.
    high: Point  # α_hi. It is infinite until a trial proves too long, and only `zoomed` can make it the shorter step.

    @property
    def width(self) -> Array:
        """α_hi − α_lo, with its sign."""
        return self.high.step - self.low.step

    @property
    def midpoint(self) -> Array:
        return (self.low.step + self.high.step) / 2

    @property
    def is_open(self) -> Array:
        return xp.isinf(self.high.step)

    def contains(self, step: Array) -> Array:
        return between(step, self.low.step, self.high.step)

    def verdict(self, accept: Array, next_step: Array) -> Array:
        """Unless it accepts the trial, the search goes on to `next_step`, or fails if that is not inside."""
        return verdict(accept, self.contains(next_step))

    def narrowed(self, point: Point, is_low: Array) -> "Bracket":
        """The bracket with `point` in place of α_lo if `is_low`, and otherwise of α_hi."""
        return Bracket(xp.either(is_low, point, self.low), xp.either(is_low, self.high, point))

    def zoomed(self, point: Point, is_low: Array, has_turned: Array) -> "Bracket":
        """The update of Algorithm 3.6: as `narrowed`, but α_hi ← α_lo first if φ′(t)(α_hi − α_lo) ≥ 0 at the point."""
        return Bracket(self.low, xp.either(has_turned, self.low, self.high)).narrowed(point, is_low)

    def safeguarded(self, step: Array, margin: Array) -> Array:
        """`step` if it is more than `margin` inside both ends, else the midpoint. `margin` has the sign of `width`."""
        return xp.where(between(step, self.low.step + margin, self.high.step - margin), step, self.midpoint)


def open_bracket(line: Line) -> Bracket:
    """The interval from 0 to ∞."""
    low, infinite = origin(line), xp.full_like(line.slope, xp.inf)
    return Bracket(low, Point(infinite, infinite, low.step))


class Bracketing(SelfContained):
    """A search that starts each line afresh, at the solver's guess. By default its state is a bracket."""

    name: ClassVar[str]  # That of its public factory, if it has one. Results files store it.

    def __repr__(self) -> str:
        return as_call(self.name, **vars(self))

    def init(self, line: Line) -> Any:
        return open_bracket(line)

    def start(self, line: Line, state: Any) -> tuple[Array, Any]:
        return line.guess, self.init(line)
