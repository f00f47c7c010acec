"""Orthogonal matrices of determinant 1: the part of the square Stiefel manifold that holds the identity."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, check_shape
from cgjax.manifolds._stiefel import Stiefel


@pytree
class Rotations(Stiefel):
    def _nearest(self, u: Array, vh: Array) -> Array:
        """Where the polar factor is a reflection, the least singular vector is turned round (Kabsch, 1976)."""
        return u.at[..., -1].multiply(jnp.sign(jnp.linalg.det(u @ vh))[..., None]) @ vh

    def _check(self, leaf: Any, name: str) -> None:
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` is complex, but `rotations()` are real. `stiefel()` holds unitary matrices.")
        check_shape(leaf, name, "rotations", leaf.ndim >= 2 and leaf.shape[-2] == leaf.shape[-1], "square matrices")


def rotations() -> Manifold:
    """Orthogonal matrices of determinant 1, in a real array of shape (..., n, n)."""
    return Rotations()
