"""Going on from a saved state, under an objective and options that may have changed."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.state import State, in_layout_of, version_of
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core import checkpoint
from cgjax._core.carry import Carry, Limits, begin, begin_again, with_past
from cgjax._core.check import escapes
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason
from cgjax._core.metric.limited import Limited
from cgjax._core.step import search, stopping
from cgjax._core.step.state import CGState
from cgjax._tracing.objective import Objective

# A gradient that differs from the stored one by less than this part of its size is the same but for rounding.
_SAME_GRADIENT = 1e-3
# The same for a point that was interpolated: ten times the error that it is meant to have.
_INTERPOLATED = 0.1


def check(options: Options, state: State, x: Tree, aux_like: Any) -> None:
    """Raise for a state from a later release, or for one without the pairs that `memory=` asks for.

    Compiled code could not raise. Any other change of method is allowed: the run goes on from the state's point.
    """
    if state.packed and state.packed[0].dtype == np.int32:
        version_of(state.packed[0], "`resume`")
    if isinstance(options.metric, Limited) and not vectors.is_traced(state):
        like = jax.eval_shape(lambda x, aux: checkpoint.pack(options, begin(options, x, aux)), x, aux_like)
        in_layout_of(jax.tree.leaves(state), like, "`resume`")


def resume(objective: Objective, options: Options, state: State, blank: Carry) -> tuple[Carry, Limits]:
    """The carry to go on with. The objective may have changed, so it is evaluated afresh, at no cost in the counts."""
    carry, is_whole = checkpoint.unpack(options, state, blank)
    old, outcome = carry.cg, carry.outcome
    x, fault = options.region.enter(old.x)
    point = feasible.evaluate(objective, options.region, x)
    point = point._replace(value=point.value.astype(options.dtype))
    slack = _slack(options, old, point)
    same_gradient = is_unchanged(old, point.grad)
    cg = xp.either(same_gradient, old, _with_gradient(options, old, point, slack))
    escapes_hold = escapes.still_hold(options, outcome.escapes)

    # The run goes on as if unbroken if x and f are as they were, and this call's options allow all that it holds.
    same = is_whole & (fault == 0) & (vectors.max_abs(vectors.subtract(x, old.x)) == 0)
    same &= xp.isfinite(old.line.value) & (xp.abs(point.value - old.line.value) <= slack)
    same &= (old.start.order == options.norm) & ~(old.is_interpolated & options.needs_true_values)
    same &= escapes_hold | ~outcome.is_escaping
    if options.region.has_boundary:
        same &= _fits_boundary(options, cg)
    # What a check found at the end of Newton's step may not hold under this call's options.
    is_stale = (cg.reason == Reason.NEWTON_STEP.value) & ~(options.default_test & escapes_hold & same_gradient)
    cg = cg._replace(reason=xp.where(is_stale, Reason.SHORT_STEP.value, cg.reason))
    reopened = outcome._replace(status=xp.int32(RUNNING))
    going_on = carry._replace(cg=_judged_again(objective, options, cg, point), outcome=reopened)

    # Otherwise it begins again at the point that was returned, which after an escape or a rise in f is not the iterate.
    returned = xp.to_numpy(state.point[0]) if xp.is_numpy(x) else state.point[0]
    afresh = restart_at(options, carry, vectors.cast_like(returned, x))
    # What a sound run has learnt of the curvature outlasts a change of data.
    is_sound = (outcome.status == RUNNING) | (outcome.status == Status.SUCCESS.value)
    keeps_metric = is_whole & is_sound & ~outcome.is_escaping & (old.counts.steps > 0)
    afresh = with_past(afresh, carry._replace(cg=cg), sizes=same & same_gradient, metric=keeps_metric)

    # Any ending but that by one of the user's tests leaves no direction worth keeping.
    is_spent = (outcome.status != RUNNING) & (cg.user_status == RUNNING)
    return vectors.cast_like(xp.either(same & ~is_spent, going_on, afresh), blank), Limits.after(options, carry)


def _slack(options: Options, cg: CGState, point: Point) -> Array:
    """How far f, newly computed at the iterate, may be from the value that the state holds."""
    # An interpolated value is good to a part of the fall that led to it.
    slack = 4 * cg.line.noise + xp.where(cg.is_interpolated, _INTERPOLATED * (cg.value_prev - point.value), 0)
    # Code that is compiled apart rounds apart, as if each entry of x had moved in its last place.
    shifts = vectors.multiply(options.region.scale(point.x), feasible.projected(options.region, point))
    return slack + 4 * options.value_eps * vectors.norm(shifts, 1)


def differs_by_rounding(options: Options, cg: CGState, point: Point) -> Array:
    """Whether f is as it was at the iterate, and the change in g is nothing beside the range of f.

    Near a minimum that change can be as large as g itself.
    """
    change = vectors.norm(vectors.multiply(cg.largest, vectors.subtract(point.grad, cg.grad)), 1)
    is_slight = change < options.value_eps**0.5 * precision.extent(cg.report(options))
    return is_slight & (xp.abs(point.value - cg.line.value) <= _slack(options, cg, point)) & ~cg.is_unevaluated


def _judged_again(objective: Objective, options: Options, cg: CGState, point: Point) -> CGState:
    """The state under this call's tests and `max_move`, with its objective's aux."""
    norm = xp.maximum(*(feasible.gradient_norm(options.region, at, options.norm) for at in (point, cg.point)))
    line, best = search.capped(options, cg.line, cg.direction.d), cg.best
    if point.aux is not None and best is not None:
        best = best._replace(aux=objective(options.region.enter(best.x)[0])[2])
    cg = cg._replace(aux=point.aux, line=line, best=best)
    return cg._replace(
        user_status=xp.where(cg.search.forced, RUNNING, stopping.user_tests(options, cg, norm)),
        search=cg.search._replace(step=xp.minimum(cg.search.step, line.max_step)),
    )


def _with_gradient(options: Options, cg: CGState, point: Point, slack: Array) -> CGState:
    """The state where f is as it was, to `slack`, and g is not. That happens once g is down to its rounding.

    To start anew would forget the stalls, so that calls with a small budget might never end. Only a line whose change
    of slope would show in f is dropped. The new g is kept, so the next call agrees with it.
    """
    slope = feasible.slope(options.region, point, cg.direction.d)
    searching = (cg.reason == Reason.NONE.value) & ~cg.search.forced
    turned = searching & ~(cg.search.step * xp.abs(slope - cg.line.slope) <= slack)
    norm = xp.where(cg.counts.steps == 0, feasible.gradient_norm(options.region, point, options.norm), cg.start.norm)
    new = cg._replace(
        reason=xp.where(turned, Reason.NO_DIRECTION.value, cg.reason),
        interpolation=cg.interpolation and cg.interpolation._replace(error=xp.zeros_like(slope)),
        grad=point.grad,
        line=cg.line._replace(value=point.value),
        best=cg.best and point,
        start=cg.start._replace(norm=norm),
    )
    return vectors.cast_like(new, cg)


def _fits_boundary(options: Options, cg: CGState) -> Array:
    """Whether the direction and the best point are what they would be within this call's set."""
    d, best = cg.direction.d, (cg.best or cg.point).x
    trimmed = vectors.subtract(feasible.unblocked(options.region, cg.point, d, cg.line.slope)[0], d)
    outside = vectors.subtract(options.region.enter(best)[0], best)
    return ((vectors.max_abs(trimmed) == 0) | cg.has_stopped) & (vectors.max_abs(outside) == 0)


def is_unchanged(cg: CGState, grad: Tree) -> Array:
    """Whether `grad`, newly computed at the iterate, is the gradient that the state holds."""
    share = xp.where(cg.is_interpolated, _INTERPOLATED, _SAME_GRADIENT)
    grad, stored = (jax.tree.map(lambda leaf: xp.nan_to_num(leaf, posinf=0, neginf=0), g) for g in (grad, cg.grad))
    same = vectors.max_abs(vectors.subtract(grad, stored)) <= share * vectors.max_abs(grad)
    return same & xp.isfinite(cg.line.value)


def restart_at(options: Options, carry: Carry, x: Tree) -> Carry:
    """A new beginning at `x` that keeps the counts and the history. Its first evaluation is not counted again."""
    counts = carry.cg.counts._replace(evals=xp.maximum(carry.cg.counts.evals - 1, 0))
    return begin_again(options, carry._replace(cg=carry.cg._replace(counts=counts)), x)
