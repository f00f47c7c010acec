"""Subspaces, each held as one of its orthonormal bases."""

from jax import Array

from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, adjoint
from cgjax.manifolds._stiefel import Stiefel


@pytree
class Grassmann(Stiefel):
    def _tangent(self, x: Array, v: Array) -> Array:
        """The horizontal part, which changes the span and not only the basis."""
        # The whole space has no other span near it, and the formula would leave only rounding.
        return v - x @ (adjoint(x) @ v) if x.shape[-1] < x.shape[-2] else 0 * v


def grassmann() -> Manifold:
    """The span of orthonormal columns, in an array of shape (..., n, p). f must not depend on the choice of basis."""
    return Grassmann()
