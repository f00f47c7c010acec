"""Arithmetic on pytrees of real or complex arrays, seen as one real vector."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax._base import xp
from cgjax._base.xp.host import is_key, is_traced
from cgjax._base.xp.types import cast_like as cast_like
from cgjax._base.xp.types import varying_axes as varying_axes
from cgjax._base.xp.types import varying_over as varying_over

Tree = Any

# From this many unknowns a run saves memory: it stays plain, in at most ten copies of x.
HUGE = 10**6
_SINGLE, _DOUBLE = np.dtype("float32"), np.dtype("float64")


def tree_map(function: Callable[..., Any], tree: Tree, *rest: Tree) -> Tree:
    """`jax.tree.map`. On one array of NumPy's, walking the tree would cost a stepped run more than the arithmetic."""
    return function(tree, *rest) if type(tree) is np.ndarray else jax.tree.map(function, tree, *rest)


def _is_plain(tree: Tree) -> bool:
    """Whether it is one real array of NumPy's."""
    return type(tree) is np.ndarray and tree.dtype.char in "fd"


def real_dtype(tree: Tree) -> np.dtype:
    """The dtype of the tree's inner products: that of its widest leaf, and at least float32."""
    return _DOUBLE if any(leaf.dtype.char in "dD" for leaf in jax.tree.leaves(tree)) else _SINGLE


def coarsest_eps(tree: Tree) -> float:
    """The rounding unit of the least precise leaf that holds anything."""
    return max(xp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves(tree) if leaf.size)


def size(tree: Tree) -> int:
    """The number of real unknowns."""
    return sum(leaf.size * (2 if xp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(tree))


def _parts(tree: Tree, dtype: np.dtype) -> list[Array]:
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf.real, leaf.imag] if xp.iscomplexobj(leaf) else [leaf]
    return [xp.astype(part, dtype) for part in parts]


def _total(terms: Iterable[Array]) -> Array:
    """Python's `sum` would begin with an addition of 0."""
    return functools.reduce(operator.add, terms)


def dot(a: Tree, b: Tree) -> Array:
    """The real inner product."""
    if _is_plain(a) and _is_plain(b) and a.dtype == b.dtype:
        return np.add.reduce(a * b, None)
    return dots(a, b)[0]


def dots(a: Tree, *others: Tree) -> list[Array]:
    """The inner products of `a` with each of some trees, in one pass."""
    return dot_pairs(*((a, other) for other in others))


def dot_pairs(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """The inner product of each pair, in one pass."""
    if all(_is_plain(tree) and tree.dtype == pairs[0][0].dtype for pair in pairs for tree in pair):
        return [dot(a, b) for a, b in pairs]
    dtype = real_dtype(pairs)
    terms = [[u * v for u, v in zip(_parts(a, dtype), _parts(b, dtype), strict=True)] for a, b in pairs]
    by_part = [xp.totals(list(products)) for products in zip(*terms, strict=True)]
    return [_total(sums) for sums in zip(*by_part, strict=True)]


def row_dots(rows: Tree, tree: Tree) -> Array:
    """The inner product of `tree` with each of some trees, which are stacked along the first axis of `rows`."""
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(conj(tree)), strict=True)
    return _total([xp.rows_times(_at_least_single(a), _at_least_single(v)).real for a, v in pairs])


def add_rows(base: Tree, factors: Array, rows: Tree) -> Tree:
    """`base`, plus each of those trees times its factor."""

    def leaf(u: Array, stack: Array) -> Array:
        stack = _at_least_single(stack)
        return xp.astype(u + xp.times_rows(xp.astype(factors, stack.dtype), stack), u.dtype)

    return tree_map(leaf, base, rows)


def _at_least_single(array: Array) -> Array:
    return array if array.dtype.itemsize >= 4 else array.astype(_SINGLE)


def moduli(tree: Tree) -> Tree:
    """The modulus of each entry, in at least float32."""
    return tree_map(lambda leaf: _at_least_single(xp.abs(leaf)), tree)


def sizes(tree: Tree) -> Tree:
    """The same, but a huge leaf has one for all its entries, its largest. That saves a copy of it."""
    return tree_map(lambda leaf: max_abs(leaf) if leaf.size >= HUGE else moduli(leaf), tree)


def max_abs(tree: Tree) -> Array:
    """The largest modulus, or NaN if the tree holds one."""
    if _is_plain(tree):
        return np.abs(tree).max()
    dtype = real_dtype(tree)
    return xp.largest([xp.astype(xp.abs(leaf), dtype) for leaf in jax.tree.leaves(tree) if leaf.size])


def norm(tree: Tree, order: float) -> Array:
    """The `order`-norm of the moduli, free of overflow and underflow."""
    peak = max_abs(tree)
    if order == math.inf:
        return peak
    unit = xp.where((peak > 0) & xp.isfinite(peak), peak, 1)
    power = int(order) if order == int(order) else order
    total = _total([xp.sum((xp.abs(leaf) / unit) ** power) for leaf in jax.tree.leaves(tree)])
    return unit * (xp.sqrt(total) if order == 2 else total ** (1 / order))


def scale(factor: Any, tree: Tree) -> Tree:
    """`factor * tree`. Each leaf keeps its dtype."""
    return tree_map(lambda leaf: xp.astype(factor * leaf, leaf.dtype), tree)


def add_scaled(base: Tree, factor: Any, tree: Tree) -> Tree:
    """`base + factor * tree`. Each leaf keeps the dtype it has in `base`."""
    return tree_map(lambda u, v: xp.astype(u + factor * v, u.dtype), base, tree)


def multiply(factors: Tree, tree: Tree) -> Tree:
    """The product entry by entry. Each leaf keeps the dtype it has in `tree`."""
    return tree_map(lambda c, v: xp.astype(c * v, v.dtype), factors, tree)


def subtract(a: Tree, b: Tree) -> Tree:
    return tree_map(operator.sub, a, b)


def conj(tree: Tree) -> Tree:
    return tree_map(lambda leaf: leaf.conj() if xp.iscomplexobj(leaf) else leaf, tree)


def zeros_like(tree: Tree, *, like: Tree = None) -> Tree:
    return tree_map(lambda leaf: xp.zeros_like(leaf, like=like), tree)


def no_entries(tree: Tree) -> Tree:
    """A mask of the tree's entries that is false everywhere, and is sharded as the tree is."""
    return tree_map(lambda leaf: xp.zeros_like(leaf) != 0, tree)


def layout(tree: Tree) -> Any:
    """The structure and the shapes of the leaves, for comparing."""
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def flatten(tree: Tree) -> Array:
    """The tree as one real vector."""
    if _is_plain(tree):
        return tree.flatten()
    return xp.concatenate([part.ravel() for part in _parts(tree, real_dtype(tree))])


def flatten_real(factors: Tree, model: Tree) -> Array:
    """Real factors for the entries of `model`, in the order of `flatten`. Both parts of a complex entry get its own."""
    pairs = zip(jax.tree.leaves(factors), jax.tree.leaves(model), strict=True)
    return flatten([[factor] * (1 + xp.iscomplexobj(leaf)) for factor, leaf in pairs])


def unflatten(vector: Array, model: Tree) -> Tree:
    """The inverse of `flatten`."""
    return tree_map(lambda new, old: xp.astype(new, old.dtype), _cut(vector, model, xp.complex), model)


def unflatten_real(vector: Array, model: Tree) -> Tree:
    """A real number for each entry of `model`, from a vector in the order of `flatten`. A complex one sums two."""
    return _cut(vector, model, operator.add)


def _cut(vector: Array, model: Tree, join: Callable[[Array, Array], Array]) -> Tree:
    """The vector in pieces shaped like the leaves of `model`, where `join` takes the two parts of a complex one."""
    leaves, structure = jax.tree.flatten(model)
    pieces = []
    for leaf in leaves:
        piece, vector = vector[: leaf.size], vector[leaf.size :]
        if xp.iscomplexobj(leaf):
            piece, vector = join(piece, vector[: leaf.size]), vector[leaf.size :]
        pieces.append(piece.reshape(leaf.shape))
    return jax.tree.unflatten(structure, pieces)


def as_inexact(tree: Tree, name: str) -> Tree:
    """Arrays of floating or complex dtype: integers and Python scalars are promoted."""

    def convert(leaf: Any) -> Array:
        if isinstance(leaf, jax.Array) and not leaf.weak_type and leaf.dtype.kind in "fc":
            return leaf
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be a pytree of numbers or numeric arrays, but it holds a {type(leaf).__name__}. "
                "Pass what is not optimised through `args`."
            ) from error
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)

    return tree_map(convert, tree)


def is_readable(tree: Tree) -> bool:
    """Whether NumPy can be given every leaf: none is traced, or held in part by another process."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and all(array.is_fully_addressable or array.is_fully_replicated for array in arrays)


def frozen(tree: Tree) -> Tree:
    """The tree cut off from autodiff."""
    return tree_map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def on_host(array: Any) -> Any:
    """As a NumPy array, unless it holds random keys, for which NumPy has no dtype."""
    return array if is_key(array) else np.asarray(array)


def is_sharded(tree: Tree) -> bool:
    """Whether the type of some leaf spreads it over devices, so that it cannot be joined to the others."""
    specs = (getattr(getattr(jax.typeof(leaf), "sharding", None), "spec", ()) for leaf in jax.tree.leaves(tree))
    return any(axis is not None for spec in specs for axis in spec)


def is_spread(tree: Tree) -> bool:
    """Whether some leaf lives on several devices, by its type or by the compiler's choice."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(not mesh.empty and mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def split_complex(tree: Tree) -> list[Any]:
    """The leaves, with each complex one as a pair of real ones."""
    return [(leaf.real, leaf.imag) if xp.iscomplexobj(leaf) else leaf for leaf in jax.tree.leaves(tree)]


def join_complex(parts: list[Any], model: Tree) -> Tree:
    """The inverse of `split_complex`."""
    leaves = [xp.complex(*part) if isinstance(part, tuple) else part for part in parts]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def mixed_signs(like: Tree, seed: Array) -> Tree:
    """A tree of numbers in ±[1/2, 1] that look random, by a multiplicative hash of the seed and their positions."""

    def numbers(leaf: Array, seed: Array) -> Array:
        bits = xp.full(leaf.shape, seed, np.int32, like=leaf).astype(np.uint32) * np.uint32(0x9E3779B9)
        for axis in range(leaf.ndim):
            bits = (bits + xp.iota(axis, like=bits)) * np.uint32(0x85EBCA6B)
            bits ^= bits >> 15
        uniform = ((bits * np.uint32(0xC2B2AE35)) >> 8).astype(np.float32) * np.float32(2.0**-24) - np.float32(0.5)
        return uniform + xp.where(uniform < 0, np.float32(-0.5), np.float32(0.5))

    def for_leaf(leaf: Array, seed: Array) -> Array:
        real = numbers(leaf, seed)
        return (xp.complex(real, numbers(leaf, ~seed)) if xp.iscomplexobj(leaf) else real).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [for_leaf(leaf, seed + 7919 * index) for index, leaf in enumerate(leaves)])
