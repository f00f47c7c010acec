"""A run whose caller holds x and asks for one step at a time, as in optax. Between calls the carry is packed."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.caching import jit_loop
from cgjax._base.protocols import Trial
from cgjax._base.state import State
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core import checkpoint, finishing, loops, resuming
from cgjax._core.carry import Carry, Limits, begin
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason
from cgjax._core.step import direction
from cgjax._core.step.state import SearchDirection
from cgjax._tracing.objective import Objective

Packed = tuple[Array, ...]


def options_for_steps(options: Options) -> Options:
    """The caller's loop has the tolerance, so the run goes on until x is stationary to working precision.

    That loop reads the value and the gradient after each step, so those are always evaluated.
    """
    return replace(options, stops_at_short_step=False, interpolate=False, may_perturb=False)


def options_for_directions(options: Options) -> Options:
    """The caller has the search and the points too, so the carry holds no copy of them."""
    return replace(options_for_steps(options), small=False, keeps_best=False)


@jit_loop
def blank(options: Options, x: Tree) -> Packed:
    return checkpoint.pack(options, begin(options, x)).packed


def _unpacked(options: Options, x: Tree, grad: Tree, packed: Packed) -> Carry:
    first = begin(options, x)
    carry, is_whole = checkpoint.unpack(options, State((x, grad), (None, None), packed), first)
    return xp.either(is_whole, carry._replace(cg=carry.cg._replace(x=x)), first)


def step(
    objective: Objective, options: Options, packed: Packed, last_grad: Tree, given: Point
) -> tuple[Tree, Point, Packed, Array]:
    """One step from the `given` point: the change in x, the new iterate, the rest of the carry, and the status.

    If the given gradient is not the last one, the run begins again there.
    """
    carry = _unpacked(options, given.x, last_grad, packed)
    # Callers pass a complex gradient with or without the conjugate. It only tells whether the objective has changed.
    forms = given.grad, vectors.conj(given.grad)
    gaps = [vectors.max_abs(vectors.subtract(form, carry.cg.grad)) for form in forms]
    given = given._replace(grad=xp.either(gaps[0] <= gaps[1], *forms))
    # The carry keeps its gradient, so that the run is that of `solve` whatever rounding the caller's code has.
    same = resuming.is_unchanged(carry.cg, given.grad) | resuming.differs_by_rounding(options, carry.cg, given)
    carry = xp.either(same, _with_value(carry, given.value), _restarted(options, carry))
    limits = Limits.after(options, carry)
    after = loops.run(objective, options, carry, limits)
    has_moved = after.cg.counts.steps > carry.cg.counts.steps
    move = xp.either(has_moved, vectors.subtract(after.cg.x, given.x), vectors.zeros_like(given.x))
    return move, after.cg.point, checkpoint.pack(options, after).packed, finishing.status_of(after, limits)


def _restarted(options: Options, carry: Carry) -> Carry:
    """A new beginning at the iterate."""
    afresh = resuming.restart_at(options, carry, carry.cg.x)
    if not options.metric.is_dense:
        return afresh
    # As in `optax.lbfgs`, what has been learnt of the curvature outlasts a change of data. The evaluation of the start
    # then gives the first direction.
    keeps_metric = carry.metric.sized & (carry.outcome.status == RUNNING)
    unstopped = afresh.cg._replace(reason=jnp.int32(Reason.NONE))
    return xp.either(keeps_metric, afresh._replace(cg=unstopped, metric=carry.metric), afresh)


def _with_value(carry: Carry, value: Array) -> Carry:
    """The carry for the same objective plus a constant, such that f is `value` at the iterate."""
    old, stalls = carry.cg, carry.outcome.stalls
    shift = value - old.line.value
    shift = jnp.where(jnp.abs(shift) > old.line.noise, shift, 0)

    def shifted(part: Any) -> Any:
        return part._replace(value=part.value + shift)

    search = old.search._replace(best_value=old.search.best_value + shift)
    new = old._replace(line=shifted(old.line), records=shifted(old.records), start=shifted(old.start), search=search)
    stalls = stalls._replace(records=shifted(stalls.records))
    return carry._replace(cg=new, outcome=carry.outcome._replace(stalls=stalls))


def blank_with_direction(options: Options, x: Tree) -> tuple[Packed, Tree]:
    """What `next_direction` is first given."""
    return _direction_apart(blank(options, x), x)


def _direction_apart(packed: Packed, like: Tree) -> tuple[Packed, Tree]:
    leaves, structure = jax.tree.flatten(like)
    return packed[: -len(leaves)], jax.tree.unflatten(structure, packed[-len(leaves) :])


def next_direction(
    options: Options, packed: Packed, last_x: Tree, last_grad: Tree, last_direction: Tree, given: Point
) -> tuple[Packed, Tree]:
    """The rest of the carry, and the direction from the `given` point, which the caller's search has reached."""
    carry = _unpacked(options, last_x, last_grad, (*packed, *jax.tree.leaves(last_direction)))
    old, d = carry.cg, carry.cg.direction.d
    none = jnp.int32(Restart.NONE)
    alpha = jnp.nan_to_num(vectors.dot(vectors.subtract(given.x, old.x), d) / vectors.dot(d, d))
    trial = Trial(alpha, given.value, vectors.dot(given.grad, d))
    new, gg, _ = direction.next_direction(options, old, None, given, trial, none)
    first = SearchDirection(vectors.scale(-1, given.grad), gg, gg, jnp.zeros_like(gg), none)
    steepest = first, new.line._replace(slope=-gg, steps_since_restart=none)
    chosen, line = xp.either(old.is_unevaluated, steepest, (new.direction, new.line))
    line = line._replace(value=jnp.nan_to_num(trial.value), guess=old.line.guess)
    new = new._replace(direction=chosen, line=line, search=new.search._replace(forced=jnp.bool_(False)))
    return _direction_apart(checkpoint.pack(options, carry._replace(cg=vectors.cast_like(new, old))).packed, given.x)
