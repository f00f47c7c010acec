"""Step 4 of Algorithm 1: the step α, by the strong Wolfe conditions, (9) and (11), or those of another search.

The search itself is in `cgjax.line_search`. Here are the limits that hold for every search. The paper's δ and σ are
c₁ and c₂ in Nocedal and Wright. A fall is a decrease in f.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line, Search, Trial, Verdict
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.metric import Mode
from cgjax._core.common.options import Options
from cgjax._core.common.precision import ULPS, is_positive_finite
from cgjax._core.common.report import Point, Reason, Seen
from cgjax._core.step import stopping
from cgjax._core.step.state import CGState, SearchState
from cgjax.line_search._strong_wolfe import TunedWolfe

# A search that struggles from an interpolated point may have been misled by its error, so it ends sooner.
_FEW_TRIALS = 8
# A fall is far if it is this many times the one that the first trial was meant to make.
_FAR = 1e6
# σ for the first trial under a learnt metric, and for later ones.
_SIGMA, _LATER_SIGMA = 0.9, 0.3
# Terms that cancel inside f often cost it some digits. A failed search would cost a metric all that it has
# learnt, so it allows from the start for this part of f, or of its fall if a constant makes f the larger.
_CANCELLING, _CANCELLING_ULPS = 1e-11, 32
# δ in the decrease test past a breakpoint, f(x(t)) ≤ f(x) + δ gᵀ(x(t) − x). It is Bertsekas's usual value.
_DELTA = 1e-4


class Answer(NamedTuple):
    """What becomes of a trial."""

    accepted: Array  # Whether it becomes the iterate.
    restart: Array  # The `Restart` that the next direction must then make, if any.
    gave_up: Array  # Whether the search has no other step to offer.
    step: Array  # The next trial, if there is one.
    internal: Any  # The search's internal state.


def capped(options: Options, line: Line, d: Tree) -> Line:
    """`line` with the longest step along `d` that `max_move` allows."""
    longest = xp.inf if options.max_move is None else options.max_move / vectors.max_abs(d)
    return line._replace(max_step=xp.asarray(longest, options.dtype))


def _noise(options: Options, state: CGState, mode: Mode) -> Array:
    """The rounding error allowed for in f: a few units in its last place, or what a check has asked for."""
    value = state.line.value
    noise = xp.maximum(ULPS * options.value_eps * xp.abs(value), state.allowance)
    if mode.learning is not False:
        fall = xp.where(xp.isfinite(state.start.value), state.start.value - value, 0)
        part = max(_CANCELLING, _CANCELLING_ULPS * options.value_eps)
        noise = xp.either(mode.learning, xp.fmax(noise, part * xp.minimum(xp.abs(value), fall)), noise)
    return noise


def start(options: Options, state: CGState, old: Any, mode: Mode) -> CGState:
    """Start a search along the direction, whose slope and guess are in `state.line`. `old` is its internal state."""
    d = state.direction.d
    line = capped(options, state.line._replace(noise=_noise(options, state, mode)), d)
    if line.dd is not None:  # Only users' searches read these.
        free = feasible.projected(options.region, state.point)
        line = vectors.cast_like(line._replace(dd=vectors.dot(d, d), gg=vectors.dot(free, free)), state.line)
    step, internal = options.search.start(line, old)
    step = xp.minimum(xp.where(is_positive_finite(step), step, line.guess), line.max_step)
    step = xp.where(is_positive_finite(step), step, 1).astype(options.dtype)
    # A line that will be replaced must leave no mark on the search, and a check wants what a failed one saw.
    internal = xp.either(state.reason != Reason.NONE.value, old, vectors.cast_like(internal, old))
    seen = xp.where(state.reason == Reason.SEARCH_FAILED.value, state.search.seen, 0)
    search = SearchState(step, xp.bool_(False), xp.int32(0), seen, xp.zeros_like(step), line.value, internal)
    return state._replace(line=line, search=search)


def _in_force(options: Options, mode: Mode) -> Search:
    """The search. Once a run has escalated, α = 1 is usually right, so the default search asks less of it."""
    search = options.search
    if mode.prefers_unit_step is False or not isinstance(search, TunedWolfe):
        return search
    loose = replace(search, sigma=_SIGMA, later_sigma=_LATER_SIGMA, refine_below=-xp.inf, refine_invested_below=-xp.inf)
    return xp.either(mode.prefers_unit_step, loose, search)


def judge(options: Options, state: CGState, point: Point, trial: Trial, mode: Mode) -> Answer:
    """Ask the search about a trial. A forced one is accepted as it is."""
    line, old = state.line, state.search
    verdict, step, internal = _in_force(options, mode).update(line, trial, old.internal)
    verdict = xp.int32(verdict)
    approved = (verdict == Verdict.ACCEPT.value) | (verdict == Verdict.RESTART.value)
    restart = xp.where(verdict == Verdict.RESTART.value, Restart.SEARCH_ASKED.value, Restart.NONE.value)
    # This next step is used only if an approved trial is not finite, and so is rejected below as too long.
    step = xp.where(approved, trial.step / 10, step).astype(options.dtype)
    if options.max_move is not None:
        falling = (trial.slope < 0) & (trial.value <= line.value + line.noise)
        at_cap = ~approved & (trial.step >= line.max_step) & falling
        approved |= at_cap
        restart = xp.where(at_cap, Restart.CAPPED.value, restart)
        step = xp.minimum(step, line.max_step)
    if options.region.has_boundary:
        # No step need meet the curvature condition at a breakpoint of the path, so a good step near one is taken.
        turning_back = ~approved & ~(step > trial.step) & ((trial.slope <= 0) | (old.trials > 0))
        lowest_yet = trial.value <= old.best_value + line.noise
        approved |= turning_back & lowest_yet & _decreases_past_breakpoint(options, state, point)
    internal = xp.either(old.forced, old.internal, vectors.cast_like(internal, old.internal))
    accepted = (approved & _is_finite(trial)) | old.forced
    return Answer(accepted, restart, verdict == Verdict.FAIL.value, step, internal)


def _decreases_past_breakpoint(options: Options, state: CGState, point: Point) -> Array:
    """Whether `point` lies past a breakpoint, and is lower by enough for the move that was really made."""
    s, line = options.region.chord(state.x, point.x), state.line
    unmoved = jax.tree.map(lambda leaf: leaf == 0, s)
    before, after = (vectors.dot(feasible.without(unmoved, grad), s) for grad in (state.grad, point.grad))
    rise = point.value - line.value
    # As in the searches, slopes stand in for values that rounding hides.
    rise = xp.where((xp.abs(rise) <= line.noise) & (-before <= 10 * line.noise), (before + after) / 2, rise)
    return feasible.meets_bound(options.region, point.x, state.direction.d) & (before < 0) & (rise <= _DELTA * before)


def reject_trial(options: Options, state: CGState, trial: Trial, answer: Answer) -> CGState:
    """The state with the next trial pending. If the search has failed, that is a forced one at its best point."""
    line, old = state.line, state.search
    far = trial.value < line.value + xp.minimum(_FAR * line.guess * line.slope, line.value - state.start.value)
    signs = [
        (~xp.isfinite(trial.value), Seen.NOT_FINITE.value),
        (~_is_finite(trial), (Seen.NOT_FINITE | Seen.NO_SLOPE).value),
        (trial.slope >= 0, Seen.TURNED.value),
        (trial.value > line.value, Seen.ROSE.value),
        (far, Seen.FAR_BELOW.value),
    ]
    seen = old.seen | xp.first_of(signs, xp.int32(0))
    failed = answer.gave_up | (answer.step == trial.step) | ~is_positive_finite(answer.step)
    failed |= (old.trials + 1 >= options.max_trials) | (state.is_interpolated & (old.trials + 1 >= _FEW_TRIALS))
    failed |= _is_cut_off(options, state, trial, seen)
    reason = xp.where(state.is_interpolated, Reason.NO_DIRECTION.value, Reason.SEARCH_FAILED.value)

    lowest = _is_finite(trial) & (trial.value < old.best_value)
    best_step, best_value = xp.either(lowest, (trial.step, trial.value), (old.best_step, old.best_value))
    if options.default_test:
        best_step = xp.where(_is_level_and_longer(line, trial, best_step, best_value), trial.step, best_step)
    step = xp.where(failed, best_step, answer.step)
    search = SearchState(step, failed, old.trials + 1, seen, best_step, best_value, answer.internal)
    return state._replace(reason=xp.where(failed, reason, state.reason), search=search)


def _is_cut_off(options: Options, state: CGState, trial: Trial, seen: Array) -> Array:
    """A run that has stalled does not finish its search, unless that is still lengthening its step."""
    return (seen & (Seen.TURNED | Seen.ROSE).value != 0) & stopping.is_out_of_patience(options, state, trial.step)


def _is_level_and_longer(line: Line, trial: Trial, best_step: Array, best_value: Array) -> Array:
    """Where rounding hides the fall that Newton's step was after, a longer step that still slopes down is better."""
    level = _is_finite(trial) & (trial.slope < 0) & (trial.value <= best_value + line.noise)
    return level & (trial.step >= xp.maximum(line.guess, best_step))


def _is_finite(trial: Trial) -> Array:
    return xp.isfinite(trial.value) & xp.isfinite(trial.slope)
