"""Step 4 of Algorithm 1: the step α, by the conditions (9) and (11) or those of another search.

The search itself is in `cgjax.line_search`. Here are the limits that hold for every search.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line, Search, Trial, Verdict
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core import escalation, feasible, metric, stopping
from cgjax._core.carry import (
    FAR_BELOW,
    FORCED,
    NO_DIRECTION,
    NOT_FINITE,
    ROSE,
    SEARCH_FAILED,
    TURNED,
    Carry,
    Point,
    SearchState,
)
from cgjax._core.options import Options
from cgjax.line_search._strong_wolfe import TunedWolfe

# A search that struggles from an interpolated point may have been misled by its error, so it ends sooner.
_TRIALS_IF_INTERPOLATED = 8
# A fall is far if it is this many times the one that the first trial was meant to make.
_FAR = 1e6
# σ for the first trial of a quasi-Newton step, and for later ones.
_SIGMA, _LATER_SIGMA = 0.9, 0.3


class Answer(NamedTuple):
    """Attributes:
    accepted: Whether the trial becomes the iterate.
    restart: The `Restart` that the way it was reached calls for.
    gave_up: Whether the search has no other step to try.
    step: The next trial, if there is one.
    own: The search's own state.
    """

    accepted: Array
    restart: Array
    gave_up: Array
    step: Array
    own: Any


def capped(options: Options, line: Line, d: Tree) -> Line:
    """`line` with the longest step along `d` that `max_move` allows."""
    longest = xp.inf if options.max_move is None else options.max_move / vectors.max_abs(d)
    return line._replace(max_step=xp.asarray(longest, options.dtype))


def start(options: Options, carry: Carry) -> Carry:
    """Start a search along the carry's direction, whose slope and guess are in `carry.line`."""
    line, d, old = carry.line, carry.direction.d, carry.search.own
    allowance = stopping.rounding(options, carry, line.value)
    # Rises that add up are no rounding, but the work of a gradient that does not match f.
    line = capped(
        options, line._replace(noise=xp.where(line.value > carry.records.value + 4 * allowance, 0, allowance)), d
    )
    if line.dd is not None:  # Only users' searches read these.
        free = feasible.projected(options, carry.x, carry.grad)
        line = vectors.cast_like(line._replace(dd=vectors.dot(d, d), gg=vectors.dot(free, free)), carry.line)
    step, own = options.search.start(line, old)
    step = xp.minimum(xp.where(stopping.is_step(step), step, line.guess), line.max_step)
    step = xp.where(stopping.is_step(step), step, 1).astype(options.dtype)
    search = SearchState(step, xp.int32(0), xp.zeros_like(step), line.value, vectors.cast_like(own, old))
    return carry._replace(line=line, search=search)


def _in_force(options: Options, carry: Carry) -> Search:
    """The search. While a metric's own steps are taken they are usually right, so the default one asks less of them."""
    search = options.search
    if not (options.escalates and isinstance(search, TunedWolfe)):
        return search
    loose = replace(search, sigma=_SIGMA, later_sigma=_LATER_SIGMA, refine_below=-np.inf, refine_invested_below=-np.inf)
    chosen = xp.either(metric.is_changing(options, carry), loose, search)
    constants = jax.tree.map(lambda leaf: xp.asarray(leaf, options.dtype), chosen)
    return replace(constants, restarts=xp.logical_not(escalation.is_learning(options, carry)))


def judge(options: Options, carry: Carry, point: Point, trial: Trial) -> Answer:
    """Ask the search about a trial. A forced one is accepted as it is."""
    line, old, forced = carry.line, carry.search, carry.saw(FORCED)
    verdict, step, own = _in_force(options, carry).update(line, trial, old.own)
    verdict = xp.once(xp.int32(verdict))
    approved = (verdict == Verdict.ACCEPT.value) | (verdict == Verdict.RESTART.value)
    restart = xp.where(verdict == Verdict.RESTART.value, Restart.SEARCH_ASKED.value, Restart.NONE.value)
    # An approved trial that is not finite is a step too long.
    step = xp.where(approved, trial.step / 10, step).astype(options.dtype)
    if options.max_move is not None:
        falling = (trial.slope < 0) & (trial.value <= line.value + line.noise)
        at_cap = ~approved & (trial.step >= line.max_step) & falling
        approved, restart = approved | at_cap, xp.where(at_cap, Restart.CAPPED.value, restart)
        step = xp.minimum(step, line.max_step)
    if options.region.has_boundary:
        # No step need meet the curvature condition at a bend, so once a bracket holds one, a good step is taken.
        turning_back = ~approved & ~(step > trial.step) & ((trial.slope <= 0) | (old.trials > 0))
        lowest_yet = trial.value <= old.best_value + line.noise
        approved |= turning_back & lowest_yet & feasible.decreases_round_bend(options, carry, point)
    own = vectors.where(forced, old.own, vectors.cast_like(own, old.own))
    accepted = (approved & _is_finite(trial)) | forced
    return Answer(accepted, restart, verdict == Verdict.FAIL.value, step, own)


def refuse(options: Options, carry: Carry, trial: Trial, answer: Answer) -> Carry:
    """The carry with the next trial pending. If the search has failed, that is a forced one at its best point."""
    line, old = carry.line, carry.search
    far = trial.value < line.value + xp.minimum(_FAR * line.guess * line.slope, line.value - carry.start.value)
    kind = xp.where(trial.slope >= 0, TURNED, xp.where(trial.value > line.value, ROSE, FAR_BELOW * far))
    seen = carry.events | xp.where(_is_finite(trial), kind, NOT_FINITE)

    failed = (
        answer.gave_up
        | (answer.step == trial.step)
        | ~stopping.is_step(answer.step)
        | (old.trials + 1 >= options.max_trials)
    )
    # A search is not cut off while it is still lengthening its step.
    failed |= (seen & (TURNED | ROSE) != 0) & stopping.is_out_of_patience(options, carry, trial.step)
    failed |= carry.is_interpolated & (old.trials + 1 >= _TRIALS_IF_INTERPOLATED)
    ending = FORCED | xp.where(carry.is_interpolated, NO_DIRECTION, SEARCH_FAILED)
    events = xp.once(xp.where(failed, seen | ending, seen).astype("int32"))

    lowest = _is_finite(trial) & (trial.value < old.best_value)
    best_step, best_value = vectors.where(lowest, trial[:2], (old.best_step, old.best_value))
    if options.checked:
        # Where rounding hides the fall that Newton's step was after, a longer step that still slopes down is better.
        level = _is_finite(trial) & (trial.slope < 0) & (trial.value <= best_value + line.noise)
        best_step = xp.where(level & (trial.step >= xp.maximum(line.guess, best_step)), trial.step, best_step)
    step = xp.where(events & FORCED != 0, best_step, answer.step)
    return carry._replace(events=events, search=SearchState(step, old.trials + 1, best_step, best_value, answer.own))


def _is_finite(trial: Trial) -> Array:
    return xp.isfinite(trial.value) & xp.isfinite(trial.slope)
