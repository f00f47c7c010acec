"""Andrei's acceleration: one secant step after the step that another search accepts."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line, Search, Trial, Verdict
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import observe, secant


class State(NamedTuple):
    """Attributes:
    own: The state of the inner search.
    verdict: Its last answer on this line. Once that is to accept, the trials are this search's.
    step: The step that it accepted.
    rise: φ there, less φ(0).
    """

    own: Any
    verdict: Array
    step: Array
    rise: Array


def _accepts(verdict: Any) -> Array:
    return (verdict == Verdict.ACCEPT.value) | (verdict == Verdict.RESTART.value)


def _on_new_line(line: Line, own: Any) -> State:
    return State(own, xp.int32(Verdict.TRY.value), xp.zeros_like(line.slope), xp.zeros_like(line.slope))


@pytree
class Accelerated(SelfContained):
    search: Search

    def __repr__(self) -> str:
        return as_call("accelerated", self.search)

    def init(self, line: Line) -> State:
        return _on_new_line(line, self.search.init(line))

    def start(self, line: Line, state: State) -> tuple[Any, State]:
        step, own = self.search.start(line, state.own)
        return step, _on_new_line(line, own)

    def update(self, line: Line, trial: Trial, state: State) -> tuple[Array, Array, State]:
        point, done = observe(line, trial), _accepts(state.verdict)
        verdict, step, own = self.search.update(line, trial, state.own)
        # t φ′(0)/(φ′(0) − φ′(t)) is the minimiser if φ is a parabola.
        further = xp.minimum(secant(line.origin, trial), line.max_step)
        worthwhile = xp.abs(further - trial.step) > xp.finfo(further.dtype).eps ** 0.75 * trial.step
        goes_on = _accepts(verdict) & (trial.slope > line.slope) & xp.isfinite(further + point.rise) & worthwhile
        held = xp.where(goes_on, verdict, Verdict.TRY.value).astype("int32")
        inner = xp.where(goes_on, Verdict.TRY.value, verdict), xp.where(goes_on, further, step)
        # If the secant step is the worse, the accepted one is tried again, since a search can only accept its last.
        taken = (point.rise <= state.rise + line.noise) | (trial.step == state.step)
        outer = xp.where(taken, state.verdict, Verdict.TRY.value), state.step
        verdict, step = vectors.where(done, outer, inner)
        return verdict, step, vectors.where(done, state, State(own, held, trial.step, point.rise))
