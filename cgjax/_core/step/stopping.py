"""Steps 1 and 6 of Algorithm 1: the test ‖g‖ ≤ ε, and the other reasons for the steps to stop.

The user's tests are `gtol`, `gtol_rel`, `converged` and `stop`. A record is a new least f or ‖g‖.
"""

from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Status
from cgjax._core.common import feasible, precision
from cgjax._core.common.metric import Mode
from cgjax._core.common.options import Options
from cgjax._core.common.precision import is_positive_finite
from cgjax._core.common.report import RUNNING, Reason, Records
from cgjax._core.step.state import CGState

# The evaluations that may pass with no record in f or ‖g‖. CG can go far between records and still be converging.
_PATIENCE = 80
# In float64 the gaps between records grow with the run, so a `gtol` adds half the evaluations up to the last.
_PATIENCE_DIVISOR = 2
# A step is taken to be at most this many times as long as the last, in units of its direction.
_LONGER = 100


def is_in_range(state: CGState, gg: Array) -> Array:
    """Whether gᵀPg is far enough from overflow and underflow for a rule to work with."""
    limits = xp.finfo(vectors.real_dtype(state.x))
    return (gg > limits.tiny / limits.eps) & (gg < limits.max * limits.eps)


def threshold(options: Options, start_norm: Array) -> Any:
    """The ‖g‖ at which the run succeeds, or None if there is no `gtol` or `gtol_rel`."""
    if options.gtol_rel is None:
        return options.gtol
    relative = xp.where(xp.isfinite(start_norm) & (options.gtol_rel > 0), options.gtol_rel * start_norm, -1)
    return relative if options.gtol is None else xp.maximum(options.gtol, relative)


def may_pass(options: Options, state: CGState, gg: Array) -> Array:
    """False where gᵀg alone shows that ‖g‖ is above the threshold, as it does on most steps."""
    spread = 2 * float(vectors.size(state.x)) ** max(0, 1 - 2 / options.norm)
    return ~(xp.isfinite(gg) & (gg > spread * xp.square(threshold(options, state.start.norm))))


def user_tests(options: Options, state: CGState, norm: Array) -> Array:
    """`SUCCESS`, `STOPPED` or `RUNNING`, at an iterate with ‖g‖ = `norm`."""
    limit = threshold(options, xp.where(xp.isfinite(state.start.value), state.start.norm, norm))
    passed = limit is not None and (norm <= limit) & ~state.is_interpolated
    passed |= options.converged is not None and options.converged(state.iterate(options))
    stopped = options.stop is not None and options.stop(state.iterate(options))
    return xp.first_of([(passed, Status.SUCCESS.value), (stopped, Status.STOPPED.value)], xp.int32(RUNNING))


def apply_tests(options: Options, state: CGState, gg: Array, mode: Mode) -> CGState:
    """The state with the records of its new iterate, at which gᵀg = `gg`, and any cause to stop there."""
    state = _with_records(options, state, gg)
    line, forced = state.line, state.search.forced
    descends = is_positive_finite(-line.slope)
    guarded = xp.asarray(options.safeguard)
    # With the safeguard on, a direction is also dropped if its products have left the range of the dtype.
    usable = descends & ((is_in_range(state, state.direction.gPg) & is_positive_finite(line.guess)) | ~guarded)
    is_short = (
        options.default_test and options.stops_at_short_step and usable & _is_next_step_short(options, state, mode)
    )
    reasons = [
        (forced, state.reason),
        (is_short, Reason.SHORT_STEP.value),
        (options.renews_metric and ~usable, Reason.SPOILT_METRIC.value),
        (is_out_of_patience(options, state, line.guess), Reason.NO_PROGRESS.value),
        (~(descends | guarded), Reason.UPHILL.value),
        (~usable, Reason.NO_DIRECTION.value),
    ]
    reason = xp.first_of(reasons, xp.int32(Reason.NONE.value))

    def measured(_: Array) -> Array:
        return feasible.gradient_norm(options.region, state.point, options.norm)

    norm = xp.full_like(gg, xp.inf)
    if threshold(options, norm) is not None:
        norm = xp.update_if(forced | may_pass(options, state, gg), measured, norm)
    return state._replace(reason=reason, user_status=user_tests(options, state, norm))


def _is_next_step_short(options: Options, state: CGState, mode: Mode) -> Array:
    line = state.line
    # After a step that nearly ended the run, the guess assumes the same fall again and is far too long.
    step = xp.either(mode.changing, line.guess, xp.minimum(line.guess, _LONGER * state.search.step))
    # Less is asked of x where f cannot show the fall. And with few unknowns, Newton's step finishes the run.
    is_hidden = -step * line.slope <= precision.ULPS * options.value_eps * xp.abs(line.value)
    is_early = is_hidden | (options.few_unknowns and ~state.was_checked)
    shortest = precision.shortest_step(state.report(options), options.newton_finishes and is_early)
    return precision.all_within(vectors.scale(step, state.direction.d), shortest)


def _with_records(options: Options, state: CGState, gg: Array) -> CGState:
    value, old = state.line.value, state.records
    # On a plateau ‖g‖ sets records for ever, long after f has stopped showing any fall.
    gg_counts = (not options.default_test) or -state.line.guess * state.line.slope > precision.DEEP * state.line.noise
    last_record = xp.where((value < old.value) | ((gg < old.gg) & gg_counts), state.counts.evals, state.last_record)
    if state.largest is not None:
        sizes = vectors.sizes(options.region.scale(state.x))
        state = state._replace(largest=vectors.tree_map(xp.maximum, state.largest, sizes))
    return state._replace(records=Records(xp.fmin(value, old.value), xp.fmin(gg, old.gg)), last_record=last_record)


def is_out_of_patience(options: Options, state: CGState, step: Array) -> Array:
    """Whether too many evaluations have set no record, where `step` is about to be tried."""
    patience: Any = _PATIENCE
    if options.default_test:
        is_hidden = -step * state.line.slope <= 4 * state.line.noise
        patience = xp.where(is_hidden, options.metric.patience_in_rounding, patience)
    elif options.value_eps < 1e-10:
        patience += state.last_record // _PATIENCE_DIVISOR
    return state.counts.evals - state.last_record >= patience
