"""What the solver asks of a manifold. The terms are those of Absil, Mahony and Sepulchre (2008)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree

# A point within this many roundings of its projection is on the manifold.
ROUNDINGS = 64


class Manifold:
    """An embedded submanifold of the space of x, with that space's inner product unless a subclass brings another.

    A stepped run calls the private methods on NumPy's arrays. Those that need JAX are marked `xp.by_jax`.
    """

    # Why a start that cannot be projected is a mistake. None if it is only numerical trouble.
    _bad_start: str | None = None

    def project(self, x: Tree) -> Tree:
        """A point of the manifold near `x`, or NaN if there is none."""
        return self._project(jax.tree.map(jnp.asarray, x))

    def tangent(self, x: Tree, v: Tree) -> Tree:
        """The orthogonal projection of `v` onto the tangent space at `x`."""
        return self._tangent(*jax.tree.map(jnp.asarray, (x, v)))

    def retract(self, x: Tree, v: Tree) -> Tree:
        """The retraction R(x, v): the point that the tangent vector `v` leads to."""
        return self.project(vectors.add_scaled(x, 1, v))

    def _project(self, x: Tree) -> Tree:
        raise NotImplementedError

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        raise NotImplementedError

    def _is_rounding(self, x: Tree, projected: Tree) -> Array:
        """Whether rounding explains how `x` differs from its projection. Entries may be in unlike units."""
        return (xp.abs(projected - x) <= ROUNDINGS * self._rounding(x, projected)).all()

    def _rounding(self, x: Array, projected: Array) -> Any:
        return xp.finfo(x.dtype).eps * xp.abs(self._scale(x))

    @xp.by_jax
    def _path(self, x: Tree, t: Array, d: Tree) -> tuple[Tree, Tree]:
        """R(x, td), and its derivative in t."""
        return jax.jvp(lambda v: self.retract(x, v), (vectors.scale(t, d),), (d,))

    def _gradient(self, x: Tree, grad: Tree) -> Tree:
        """The Riemannian gradient. The normal part can be far the larger, and one projection leaves its rounding."""
        return self._tangent(x, self._tangent(x, grad))

    def _chart(self, x: Tree, v: Tree) -> Tree:
        """A retraction of the tangent part of `v` that has derivatives of every order near 0, in either mode."""
        return self.retract(x, self.tangent(x, v))

    def _scale(self, x: Tree) -> Tree:
        """The natural size of each entry of a step."""
        return x

    def _is_near_edge(self, x: Tree) -> Any:
        """Whether `x` is all but singular, on a manifold that is open."""
        return False

    def _work(self, x: Tree) -> float:
        """About how many numbers it reads and writes in a step, as `Objective.work` counts them."""
        return 4 * vectors.size(x)

    def _check(self, leaf: Any, name: str) -> None:
        """Refuse a leaf of the wrong shape."""

    # A manifold with another inner product writes its tangent vectors in an orthonormal basis, so that the core's
    # products, rules and metrics are Riemannian as they stand. These two convert.

    def _to_ambient(self, x: Tree, v: Tree) -> Tree:
        return v

    def _from_ambient(self, x: Tree, v: Tree) -> Tree:
        return v


def adjoint(a: Array) -> Array:
    return a.swapaxes(-1, -2).conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def unit_vector_scale(x: Array, length: int) -> Array:
    """An entry of a unit vector is known only beside the typical one, 1/√n."""
    return xp.maximum(xp.abs(x), length**-0.5).astype(x.dtype)


def check_leaf(leaf: Any, name: str) -> None:
    if not leaf.size:
        raise ValueError(f"`{name}` is empty, so it cannot be on a manifold. Give it None in `manifold`.")
    if jnp.finfo(leaf.dtype).bits < 32:
        raise TypeError(f"`{name}` is {leaf.dtype}, but a manifold needs float32 or wider.")


def check_shape(leaf: Any, name: str, manifold: str, fits: bool, wanted: str) -> None:
    if not fits:
        raise ValueError(f"`{name}` has shape {leaf.shape}, but `{manifold}()` needs {wanted}.")
