"""Positive definite matrices, with the inner product tr(X⁻¹U X⁻¹V), which no change of units alters.

With X = LLᴴ by Cholesky, a tangent vector V is stored as W = L⁻¹VL⁻ᴴ, in which that inner product is the Euclidean one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cgjax._base import xp
from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, adjoint, check_shape, hermitian


def _solve_lower(x: Array, a: Array) -> Array:
    """L⁻¹A."""
    return lax.linalg.triangular_solve(jnp.linalg.cholesky(x), a, left_side=True, lower=True)


def _pivots_and_diagonal(x: Array) -> tuple[Array, Array]:
    roots, diagonal = (jnp.diagonal(a, axis1=-2, axis2=-1).real for a in (jnp.linalg.cholesky(x), x))
    return roots**2, diagonal


@pytree
class PositiveDefinite(Manifold):
    _bad_start = "it is not positive definite, or its rank is too low. Start from one that is, such as the identity"

    @xp.by_jax
    def _project(self, x: Array) -> Array:
        pivots, diagonal = _pivots_and_diagonal(x)
        definite = jnp.all(pivots > 8 * jnp.finfo(x.dtype).eps * diagonal, axis=-1)
        return jnp.where(definite[..., None, None], hermitian(x), jnp.nan)

    def _tangent(self, x: Array, v: Array) -> Array:
        return hermitian(v)

    def retract(self, x: Array, v: Array) -> Array:
        return self._path(x, jnp.ones((), jnp.finfo(x.dtype).dtype), v)[0]

    @xp.by_jax
    def _path(self, x: Array, t: Array, d: Array) -> tuple[Array, Array]:
        """The geodesic L exp(tW) Lᴴ, which is positive definite for every t."""
        eigenvalues, basis = jnp.linalg.eigh(d)
        frame, eigenvalues = jnp.linalg.cholesky(x) @ basis, eigenvalues[..., None, :]
        # Only the change is formed, so that a short step brings no rounding of its own.
        change = (frame * jnp.expm1(t * eigenvalues)) @ adjoint(frame)
        root = frame * jnp.exp(t * eigenvalues / 2)
        point = hermitian(jnp.where(jnp.max(jnp.abs(t * eigenvalues)) < 1, x + change, root @ adjoint(root)))
        transported = _solve_lower(point, root)
        return point, (transported * eigenvalues) @ adjoint(transported)

    @xp.by_jax
    def _gradient(self, x: Array, grad: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        return hermitian(adjoint(factor) @ grad @ factor)

    def _chart(self, x: Array, v: Array) -> Array:
        return x + self._to_ambient(x, v)

    @xp.by_jax
    def _to_ambient(self, x: Array, v: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        return hermitian(factor @ v @ adjoint(factor))

    @xp.by_jax
    def _from_ambient(self, x: Array, v: Array) -> Array:
        return hermitian(_solve_lower(x, adjoint(_solve_lower(x, v))))

    def _rounding(self, x: Array, projected: Array) -> Any:
        return 0  # Every iterate is exactly Hermitian.

    def _scale(self, x: Array) -> Array:
        return xp.ones_like(x)

    @xp.by_jax
    def _is_near_edge(self, x: Array) -> Array:
        """Whether a variable nearly follows from the others, or its variance is nothing beside theirs."""
        (pivots, diagonal), eps = _pivots_and_diagonal(x), jnp.finfo(x.dtype).eps
        return ~jnp.all(pivots > jnp.maximum(eps**0.6 * diagonal, eps**3 * jnp.max(diagonal, -1, keepdims=True)))

    def _work(self, x: Array) -> float:
        return 10 * x.size * x.shape[-1]

    def _check(self, leaf: Any, name: str) -> None:
        square = leaf.ndim >= 2 and leaf.shape[-2] == leaf.shape[-1]
        check_shape(leaf, name, "positive_definite", square, "square matrices")


def positive_definite() -> Manifold:
    """Symmetric or Hermitian positive definite matrices, in an array of shape (..., n, n)."""
    return PositiveDefinite()
