"""How the outer loop sends a run on: along the step that a review found, or else along −Pg by equation (4)."""

from dataclasses import replace
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Restart, Status
from cgjax._core import dense_bfgs, escalation, feasible, limited_bfgs, search, stopping
from cgjax._core.backward_error import VALUE_HIDDEN, has_progressed
from cgjax._core.carry import NO_PROGRESS, RUNNING, SEARCH_FAILED, Carry, SearchDirection
from cgjax._core.options import Options

# A first step moves x by this part of its size. Not 1, which would send a symmetric start exactly to the origin.
_FIRST_MOVE = 0.43
# Under a learnt metric it is cautious, since the first pair sets the size of every later step. So it is from x = 0,
# which has no size: a search can lengthen a step quickly, but cannot come back from a plateau.
_CAUTIOUS_MOVE = 0.01
# After a failed search the allowance for rounding grows by this factor, up to this part of |f| in float32. More than
# that would let a step climb visibly.
_WIDER, _MOST_ALLOWED = 8, 3e-5


def restarted(options: Options, carry: Carry, reviewed: Array, size: Array) -> Carry:
    """The carry at the start of a new line, where max|x| = `size`."""
    grad, scale = feasible.projected(options, carry.x, carry.grad), options.region.scale(carry.x)
    size = size if scale is carry.x else vectors.max_abs(scale)  # On a manifold, x need not be the size of a step.
    pg = options.preconditioner(grad) if options.preconditioner else grad
    if options.metric == "dense":
        unlearnt = dense_bfgs.first_diagonal(scale, size)
        pg = vectors.unflatten(unlearnt * vectors.flatten(grad), grad)
    carry = escalation.escalated(carry, reviewed)
    learning = escalation.is_learning(options, carry)
    length = xp.where(size > 0, xp.either(learning, _CAUTIOUS_MOVE, _FIRST_MOVE) * size, _CAUTIOUS_MOVE)
    step = length / vectors.max_abs(pg)
    step = xp.where(stopping.is_step(step), step, 1)
    move, by_newton = vectors.scale(-step, pg), xp.bool_(False)
    if carry.newton is not None:
        by_newton = reviewed & stopping.is_step(carry.newton.gain)
        move = vectors.where(by_newton, carry.newton.step, move)
    move, slope = feasible.direction(options, carry.point, move, vectors.dot(grad, move).astype(options.dtype))

    state, d, guess, gg, dd = carry.metric, move, xp.ones_like(slope), -slope, carry.direction.dd
    gg = gg if options.history or options.metric != "dense" else carry.direction.gg  # As in `direction.following`.
    if options.metric == "dense":
        state = vectors.where(by_newton, state, dense_bfgs.initial(step * unlearnt))
    elif options.metric == "limited":
        kept = ~xp.asarray(learning) | (by_newton & (~carry.saw(SEARCH_FAILED) | has_progressed(carry)))
        state, dd = vectors.where(kept, state, limited_bfgs.emptied(state)), gg
        state = replace(state, quadratic_steps=xp.where(learning, 0, state.quadratic_steps))
    if learning is not True:
        # Rules expect d in the units of Pg, so the move is given the slope of −Pg, unless that is out of range.
        whole = vectors.dot(grad, pg).astype(options.dtype)
        fits = stopping.is_in_range(carry, whole) & ~xp.asarray(learning)
        guess, gg = vectors.where(fits, (xp.where(by_newton, -slope / whole, step), whole), (guess, gg))
        d = vectors.where(fits & ~by_newton, vectors.scale(-1, pg), vectors.scale(1 / guess, move))
        d, slope = feasible.direction(options, carry.point, d, xp.where(slope < 0, -gg, slope))
        dd = gg if options.preconditioner or carry.newton is None else xp.where(by_newton, vectors.dot(d, d), gg)

    cause: Any = xp.where(reviewed, Restart.UNCONVERGED_ENTRIES.value, Restart.NON_FINITE.value)
    cause = xp.either(escalation.is_set_aside(options, carry), Restart.METRIC_SET_ASIDE.value, cause)
    cause = xp.where(carry.saw(SEARCH_FAILED), Restart.SEARCH_FAILED.value, cause)
    verdict = carry.verdict._replace(
        allowance=xp.where(reviewed, _allowance(options, carry, -guess * slope), carry.verdict.allowance),
        # Even −Pg is uphill under an indefinite preconditioner.
        status=xp.where(by_newton | (slope <= 0), RUNNING, Status.BAD_DIRECTION.value),
    )
    none = xp.int32(0)
    new = carry._replace(
        events=xp.where(slope < 0, 0, NO_PROGRESS),  # A direction with no slope is a stall in itself.
        line=carry.line._replace(slope=slope, guess=guess, steps_since_restart=none),
        direction=SearchDirection(
            d, gg, dd, xp.zeros_like(gg), xp.where(carry.verdict.records.value < xp.inf, cause, Restart.NONE.value)
        ),
        metric=state,
        records=carry.records._replace(evals=carry.counts.evals),
        probes=carry.probes._replace(made=none, found=none),
        verdict=verdict,
    )
    return search.start(options, vectors.cast_like(new, carry))


def _allowance(options: Options, carry: Carry, sought: Array) -> Array:
    """The rounding to allow for from now on, where the next search will look for a fall of `sought`."""
    eps, value = options.value_eps, carry.line.value
    # A failed search hints at more than the review saw.
    wider = xp.minimum(_WIDER * carry.line.noise, min(eps**0.4, _MOST_ALLOWED) * xp.abs(value))
    # Where f showed no change at all, its rounding has no known size. Then slopes stand in for values, but never for
    # more than half the digits of the fall so far.
    blind = xp.minimum(_WIDER * xp.maximum(sought, carry.line.noise), eps**0.5 * (carry.start.value - value))
    wider = xp.fmax(wider, xp.where(carry.probes.found & VALUE_HIDDEN != 0, blind, 0))
    return xp.fmax(carry.probes.rounding, xp.where(carry.saw(SEARCH_FAILED), wider, 0))
