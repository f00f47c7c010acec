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
from cgjax._base import vectors, xp
from cgjax._base.caching import jit_loop
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.protocols import RuleOption, SearchOption, make_info
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core import single_step
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point
from cgjax._core.configure import checked_start, configure
from cgjax._sets.box import Box
from cgjax._tracing.objective import Objective, stage_objective

__all__ = ["cg", "scale_by_cg"]


class _CGState(NamedTuple):
    """optax's tools find `value` and `grad` by name."""

    value: Array
    grad: Tree  # As `jax.grad` gives it.
    packed: tuple[Array, ...]  # The rest of the solver's state.
    # The defaults fill in for pickles of the first release.
    count: Any = np.int32(0)  # type: ignore[assignment]
    status: Any = np.int32(Status.MAX_STEPS)  # It stays so while there is more to do.


class _ScaleByCGState(NamedTuple):
    """Its names must differ from those that a search in the same chain has, such as `value` and `grad`."""

    last_params: Tree
    last_gradient: Tree
    packed: tuple[Array, ...]
    # It stands apart so that optax's tools find it. Pickles of earlier releases hold it in `packed`.
    last_direction: Tree = None


# `optax.tree_map_params` lays the state of empty parameters over a real one. This leaf then stands for `packed`.
_NOTHING_PACKED: Any = np.int32(0)


def _is_empty(params: Tree) -> bool:
    """Whether there is nothing to optimise, as in an unused group of `optax.partition`."""
    if params is None:
        raise ValueError("Conjugate gradients need the parameters: call `update(grad, state, params, ...)`.")
    return not any(np.size(leaf) for leaf in jax.tree.leaves(params))


def _prepare(params: Tree, given: dict[str, Any]) -> tuple[Tree, Options]:
    params = checked_start(params, "params")
    options = configure(params, vectors.real_dtype(params), max_steps=1, **given)
    return params, single_step.options_for_steps(options)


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
            jnp.full((), jnp.inf, dtype), vectors.zeros_like(params), single_step.blank(options, params), count, status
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
        value_eps = xp.finfo(objective.output_shapes[0].dtype).eps
        options = replace(options, value_eps=max(options.value_eps, value_eps))
        if any(a is not b for a, b in zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=False)):
            options = replace(options, region=_frozen(updates, grad, params))
        objective = objective.ready_for_products(params)
        return _step(objective, options, state, params, jnp.asarray(value), vectors.cast_like(grad, params))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _frozen(updates: Tree, grad: Tree, params: Tree) -> Box:
    """The set that fixes each entry whose gradient an earlier transform has set to zero, as `optax.freeze` does."""
    lower, upper = (
        jax.tree.map(lambda leaf, side=side: np.full((), side, jnp.finfo(leaf.dtype).dtype), params)
        for side in (-np.inf, np.inf)
    )
    return Box(lower, upper, jax.tree.map(lambda update, slope: (update == 0) & (slope != 0), updates, grad))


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
    given = Point(x, value.astype(options.dtype), grad)
    move, point, packed, status = single_step.step(objective, options, state.packed, vectors.conj(state.grad), given)
    value, count = point.value.astype(state.value.dtype), optax.safe_increment(state.count)
    return move, _CGState(value, vectors.conj(point.grad), packed, count, status)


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
        params, options = _prepare(params, {"rule": chosen, "safeguard": safeguard, "gtol": 0.0})
        return params, single_step.options_for_directions(options)

    @standard_modes
    def init(params: Tree) -> _ScaleByCGState:
        # No array is shared with the parameters, so both may be donated.
        if _is_empty(params):
            zeros = [vectors.zeros_like(params) for _ in range(3)]
            return _ScaleByCGState(zeros[0], zeros[1], _NOTHING_PACKED, zeros[2])
        params, options = prepare(params)
        packed, d = single_step.blank_with_direction(options, params)
        return _ScaleByCGState(jax.tree.map(jnp.copy, params), vectors.zeros_like(params), packed, d)

    @standard_modes
    def update(
        updates: Tree, state: _ScaleByCGState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, _ScaleByCGState]:
        if _is_empty(params):
            return updates, state
        params, options = prepare(params)
        return _next_direction(options, state, params, value, vectors.cast_like(updates, params))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _reads_values(options: Options, x: Tree) -> bool:
    """Whether the rule's answer or its state depends on `info.value` or `info.value_prev`."""

    def answer(value: Array, alpha: Array, count: Array) -> Any:
        known = {"value": value, "value_prev": value, "alpha": alpha, "num_steps": count, "steps_since_restart": count}
        return options.rule.update(make_info(x, x, x, **known), options.rule.init(x))

    real = jnp.zeros((), options.dtype)
    traced = jax.make_jaxpr(answer)(real, real, jnp.int32(0)).jaxpr
    return partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))[1][-3]


@jit_loop
def _next_direction(
    options: Options, state: _ScaleByCGState, x: Tree, value: Any, grad: Tree
) -> tuple[Tree, _ScaleByCGState]:
    if value is None and _reads_values(options, x):
        raise TypeError("This rule reads the objective's values: call `update(grad, state, params, value=value)`.")
    given = Point(x, jnp.asarray(0 if value is None else value, options.dtype), grad)
    last = state.last_params, state.last_gradient, state.last_direction
    packed, d = single_step.next_direction(options, state.packed, *last, given)
    return vectors.scale(-1, d), _ScaleByCGState(x, grad, packed, d)
