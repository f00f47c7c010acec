"""Steps 2 and 3 of Algorithm 1: β from the rule, and d = −g + βd by equation (3), or d = −g by (4) on a restart.

In full it is d = −θPg + βd + extra. The terms are settled on scalars first, so that the vectors are passed over once.
The formulas for β are in `cgjax.rules`, and ZA's, equation (17), is in `_hybrid.py` there.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import SUFFICIENT_DESCENT, Direction, Info, Trial, asks_for_restart, make_info
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core import feasible, interpolation, metric
from cgjax._core.carry import Carry, Point, SearchDirection
from cgjax._core.options import Options


class _Proposal(NamedTuple):
    """A direction by its terms.

    Attributes:
        preconditioned_grad: Pg.
        theta: θ.
        beta: β.
        extra: A further term, or None.
        restart: Why the previous direction was dropped, as a `Restart`.
        gg: gᵀPg.
        dd: dᵀP⁻¹d.
        slope: gᵀd.
    """

    preconditioned_grad: Tree
    theta: Any
    beta: Array
    extra: Tree
    restart: Array
    gg: Array
    dd: Array
    slope: Array


def following(options: Options, carry: Carry, point: Point, trial: Trial, restart: Array) -> tuple[Carry, Array, Array]:
    """The carry at `point`, with the next direction; gᵀg there; and whether the rule's own direction was uphill."""
    old, free, step = feasible.transported(options, carry, point, trial)
    learnt = metric.at_step(options, old, step, free.grad)
    pg, changing = learnt.product, metric.is_changing(options, old)
    # In a learnt metric the last step was a steepest descent, so both its lengths equal its slope.
    pp, dd = xp.either(changing, (-old.line.slope,) * 2, (old.direction.gg, learnt.for_rule and old.direction.dd))
    age, moved = old.line.steps_since_restart + 1, trial.step != 0
    info = make_info(
        free.grad, old.grad, old.direction.d, metric=learnt.for_rule, preconditioned_grad=pg, alpha=step.step,
        value=step.value, value_prev=old.line.value, pp=pp, dd=dd, gd=step.slope, pd=old.line.slope,
        num_steps=old.counts.steps + 1, steps_since_restart=age,
    )  # fmt: skip
    answer, state = options.rule.update(info, old.rule_state)
    # A step of 0, as at the start, leaves no mark on the rule's state.
    state = vectors.where(moved, vectors.cast_like(state, old.rule_state), old.rule_state)

    proposed = _propose(options, old, info, pg, answer)
    whole = learnt.for_restart(free.grad) if learnt.for_restart else pg
    new = _safeguard(options, info, proposed, restart, whole, changing)
    if options.escalates:
        # P holds the newest pair, so −Pg has the term along d_prev in it already.
        begun = old.metric.admitted & (old.metric.stored == 1)
        label = xp.where(begun, Restart.ESCALATED.value, Restart.NONE.value)
        proposed, new = (vectors.where(changing, _steepest(new, pg, 1, info.gg, label), own) for own in (proposed, new))
    d, slope = feasible.direction(options, point, _form(new, old.direction.d), new.slope)
    guess = xp.asarray(1 / new.theta, options.dtype)
    if options.metric != "dense":
        guess = xp.either(changing, guess, _first_trial(old, info, new))
    guess = xp.either(options.escalates and changing, guess, interpolation.lengthened(options, old, guess))
    age = xp.where(new.restart != Restart.NONE.value, 0, age)
    line = old.line._replace(value=trial.value, slope=slope, guess=guess, steps_since_restart=age)
    stored = SearchDirection(d, new.gg, new.dd, new.beta, new.restart)
    if options.metric == "dense":
        # Only the history reads these, and every scalar that a step changes takes time to compile.
        stored = (
            stored._replace(dd=old.direction.dd)
            if options.history
            else carry.direction._replace(d=d, restart=new.restart)
        )
    restarts = old.counts.restarts + (moved & (old.direction.restart != Restart.NONE.value))
    carry = carry._replace(
        x=point.x, grad=point.grad, aux=point.aux, value_prev=xp.where(moved, old.line.value, old.value_prev),
        line=vectors.cast_like(line, old.line), direction=stored,
        rule_state=state, metric=learnt.state,
        counts=old.counts._replace(steps=old.counts.steps + moved, restarts=restarts),
    )  # fmt: skip
    gg = vectors.dot(free.grad, free.grad).astype(options.dtype) if learnt.for_rule else info.gg
    return carry, gg, (proposed.slope >= 0) & (proposed.restart == Restart.NONE.value)


def _form(new: _Proposal, d_prev: Tree) -> Tree:
    def leaf(pg: Array, old: Array) -> Array:
        # β = 0 must also drop an old direction that is not finite.
        return (xp.where(new.beta == 0, 0, new.beta * old) - new.theta * pg).astype(old.dtype)

    d = jax.tree.map(leaf, new.preconditioned_grad, d_prev)
    return d if new.extra is None else vectors.add_scaled(d, 1, new.extra)


def _propose(options: Options, carry: Carry, info: Info, preconditioned_grad: Tree, answer: Direction) -> _Proposal:
    """The rule's direction, as it gave it."""
    beta = xp.asarray(answer.beta, options.dtype)
    # The usual θ = 1 stays a Python number, which compiles to nothing.
    theta = 1 if isinstance(answer.theta, float) and answer.theta == 1 else xp.asarray(answer.theta, options.dtype)
    slope = beta * info.gd - theta * info.gg
    dd = theta * (theta * info.gg - 2 * beta * info.gd) + beta * (beta * carry.direction.dd)
    if answer.extra is not None:
        along_g = vectors.dot(info.g, answer.extra)
        slope, dd = slope + along_g, dd - 2 * theta * along_g + _extra_length(info, beta, answer.extra, along_g)
    restart = xp.where(asks_for_restart(answer), Restart.RULE.value, Restart.NONE.value)
    return _Proposal(preconditioned_grad, theta, beta, answer.extra, restart, info.gg, dd, slope)


def _safeguard(options: Options, info: Info, new: _Proposal, demanded: Array, pg: Tree, changing: Any) -> _Proposal:
    """`new`, or −θ`pg` if the rule or the search asks for a restart, or if the direction descends too little."""
    descends = (new.slope <= -SUFFICIENT_DESCENT * new.theta * info.gg) & (new.slope < 0)
    # Rules like Fletcher-Reeves jam under a changing metric, unless they get ZA's restart.
    descends = xp.either(changing, descends & (xp.abs(info.gp) < info.gg), descends)
    fault = xp.where(descends, Restart.NONE.value, Restart.POOR_DESCENT.value)
    fault = xp.where(xp.isfinite(new.slope), fault, Restart.NON_FINITE.value)
    restart = xp.where(options.safeguard & (new.restart == Restart.NONE.value), fault, new.restart)
    restart = xp.where(options.safeguard & (demanded != Restart.NONE.value), demanded, restart)
    restart = xp.once(restart.astype("int32"))

    theta = new.theta
    if not isinstance(theta, int):
        theta = xp.where((restart == Restart.RULE.value) & (theta > 0) & xp.isfinite(theta), theta, 1)
    gg = info.gg if pg is new.preconditioned_grad else vectors.dot(info.g, pg).astype(options.dtype)
    return vectors.where(restart != Restart.NONE.value, _steepest(new, pg, theta, gg, restart), new)


def _steepest(like: _Proposal, pg: Tree, theta: Any, gg: Array, restart: Array) -> _Proposal:
    """−θPg, where gᵀPg = `gg`."""
    slope = -theta * gg
    return _Proposal(pg, theta, xp.zeros_like(gg), vectors.zeros_like(like.extra), restart, gg, -theta * slope, slope)


def _first_trial(carry: Carry, info: Info, new: _Proposal) -> Array:
    """The step for the same curvature as last time, or after a restart a blend with that for the same fall in f."""
    same_fall = info.alpha * (info.pd / new.slope)
    same_curvature = info.alpha * (-new.slope / info.dy) * (carry.direction.dd / new.dd)
    # The steepest descent meets the higher curvatures, which the Barzilai-Borwein step sᵀy/yᵀy reflects. Its weight
    # in the geometric mean, 3/4, was tuned on Table 1.
    barzilai_borwein = info.sy / (info.pp - info.gg + 2 * info.gy) / new.theta
    ratio = xp.sqrt(barzilai_borwein / same_fall)
    guess = xp.where(new.restart != Restart.NONE.value, same_fall * ratio * xp.sqrt(ratio), same_curvature)
    return xp.where((guess > 0) & xp.isfinite(guess), guess, 2 * same_fall)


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
