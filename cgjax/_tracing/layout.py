"""How the user's `x0` maps to the unknowns of the loop.

A model's leaves that are not parameters stay fixed. Many small leaves are joined into one vector, since every
operation of the solver would otherwise be compiled and run once for each.
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.caching import Jitted
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree

# Leaves are joined if there are this many of one dtype, each of at most this size.
_MANY, _SMALL_LEAF = 4, 2**16
# Any two are, if x has no more unknowns than this.
_SMALL = 200


@dataclass(frozen=True)
class _Joining:
    structure: Any  # That of the unknowns.
    shapes: tuple[tuple[int, ...], ...]  # The shape of each leaf.
    groups: tuple[tuple[int, ...], ...]  # The leaves that make up each of the loop's arrays.


@dataclass(frozen=True, eq=False)
class Layout:
    fixed: Tree = None  # The leaves that are not unknowns, as from `split_model`.
    joining: _Joining | None = None

    @classmethod
    def of(cls, unknowns: Tree, fixed: Tree = None, *, join: bool = True) -> "Layout":
        leaves, structure = jax.tree.flatten(unknowns)
        fewest = 2 if vectors.size(unknowns) <= _SMALL else _MANY
        if not join or len(leaves) < fewest:
            return cls(fixed)
        kinds: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            joinable = leaf.size <= _SMALL_LEAF and not vectors.is_spread(leaf)
            kinds.setdefault((leaf.dtype, vectors.varying_axes(leaf)) if joinable else index, []).append(index)
        if max(map(len, kinds.values())) < fewest:
            return cls(fixed)
        return cls(fixed, _Joining(structure, tuple(leaf.shape for leaf in leaves), tuple(map(tuple, kinds.values()))))

    def pack(self, unknowns: Tree, batch: int = 0) -> Tree:
        """The loop's form of a tree like the unknowns, whose first `batch` axes are rows."""
        if not self.joining:
            return unknowns
        leaves = jax.tree.leaves(unknowns)
        return (_join if all(map(xp.is_numpy, leaves)) else _join_compiled)(self.joining, leaves, batch)

    def unpack(self, packed: Tree) -> Tree:
        if not self.joining:
            return packed
        split = _split if all(map(xp.is_numpy, jax.tree.leaves(packed))) else _split_compiled
        return jax.tree.unflatten(self.joining.structure, split(self.joining, packed))

    def whole(self, packed: Tree) -> Tree:
        """A tree like `x0`, with the fixed leaves back in their places."""
        unknowns = self.unpack(packed)
        if self.fixed is None:
            return unknowns
        return jax.tree.map(lambda a, b: b if a is None else a, unknowns, self.fixed, is_leaf=lambda a: a is None)

    def shown(self, inner: Any) -> Any:
        """An `Iterate` or a `Result`, as the user sees it."""
        if self.fixed is None and self.joining is None:
            return inner
        point = {"x": self.whole(inner.x), "grad": self.unpack(inner.grad)}
        if isinstance(inner, Iterate):
            return inner._replace(**point)
        flat = inner._undetermined
        return replace(inner, **point, _undetermined=None if flat is None else self.unpack(flat))

    def same_as(self, other: "Layout") -> bool:
        (mine, structure), (theirs, other_structure) = (jax.tree.flatten(one.fixed) for one in (self, other))
        alike = (self.joining, structure) == (other.joining, other_structure)
        return alike and all(a is b for a, b in zip(mine, theirs, strict=True))


AS_IT_IS = Layout()


def _join(plan: _Joining, leaves: list[Any], batch: int) -> list[Array]:
    def rows(index: int) -> Array:
        lead = jnp.shape(leaves[index])[:batch]
        shape, library = plan.shapes[index], np if xp.is_numpy(leaves[index]) else jnp
        return library.broadcast_to(leaves[index], (*lead, *shape)).reshape(*lead, math.prod(shape))

    return [xp.join([rows(i) for i in group]) if len(group) > 1 else leaves[group[0]] for group in plan.groups]


def _split(plan: _Joining, arrays: list[Array]) -> list[Array]:
    leaves = {}
    for group, array in zip(plan.groups, xp.once(arrays), strict=True):
        if len(group) == 1:
            leaves[group[0]] = array
            continue
        pieces = xp.split(array, [math.prod(plan.shapes[i]) for i in group])
        leaves |= {i: piece.reshape(array.shape[:-1] + plan.shapes[i]) for i, piece in zip(group, pieces, strict=True)}
    return [leaves[index] for index in range(len(plan.shapes))]


# Called eagerly on JAX's arrays, each would otherwise compile an operation for every leaf.
_join_compiled = Jitted(_join, static_argnums=(0, 2), inline=True)
_split_compiled = Jitted(_split, static_argnums=0, inline=True)


def split_model(x0: Tree) -> tuple[Tree, Tree]:
    """`x0` as two trees: its unknowns, and its fixed leaves. Each has None in place of the other's."""
    modules = _classes("equinox", "Module") + _classes("flax.nnx", "Module")
    is_fixed: list[bool] = []
    for node in jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, modules)):
        is_fixed += _fixed_in_module(node) if isinstance(node, modules) else [_cannot_be_optimised(node)]
    if all(is_fixed) or not any(is_fixed):  # With no unknown left, the check of `x0` names the cause.
        return x0, None
    leaves, structure = jax.tree.flatten(x0)
    unknowns = [None if flag else leaf for leaf, flag in zip(leaves, is_fixed, strict=True)]
    fixed = [leaf if flag else None for leaf, flag in zip(leaves, is_fixed, strict=True)]
    return jax.tree.unflatten(structure, unknowns), jax.tree.unflatten(structure, fixed)


def _fixed_in_module(module: Any) -> list[bool]:
    variable, parameter = _classes("flax.nnx", "Variable"), _classes("flax.nnx", "Param")
    # Beside functions and flags, a Python float is a setting, such as a dropout rate.
    has_settings = any(map(_cannot_be_optimised, jax.tree.leaves(module)))
    flags = []
    for node in jax.tree.leaves(module, is_leaf=lambda node: isinstance(node, variable)):
        is_statistic = isinstance(node, variable) and not isinstance(node, parameter)
        for leaf in jax.tree.leaves(node):
            is_array = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
            flags.append(is_statistic or not (is_array or (isinstance(leaf, float | complex) and not has_settings)))
    return flags


def _cannot_be_optimised(leaf: Any) -> bool:
    """Functions, strings, flags and random keys, new or old."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        old_key = leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)
        return old_key or leaf.dtype == bool or vectors.is_key(leaf)
    return isinstance(leaf, bool | str | bytes) or callable(leaf)


def _classes(module: str, name: str) -> tuple[type, ...]:
    """A class of a model library, which `x0` cannot hold unless that is already imported."""
    return (getattr(sys.modules[module], name),) if module in sys.modules else ()
