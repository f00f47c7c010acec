"""Derivatives of a constrained solution, from the optimality conditions on the constraints that are active.

With each of those scaled by the root of its weight, z = (x, μ) is a stationary point of

    S(x, μ) = f − μᵀc + ‖c‖²/2,

so `cgjax.solve`'s implicit derivatives apply. Only the linear solve differs, since z is a saddle point.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax._api import derivatives
from cgjax._base import vectors
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.result import Result
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core.common.options import Options
from cgjax._core.curvature import saddle
from cgjax._sets.box import Box
from cgjax._tracing.objective import stage_objective
from cgjax.constrained._iteration import Outcome
from cgjax.constrained._kkt import Jacobian, Scaling, scaled_norm
from cgjax.constrained._staging import Functions, Traced

# A constraint is dependent if it has this much of a random vector's part in the null space of Jᵀ.
_DEPENDENT = 1e-2


def attached(staged: Functions, problem: Traced, options: Options, end: Outcome, x0: Tree) -> tuple[Any, ...]:
    """x, f, its aux and λ, each differentiable in all that the functions and the bounds depend on."""
    (x, _, grad, at), multipliers, region = end.point, end.multipliers, options.region
    if not derivatives.may_be_differentiated(staged, region, x0):
        return x, at.f, at.aux, multipliers
    is_inequality = ~at.is_equality
    # Multipliers that rounding leaves unknown come from a KKT system that is as good as singular.
    status = jnp.where(jnp.isnan(multipliers).any(), Status.PRECISION_LIMIT.value, end.status)
    is_active = at.is_equality | (multipliers > 0)
    roots = jnp.where(is_active & (status == Status.SUCCESS.value), jnp.sqrt(end.weights), 0)
    binding = vectors.frozen(region).binding(x, grad) if region.has_boundary else None
    jacobian = vectors.frozen(problem.jacobian(x))
    # The residual of c is within the tolerance. Times a large weight it would still bias λ, so it is taken off.
    c = staged.c(region.enter(x)[0], staged.data)
    residual = at.c + _nan_at_kinks(c, jacobian, binding, is_inequality, roots)

    def at_saddle(z: tuple[Tree, Array]) -> tuple[Array, Any]:
        value, aux = staged.f(z[0], staged.data)
        c = roots * (staged.c(z[0], staged.data) - residual)
        return value + jnp.sum(c * (c / 2 - z[1])), aux

    def with_mu(x: Tree, mu: Any) -> Any:
        return None if x is None else (x, np.full((), mu, roots.dtype if isinstance(mu, float) else bool))

    z = x, multipliers / jnp.where(roots > 0, roots, 1)
    if isinstance(region, Box):
        region = Box(with_mu(region.lower, -np.inf), with_mu(region.upper, np.inf), with_mu(region.fixed, False))
    unused: Any = dict.fromkeys(("grad_norm", "num_steps", "num_evals", "num_restarts", "num_uphill", "history"))
    solved = Result(z, at.f, (grad, 0 * z[1]), status=status, aux=at.aux, _cause=0 * end.cause, _packed=None, **unused)
    objective = stage_objective(at_saddle, z, (), has_aux=True, value_and_grad=False)
    solved = derivatives.attach(objective, replace(options, region=region), solved, (x0, z[1]), saddle.solve)
    x, mu = solved.x
    # This is zero, but gives λ the derivative of μ. After a failure that is NaN, which a factor of 0 could hide.
    change = jnp.where(status == Status.SUCCESS.value, roots, 1) * (mu - lax.stop_gradient(mu))
    return x, solved.value, solved.aux, multipliers + change


@jax.custom_jvp
def _nan_at_kinks(c: Array, jacobian: Jacobian, binding: Tree, is_inequality: Array, roots: Array) -> Array:
    """Zeros. Their derivative is NaN along any change in an active constraint that is tied with others.

    Which of those is binding then depends on the sign of the change, as in max(a, b) at a = b. Equalities that follow
    from each other make no kink, since only the changes that keep them consistent have a solution.
    """
    return jnp.zeros_like(c)


@partial(_nan_at_kinks.defjvp, symbolic_zeros=True)
@standard_modes
@full_precision
def _nan_at_kinks_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zeros, (jacobian, binding, is_inequality, roots) = _nan_at_kinks(*primals), vectors.frozen(primals[1:])
    if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        return zeros, zeros

    # Each column is scaled by what it gives a random vector, so that no unknown's unit hides its part.
    signs = jnp.stack([vectors.mixed_signs(zeros, jnp.int32(seed)) for seed in range(4)])
    samples = jax.vmap(jacobian.transposed)(roots * signs)
    columns = jax.tree.map(lambda parts: jnp.max(jnp.abs(parts), axis=0), samples)
    typical_x = jax.tree.map(lambda size: jnp.where(size > 0, 1 / size, 0), columns)
    eps = vectors.coarsest_eps((samples, roots))
    scaling = Scaling(binding, typical_x, jnp.ones((), roots.dtype), None, roots**2, eps)

    def in_null_space(v: Array) -> Array:
        """What no move of x can cancel of a change in the scaled constraints."""
        no_gradient = vectors.zeros_like(jax.tree.map(lambda rows: rows[0], samples))
        _, r, _ = jacobian.projected(scaling, no_gradient, v / jnp.where(roots > 0, roots, 1))
        return jnp.where(roots > 0, v - roots * jacobian.times(scaling(r)), 0)

    # One vector can miss a tie by chance.
    nulls = jax.vmap(in_null_space)(signs)
    is_tied = ~jnp.all(jnp.abs(nulls) <= _DEPENDENT, axis=0)
    meets_bound = scaled_norm(typical_x, jax.vmap(jacobian.transposed)(roots * nulls)) > _DEPENDENT
    is_kink = is_tied & (meets_bound | jnp.any(is_tied & is_inequality))

    def with_nan(_: Any, change: Array) -> Array:
        return jnp.where(is_kink & (change != 0), jnp.nan, 0 * change)

    # No linear map does that, but the solver given to `custom_linear_solve` need not be linear.
    return zeros, lax.custom_linear_solve(lambda change: change, tangents[0], with_nan, symmetric=True)
