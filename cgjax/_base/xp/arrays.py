"""Making, joining and indexing arrays. A new one goes where the tree `like` is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cgjax._base import xla
from cgjax._base.xp.host import NOT_JAX, NUMPY, is_key, is_numpy, of_list, of_one


def _astype_in_jax(array: Any, dtype: Any) -> Any:
    return array if is_key(array) else array.astype(dtype)


asarray = of_one(lambda a, dtype=None: np.asarray(a, dtype)[()], jnp.asarray)
astype = of_one(lambda a, dtype: a if a.dtype == dtype else a.astype(dtype), _astype_in_jax)
bool_ = of_one(np.bool_, jnp.bool_)
int32 = of_one(np.int32, jnp.int32)
full_like = of_one(lambda a, value: np.full_like(a, value)[()], jnp.full_like)
ones_like = of_one(lambda a: np.ones_like(a)[()], jnp.ones_like)

concatenate = of_list(np.concatenate, jnp.concatenate)
stack = of_list(np.array, jnp.stack)
# These two are for many parts, along the last axis.
join = of_list(lambda parts: np.concatenate(parts, axis=-1), xla.concatenate)
split = of_one(lambda array, sizes: np.split(array, np.cumsum(sizes[:-1], dtype=int), axis=-1), xla.split)


def iscomplexobj(array: Any) -> bool:
    return getattr(array.dtype, "kind", None) == "c"


def full(shape: tuple[int, ...], value: Any, dtype: Any, *, like: Any) -> Any:
    """In NumPy it is read-only, and takes no memory."""
    if not is_numpy(like) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return jnp.full(shape, value, dtype)
    return np.broadcast_to(np.asarray(value, dtype), shape)[()]


def zeros_like(leaf: Any, *, like: Any = None) -> Any:
    """`leaf` may be only a shape and a dtype, if `like` is given."""
    if isinstance(leaf, NUMPY) or (like is not None and is_numpy(like) and not is_key(leaf)):
        return np.zeros(leaf.shape, leaf.dtype)[()]
    return xla.zeros_like(leaf)


def arange(count: int, *, like: Any) -> Any:
    return (np if is_numpy(like) else jnp).arange(count)


def eye(count: int, *, like: Any) -> Any:
    """The mask of the diagonal."""
    return (np if is_numpy(like) else jnp).eye(count, dtype=bool)


def iota(axis: int, *, like: Any) -> Any:
    """Each entry's index along an axis of the array `like`, as a uint32."""
    if isinstance(like, NUMPY):
        return np.indices(like.shape, np.uint32, sparse=True)[axis]
    return lax.broadcasted_iota(np.uint32, like.shape, axis)


def repeated(array: Any, counts: tuple[int, ...]) -> Any:
    """`array`, repeated along new leading axes. In NumPy that is read-only, and takes no memory."""
    return np.broadcast_to(array, counts + array.shape) if isinstance(array, NUMPY) else lax.broadcast(array, counts)


def row(array: Any, index: Any) -> Any:
    """`array[index]`, or its last row for an index past the end."""
    if isinstance(array, NUMPY) and isinstance(index, NOT_JAX):
        return array[min(index, len(array) - 1)]
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def rows(array: Any, first: Any, count: int) -> Any:
    """`array[first : first + count]`."""
    if isinstance(array, NUMPY) and isinstance(first, NOT_JAX):
        return array[first : first + count]
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def with_row(array: Any, index: Any, new: Any) -> Any:
    """The array with that row replaced. The old array must not be used again: NumPy writes in place if it may."""
    if not (isinstance(array, NUMPY) and isinstance(index, NOT_JAX) and isinstance(new, NOT_JAX)):
        return xla.with_row(array, index, new)
    array = array if array.flags.writeable else array.copy()
    array[min(index, len(array) - 1)] = new
    return array
