"""Bounds as a feasible set, whose paths are x(t) = clip(x + td)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.pytree import pytree
from cgjax._base.status import Status
from cgjax._base.vectors import Tree


def is_empty(lower: Any, upper: Any) -> Any:
    return ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))


def _nowhere(x: Array, *_: Array) -> Array:
    return xp.full(x.shape, False, bool, like=x)


@pytree
class Box(FeasibleSet):
    """The bounds, and flags of the fixed entries or None, as trees like x whose leaves broadcast against those of x."""

    lower: Tree
    upper: Tree
    fixed: Tree = None

    has_boundary = True

    def _entrywise(self, function: Callable[..., Array], otherwise: Callable[..., Array], *trees: Tree) -> Tree:
        """`function(lower, upper, ...)` on real leaves, and `otherwise(...)` on complex ones, which have no bounds."""

        def leaf(lower: Array, upper: Array, *leaves: Array) -> Array:
            return otherwise(*leaves) if xp.iscomplexobj(leaves[0]) else function(lower, upper, *leaves)

        return vectors.tree_map(leaf, self.lower, self.upper, *trees)

    def _if_fixed(self, chosen: Tree, otherwise: Tree) -> Tree:
        return otherwise if self.fixed is None else vectors.tree_map(xp.where, self.fixed, chosen, otherwise)

    def _clip(self, x: Tree) -> Tree:
        return self._entrywise(lambda low, high, x: xp.clip(x, low, high), lambda x: x, x)

    def enter(self, x: Tree) -> tuple[Tree, Any]:
        masks = jax.tree.leaves(vectors.tree_map(is_empty, self.lower, self.upper))
        inside = self._clip(x)
        if self.fixed is not None:
            shifts = vectors.moduli(vectors.subtract(x, inside))
            masks += jax.tree.leaves(vectors.tree_map(lambda flag, shift: flag & (shift > 0), self.fixed, shifts))
        is_invalid = functools.reduce(xp.logical_or, map(xp.any, masks))
        return self._if_fixed(x, inside), Status.INVALID_BOUNDS.value * is_invalid

    def path(self, x: Tree, t: Any, d: Tree) -> tuple[Tree, Tree]:
        return self._if_fixed(x, self._clip(vectors.add_scaled(x, t, d))), d

    def binding(self, x: Tree, grad: Tree) -> Tree:
        def leaf(low: Array, high: Array, x: Array, g: Array) -> Array:
            return ((x <= low) & (g >= 0)) | ((x >= high) & (g <= 0)) | (low == high)

        return self._if_fixed(self.fixed, self._entrywise(leaf, _nowhere, x, grad))

    def blocked(self, x: Tree, d: Tree) -> Tree:
        def leaf(low: Array, high: Array, x: Array, d: Array) -> Array:
            return ((x <= low) & (d < 0)) | ((x >= high) & (d > 0))

        return self._if_fixed(vectors.tree_map(lambda d: d != 0, d), self._entrywise(leaf, _nowhere, x, d))

    def reflected(self, x: Tree, v: Tree) -> Tree:
        def leaf(low: Array, high: Array, x: Array, v: Array) -> Array:
            return xp.clip(xp.where((x + v < low) | (x + v > high), -v, v), low - x, high - x)

        return self._if_fixed(vectors.zeros_like(v), self._entrywise(leaf, lambda x, v: v, x, v))
