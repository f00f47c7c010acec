"""Derivatives of a solution, by the implicit function theorem: H ẋ = −(∂g/∂θ) θ̇."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from cgjax._api import unconstrained
from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.result import Result, is_stationary
from cgjax._base.vectors import Tree, frozen
from cgjax._core.common.options import Options
from cgjax._core.curvature import solve as linear_solve
from cgjax._core.curvature.products import derivative, hessian_times
from cgjax._sets.box import Box
from cgjax._sets.product import Product
from cgjax._tracing.jaxprs import OPAQUE
from cgjax._tracing.objective import DERIVATIVE_ERRORS, Objective
from cgjax._tracing.staging import Staged, stage


class _HessianSolve(NamedTuple):
    """How to solve with H: the user's preconditioner and the projection onto a null space, if any; and the solver."""

    preconditioner: Staged | None
    normal: Staged | None
    solver: Partial


def may_be_differentiated(functions: Any, region: FeasibleSet, x0: Tree) -> bool:
    has_fixed = getattr(getattr(region, "rest", region), "fixed", None) is not None
    return vectors.is_traced((functions, region, x0 if has_fixed else None))


def attach(
    objective: Objective, options: Options, result: Result, x0: Tree, solver: Callable[..., Tree] = linear_solve.solve
) -> Result:
    """`result`, with `x`, `value` and `aux` differentiable in all that the objective and the feasible set depend on.

    That includes the fixed entries of `x0`. `solver` solves with the Hessian.
    """
    region = options.region
    if not may_be_differentiated(objective, region, x0):
        return result
    solved = is_stationary(result)
    # First the problem is rewritten with no constraint.
    at = result
    place = offset = normal = None
    if isinstance(region, Product):
        try:
            objective, normal = unconstrained.in_chart(objective, region, result.x)
            # The point on the manifold travels in `aux`, which gives it the chart's derivative.
            at = replace(result, x=region.scale(result.x), aux=(result.x, result.aux))
        except DERIVATIVE_ERRORS:  # The solve itself needs no reverse mode of a user's manifold.
            objective, solved = unconstrained.tied_to(objective, region, result.x), jnp.zeros_like(solved)
        region = region.rest
    if isinstance(region, Box):
        objective, place = unconstrained.with_binding_entries_fixed(objective, region, at, solved, x0)
        offset = unconstrained.off_infinite_slopes(frozen(region), at)
    attached = _attached if objective.function.program.has_custom_rules else _attached_jitted
    inverse = _HessianSolve(frozen(options.metric.preconditioner), normal, Partial(solver))
    x, value, aux = attached(objective, inverse, at.x, at.value, at.aux, solved, offset)
    if normal:
        x, aux = aux
    elif place:
        x = place(x)
    return replace(result, x=x, value=value, aux=aux)


def _attached(
    objective: Objective, inverse: _HessianSolve, x: Tree, value: Array, aux: Any, solved: Array, offset: Tree
) -> Any:
    x = _solution(objective, inverse, x, solved, offset)
    return x, _value(objective, x, value, solved), aux if aux is None else _aux(objective, x, aux, solved)


_attached_jitted = jit_loop(_attached)


def _regularised_hessian(fixed: Objective, at: Tree, normal: Staged) -> Callable[[Objective, Tree, Tree], Tree]:
    """H + NSN, where N projects onto a null space of H, and S is about as large as H on each leaf.

    That has the same solution, and spares the linear solve from telling those directions from soft ones.
    """
    signs = vectors.mixed_signs(at, jnp.int32(1))
    probe = vectors.subtract(signs, normal(signs))
    sizes = jax.tree.map(lambda leaf: jnp.max(jnp.abs(leaf), initial=0), hessian_times(fixed, at, probe))
    sizes = jax.tree.map(lambda size: jnp.where(size > 0, size, 1), sizes)

    def times(objective: Objective, x: Tree, v: Tree) -> Tree:
        return vectors.add_scaled(hessian_times(objective, x, v), 1, normal(vectors.multiply(sizes, normal(v))))

    return times


def _guarded_jvp(function: Callable[..., Any], objective: Objective, point: Any, tangent: Any, solved: Array) -> Any:
    """The derivative of `function` through the perturbed leaves alone, since the others may have infinite ones.

    It is NaN unless `solved`. Even then a zero cotangent gives zero, so a lane that is masked out spoils nothing.
    """
    leaves, structure = jax.tree.flatten(point)
    given = jax.tree.leaves(tangent)
    moving = [i for i, t in enumerate(given) if not isinstance(t, jax.custom_derivatives.SymbolicZero)]
    at, tangents = [leaves[i] for i in moving], [given[i] for i in moving]

    def restricted(some: list[Any]) -> Any:
        changed = dict(zip(moving, some, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    def linear(tangents: list[Any]) -> Any:
        return derivative(restricted, objective, at, tangents)

    # A failed lane's derivatives may be infinite. In reverse, this choice drops whatever they make of a zero.
    # Inside `shard_map`, a tangent that devices share cannot depend on one device's success.
    gated = [
        jnp.where(solved, t, 0) if vectors.varying_axes(solved) <= vectors.varying_axes(t) else t for t in tangents
    ]
    change = linear(gated) if _has_transpose(linear, objective, at) else _through_jacobian(linear, gated)
    # Zero, but dependent on every tangent, so that a NaN reaches them all in reverse.
    link = 0 * jnp.asarray(sum(jnp.sum(t.real) for t in tangents))

    def checked(leaf: Any) -> Any:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        return leaf + _nan_unless_solved(solved, _replicated_like(link, leaf), leaf)

    return jax.tree.map(checked, change)


def _replicated_like(value: Array, like: Array) -> Array:
    """Inside `shard_map`, a value that is the same on every device that shares `like`, and now typed so."""
    apart = vectors.varying_axes(value) - vectors.varying_axes(like)
    return lax.pmean(value, tuple(apart)) if apart else value


def _has_transpose(linear: Callable[..., Any], objective: Objective, like: list[Any]) -> bool:
    if not objective.function.program.uses(*OPAQUE):
        return True
    try:
        jax.eval_shape(lambda t: jax.vjp(linear, t)[1](linear(t)), like)
    except DERIVATIVE_ERRORS:
        return False
    return True


def _through_jacobian(linear: Callable[..., Any], tangents: list[Any]) -> Any:
    """`linear(tangents)` as a product with its matrix, which reverse mode can transpose when it cannot a loop."""
    flat = vectors.flatten(tangents)
    columns = jax.vmap(lambda unit: linear(vectors.unflatten(unit, tangents)))(jnp.eye(flat.size, dtype=flat.dtype))

    def product(column: Any) -> Any:
        if column.dtype == jax.dtypes.float0:
            return np.zeros(column.shape[1:], column.dtype)
        return jnp.tensordot(flat.astype(column.dtype), column, 1)

    return jax.tree.map(product, columns)


def _nan_unless_solved(solved: Array, link: Array, like: Array) -> Array:
    """Zeros if `solved`, and otherwise NaN: always in forward mode, and in reverse for a cotangent that is not zero.

    No linear map does that, but the solver given to `custom_linear_solve` need not be linear.
    """

    def forward(_: Any, b: Array) -> Array:
        return jnp.where(solved, b, jnp.nan)

    def reverse(_: Any, b: Array) -> Array:
        return jnp.where(solved | (b == 0), 0 * b, jnp.nan)

    spread = vectors.cast_like(jnp.broadcast_to(link, like.shape), like)
    return lax.custom_linear_solve(lambda b: b, spread, forward, reverse)


# Each of the next three returns what the solve found, and has a rule that gives its derivative.


@jax.custom_jvp
def _solution(objective: Objective, inverse: _HessianSolve, x: Tree, solved: Array, offset: Tree) -> Tree:
    return x


@standard_modes
@full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    objective, (preconditioner, normal, solver), _, solved, offset = primals
    x = _solution(*primals)

    def gradient(moved: Objective) -> Tree:
        return (moved if offset is None else replace(moved, args=[offset]))(x)[1]

    mixed_derivative = _guarded_jvp(gradient, objective, objective, tangents[0], solved)

    # The solve runs on real and imaginary parts, where the Hessian is symmetric.
    at, (fixed, like) = vectors.split_complex(x), frozen((objective, x))

    def on_parts(function: Callable[..., Tree]) -> Callable[..., Tree]:
        return lambda *parts: vectors.split_complex(function(*(vectors.join_complex(part, like) for part in parts)))

    regularised = _regularised_hessian(fixed, like, normal) if normal else hessian_times
    system = linear_solve.System(
        hessian_times=stage(on_parts(lambda x, v: regularised(fixed, x, v)), frozen(at), frozen(at)),
        x=frozen(at),
        grad=vectors.split_complex(fixed(like)[1]),
        preconditioner=preconditioner and stage(on_parts(preconditioner), frozen(at)),
    )
    times = on_parts(lambda v: regularised(objective, x, v))
    solution = lax.custom_linear_solve(
        times, vectors.split_complex(mixed_derivative), lambda _, b: solver(system, b), symmetric=True
    )
    return x, vectors.scale(-1, jax.tree.map(_replicated_like, vectors.join_complex(solution, x), x))


@jax.custom_jvp
def _value(objective: Objective, x: Tree, value: Array, solved: Array) -> Array:
    return value


@standard_modes
@full_precision
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The gradient in x is zero, so the value needs no linear solve.
    objective, x, value, solved = primals
    change = _guarded_jvp(lambda moved: moved(x)[0], objective, objective, tangents[0], solved)
    return _value(*primals), change.astype(value.dtype)


@jax.custom_jvp
def _aux(objective: Objective, x: Tree, aux: Any, solved: Array) -> Any:
    return aux


@standard_modes
@full_precision
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, x, _, solved = primals
    change = _guarded_jvp(lambda moved: moved[0](moved[1])[2], objective, (objective, x), tangents[:2], solved)
    return _aux(*primals), change


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
_value.defjvp(_value_jvp, symbolic_zeros=True)
_aux.defjvp(_aux_jvp, symbolic_zeros=True)
