"""Matrices with orthonormal columns, XᴴX = I."""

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


def stiefel() -> Manifold:
    """Orthonormal columns, in an array of shape (..., n, p) with p ≤ n."""
    return Stiefel()
