"""The result that a run leaves."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.result import Result
from cgjax._base.status import Cause, InForce, Status
from cgjax._core import checkpoint
from cgjax._core.carry import Carry, Limits
from cgjax._core.check import ending
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point
from cgjax._tracing.objective import Objective


def status_of(carry: Carry, limits: Limits, halt: Any = 0) -> Array:
    """The `Status` of a run that is over. `halt` is that of one cut short from outside, or 0."""
    statuses = [
        (carry.outcome.status != RUNNING, carry.outcome.status),
        (halt != 0, halt),
        (carry.cg.counts.steps >= limits.steps, Status.MAX_STEPS.value),
    ]
    return xp.int32(xp.first_of(statuses, xp.int32(Status.MAX_EVALS.value)))


def in_force(options: Options) -> Any:
    flags = {
        InForce.MEMORY: options.metric.learns,
        InForce.PRECONDITIONER: options.metric.preconditioner is not None,
        InForce.BOUNDS: options.region.has_boundary,
        InForce.FLOAT64: options.value_eps < np.finfo(np.float32).eps,
        InForce.SAFEGUARD: options.safeguard,
        InForce.DEFAULT_SEARCH: not options.has_user_search,
    }
    return sum(flag.value * holds for flag, holds in flags.items())


def finish(
    objective: Objective | None, options: Options, carry: Carry, limits: Limits, *, halt: Any = 0, final: Any = True
) -> Result:
    """The result. If it is `final`, an interpolated iterate is evaluated for it. The state is left as it is."""
    cg, outcome = carry.cg, carry.outcome
    status = status_of(carry, limits, halt)
    has_ended = outcome.status != RUNNING
    at = cg.report(options)
    is_checking = (status == Status.MAX_EVALS.value) & cg.has_stopped & at.calls_for_check
    cause = xp.where(has_ended, outcome.end.cause, ending.cause_if_cut_short(options, at, is_checking))
    gap = xp.where(has_ended & xp.isfinite(outcome.end.gap), outcome.end.gap, xp.nan)

    # The point to return is the iterate, or the lowest accepted point, or the end that is kept during an escape.
    point, counts = cg.point, cg.counts
    if options.may_interpolate and objective is not None:
        due = cg.is_interpolated & final
        evaluated = xp.in_place_if(due, lambda _: feasible.evaluate(objective, options.region, cg.x)[1:], point[1:])
        point = Point(point.x, *evaluated)
        counts = counts._replace(evals=counts.evals + due)
    if cg.best is not None:
        # A point that passed a test is returned as it is, even if rounding made an earlier one look lower.
        stays = (status == Status.SUCCESS.value) | (status == Status.STOPPED.value) | (point.value <= cg.best.value)
        is_at_floor = (cause == Cause.FLOOR.value) | (cause == Cause.UNRESOLVED.value)
        stays |= is_at_floor & (point.value <= cg.start.value)
        point = xp.either(stays, point, cg.best)
        gap = xp.where(stays | outcome.is_escaping, gap, xp.nan)
    if outcome.escapes is not None and (kept := outcome.escapes.kept) is not None:
        point = xp.either(outcome.is_escaping & (has_ended | ~(point.value < kept.point.value)), kept.point, point)

    flat = outcome.end.in_doubt
    if flat is not None:
        flat = jax.tree.map(lambda mask: mask & (cause == Cause.FLAT.value), flat)
    elif options.small:  # One layout serves with a `gtol` and without.
        flat = vectors.no_entries(point.x)
    # `_cause` holds the bits of `InForce` above its `Cause`.
    return Result(
        x=point.x, value=xp.where(cg.start.fault != 0, xp.nan, point.value), grad=point.grad,
        grad_norm=feasible.gradient_norm(options.region, point, options.norm), status=status,
        num_steps=counts.steps, num_evals=counts.evals, num_restarts=counts.restarts, num_uphill=counts.uphill,
        aux=point.aux, history=carry.history, gap=gap, _cause=xp.int32(cause + in_force(options)),
        _packed=checkpoint.pack(options, carry).packed if options.resumable else None,
        _start=xp.concatenate([cg.start.value[None], cg.start.x.astype(options.dtype)]),
        _undetermined=flat if vectors.size(point.x) < vectors.HUGE else None,
    )  # fmt: skip
