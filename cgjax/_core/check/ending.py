"""Whether a run ends where its steps have stopped, and with what status; or how it goes on."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Cause, Status
from cgjax._core.check import escapes
from cgjax._core.check.state import End, Findings, Outcome, Stalls
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Advice, Reason, Report, Seen

# The run ends when its stalls weigh this much. One weighs 4, or only 1 if x has moved since the last.
_MOST_STALLS, _FUTILE, _AFTER_MOVING = 12, 4, 1
# A search has failed in effect if it gains under this part of what Newton's step predicts.
_CREEP = 0.01
# A run is slow if, after this many steps, log gᵀg has fallen by less than this much a step: a fifth of ‖g‖.
_SLOW_STEPS, _SLOW_RATE = 20, 0.45


def status_here(options: Options, at: Report, findings: Findings, stalls: Stalls) -> Array:
    """The status of the first row that holds, or `RUNNING`. The `stalls` include this stop.

    It is provisional, since `after_stop` may attempt escapes first.
    """
    norm, size = feasible.gradient_norm(at.region, at.point, options.norm), vectors.max_abs(at.point.x)
    is_finite = xp.isfinite(at.point.value) & xp.isfinite(norm) & xp.isfinite(size)
    is_stationary = is_saddle = is_last_step = xp.bool_(False)
    if (newton := findings.newton) is not None:
        is_stationary, is_last_step = newton.is_stationary, newton.is_last_step
        is_saddle = is_stationary & newton.doubt.is_saddle
    has_passed = is_stationary | (at.reason == Reason.NEWTON_STEP.value) | (at.user_status == Status.SUCCESS.value)
    # Without the safeguard, the run may not go on after a stall.
    is_unguarded = xp.logical_not(options.safeguard) & (at.reason != Reason.SHORT_STEP.value)
    has_stalled = at.calls_for_check & (is_unguarded | (stalls.weight >= _MOST_STALLS)) & ~is_last_step
    endings = [
        (at.start.fault != 0, at.start.fault),
        (~is_finite & ~xp.isfinite(at.start.value), Status.NON_FINITE_START),
        (~is_finite, Status.NON_FINITE),
        (_is_unbounded(at, size), Status.UNBOUNDED),
        (is_saddle, Status.PRECISION_LIMIT),  # Escapes come first, so this stands only if none leads lower.
        (has_passed, Status.SUCCESS),
        (at.user_status != RUNNING, at.user_status),
        (has_stalled & _never_turned(at) & at.saw(Seen.NOT_FINITE) & ~findings.has_small_error, Status.NON_FINITE),
        # A search that never saw φ turn points to a gradient that does not match f, unless f could not show its fall.
        (has_stalled & stalls.never_turned & ~findings.has_small_error, Status.LINE_SEARCH_FAILED),
        (has_stalled, Status.PRECISION_LIMIT),
        ((at.reason == Reason.UPHILL.value) & (norm > 0), Status.BAD_DIRECTION),
    ]
    return _first_of(endings, RUNNING)


def cause_here(options: Options, at: Report, findings: Findings, stalls: Stalls, status: Array) -> Array:
    """What the evidence says of that status: the `Cause` of its message."""
    # Until the scaling has been undone, a search fails in the same way at a kink and in a narrow valley.
    is_rescaled = options.default_test or options.metric.is_dense
    is_failure = (status == Status.UNBOUNDED.value) | (status == Status.NON_FINITE.value)
    is_failure |= (status == Status.LINE_SEARCH_FAILED.value) | (status == Status.PRECISION_LIMIT.value)
    is_not_finite = (status == Status.NON_FINITE.value) | (status == Status.NON_FINITE_START.value)
    has_no_slope = xp.isfinite(at.point.value) & (at.saw(Seen.NO_SLOPE) | (status == Status.NON_FINITE_START.value))
    has_no_slope &= xp.isfinite(vectors.max_abs(at.point.x))
    is_flat = is_plateau = is_stationary = xp.bool_(False)
    if (newton := findings.newton) is not None:
        is_plateau, is_stationary = newton.doubt.is_plateau, newton.is_stationary
        is_flat = newton.doubt.is_flat & (newton.is_last_step | (is_stationary & (status == Status.SUCCESS.value)))
    causes = [
        (is_failure & at.region.is_near_edge(at.point.x), Cause.SINGULAR),
        ((status == Status.LINE_SEARCH_FAILED.value) & findings.rounding.is_noisy, Cause.NOISE),
        (is_not_finite & has_no_slope, Cause.NO_GRADIENT),
        (is_flat, Cause.FLAT),
        (status != Status.PRECISION_LIMIT.value, Cause.NONE),
        (findings.has_small_error & is_plateau, Cause.PLATEAU),
        (findings.has_small_error | is_stationary, Cause.UNRESOLVED if options.default_test else Cause.FLOOR),
        (findings.rounding.is_noisy, Cause.NOISE),
        (at.search_failed | stalls.failed, Cause.KINK if is_rescaled else Cause.NONE),
    ]
    return _first_of(causes, Cause.SCALING)


def cause_if_cut_short(options: Options, at: Report, is_checking: Array) -> Array:
    # Slow, or longer than twice the n steps that a quadratic would take.
    is_slow = at.records.gg >= at.start.norm**2 * xp.exp(-_SLOW_RATE * at.steps)
    is_slow = (is_slow | (at.steps // 2 > min(vectors.size(at.point.x), 2**30))) & (at.steps >= _SLOW_STEPS)
    causes = [(is_checking, Cause.CHECKING), ((not options.metric.is_dense) and is_slow, Cause.SLOW)]
    return _first_of(causes, Cause.NONE)


def after_stop(options: Options, old: Outcome, at: Report, findings: Findings) -> tuple[Outcome, Array]:
    """The outcome so far, and whether another escape begins."""
    stalls = _with_stall(options, old.stalls, at, findings)
    status = status_here(options, at, findings, stalls)
    cause, newton = cause_here(options, at, findings, old.stalls, status), findings.newton
    if old.escapes is None or newton is None:
        end = End(status, cause, xp.full_like(old.end.gap, xp.inf), None)
        return Outcome(status, end, stalls, None), xp.bool_(False)

    end = End(status, cause, newton.gap, newton.doubt.unknowns)
    has_fallen = at.records.value < old.stalls.records.value - findings.rounding.size
    plan = escapes.planned(options, old.escapes, at, findings, has_fallen)
    # The end of Newton's step was checked before it was taken.
    has_arrived = (at.reason == Reason.NEWTON_STEP.value) & (status == Status.SUCCESS.value)
    end, plan = xp.either(has_arrived, (old.end._replace(status=status), old.escapes), (end, plan))
    plan, is_over = escapes.keeping(plan, at), status != RUNNING
    if old.escapes.kept is not None:  # An escape that is no lower leaves the end and the plan as they were.
        is_behind = escapes.is_behind(old.escapes, at)
        end, plan = xp.either(is_behind, (old.end, old.escapes), (end, plan))
        is_over |= is_behind & escapes.ends_at_once(old.escapes, at, old.end.in_doubt)

    is_unresolved = (end.cause == Cause.UNRESOLVED.value) | (end.cause == Cause.PLATEAU.value)
    may_escape = (end.status == Status.SUCCESS.value) | is_unresolved
    is_unfinished = is_over & may_escape & (plan.made < plan.wanted)
    escapes_again = is_unfinished & (at.user_status == RUNNING)
    # Escapes that `stop` cuts short have not shown that the end which is kept is a minimum.
    is_stopped = is_unfinished & (at.user_status == Status.STOPPED.value)
    status = xp.first_of([(~is_over | escapes_again, RUNNING), (is_stopped, at.user_status)], end.status)
    return Outcome(status, end, stalls, plan._replace(made=plan.made + escapes_again)), escapes_again


def advice(options: Options, old: Outcome, new: Outcome, at: Report, findings: Findings, is_escape: Array) -> Advice:
    """How the steps should begin again from the iterate."""
    rounding, newton = findings.rounding, findings.newton
    plain = Advice(findings.is_complete, rounding.size, rounding.is_hidden)
    if newton is None or new.escapes is None:
        return plain
    has_move = precision.is_positive_finite(newton.gain)
    # Either reason takes the move with no search. `SHORT_STEP` then has another check follow.
    stop = _first_of([(newton.is_last_step, Reason.NEWTON_STEP), (newton.is_lower, Reason.SHORT_STEP)], Reason.NONE)
    keeps_metric = has_move & (options.few_unknowns or old.stalls.is_metric_sound(options, at, rounding.size))
    onward = plain._replace(has_move=has_move, move=newton.step, keeps_metric=keeps_metric, stop=stop)
    if options.may_perturb:
        return onward
    # An escape is then a search along the jump, which `newton.step` holds.
    return onward._replace(
        has_move=has_move | is_escape,
        move=vectors.scale(xp.where(is_escape, escapes.sign(new.escapes.made), 1), newton.step),
        fall=xp.where(is_escape, newton.doubt.fall, 0),
        stop=xp.where(is_escape, Reason.NONE.value, onward.stop),
    )


def _with_stall(options: Options, old: Stalls, at: Report, findings: Findings) -> Stalls:
    """The stalls, with this stop counted if it is one."""
    has_progressed = old.has_progressed(at, findings.rounding.size)
    # Newton's steps can bring an entry a long way before f or ‖g‖ shows it.
    has_moved = has_progressed | (options.default_test & (at.steps > old.steps))
    weight = xp.where(has_moved, _AFTER_MOVING, _FUTILE) * at.calls_for_check
    # Searches that fail at once may each gain a little, and never arrive.
    # Under `max_move` a step is not meant to gain it all.
    gain = 0 if findings.newton is None or options.max_move is not None else findings.newton.gain
    has_failed = at.search_failed | (old.records.value - at.records.value < _CREEP * gain)
    failed_at_once = has_failed & at.calls_for_check & (at.steps <= old.steps + 1)
    weight = xp.where(has_progressed & ~failed_at_once, 0, old.weight + weight)
    never_turned = xp.where(has_progressed | (old.weight == 0), _never_turned(at), old.never_turned)
    hidden, is_broken = old.hidden_gains, old.is_broken
    if findings.newton is not None:
        is_hidden = findings.newton.gain <= findings.rounding.size
        hidden = xp.first_of([(~findings.is_complete, hidden), (is_hidden, hidden + 1)], 0)
        is_broken |= findings.newton.is_broken
    return Stalls(weight, hidden, is_broken, never_turned, at.search_failed, at.records, at.steps)


def _never_turned(at: Report) -> Array:
    return at.search_failed & ~at.saw(Seen.TURNED)


def _is_unbounded(at: Report, size: Array) -> Array:
    """Whether f fell through all of a failed search: until it or x overflowed, or far below all that it had seen."""
    huge, value = xp.finfo(at.point.value.dtype).max ** 0.75, at.point.value
    overflowed = ((value < -huge) | (size > huge)) & (value < -2 * xp.abs(at.start.value))
    only_fell = _never_turned(at) & ~at.saw(Seen.ROSE)
    return only_fell & xp.where(at.saw(Seen.NOT_FINITE), overflowed, at.saw(Seen.FAR_BELOW))


def _first_of(cases: Sequence[tuple[Any, Any]], otherwise: int) -> Array:
    return xp.first_of([(holds, xp.int32(code)) for holds, code in cases], xp.int32(otherwise))
