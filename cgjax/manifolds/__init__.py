"""Manifolds for `solve(..., manifold=)`: smooth sets that the unknowns stay on."""

from cgjax.manifolds._grassmann import grassmann
from cgjax.manifolds._level_set import level_set
from cgjax.manifolds._positive_definite import positive_definite
from cgjax.manifolds._rotations import rotations
from cgjax.manifolds._sphere import sphere
from cgjax.manifolds._stiefel import stiefel
from cgjax.manifolds._user_defined import check

__all__ = ["check", "grassmann", "level_set", "positive_definite", "rotations", "sphere", "stiefel"]
