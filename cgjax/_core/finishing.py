"""The result that a run leaves."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.result import Result
from cgjax._base.status import InForce, Status
from cgjax._core import checkpoint
from cgjax._core.carry import Carry, Limits
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point
from cgjax._core.review import ending, tries
from cgjax._tracing.objective import Objective


def status_of(options: Options, carry: Carry, limits: Limits, halt: Any = 0) -> Array:
    """The `Status` of a run that is over. `halt` is that of one cut short from outside, or 0."""
    cut = ending.Cut(halt, carry.step.counts.steps >= limits.steps, evals=True)
    return ending.ending(options, carry.review, carry.step.report(options), cut)


def in_force(options: Options) -> Any:
    flags = {
        InForce.MEMORY: options.metric.learns,
        InForce.PRECONDITIONER: options.metric.preconditioner is not None,
        InForce.BOUNDS: options.region.has_boundary,
        InForce.FLOAT64: options.value_eps < np.finfo(np.float32).eps,
        InForce.SAFEGUARD: options.safeguard,
        InForce.DEFAULT_SEARCH: not options.names_search,
    }
    return sum(flag.value * holds for flag, holds in flags.items())


def finish(
    objective: Objective | None, options: Options, carry: Carry, limits: Limits, *, halt: Any = 0, final: Any = True
) -> Result:
    """The result. If it is `final`, an interpolated iterate is evaluated for it. The state is left as it is."""
    step, review, status = carry.step, carry.review, status_of(options, carry, limits, halt)
    end, point, counts = tries.end_here(options, review, step.report(options), status), step.point, step.counts
    if options.may_interpolate and objective is not None:
        due = step.is_interpolated & final
        evaluated = xp.in_place_if(due, lambda _: feasible.evaluate(objective, options.region, step.x)[1:], point[1:])
        point, counts = Point(point.x, *evaluated), counts._replace(evals=counts.evals + due)
    gap = end.gap
    if step.best is not None:
        # A point that passed a test is returned as it is, even if rounding made an earlier one look lower.
        kept = (status == Status.SUCCESS.value) | (status == Status.STOPPED.value) | (point.value <= step.best.value)
        kept |= (status == Status.PRECISION_LIMIT.value) & review.probes.is_small & (point.value <= step.start.value)
        point, gap = xp.either(kept, point, step.best), xp.where(kept, gap, xp.nan)
    end = end._replace(point=point, gap=gap)
    if review.tries is not None:
        end = vectors.where(tries.is_better(review, end), end, review.tries.kept)
    point, flat = end.point, end.undetermined
    if flat is None and options.small:  # One layout serves with a `gtol` and without.
        flat = jax.tree.map(lambda leaf: xp.full(leaf.shape, False, bool, like=leaf), point.x)
    return Result(
        x=point.x, value=xp.where(step.start.fault != 0, xp.nan, point.value), grad=point.grad,
        grad_norm=feasible.gradient_norm(options.region, point, options.norm), status=end.status,
        num_steps=counts.steps, num_evals=counts.evals, num_restarts=counts.restarts, num_uphill=counts.uphill,
        aux=point.aux, history=carry.history, gap=end.gap, _cause=xp.int32(end.cause + in_force(options)),
        _packed=checkpoint.pack(options, carry).packed if options.resumable else None,
        _start=xp.concatenate([step.start.value[None], step.start.x.astype(options.dtype)]),
        _undetermined=flat if vectors.size(point.x) < vectors.HUGE else None,
    )  # fmt: skip
