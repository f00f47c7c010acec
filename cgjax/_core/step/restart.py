"""A new beginning: along the step that a check found, or else along −Pg by equation (4)."""

from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.metric import Mode
from cgjax._core.common.options import Options
from cgjax._core.common.report import Advice, Reason
from cgjax._core.step import search, stopping
from cgjax._core.step.state import CGState, SearchDirection

# A first step moves x by this part of its size. Not 1, which would send a symmetric start exactly to the origin.
_FIRST_MOVE = 0.43
# Where f hides its changes, the allowance for rounding is this many times the change that is sought.
_WIDER = 8


def with_start(options: Options, state: CGState) -> CGState:
    """The state with f(x₀) and ‖g₀‖, if it has stopped for the first time."""
    norm = feasible.gradient_norm(options.region, state.point, options.norm)
    start = state.start._replace(value=state.line.value, norm=norm)
    return state._replace(start=xp.either(xp.isfinite(state.start.value), state.start, start))


def by_inherited_metric(options: Options, state: CGState, metric_state: Any, advice: Advice) -> Advice:
    """The advice, or before the first step, −Pg if P was learnt on an earlier run."""
    grad = feasible.projected(options.region, state.point)
    pg = options.metric.apply_whole(metric_state, grad)
    is_due = ~state.has_moved & ~advice.was_checked & options.metric.mode(metric_state).has_learnt
    # A dense metric is the zero matrix until it is first set.
    is_due &= precision.is_positive_finite(vectors.dot(grad, pg))
    move = vectors.scale(-1, pg) if advice.move is None else xp.either(is_due, vectors.scale(-1, pg), advice.move)
    return advice._replace(has_move=advice.has_move | is_due, move=move, keeps_metric=advice.keeps_metric | is_due)


def restarted(options: Options, state: CGState, metric_state: Any, advice: Advice) -> tuple[CGState, Any]:
    """The state and the metric's, at the start of a new line."""
    metric_state, pg = options.metric.restarted(metric_state, state.report(options), advice.keeps_metric)
    mode = options.metric.mode(metric_state)
    direction, slope, guess = _first_direction(options, state, advice, pg, mode)
    # A direction with no slope is a stall in itself. Even −Pg is uphill under an indefinite preconditioner.
    reasons = [(slope < 0, Reason.NONE.value), (advice.has_move | (slope == 0), Reason.NO_PROGRESS.value)]
    # No later ‖g‖ could be judged against that of a saddle.
    least_gg = xp.either(advice.fall > 0, xp.full_like(slope, xp.inf), state.records.gg)
    new = state._replace(
        reason=xp.first_of(reasons, Reason.UPHILL.value),
        line=state.line._replace(slope=slope, guess=guess, steps_since_restart=xp.int32(0)),
        direction=direction,
        last_record=state.counts.evals,
        records=state.records._replace(gg=least_gg),
        allowance=xp.where(advice.was_checked, _allowance(options, state, advice, -guess * slope), state.allowance),
        was_checked=state.was_checked | advice.was_checked,
    )
    new = search.start(options, vectors.cast_like(new, state), state.search.internal, mode)
    forced = new._replace(reason=xp.int32(advice.stop), search=new.search._replace(step=guess, forced=xp.bool_(True)))
    return xp.either(advice.is_taken_whole, forced, new), metric_state


def _first_direction(
    options: Options, state: CGState, advice: Advice, pg: Tree, mode: Mode
) -> tuple[SearchDirection, Array, Array]:
    """The direction, its slope, and the first trial. That trial makes the advised move, or a modest one along −Pg."""
    at = state.report(options)
    grad = feasible.projected(options.region, at.point)
    step = precision.first_step(at, pg, xp.either(mode.learning, precision.CAUTIOUS_MOVE, _FIRST_MOVE))
    move = xp.either(advice.has_move, advice.move, vectors.scale(-step, pg))
    # At a saddle φ′(0) is zero, so the search is given the slope of the chord to its first trial.
    slope = xp.either(advice.fall > 0, -advice.fall, vectors.dot(grad, move).astype(options.dtype))
    d, slope = feasible.direction(options.region, at.point, move, slope)

    # Under a learnt metric the move is the direction, at α = 1. It is taken as d = −Pg, so gᵀPg = dᵀP⁻¹d = −gᵀd.
    guess = xp.ones_like(slope)
    gPg = dPinv_d = -slope
    if mode.learning is not True:  # It may be traced.
        # Plain rules expect d in the units of Pg. So d is given the slope of −Pg, and α makes up for that.
        true_gPg = vectors.dot(grad, pg).astype(options.dtype)
        is_plain = xp.logical_not(mode.learning) & xp.logical_not(advice.is_taken_whole) & (advice.fall == 0)
        is_plain &= stopping.is_in_range(state, true_gPg)
        guess = xp.either(is_plain, xp.where(advice.has_move, -slope / true_gPg, step), guess)
        gPg = xp.either(is_plain, true_gPg, gPg)
        is_steepest = is_plain & xp.logical_not(advice.has_move)
        d = xp.either(is_steepest, vectors.scale(-1, pg), vectors.scale(1 / guess, d))
        d, slope = feasible.direction(options.region, at.point, d, xp.where(slope < 0, -gPg, slope))
        dPinv_d = gPg if options.metric.preconditioner else xp.either(advice.has_move, vectors.dot(d, d), gPg)

    causes = [
        (~state.has_moved, Restart.NONE.value),
        (at.search_failed, Restart.SEARCH_FAILED.value),
        (advice.was_checked, Restart.UNCONVERGED_ENTRIES.value),
    ]
    cause = xp.first_of(causes, xp.int32(Restart.NON_FINITE.value))
    return SearchDirection(d, gPg, dPinv_d, xp.zeros_like(gPg), cause), slope, guess


def _allowance(options: Options, state: CGState, advice: Advice, sought: Array) -> Array:
    """The rounding to allow for from now on, where the next search will look for a fall of `sought`.

    Where f showed no change at all, slopes stand in for values, but never for more than half the digits of the fall.
    """
    most = options.value_eps**0.5 * (state.start.value - state.line.value)
    wider = xp.minimum(_WIDER * xp.maximum(sought, state.line.noise), most)
    return xp.fmax(advice.rounding, xp.where(advice.is_hidden & (state.reason == Reason.SEARCH_FAILED.value), wider, 0))
