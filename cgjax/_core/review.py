"""The outer loop, which runs when the inner one stops, and alone decides whether to end or how to go on.

If the inner loop has stalled or its steps have become negligible, x is first reviewed: `backward_error.py` probes
round it, and unless a test was given, `forward_error.py` solves for Newton's step. Success needs both errors small.
Otherwise the run goes on along that step, until several reviews in a row have found no progress.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Cause, Status
from cgjax._core import backward_error, forward_error, restart, stopping
from cgjax._core.backward_error import BACKWARD_KNOWN, BACKWARD_SMALL, FORWARD_KNOWN, VALUE_JUMPS
from cgjax._core.carry import (
    FAR_BELOW,
    NO_PROGRESS,
    NOT_FINITE,
    PASSED,
    ROSE,
    RUNNING,
    SEARCH_FAILED,
    SHORT_STEP,
    STOPPED,
    TURNED,
    Carry,
)
from cgjax._core.options import Options

# The run ends when its stalls weigh this much. One with no progress weighs 4, and one that only crept on weighs 1.
_MOST_STALLS, _FUTILE = 12, 4


def _is_called_for(carry: Carry) -> Array:
    return carry.is_waiting & carry.saw(SEARCH_FAILED | NO_PROGRESS | SHORT_STEP) & ~carry.saw(PASSED | STOPPED)


def wants_probe(carry: Carry) -> Array:
    """Whether the run waits for an evaluation of `backward_error.py`."""
    return _is_called_for(carry) & ~_found(carry, BACKWARD_KNOWN)


def wants_product(options: Options, carry: Carry) -> Array:
    """Whether it waits for one of `forward_error.py`."""
    return _is_called_for(carry) & _found(carry, BACKWARD_KNOWN) & ~_found(carry, FORWARD_KNOWN) & options.checked


def is_due(options: Options, carry: Carry) -> Array:
    """Whether it waits for `decide`."""
    return carry.is_waiting & ~wants_probe(carry) & ~wants_product(options, carry)


def decide(options: Options, carry: Carry) -> Carry:
    """The carry with a status, or ready for the inner loop to go on; or as it is, if no decision is due."""
    due, reviewed = is_due(options, carry), _is_called_for(carry)
    value, norm, size = carry.line.value, stopping.gradient_norm(options, carry.x, carry.grad), vectors.max_abs(carry.x)
    first, unguarded = ~xp.isfinite(carry.start.value), ~xp.asarray(options.safeguard)
    progressed = backward_error.has_progressed(carry)
    crept = carry.saw(SEARCH_FAILED) & (carry.counts.steps <= carry.verdict.steps + 1)
    # Newton's steps can bring an entry a long way before f or ‖g‖ shows it.
    hopeful = progressed | (options.checked & (carry.counts.steps > carry.verdict.steps))
    stalls = xp.where(progressed & ~crept, 0, carry.verdict.stalls + xp.where(hopeful, 1, _FUTILE) * reviewed)

    passed = carry.saw(PASSED)
    if carry.newton is not None:
        forward_small = _found(carry, FORWARD_KNOWN) & forward_error.is_small(options, carry, carry.newton)
        passed |= (norm == 0) | (_found(carry, BACKWARD_SMALL) & forward_small)
    finite = xp.isfinite(value) & xp.isfinite(norm) & xp.isfinite(size)
    # Without the safeguard, no restart may replace the rule's direction.
    uphill = unguarded & xp.isfinite(carry.verdict.records.value) & ~stopping.is_step(-carry.line.slope) & (norm > 0)
    endings = [
        (~due, carry.verdict.status),
        (~finite, xp.where(first, Status.NON_FINITE_START.value, Status.NON_FINITE.value)),
        (_is_unbounded(carry, size), Status.UNBOUNDED),
        (passed, Status.SUCCESS),
        (carry.saw(STOPPED), Status.STOPPED),
        (reviewed & ((stalls >= _MOST_STALLS) | (unguarded & ~carry.saw(SHORT_STEP))), Status.PRECISION_LIMIT),
        (~reviewed & uphill, Status.BAD_DIRECTION),
    ]
    status = xp.once(_first_of(endings, RUNNING))
    start = vectors.where(first & due, carry.start._replace(value=value, norm=norm), carry.start)
    carry = carry._replace(start=start, verdict=carry.verdict._replace(status=status))

    def go_on() -> Carry:
        new = restart.restarted(options, carry, reviewed, size)
        events = xp.where(progressed | (carry.verdict.stalls == 0), carry.events, carry.verdict.events)
        # Small gains add up, so the records to beat stay until they are beaten.
        records = vectors.where(progressed, carry.records, carry.verdict.records) if options.checked else carry.records
        noted = new.verdict._replace(stalls=stalls, events=events, records=records, steps=carry.counts.steps)
        return new._replace(verdict=noted)

    return xp.one_of(
        due & (status == RUNNING), lambda: carry, lambda: vectors.cast_like(go_on(), carry), size=vectors.size(carry.x)
    )


def _found(carry: Carry, bit: int) -> Array:
    return carry.probes.found & bit != 0


def _is_unbounded(carry: Carry, size: Array) -> Array:
    """Whether f fell through all of a failed search: until it or x overflowed, or far below all that it had seen."""
    huge, value = xp.finfo(carry.line.value.dtype).max ** 0.75, carry.line.value
    overflowed = ((value < -huge) | (size > huge)) & (value < -2 * xp.abs(carry.start.value))
    only_fell = carry.saw(SEARCH_FAILED) & ~carry.saw(TURNED | ROSE)
    return only_fell & xp.where(carry.saw(NOT_FINITE), overflowed, carry.saw(FAR_BELOW))


def diagnosis(options: Options, carry: Carry) -> tuple[Array, Array]:
    """The `Status` and the `Cause` of a run that has stalled for good. They only choose its advice."""
    stationary, failed = _found(carry, BACKWARD_SMALL), carry.saw(SEARCH_FAILED)
    blocked = failed & carry.saw(NOT_FINITE) & ~carry.saw(TURNED) & ~stationary
    # A search that never saw φ turn points to a gradient that does not match f, unless f could not show its fall.
    hidden = carry.newton is not None and carry.newton.gain <= carry.probes.rounding
    first = xp.where(carry.verdict.stalls == 0, carry.events, carry.verdict.events)
    mismatched = (first & (SEARCH_FAILED | TURNED) == SEARCH_FAILED) & ~(stationary | hidden)
    status = _first_of([(blocked, Status.NON_FINITE), (mismatched, Status.LINE_SEARCH_FAILED)], Status.PRECISION_LIMIT)
    causes = [
        (blocked, Cause.NONE),
        (stationary, Cause.UNRESOLVED if options.checked else Cause.FLOOR),
        (_found(carry, VALUE_JUMPS), Cause.NOISE),
        (mismatched, Cause.NONE),
        (hidden, Cause.PLATEAU),
        # Until the scaling has been undone, a search fails in the same way at a kink and in a narrow valley.
        (failed, Cause.KINK if options.checked or options.metric == "dense" else Cause.NONE),
    ]
    return status, _first_of(causes, Cause.SCALING)


def _first_of(cases: Sequence[tuple[Any, Any]], otherwise: int) -> Array:
    return xp.select([holds for holds, _ in cases], [xp.int32(code) for _, code in cases], xp.int32(otherwise))
