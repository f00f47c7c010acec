"""Whether a run ends, and with what status; or how it goes on.

Where the steps have stalled or become negligible, x has first been reviewed: `backward_error.py` probes round it, and
unless a test was given, `forward_error.py` solves for Newton's step. Success needs both errors small, and
`second_order.py` to find no negative curvature. Otherwise the run goes on, along that step or down that curvature,
until several reviews in a row have found no progress.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Cause, Status
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Advice, Reason, Report, Seen
from cgjax._core.review import second_order
from cgjax._core.review.state import Finding, Review, Stalls, is_called_for

# The run ends when its stalls weigh this much. One weighs 4, or only 1 if x has moved since the last.
_MOST_STALLS, _FUTILE, _AFTER_MOVING = 12, 4, 1
# A run is slow if, after this many steps, log gᵀg has fallen by less than this much a step: a fifth of ‖g‖.
_SLOW_STEPS, _SLOW_RATE = 20, 0.45


class Cut(NamedTuple):
    """What has cut a run short: the `Status` that a driver gives from outside, or 0; or one of its budgets."""

    halt: Any = 0
    steps: Any = False
    evals: Any = False


def ending(options: Options, review: Review, at: Report, cut: Cut) -> Array:
    """The status of the first row that holds, or `RUNNING`."""
    norm, size = feasible.gradient_norm(at.region, at.point, options.norm), vectors.max_abs(at.point.x)
    finite = xp.isfinite(at.point.value) & xp.isfinite(norm) & xp.isfinite(size)
    is_minimum = review.found(Finding.CONVEX) | review.found(Finding.FLAT)
    # Without the safeguard, nothing may be tried again.
    unguarded = xp.logical_not(options.safeguard) & (at.reason != Reason.SHORT_STEP.value)
    unguarded &= xp.logical_not(review.found(Finding.SADDLE))
    stalled = is_called_for(at) & (unguarded | (_stalls(options, review, at).weight >= _MOST_STALLS))
    endings = [
        (review.status != RUNNING, review.status),
        (at.start.fault != 0, at.start.fault),
        (cut.halt != 0, cut.halt),
        (cut.steps, Status.MAX_STEPS),
        (cut.evals, Status.MAX_EVALS),
        (~finite & ~xp.isfinite(at.start.value), Status.NON_FINITE_START),
        (~finite, Status.NON_FINITE),
        (_is_unbounded(at, size), Status.UNBOUNDED),
        (is_minimum | (at.tested == Status.SUCCESS.value), Status.SUCCESS),
        (at.tested != RUNNING, at.tested),
        (stalled & _is_blocked(review, at), Status.NON_FINITE),
        (stalled & _is_mismatched(review, at), Status.LINE_SEARCH_FAILED),
        (stalled, Status.PRECISION_LIMIT),
        ((at.reason == Reason.UPHILL.value) & (norm > 0), Status.BAD_DIRECTION),
    ]
    return _first_of(endings, RUNNING)


def going_on(options: Options, review: Review, at: Report) -> tuple[Review, Advice]:
    """For a run that does not end: the state for its next stop, and how the steps should begin again."""
    reviewed, newton = is_called_for(at), review.newton
    advice = Advice(reviewed, review.probes.rounding, review.probes.is_hidden, False, None)
    if newton is not None:
        move, bend = second_order.way_on(review, at)
        advice = advice._replace(
            has_move=reviewed & ((bend < 0) | precision.is_step(newton.gain)), move=move, bend=bend
        )
    return review.cleared()._replace(stalls=_stalls(options, review, at)), advice


def _stalls(options: Options, review: Review, at: Report) -> Stalls:
    """The stalls, with this stop counted if it is one."""
    old, progressed = review.stalls, review.has_progressed(at)
    # Newton's steps can bring an entry a long way before f or ‖g‖ shows it.
    has_moved = progressed | (options.checked & (at.steps > old.steps))
    weight = xp.where(has_moved, _AFTER_MOVING, _FUTILE) * is_called_for(at)
    never_turned = xp.where(progressed | (old.weight == 0), _never_turned(at), old.never_turned)
    weight = xp.where(progressed & ~_failed_at_once(old, at), 0, old.weight + weight)
    return Stalls(weight, never_turned, at.search_failed, at.records, at.steps)


def _failed_at_once(old: Stalls, at: Report) -> Array:
    """Whether the first search since the last stop failed. Such searches may each gain a little, and never arrive."""
    return at.search_failed & (at.steps <= old.steps + 1)


def _never_turned(at: Report) -> Array:
    return at.search_failed & ~at.saw(Seen.TURNED)


def _is_unbounded(at: Report, size: Array) -> Array:
    """Whether f fell through all of a failed search: until it or x overflowed, or far below all that it had seen."""
    huge, value = xp.finfo(at.point.value.dtype).max ** 0.75, at.point.value
    overflowed = ((value < -huge) | (size > huge)) & (value < -2 * xp.abs(at.start.value))
    only_fell = _never_turned(at) & ~at.saw(Seen.ROSE)
    return only_fell & xp.where(at.saw(Seen.NOT_FINITE), overflowed, at.saw(Seen.FAR_BELOW))


def _is_blocked(review: Review, at: Report) -> Array:
    """Whether f was still falling where it stopped being finite."""
    return _never_turned(at) & at.saw(Seen.NOT_FINITE) & ~review.probes.is_small


def _is_hidden(review: Review) -> Any:
    """Whether rounding would hide the fall that Newton's step predicts."""
    return review.newton is not None and review.newton.gain <= review.probes.rounding


def _is_mismatched(review: Review, at: Report) -> Array:
    """A search that never saw φ turn points to a gradient that does not match f, unless f could not show its fall."""
    never_turned = xp.where(review.stalls.weight == 0, _never_turned(at), review.stalls.never_turned)
    return never_turned & ~(review.probes.is_small | _is_hidden(review))


def cause(options: Options, review: Review, at: Report) -> Array:
    """What the evidence says of a run that has stalled for good, or was cut short: the `Cause` of its message."""
    status, probes = review.status, review.probes
    # Slow, or longer than twice the n steps that a quadratic would take.
    slow = at.records.gg >= at.start.norm**2 * xp.exp(-_SLOW_RATE * at.steps)
    slow = (slow | (at.steps // 2 > min(vectors.size(at.point.x), 2**30))) & (at.steps >= _SLOW_STEPS)
    # Until the scaling has been undone, a search fails in the same way at a kink and in a narrow valley.
    is_rescaled = options.checked or options.metric.is_complete
    is_failure = (status == Status.UNBOUNDED.value) | (status == Status.NON_FINITE.value)
    is_failure |= (status == Status.LINE_SEARCH_FAILED.value) | (status == Status.PRECISION_LIMIT.value)
    is_singular = at.region.is_near_edge(at.point.x)
    causes = [
        (is_singular is not False and is_singular & is_failure, Cause.SINGULAR),
        ((status == RUNNING) & slow & (not options.metric.is_complete), Cause.SLOW),
        ((status == Status.LINE_SEARCH_FAILED.value) & probes.jumps, Cause.NOISE),
        ((status == Status.SUCCESS.value) & review.found(Finding.FLAT), Cause.FLAT),
        (status != Status.PRECISION_LIMIT.value, Cause.NONE),
        (probes.is_small, Cause.UNRESOLVED if options.checked else Cause.FLOOR),
        (probes.jumps, Cause.NOISE),
        (_is_hidden(review), Cause.PLATEAU),
        (at.search_failed | review.stalls.failed, Cause.KINK if is_rescaled else Cause.NONE),
    ]
    return _first_of(causes, Cause.SCALING)


def _first_of(cases: Sequence[tuple[Any, Any]], otherwise: int) -> Array:
    return xp.first_of([(holds, xp.int32(code)) for holds, code in cases], xp.int32(otherwise))
