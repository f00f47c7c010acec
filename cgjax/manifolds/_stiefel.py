"""Matrices with orthonormal columns, XᴴX = I; the subspaces that they span; and the rotations among them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cgjax._base import xp
from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, adjoint, check_shape, hermitian, unit_vector_scale


@pytree
class Stiefel(Manifold):
    _bad_start = "its rank is too low. Start from independent columns, such as random ones"

    @xp.by_jax
    def _project(self, x: Array) -> Array:
        """The polar factor, which is the nearest point."""
        u, s, vh = jnp.linalg.svd(x, full_matrices=False)
        full_rank = s[..., -1] > 8 * jnp.finfo(s.dtype).eps * s[..., 0]
        return jnp.where(full_rank[..., None, None], self.retract(self._nearest(u, vh), 0 * x), jnp.nan)

    def _nearest(self, u: Array, vh: Array) -> Array:
        return u @ vh

    def _tangent(self, x: Array, v: Array) -> Array:
        return v - x @ hermitian(adjoint(x) @ v)

    def retract(self, x: Array, v: Array) -> Array:
        """The Q of X + V = QR. It is continuous only if the diagonal of R is kept positive."""
        q, r = jnp.linalg.qr(x + v)
        return q * jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1).real < 0, -1, 1)[..., None, :]

    def _scale(self, x: Array) -> Array:
        return unit_vector_scale(x, x.shape[-2])

    def _work(self, x: Array) -> float:
        return 4 * x.size * x.shape[-1]

    def _check(self, leaf: Any, name: str) -> None:
        tall = leaf.ndim >= 2 and leaf.shape[-2] >= leaf.shape[-1]
        check_shape(leaf, name, type(self).__name__.lower(), tall, "matrices with no more columns than rows")


@pytree
class Grassmann(Stiefel):
    def _tangent(self, x: Array, v: Array) -> Array:
        """The horizontal part, which changes the span and not only the basis."""
        # The whole space has no other span near it, and the formula would leave only rounding.
        return v - x @ (adjoint(x) @ v) if x.shape[-1] < x.shape[-2] else 0 * v


@pytree
class Rotations(Stiefel):
    def _nearest(self, u: Array, vh: Array) -> Array:
        """Where the polar factor is a reflection, the least singular vector is negated (Kabsch, 1976)."""
        return u.at[..., -1].multiply(jnp.sign(jnp.linalg.det(u @ vh))[..., None]) @ vh

    def _check(self, leaf: Any, name: str) -> None:
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` is complex, but `rotations()` are real. `stiefel()` holds unitary matrices.")
        check_shape(leaf, name, "rotations", leaf.ndim >= 2 and leaf.shape[-2] == leaf.shape[-1], "square matrices")


def stiefel() -> Manifold:
    """Orthonormal columns, in an array of shape (..., n, p) with p ≤ n."""
    return Stiefel()


def grassmann() -> Manifold:
    """The span of orthonormal columns, in an array of shape (..., n, p). f must not depend on the choice of basis."""
    return Grassmann()


def rotations() -> Manifold:
    """Orthogonal matrices of determinant 1, in a real array of shape (..., n, n)."""
    return Rotations()
