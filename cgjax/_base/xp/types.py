"""The limits of a dtype; and giving a tree the types of another, as a loop's body or a branch's cases must."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base.xp.arrays import asarray
from cgjax._base.xp.host import NOT_JAX, NUMPY, SCALARS, is_key


class Limits(NamedTuple):
    eps: float
    tiny: float
    max: float


@functools.cache
def finfo(dtype: Any) -> Limits:
    """Those of `jnp.finfo`, as Python's floats. With x64 off, JAX would round NumPy's to float32."""
    limits = jnp.finfo(dtype)
    return Limits(float(limits.eps), float(limits.tiny), float(limits.max))


def cast_like(tree: Any, model: Any) -> Any:
    """`tree` with the types of `model`, none of them weak."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    # A stepped run comes here several times an evaluation, and most leaves are NumPy scalars of the right type.
    pairs = zip(leaves, structure.flatten_up_to(model), strict=True)
    cast = [a if (kind := type(a)) is type(b) and kind in SCALARS else _cast(a, b) for a, b in pairs]
    return tree if all(map(operator.is_, cast, leaves)) else structure.unflatten(cast)


def _cast(leaf: Any, like: Any) -> Array:
    if isinstance(like, NUMPY) and isinstance(leaf, NOT_JAX):
        return leaf if type(leaf) is type(like) and leaf.dtype == like.dtype else asarray(leaf, like.dtype)
    if leaf is like and isinstance(leaf, jax.Array) and (is_key(leaf) or not leaf.weak_type):
        return leaf
    return varying_over(lax.convert_element_type(leaf, jnp.result_type(like)), varying_axes(like))


def varying_axes(tree: Any) -> frozenset[Any]:
    """Inside `shard_map`, the mesh axes along which some leaf differs between devices."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def varying_over(tree: Any, axes: frozenset[Any]) -> Any:
    """`tree`, typed as differing between devices along those mesh axes."""
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)
