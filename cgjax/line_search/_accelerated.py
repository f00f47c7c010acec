"""Andrei's acceleration: one secant step after the step that another search accepts."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line, Search, Trial, Verdict
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import observe, secant


class _State(NamedTuple):
    inner: Any  # The state of the inner search.
    verdict: Array  # Its last answer on this line. Once that is to accept, the trials are this search's.
    step: Array  # The step that it accepted.
    rise: Array  # φ there, less φ(0).


def _accepts(verdict: Any) -> Array:
    return (verdict == Verdict.ACCEPT.value) | (verdict == Verdict.RESTART.value)


def _on_new_line(line: Line, inner: Any) -> _State:
    return _State(inner, xp.int32(Verdict.TRY.value), xp.zeros_like(line.slope), xp.zeros_like(line.slope))


@pytree
class Accelerated(SelfContained):
    search: Search

    def __repr__(self) -> str:
        return as_call("accelerated", self.search)

    def init(self, line: Line) -> _State:
        return _on_new_line(line, self.search.init(line))

    def start(self, line: Line, state: _State) -> tuple[Any, _State]:
        step, inner = self.search.start(line, state.inner)
        return step, _on_new_line(line, inner)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        point, is_accelerating = observe(line, trial), _accepts(state.verdict)
        verdict, step, inner = self.search.update(line, trial, state.inner)
        # t φ′(0)/(φ′(0) − φ′(t)) is the minimiser if φ is a parabola.
        secant_step = xp.minimum(secant(line.origin, trial), line.max_step)
        worthwhile = xp.abs(secant_step - trial.step) > xp.finfo(secant_step.dtype).eps ** 0.75 * trial.step
        accelerates = _accepts(verdict) & (trial.slope > line.slope) & xp.isfinite(secant_step + point.rise)
        accelerates &= worthwhile
        pending = xp.where(accelerates, verdict, Verdict.TRY.value).astype("int32")
        inner_answer = xp.where(accelerates, Verdict.TRY.value, verdict), xp.where(accelerates, secant_step, step)
        # If the secant step is the worse, the accepted one is tried again, since a search can only accept its last.
        taken = (point.rise <= state.rise + line.noise) | (trial.step == state.step)
        secant_answer = xp.where(taken, state.verdict, Verdict.TRY.value), state.step
        verdict, step = xp.either(is_accelerating, secant_answer, inner_answer)
        return verdict, step, xp.either(is_accelerating, state, _State(inner, pending, trial.step, point.rise))
