"""The two ends of a run: the carry that it begins or resumes with, and the result that it leaves."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line
from cgjax._base.pytree import is_self_contained
from cgjax._base.result import Result
from cgjax._base.state import State, in_layout_of, version_of
from cgjax._base.status import Cause, InForce, Status
from cgjax._base.vectors import Tree
from cgjax._core import checkpoint, equilibration, feasible, forward_error, history, metric, review, search, stopping
from cgjax._core.backward_error import BACKWARD_SMALL, FORWARD_BEGUN, FORWARD_KNOWN
from cgjax._core.carry import (
    FORCED,
    NO_DIRECTION,
    PASSED,
    RUNNING,
    STOPPED,
    Carry,
    Counts,
    Interpolation,
    Point,
    Probes,
    Records,
    SearchDirection,
    SearchState,
    Start,
    Verdict,
)
from cgjax._core.loops import Limits
from cgjax._core.options import Options
from cgjax._tracing.objective import Objective

# A gradient that differs from the stored one by less than this part of its size is the same but for rounding.
_SAME_GRADIENT = 1e-3
# The same for a point that was interpolated: ten times the error that it is meant to have.
_INTERPOLATED = 0.1
# A run is slow if, after this many steps, log gᵀg has fallen by less than this much a step: a fifth of ‖g‖.
_SLOW_STEPS, _SLOW_RATE = 20, 0.45
_NEVER_BEGUN = np.array([Status.INVALID_BOUNDS, Status.INFEASIBLE, Status.DEPENDENT_CONSTRAINTS], np.int32)


def begin(options: Options, x: Tree, aux_like: Any = None) -> Carry:
    """The carry before any evaluation. Its first trial, a forced step of 0, evaluates the start."""
    zero, one, infinite = (xp.full((), value, options.dtype, like=x) for value in (0, 1, np.inf))
    none, zeros, aux = xp.int32(0), vectors.zeros_like(x), vectors.zeros_like(aux_like, like=x)
    lengths = () if is_self_contained(options.search) else (one, one)
    line = Line(infinite, -one, one, infinite, zero, none, one * float(vectors.size(x)), *lengths)
    (x, fault), records = options.region.enter(x), Records(infinite, infinite, none)
    status = xp.where(fault != 0, fault, RUNNING).astype("int32")
    return Carry(
        counts=Counts(none, none, none, none),
        events=xp.where(fault != 0, NO_DIRECTION, NO_DIRECTION | FORCED).astype("int32"),
        search=SearchState(zero, none, zero, zero, options.search.init(line._replace(value=zero))),
        interpolation=Interpolation(zero, one, zero) if options.interpolate else None,
        x=x,
        grad=zeros,
        aux=aux,
        value_prev=infinite,
        line=line,
        direction=SearchDirection(zeros, zero, zero, zero, none),
        rule_state=options.rule.init(x),
        metric=metric.initial(options, x),
        pace=infinite if options.escalates else None,
        records=records,
        best=Point(x, infinite, zeros, aux) if options.keeps_best else None,
        history=history.initial(options, x),
        span=vectors.shortened(zeros) if options.checked else None,
        equilibration=equilibration.blank(options, x) if options.escalates else None,
        probes=Probes(none, none, zero, zero),
        newton=forward_error.blank(options, x) if options.checked else None,
        verdict=Verdict(status, none, none, zero, records, none),
        start=Start(
            infinite, zero, one * options.norm, vectors.flatten(x) if options.small else vectors.max_abs(x)[None]
        ),
    )


def check_resumable(options: Options, state: State, x: Tree, aux_like: Any) -> None:
    """Refuse what only a state's version can tell from an earlier release's, which compiled code cannot read.

    Naming a rule or a preconditioner changes the default method, and a run may go on under the new one. But a ring of
    pairs is asked for by size, so a state without it is a mistake.
    """
    if state.packed and state.packed[0].dtype == np.int32:
        version_of(state.packed[0], "`resume`")
    if options.metric == "limited" and not options.escalates and not vectors.is_traced(state):
        like = jax.eval_shape(lambda x, aux: checkpoint.pack(options, begin(options, x, aux)), x, aux_like)
        in_layout_of(jax.tree.leaves(state), like, "`resume`")


def resume(objective: Objective, options: Options, state: State, blank: Carry) -> tuple[Carry, Limits]:
    """The carry to go on with. The objective may have changed, so it is evaluated afresh, at no cost in the counts."""
    carry, whole = checkpoint.unpack(options, state, blank)
    x, fault = options.region.enter(carry.x)
    value, grad, aux = feasible.evaluate(objective, options, x)
    same = whole & (vectors.max_abs(vectors.subtract(x, carry.x)) == 0) & xp.isfinite(carry.line.value)
    # An interpolated value is good to a part of the fall that led to it.
    slack = 4 * carry.line.noise + xp.where(carry.is_interpolated, _INTERPOLATED * (carry.value_prev - value), 0)
    # Code that is compiled apart rounds apart, as if each entry of x had moved in its last place.
    shifts = vectors.multiply(options.region.scale(x), feasible.projected(options, x, grad))
    slack += 4 * options.value_eps * vectors.norm(shifts, 1)
    same &= (xp.abs(value - carry.line.value) <= slack) & (carry.start.order == options.norm)
    same &= (fault == 0) & ~(carry.is_interpolated & options.watched)
    unchanged = is_unchanged(carry, grad)
    carry = vectors.where(unchanged, carry, _with_gradient(options, carry, Point(x, value, grad, aux), slack))
    # A review under way holds only for the entries that it took to be free, and for the test that it began under.
    reviewing = (carry.probes.made > 0) & (carry.verdict.status == RUNNING)
    same &= ~reviewing | xp.isclose(feasible.free_norm(options, carry), carry.probes.norm, atol=0)
    if not options.checked:
        carry = carry._replace(
            probes=vectors.where(carry.probes.found & FORWARD_BEGUN != 0, blank.probes, carry.probes)
        )
    if options.region.has_boundary:
        same &= _fits_boundary(options, carry)

    # It is judged again under this call's options.
    norm = xp.maximum(*(stopping.gradient_norm(options, x, g) for g in (grad, carry.grad)))
    line, best = search.capped(options, carry.line, carry.direction.d), carry.best
    if aux is not None and best is not None:
        best = best._replace(aux=objective(options.region.enter(best.x)[0])[2])
    tested = stopping.given_tests(options, carry._replace(aux=aux), norm) * ~carry.saw(FORCED)
    going_on = carry._replace(
        events=carry.events & ~(PASSED | STOPPED) | tested, aux=aux, line=line, best=best,
        search=carry.search._replace(step=xp.minimum(carry.search.step, line.max_step)),
        verdict=carry.verdict._replace(status=xp.int32(RUNNING)),
    )  # fmt: skip
    # Any ending but that of a given test leaves no direction worth keeping.
    spent = (carry.verdict.status != RUNNING) & ~carry.saw(PASSED | STOPPED)
    afresh = restart_at(options, carry, x)
    afresh = vectors.where(same & unchanged, afresh._replace(start=carry.start, span=carry.span), afresh)
    return vectors.cast_like(vectors.where(same & ~spent, going_on, afresh), blank), Limits.after(options, carry.counts)


def _with_gradient(options: Options, carry: Carry, point: Point, slack: Array) -> Carry:
    """The carry where f is as it was, to `slack`, and g is not. That happens once g is down to its rounding.

    To start anew would forget the stalls, so that calls with a small budget might never end. Only what rests on the
    old g is dropped: a review under way, and a line whose change of slope would show in f. The new g is kept, so the
    next call agrees with it.
    """
    slope = vectors.dot(*feasible.along_path(options, point, carry.direction.d))
    searching = carry.events & ~(PASSED | STOPPED) < FORCED
    turned = searching & ~(carry.search.step * xp.abs(slope - carry.line.slope) <= slack)
    norm = xp.where(carry.counts.steps == 0, stopping.gradient_norm(options, point.x, point.grad), carry.start.norm)
    new = carry._replace(
        events=carry.events | NO_DIRECTION * turned,
        interpolation=carry.interpolation and carry.interpolation._replace(error=xp.zeros_like(slope)),
        grad=point.grad,
        line=carry.line._replace(value=point.value),
        best=carry.best and point,
        probes=carry.probes._replace(made=xp.int32(0), found=xp.int32(0)),
        start=carry.start._replace(norm=norm),
    )
    return vectors.cast_like(new, carry)


def _fits_boundary(options: Options, carry: Carry) -> Array:
    """Whether the direction and the best point are what they would be within this call's set."""
    d, best = carry.direction.d, (carry.best or carry.point).x
    trimmed = vectors.subtract(feasible.unblocked(options, carry.point, d, carry.line.slope)[0], d)
    outside = vectors.subtract(options.region.enter(best)[0], best)
    return ((vectors.max_abs(trimmed) == 0) | carry.has_stopped) & (vectors.max_abs(outside) == 0)


def is_unchanged(carry: Carry, grad: Tree) -> Array:
    """Whether `grad`, newly computed at the iterate, is the gradient that the carry holds."""
    share = xp.where(carry.is_interpolated, _INTERPOLATED, _SAME_GRADIENT)
    grad, stored = (jax.tree.map(lambda leaf: xp.nan_to_num(leaf, posinf=0, neginf=0), g) for g in (grad, carry.grad))
    same = vectors.max_abs(vectors.subtract(grad, stored)) <= share * vectors.max_abs(grad)
    return same & xp.isfinite(carry.line.value)


def restart_at(options: Options, carry: Carry, x: Tree) -> Carry:
    """A new beginning at `x` that keeps the counts and the history. Its first evaluation is not counted again."""
    counts = carry.counts._replace(evals=xp.maximum(carry.counts.evals - 1, 0))
    return begin(options, x, carry.aux)._replace(counts=counts, history=carry.history)


def status_of(options: Options, carry: Carry, limits: Limits, halt: Any = 0) -> tuple[Array, Array]:
    """The `Status` and the `_cause` of a run that is over. `halt` is the status of one cut short from outside, or 0."""
    status, steps = carry.verdict.status, carry.counts.steps
    out_of = xp.where(steps >= limits.steps, Status.MAX_STEPS.value, Status.MAX_EVALS.value)
    # Slow, or longer than twice the n steps that a quadratic would take.
    slow = (carry.records.gg >= carry.start.norm**2 * xp.exp(-_SLOW_RATE * steps)) | (steps > 2 * carry.line.size)
    slow &= (status == RUNNING) & (steps >= _SLOW_STEPS) & (options.metric != "dense")
    plain = xp.where(status == RUNNING, xp.where(halt != 0, halt, out_of), status), Cause.SLOW.value * slow
    chosen = vectors.where(status == Status.PRECISION_LIMIT.value, review.diagnosis(options, carry), plain)
    return xp.int32(chosen[0]), xp.int32(chosen[1] + _in_force(options))


def _in_force(options: Options) -> Any:
    flags = {
        InForce.MEMORY: options.metric is not None,
        InForce.PRECONDITIONER: options.preconditioner is not None,
        InForce.BOUNDS: options.region.has_boundary,
        InForce.FLOAT64: options.value_eps < np.finfo(np.float32).eps,
        InForce.SAFEGUARD: options.safeguard,
        InForce.DEFAULT_SEARCH: not options.names_search,
    }
    return sum(flag.value * holds for flag, holds in flags.items())


def finish(
    objective: Objective | None,
    options: Options,
    carry: Carry,
    limits: Limits,
    *,
    halt: Any = 0,
    resumable: bool = True,
    final: Any = True,
) -> Result:
    """The result. If it is `final`, an interpolated iterate is evaluated for it. The state is left as it is."""
    status, cause = status_of(options, carry, limits, halt)
    point, counts, gap = carry.point, carry.counts, xp.full_like(carry.line.value, xp.nan)
    packed = checkpoint.pack(options, carry).packed if resumable else None
    if options.interpolate and objective is not None:
        due = carry.is_interpolated & final
        evaluated = xp.in_place_if(
            due, lambda old: vectors.cast_like(feasible.evaluate(objective, options, carry.x), old), point[1:]
        )
        point, counts = Point(point.x, *evaluated), counts._replace(evals=counts.evals + due)
    if carry.newton is not None:
        gap = xp.where(carry.probes.found & FORWARD_KNOWN != 0, carry.newton.gain, gap)
    if carry.best is not None:
        # A point that passed a test is returned as it is, even if rounding made an earlier one look lower.
        ending, stationary = carry.verdict.status, carry.probes.found & BACKWARD_SMALL != 0
        kept = (ending == Status.SUCCESS.value) | (ending == Status.STOPPED.value) | (point.value <= carry.best.value)
        kept |= (ending == Status.PRECISION_LIMIT.value) & stationary & (point.value <= carry.start.value)
        point, gap = vectors.where(kept, point, carry.best), xp.where(kept, gap, xp.nan)
    if options.region.has_boundary or options.region.is_curved:
        never_begun = xp.isin(status, _NEVER_BEGUN)
        point = point._replace(value=xp.where(never_begun, xp.nan, point.value))
    norm = stopping.gradient_norm(options, point.x, point.grad)
    if carry.newton is not None:
        gap = xp.where((norm == 0) & (status == Status.SUCCESS.value), 0, gap)
    return Result(
        x=point.x, value=point.value, grad=point.grad, grad_norm=norm, status=status, num_steps=counts.steps,
        num_evals=counts.evals, num_restarts=counts.restarts, num_uphill=counts.uphill, aux=point.aux,
        history=carry.history, gap=gap, _cause=cause,
        _packed=packed,
        _start=xp.concatenate([carry.start.value[None], carry.start.x.astype(options.dtype)]),
    )  # fmt: skip
