"""Steps 1 and 6 of Algorithm 1: the test ‖g‖ ≤ ε, and the other reasons for the inner loop to stop."""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree
from cgjax._core import escalation, feasible, metric, precision
from cgjax._core.carry import FORCED, NO_DIRECTION, NO_PROGRESS, PASSED, SHORT_STEP, STOPPED, Carry, Records
from cgjax._core.options import Options

# The evaluations that may pass with no record in f or ‖g‖. CG can go far between records and still be converging.
_PATIENCE = 80
# The same where rounding hides the fall in f, and a review can take over with Newton's method.
_PATIENCE_IN_ROUNDING = 6
# The same under a limited metric, whose own steps still gain there, and whose reviews are long.
_PATIENCE_WITH_MEMORY = 20
# Terms that cancel inside f often cost it some digits. A failed search would cost a metric all that it has
# learnt, so it allows from the start for this part of f, or of its fall if a constant makes f the larger.
_CANCELLING, _CANCELLING_ULPS = 1e-11, 32
# A step is taken to be at most this many times as long as the last, in units of its direction.
_LONGER = 100
# A change in f is visible if it is this many times its rounding.
_VISIBLE = 100


def is_step(step: Any) -> Array:
    return (step > 0) & xp.isfinite(step)


def is_in_range(carry: Carry, gg: Array) -> Array:
    """Whether gᵀPg is far enough from overflow and underflow for a rule to work with."""
    limits = xp.finfo(vectors.real_dtype(carry.x))
    return (gg > limits.tiny / limits.eps) & (gg < limits.max * limits.eps)


def rounding(options: Options, carry: Carry, value: Array) -> Array:
    """The rounding error allowed for in f: a few units in its last place, or what a review has asked for."""
    allowance = xp.maximum(precision.ULPS * options.value_eps * xp.abs(value), carry.verdict.allowance)
    if options.metric is None:
        return allowance
    fall = xp.where(xp.isfinite(carry.start.value), carry.start.value - value, 0)
    part = max(_CANCELLING, _CANCELLING_ULPS * options.value_eps)
    wider = xp.fmax(allowance, part * xp.minimum(xp.abs(value), fall))
    return xp.either(escalation.is_learning(options, carry), wider, allowance)


def gradient_norm(options: Options, x: Tree, grad: Tree) -> Array:
    return vectors.norm(feasible.projected(options, x, grad), options.norm).astype(options.dtype)


def iterate_of(options: Options, carry: Carry) -> Iterate:
    norm, (steps, evals, *_) = gradient_norm(options, carry.x, carry.grad), carry.counts
    return Iterate(carry.x, carry.line.value, carry.grad, steps, carry.aux, norm, carry.value_prev, evals)


def threshold(options: Options, start_norm: Array) -> Any:
    """The ‖g‖ at which the run succeeds, or None if no such test was given."""
    if options.gtol_rel is None:
        return options.gtol
    relative = xp.where(xp.isfinite(start_norm) & (options.gtol_rel > 0), options.gtol_rel * start_norm, -1)
    return relative if options.gtol is None else xp.maximum(options.gtol, relative)


def may_pass(options: Options, carry: Carry, gg: Array) -> Array:
    """False where gᵀg alone shows that ‖g‖ is above the threshold, as it does on most steps."""
    spread = 2 * float(vectors.size(carry.x)) ** max(0, 1 - 2 / options.norm)
    return ~(xp.isfinite(gg) & (gg > spread * xp.square(threshold(options, carry.start.norm))))


def given_tests(options: Options, carry: Carry, norm: Array) -> Array:
    """The events PASSED and STOPPED, at an iterate with ‖g‖ = `norm`."""
    limit = threshold(options, xp.where(xp.isfinite(carry.start.value), carry.start.norm, norm))
    passed = limit is not None and (norm <= limit) & ~carry.is_interpolated
    passed |= options.converged is not None and options.converged(iterate_of(options, carry))
    stopped = options.stop is not None and options.stop(iterate_of(options, carry))
    return xp.int32(PASSED * passed | STOPPED * stopped)


def test(options: Options, carry: Carry, gg: Array, last: Trial) -> Carry:
    """The carry with the events and records of its new iterate, at which gᵀg = `gg`.

    `last` holds the step that led to it, and the value and the slope before that step.
    """
    line, old, forced, n = carry.line, carry.records, carry.saw(FORCED), vectors.size(carry.x)
    # Under a nonmonotone search f can go long without a record. It has not stalled while it visibly moves.
    moving = xp.abs(line.value - last.value) > _VISIBLE * line.noise
    since = xp.where((line.value < old.value) | (gg < old.gg) | moving, carry.counts.evals, old.evals)
    carry = carry._replace(records=Records(xp.fmin(line.value, old.value), xp.fmin(gg, old.gg), since))

    # With the safeguard on, a direction is also dropped if its products have left the range of the dtype.
    in_range = is_in_range(carry, -line.slope if options.metric == "dense" else carry.direction.gg)
    usable = is_step(-line.slope) & ((in_range & is_step(line.guess)) | ~xp.asarray(options.safeguard))
    events = NO_DIRECTION * ~usable | NO_PROGRESS * is_out_of_patience(options, carry, line.guess)
    if options.checked and options.metric == "dense":
        # Rounding has spoilt the matrix, and a review makes a better one than a restart.
        events |= NO_PROGRESS * ~usable
    if options.stops_short:
        # After a step that nearly ended the run, the guess assumes the same fall again and is far too long.
        step = xp.either(metric.is_changing(options, carry), line.guess, xp.minimum(line.guess, _LONGER * last.step))
        short = precision.all_within(vectors.scale(step, carry.direction.d), precision.aims(options, carry))
        events |= SHORT_STEP * (usable & short)
    events = xp.where(forced, carry.events - FORCED, events)

    norm = unknown = xp.full_like(gg, xp.inf)
    if options.small:
        norm = gradient_norm(options, carry.x, carry.grad)
    elif threshold(options, norm) is not None:
        needed = forced | may_pass(options, carry, gg)
        norm = xp.one_of(needed, lambda: unknown, lambda: gradient_norm(options, carry.x, carry.grad), size=n)
    return carry._replace(events=(events | given_tests(options, carry, norm)).astype("int32"))


def is_out_of_patience(options: Options, carry: Carry, step: Array) -> Array:
    """Whether too many evaluations have set no record, where `step` is about to be tried."""
    since, patience = carry.records.evals, xp.int32(_PATIENCE)
    if options.checked:
        with_memory = options.metric == "limited" and escalation.is_learning(options, carry)
        in_rounding = xp.where(with_memory, _PATIENCE_WITH_MEMORY, _PATIENCE_IN_ROUNDING)
        patience = xp.where(-step * carry.line.slope <= 4 * carry.line.noise, in_rounding, patience)
    elif options.value_eps < 1e-10:
        patience += since // 2  # In float64 the gaps between records grow with the length of the run.
    return carry.counts.evals - since >= patience


def widened(options: Options, span: Tree, x: Tree) -> Tree:
    """The largest |x| so far, entry by entry, if it is kept."""
    return None if span is None else jax.tree.map(xp.maximum, span, vectors.shortened(options.region.scale(x)))
