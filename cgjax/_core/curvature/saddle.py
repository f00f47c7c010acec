"""The linear system of a saddle point, with its solution right or NaN.

    A y − Jᵀν = a
      −J y    = b

A is positive definite, and holds JᵀJ. So J A⁻¹Jᵀ has no unit, its eigenvalues gather at 1, and linear CG on it takes
a few solves with A. This is the Schur-complement method (Nocedal and Wright, section 16.2). It starts from ν = 0, which
suits dependent rows of J if b agrees with them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._core.curvature import linear_cg
from cgjax._core.curvature import solve as definite
from cgjax._tracing.staging import stage

# CG ends once Jy + b is the rounding unit to this power, as a part of the right side. It may be so many times that.
_POWER, _SLACK = 0.6, 30
_MOST_STEPS = 200


@jit_loop
@standard_modes
def solve(system: definite.System, rhs: list[Any]) -> list[Any]:
    """The last item of `rhs`, of the solution and of `system.x` is that of the multipliers."""
    (*a, b), (*x, mu) = rhs, system.x
    zero_y, zero_nu = vectors.zeros_like(a), jnp.zeros_like(b)

    def times(y: list[Any], nu: Array, at: list[Any] = x) -> list[Any]:
        return system.hessian_times([*at, mu], [*y, nu])

    inner = definite.System(stage(lambda at, y: times(y, zero_nu, at)[:-1], x, x), x, system.grad[:-1], None)
    first = definite.solve(inner, a)
    residual = b - times(first, zero_nu)[-1]
    size = jnp.hypot(vectors.norm(b, 2), jnp.sqrt(jnp.abs(vectors.dot(a, first))))
    unit, tolerance = jnp.where(size > 0, size, 1), vectors.coarsest_eps(a) ** _POWER

    def going(state: Any) -> Array:
        cg, _, steps = state
        return (cg.rz > tolerance**2) & (steps < _MOST_STEPS)

    def step(state: Any) -> Any:
        cg, y, steps = state
        along = definite.solve(inner, vectors.scale(-1, times(zero_y, cg.direction)[:-1]))
        product = -times(along, zero_nu)[-1]
        alpha = cg.rz / vectors.dot(cg.direction, product)
        cg = linear_cg.moved(cg, alpha, product)
        return linear_cg.turned(cg, cg.residual), vectors.add_scaled(y, alpha * unit, along), steps + 1

    r = residual / unit
    cg, y, _ = lax.while_loop(going, step, (linear_cg.Krylov(zero_nu, r, -r, vectors.dot(r, r)), first, 0))
    is_sound = vectors.norm(b - times(y, zero_nu)[-1], 2) <= _SLACK * tolerance * unit
    # Zero stays zero whatever A is, so that a failed lane with no cotangent spoils nothing.
    is_zero = vectors.max_abs(rhs) == 0
    return jax.tree.map(
        lambda part: jnp.where(is_zero, 0, jnp.where(is_sound, part, jnp.nan)), [*y, unit * cg.solution]
    )
