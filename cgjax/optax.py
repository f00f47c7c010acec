"""Conjugate gradients as optax transforms, on the rules and searches of `cgjax.solve`.

As everywhere in optax, pass the conjugate of `jax.grad`'s answer for complex parameters.
"""

import difflib
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.interpreters import partial_eval
from jax.typing import ArrayLike, DTypeLike

from cgjax import line_search as _searches
from cgjax import rules
from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.protocols import RuleOption, SearchOption, Trial, make_info
from cgjax._base.state import State
from cgjax._base.status import Restart, Status
from cgjax._base.vectors import Tree
from cgjax._core import beginning, checkpoint, finishing, loops, resuming
from cgjax._core.carry import Carry, Limits
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason
from cgjax._core.configure import checked_start, configure
from cgjax._core.step import direction
from cgjax._core.step.state import SearchDirection
from cgjax._sets.box import Box
from cgjax._tracing.objective import Objective, stage_objective

__all__ = ["cg", "scale_by_cg"]


class _CGState(NamedTuple):
    """Attributes:
    value: The objective at the parameters, for `optax.value_and_grad_from_state`.
    grad: Its gradient there, as `jax.grad` gives it.
    packed: The rest of the solver's state.
    count: The updates made.
    status: A `cgjax.Status`: `MAX_STEPS` while there is more to do.
    """

    value: Array
    grad: Tree
    packed: tuple[Array, ...]
    # The defaults fill in for pickles of the first release.
    count: Any = np.int32(0)  # type: ignore[assignment]
    status: Any = np.int32(Status.MAX_STEPS)


class _ScaleByCGState(NamedTuple):
    """Its names must differ from those that a search in the same chain has, such as `value` and `grad`."""

    last_params: Tree
    last_gradient: Tree
    packed: tuple[Array, ...]
    last_direction: Tree = None  # Earlier releases kept it in `packed`.


# `optax.tree_map_params` lays the state of empty parameters over a real one. This leaf then stands for `packed`.
_NOTHING_PACKED: Any = np.int32(0)


def _is_empty(params: Tree) -> bool:
    """Whether there is nothing to optimise, as in an unused group of `optax.partition`."""
    if params is None:
        raise ValueError("Conjugate gradients need the parameters: call `update(grad, state, params, ...)`.")
    return not any(np.size(leaf) for leaf in jax.tree.leaves(params))


def _prepare(params: Tree, given: dict[str, Any]) -> tuple[Tree, Options]:
    params = checked_start(params, "params")
    # The caller's loop has the tolerance, so the run goes on until x is stationary to working precision. It reads the
    # value and the gradient after each step, so those are always evaluated.
    options = configure(params, vectors.real_dtype(params), max_steps=1, **given)
    return params, replace(options, stops_short=False, interpolate=False, may_jump=False)


def _restore(options: Options, x: Tree, grad: Tree, packed: tuple[Array, ...]) -> Carry:
    blank = beginning.begin(options, x)
    carry, whole = checkpoint.unpack(options, State((x, grad), (None, None), packed), blank)
    return vectors.where(whole, carry._replace(step=carry.step._replace(x=x)), blank)


def cg(
    *,
    rule: RuleOption = None,
    line_search: SearchOption = None,
    safeguard: ArrayLike = True,
    max_move: ArrayLike | None = None,
    preconditioner: Callable[[Tree], Tree] | None = None,
    memory: int | None = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A complete optimiser, called as `optax.lbfgs` is. Each update is one step of `cgjax.solve`, with its options.

    Once no progress can be made the updates are zero. If the gradient passed in differs by more than rounding from
    the one that the last update ended on, as after a projection or with new data, it starts afresh from there. The
    state has `count`, `value`, `grad` and `status`.

    `value_dtype` is the objective's dtype, if that is not the parameters' own. `optax.value_and_grad_from_state`
    needs the state to match it.

    Examples:
        >>> import cgjax, jax.numpy as jnp, optax
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> solver, x = cgjax.optax.cg(), jnp.zeros(2)
        >>> state = solver.init(x)
        >>> for _ in range(2):
        ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        ...     updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     x = optax.apply_updates(x, updates)
        >>> x.round(3).tolist()
        [1.0, 1.0]
    """
    _searches.get(line_search)
    rules.get(rule)
    given: dict[str, Any] = {"rule": rule, "line_search": line_search, "safeguard": safeguard, "max_move": max_move}
    given |= {"preconditioner": preconditioner, "memory": memory}

    @standard_modes
    def init(params: Tree) -> _CGState:
        count, status = jnp.int32(0), jnp.int32(Status.MAX_STEPS)
        if _is_empty(params):
            return _CGState(jnp.full((), jnp.inf), vectors.zeros_like(params), _NOTHING_PACKED, count, status)
        params, options = _prepare(params, given)
        dtype = value_dtype or jnp.finfo(jnp.result_type(*jax.tree.leaves(params))).dtype
        return _CGState(
            jnp.full((), jnp.inf, dtype), vectors.zeros_like(params), _blank(options, params), count, status
        )

    @standard_modes
    @full_precision
    def update(
        updates: Tree, state: _CGState, params: Tree = None, *, value: Any, grad: Tree, value_fn: Any, **extra: Any
    ) -> tuple[Tree, _CGState]:
        if _is_empty(params):
            return updates, state._replace(count=state.count + 1)
        params, options = _prepare(params, given)
        named = _taken_by(value_fn, extra)
        objective = stage_objective(lambda x: value_fn(x, **named), params, (), has_aux=False, value_and_grad=False)
        options = replace(
            options, value_eps=max(options.value_eps, float(jnp.finfo(objective.output_shapes[0].dtype).eps))
        )
        if any(a is not b for a, b in zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=False)):
            options = replace(options, region=_frozen(updates, grad, params))
        return _step(
            objective.ready_for_products(params),
            options,
            state,
            params,
            jnp.asarray(value),
            vectors.cast_like(grad, params),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _frozen(updates: Tree, grad: Tree, params: Tree) -> Box:
    """The set that fixes each entry whose gradient an earlier transform has set to zero, as `optax.freeze` does."""
    lower, upper = (
        jax.tree.map(lambda leaf, side=side: np.full((), side, jnp.finfo(leaf.dtype).dtype), params)
        for side in (-np.inf, np.inf)
    )
    return Box(lower, upper, jax.tree.map(lambda update, own: (update == 0) & (own != 0), updates, grad))


@jit_loop
def _blank(options: Options, x: Tree) -> tuple[Array, ...]:
    return checkpoint.pack(options, beginning.begin(options, x)).packed


def _taken_by(function: Any, extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments of a chain that are meant for `function`. The others may be meant for other transforms."""
    if not extra:
        return extra
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return extra
    names = [parameter.name for parameter in parameters]
    for stray in extra.keys() - names:
        if near := difflib.get_close_matches(stray, [name for name in names if name not in extra]):
            raise TypeError(f"`value_fn` takes no `{stray}`, and was not given its `{near[0]}`. Is it misspelt?")
    return {name: extra[name] for name in names if name in extra}


@jit_loop
def _step(
    objective: Objective, options: Options, state: _CGState, x: Tree, value: Array, grad: Tree
) -> tuple[Tree, _CGState]:
    carry = _restore(options, x, vectors.conj(state.grad), state.packed)
    # Callers pass a complex `grad` with or without the conjugate. It only tells whether the objective has changed.
    gaps = [vectors.max_abs(vectors.subtract(own, carry.step.grad)) for own in (grad, vectors.conj(grad))]
    given = Point(x, value.astype(options.dtype), vectors.where(gaps[0] <= gaps[1], grad, vectors.conj(grad)))
    # The state keeps its own gradient, so that the run is that of `solve` whatever rounding the caller's code has.
    same = resuming.is_unchanged(carry.step, given.grad) | resuming.differs_by_rounding(options, carry.step, given)
    afresh = resuming.restart_at(options, carry, x)
    if options.metric.is_complete:
        # As in `optax.lbfgs`, what has been learnt of the curvature outlasts a change of data. The start's own trip
        # then gives the first direction.
        kept = carry.metric.sized & (carry.outcome.status == RUNNING)
        unstopped = afresh.step._replace(reason=jnp.int32(Reason.NONE))
        afresh = vectors.where(kept, afresh._replace(step=unstopped, metric=carry.metric), afresh)
    carry = vectors.where(same, _with_value(carry, value), afresh)
    limits = Limits.after(options, carry)
    after = loops.run(objective, options, carry, limits)
    moved = after.step.counts.steps > carry.step.counts.steps
    updates = jax.tree.map(lambda new, old: jnp.where(moved, new - old, 0), after.step.x, x)
    packed, status = checkpoint.pack(options, after).packed, finishing.status_of(after, limits)
    value, count = after.step.line.value.astype(state.value.dtype), optax.safe_increment(state.count)
    return updates, _CGState(value, vectors.conj(after.step.grad), packed, count, status)


def _with_value(carry: Carry, value: Array) -> Carry:
    """The carry for the same objective plus a constant, such that f is `value` at the iterate."""
    step, stalls = carry.step, carry.outcome.stalls
    shift = value.astype(step.line.value.dtype) - step.line.value
    shift = jnp.where(jnp.abs(shift) > step.line.noise, shift, 0)

    def shifted(part: Any) -> Any:
        return part._replace(value=part.value + shift)

    step = step._replace(
        line=shifted(step.line), records=shifted(step.records), start=shifted(step.start),
        search=step.search._replace(best_value=step.search.best_value + shift),
    )  # fmt: skip
    return carry._replace(
        step=step, outcome=carry.outcome._replace(stalls=stalls._replace(records=shifted(stalls.records)))
    )


def scale_by_cg(rule: RuleOption = None, *, safeguard: ArrayLike = True) -> optax.GradientTransformationExtraArgs:
    """The direction alone, to chain as `optax.scale_by_lbfgs` is: it turns g into −d, which points uphill.

    The step taken since the last call is read from the change in the parameters. Rules that read the objective's
    values need `value=` in the call.

    Examples:
        >>> import cgjax, optax
        >>> search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1)
        >>> solver = optax.chain(cgjax.optax.scale_by_cg("prp+"), optax.scale(-1.0), search)
    """
    chosen = rules.get(rule)

    def prepare(params: Tree) -> tuple[Tree, Options]:
        # The caller's loop has the test, and the points. So `packed` holds no copy of them.
        params, options = _prepare(params, {"rule": chosen, "safeguard": safeguard, "gtol": 0.0})
        return params, replace(options, small=False, keeps_best=False)

    @standard_modes
    def init(params: Tree) -> _ScaleByCGState:
        # No array is shared with the parameters, so both may be donated.
        if _is_empty(params):
            zeros = [vectors.zeros_like(params) for _ in range(3)]
            return _ScaleByCGState(zeros[0], zeros[1], _NOTHING_PACKED, zeros[2])
        params, options = prepare(params)
        return _direction_apart(jax.tree.map(jnp.copy, params), vectors.zeros_like(params), _blank(options, params))

    @standard_modes
    def update(
        updates: Tree, state: _ScaleByCGState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, _ScaleByCGState]:
        if _is_empty(params):
            return updates, state
        params, options = prepare(params)
        return _turn(options, state, params, value, vectors.cast_like(updates, params))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _direction_apart(x: Tree, grad: Tree, packed: tuple[Array, ...]) -> _ScaleByCGState:
    """The direction ends `packed`. It is shaped like the parameters, so optax's tools should find it as such."""
    structure = jax.tree.structure(x)
    return _ScaleByCGState(
        x,
        grad,
        packed[: -structure.num_leaves],  # type: ignore[attr-defined]
        jax.tree.unflatten(structure, packed[-structure.num_leaves :]),  # type: ignore[attr-defined]
    )


def _reads_values(options: Options, x: Tree) -> bool:
    """Whether the rule's answer or its state depends on `info.value` or `info.value_prev`."""

    def answer(value: Array, alpha: Array, count: Array) -> Any:
        known = {"value": value, "value_prev": value, "alpha": alpha, "num_steps": count, "steps_since_restart": count}
        return options.rule.update(make_info(x, x, x, **known), options.rule.init(x))

    real = jnp.zeros((), options.dtype)
    traced = jax.make_jaxpr(answer)(real, real, jnp.int32(0)).jaxpr
    return partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))[1][-3]


@jit_loop
def _turn(options: Options, state: _ScaleByCGState, x: Tree, value: Any, grad: Tree) -> tuple[Tree, _ScaleByCGState]:
    if value is None and _reads_values(options, x):
        raise TypeError("This rule reads the objective's values: call `update(grad, state, params, value=value)`.")
    packed = *state.packed, *jax.tree.leaves(state.last_direction)
    carry = _restore(options, state.last_params, state.last_gradient, packed)
    old, none = carry.step, jnp.int32(Restart.NONE)
    d = old.direction.d
    alpha = jnp.nan_to_num(vectors.dot(vectors.subtract(x, old.x), d) / vectors.dot(d, d))
    trial = Trial(alpha, jnp.asarray(0 if value is None else value, options.dtype), vectors.dot(grad, d))
    point = Point(x, trial.value, grad)
    step, gg, _ = direction.following(options, old, None, point, trial, none)
    first = SearchDirection(vectors.scale(-1, grad), gg, gg, jnp.zeros_like(gg), none)
    steepest = first, step.line._replace(slope=-gg, steps_since_restart=none)
    new, line = vectors.where(old.is_unevaluated, steepest, (step.direction, step.line))
    line = line._replace(value=jnp.nan_to_num(trial.value), guess=old.line.guess)
    step = step._replace(direction=new, line=line, search=step.search._replace(forced=jnp.bool_(False)))
    packed = checkpoint.pack(options, carry._replace(step=vectors.cast_like(step, old))).packed
    return vectors.scale(-1, new.d), _direction_apart(x, grad, packed)
