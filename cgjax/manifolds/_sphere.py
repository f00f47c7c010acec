"""Unit vectors."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cgjax._base import xp
from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, check_shape, unit_vector_scale


def _dot(a: Array, b: Array) -> Array:
    return (a.conj() * b).real.sum(axis=-1, keepdims=True)


def _length(x: Array) -> Array:
    length = xp.sqrt(_dot(x, x))
    return xp.where(xp.isinf(length), xp.nan, length)  # Overflow must not give the origin.


@pytree
class Sphere(Manifold):
    _bad_start = "it has a vector of length zero, whose rank is too low to give a direction"

    def _project(self, x: Array) -> Array:
        x = x / xp.abs(x).max(axis=-1, keepdims=True)  # The squares must not overflow.
        return x / _length(x)

    def _tangent(self, x: Array, v: Array) -> Array:
        return v - _dot(x, v) * x

    def retract(self, x: Array, v: Array) -> Array:
        moved = jnp.add(x, v)
        return moved / _length(moved)

    def _path(self, x: Array, t: Array, d: Array) -> tuple[Array, Array]:
        moved = x + t * d
        length = _length(moved)
        return moved / length, self._tangent(moved / length, d) / length

    def _scale(self, x: Array) -> Array:
        return unit_vector_scale(x, x.shape[-1])

    def _check(self, leaf: Any, name: str) -> None:
        check_shape(leaf, name, "sphere", leaf.ndim > 0, "vectors along its last axis")


def sphere() -> Manifold:
    """Unit length along the last axis. An array of shape (k, n) holds k unit vectors.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.solve(lambda x: -3 * x[0] - 4 * x[1], jnp.ones(2), manifold=cgjax.manifolds.sphere())
        >>> print(result.x.round(3))
        [0.6 0.8]
    """
    return Sphere()
