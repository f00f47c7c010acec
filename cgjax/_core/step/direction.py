"""Steps 2 and 3 of Algorithm 1: β from the rule, and d = −g + βd by equation (3), or d = −g by (4) on a restart.

In full it is d = −θPg + βd + extra. The terms are settled on scalars first, so that the vectors are passed over once.
The formulas for β are in `cgjax.rules`, and ZA's, equation (17), is in `_hybrid.py` there. The names of products in
`Info` take p for the previous gradient, and under a metric its `gg` is gᵀPg and its `dd` is dᵀP⁻¹d.
"""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import safeguard, vectors, xp
from cgjax._base.protocols import Direction, Info, Trial, asks_for_restart, make_info
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.metric import Preconditioner
from cgjax._core.common.options import Options
from cgjax._core.common.precision import is_positive_finite
from cgjax._core.common.report import Move, Point
from cgjax._core.step import interpolation
from cgjax._core.step.state import CGState, SearchDirection


class _Proposal(NamedTuple):
    """The direction −θPg + βd + extra, by its terms."""

    preconditioned_grad: Tree
    theta: Any
    beta: Array
    extra: Tree  # A further term, or None.
    restart: Array  # Why the previous direction was dropped, as a `Restart`.
    gPg: Array
    dPinv_d: Array
    slope: Array  # gᵀd.


def move_to(options: Options, state: CGState, point: Point, trial: Trial) -> tuple[Move, Any]:
    """The step to `point` as the rule and the metric see it, and whether the feasible set has altered its vectors."""
    move = Move(point.grad, state.grad, state.direction.d, state.line, trial)
    return feasible.transported(options.region, move, state.point, point)


def next_direction(
    options: Options, old: CGState, metric_state: Any, point: Point, trial: Trial, restart: Array
) -> tuple[CGState, Array, Array]:
    """The state at `point`, with the next direction; gᵀg there; and whether the rule's direction was uphill."""
    metric, mode = options.metric, options.metric.mode(metric_state)
    move, is_altered = move_to(options, old, point, trial)
    pg = metric.apply(metric_state, move.grad)
    info = _info(options, old, metric_state, move, pg, is_altered, mode.changing)
    answer, rule_state = options.rule.update(info, old.rule_state)
    # A step of 0, as at the start, leaves no mark on the rule's state.
    moved = trial.step != 0
    rule_state = xp.either(moved, vectors.cast_like(rule_state, old.rule_state), old.rule_state)

    proposed = _propose(options, old, info, pg, answer)
    is_uphill = (proposed.slope >= 0) & (proposed.restart == Restart.NONE.value)
    restart = xp.either(mode.restart != Restart.NONE.value, mode.restart, restart)
    whole_pg = metric.with_newest_pair(metric_state, move.grad, pg)
    new = _safeguard(options, info, proposed, restart, whole_pg, mode.changing)
    d, slope = feasible.direction(options.region, point, _form(new, move.d), new.slope)

    guess = xp.asarray(1 / new.theta, options.dtype)
    if mode.changing is not True:  # It may be traced.
        guess = xp.either(mode.changing, guess, _first_trial(old, info, new))
    guess = xp.either(mode.prefers_unit_step, guess, interpolation.lengthened(options, old, guess))
    age = xp.where(new.restart != Restart.NONE.value, 0, info.steps_since_restart)
    restarts = old.counts.restarts + (moved & (old.direction.restart != Restart.NONE.value))
    state = old._replace(
        x=point.x, grad=point.grad, aux=point.aux, value_prev=xp.where(moved, old.line.value, old.value_prev),
        line=old.line._replace(value=trial.value, slope=slope, guess=guess, steps_since_restart=age),
        direction=SearchDirection(d, new.gPg, new.dPinv_d, new.beta, new.restart), rule_state=rule_state,
        counts=old.counts._replace(steps=old.counts.steps + moved, restarts=restarts),
    )  # fmt: skip
    gg = info.gg if metric.is_identity else vectors.dot(move.grad, move.grad).astype(options.dtype)
    return vectors.cast_like(state, old), gg, is_uphill


def _info(
    options: Options, old: CGState, metric_state: Any, move: Move, pg: Tree, is_altered: Any, changing: Any
) -> Info:
    """What the rule is told. pᵀPp and dᵀP⁻¹d are known from the last step, so they cost no pass over the vectors."""
    metric = options.metric
    pp, dd, precondition = old.direction.gPg, None, None
    if not metric.is_identity:
        # If P has changed since, the last direction is taken to be d = −Pp, for which pᵀPp = dᵀP⁻¹d = −pᵀd.
        pp, dd = xp.either(changing, (-move.line.slope,) * 2, (pp, old.direction.dPinv_d))
        precondition = Preconditioner(metric, metric_state)
    elif is_altered is not False:
        pp = xp.where(is_altered, vectors.dot(move.grad_prev, move.grad_prev).astype(options.dtype), pp)
    return make_info(
        move.grad, move.grad_prev, move.d, metric=precondition, preconditioned_grad=pg, alpha=move.trial.step,
        value=move.trial.value, value_prev=old.line.value, pp=pp, dd=dd, gd=move.trial.slope, pd=move.line.slope,
        num_steps=old.counts.steps + 1, steps_since_restart=old.line.steps_since_restart + 1,
    )  # fmt: skip


def _form(new: _Proposal, d_prev: Tree) -> Tree:
    def leaf(pg: Array, old: Array) -> Array:
        # β = 0 must also drop an old direction that is not finite.
        return (xp.where(new.beta == 0, 0, new.beta * old) - new.theta * pg).astype(old.dtype)

    d = vectors.tree_map(leaf, new.preconditioned_grad, d_prev)
    return d if new.extra is None else vectors.add_scaled(d, 1, new.extra)


def _propose(options: Options, old: CGState, info: Info, preconditioned_grad: Tree, answer: Direction) -> _Proposal:
    """The rule's direction, as it gave it."""
    beta = xp.asarray(answer.beta, options.dtype)
    # The usual θ = 1 stays a Python number, which compiles to nothing.
    theta = 1 if isinstance(answer.theta, float) and answer.theta == 1 else xp.asarray(answer.theta, options.dtype)
    slope = beta * info.gd - theta * info.gg
    dd = theta * (theta * info.gg - 2 * beta * info.gd) + beta * (beta * old.direction.dPinv_d)
    if answer.extra is not None:
        along_g = vectors.dot(info.g, answer.extra)
        slope, dd = slope + along_g, dd - 2 * theta * along_g + _extra_length(info, beta, answer.extra, along_g)
    restart = xp.where(asks_for_restart(answer), Restart.RULE.value, Restart.NONE.value)
    return _Proposal(preconditioned_grad, theta, beta, answer.extra, restart, info.gg, dd, slope)


def _safeguard(options: Options, info: Info, new: _Proposal, demanded: Array, pg: Tree, changing: Any) -> _Proposal:
    """`new`, or −θ`pg` on a restart.

    The rule may always ask for one. With the safeguard on, so may the search or the metric, as `demanded`, and a
    direction that descends too little gets one.
    """
    descends = safeguard.descends(new.slope, new.theta, info.gg)
    # Rules like Fletcher-Reeves jam under a changing metric, unless they get ZA's restart. That is Powell's test,
    # (5.52) in Nocedal and Wright, with ν = 1.
    descends = xp.either(changing, descends & (xp.abs(info.gp) < info.gg), descends)
    fault = xp.where(descends, Restart.NONE.value, Restart.POOR_DESCENT.value)
    fault = xp.where(xp.isfinite(new.slope), fault, Restart.NON_FINITE.value)
    restart = xp.where(options.safeguard & (new.restart == Restart.NONE.value), fault, new.restart)
    restart = xp.where(options.safeguard & (demanded != Restart.NONE.value), demanded, restart)
    restart = restart.astype("int32")

    theta = new.theta
    if not isinstance(theta, int):
        theta = xp.where(safeguard.keeps_theta(theta, restart == Restart.RULE.value), theta, 1)
    gPg = info.gg if pg is new.preconditioned_grad else vectors.dot(info.g, pg).astype(options.dtype)
    slope = -theta * gPg
    no_extra = vectors.zeros_like(new.extra)
    steepest = _Proposal(pg, theta, xp.zeros_like(gPg), no_extra, restart, gPg, -theta * slope, slope)
    return xp.either(restart != Restart.NONE.value, steepest, new)


def _first_trial(old: CGState, info: Info, new: _Proposal) -> Array:
    """The step for the same curvature as last time, or after a restart a blend with that for the same fall in f."""
    same_fall = info.alpha * (info.pd / new.slope)
    same_curvature = info.alpha * (-new.slope / info.dy) * (old.direction.dPinv_d / new.dPinv_d)
    # The steepest descent meets the higher curvatures, which the Barzilai-Borwein step sᵀy/yᵀy reflects. Its weight
    # in the geometric mean, 3/4, was tuned on the paper's problems.
    barzilai_borwein = info.sy / (info.pp - info.gg + 2 * info.gy) / new.theta
    ratio = xp.sqrt(barzilai_borwein / same_fall)
    guess = xp.where(new.restart != Restart.NONE.value, same_fall * ratio * xp.sqrt(ratio), same_curvature)
    return xp.where(is_positive_finite(guess), guess, 2 * same_fall)


def _extra_length(info: Info, beta: Array, extra: Tree, along_g: Array) -> Array:
    """eᵀP⁻¹e + 2β eᵀP⁻¹d, the part of the new dᵀP⁻¹d that comes from an extra term e."""
    if info._metric is None:
        return vectors.dot(extra, vectors.add_scaled(extra, 2 * beta, info.d_prev))
    # P⁻¹ is not at hand, so write e = a Py + b Pg. That is exact for three-term rules, and a projection otherwise.
    along_y, yy = vectors.dot(info.y, extra), info.yy
    across = info.gg - info.gy * (info.gy / yy)
    b = xp.where(across > xp.finfo(yy.dtype).eps ** 0.5 * info.gg, (along_g - info.gy * (along_y / yy)) / across, 0)
    a = (along_y - b * info.gy) / yy
    return a * (along_y + 2 * beta * info.dy) + b * (along_g + 2 * beta * info.gd)
