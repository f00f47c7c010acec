"""Making, joining and passing arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

_WIDE = np.float64, np.int64, np.uint64, np.complex128


def once(values: T) -> T:
    """The same values, computed once. XLA otherwise copies their whole formula into each use, which slows compiling."""
    return lax.optimization_barrier(values)


def zeros_like(leaf: Any) -> Array:
    """`jnp.zeros_like`, which itself forgets an explicit sharding unless its mesh is in context."""
    traced = isinstance(leaf, jax.core.Tracer)
    return jnp.where(False, leaf, jnp.zeros((), leaf.dtype)) if traced else jnp.zeros_like(leaf, leaf.dtype)


def with_row(array: Array, index: Any, new: Any) -> Array:
    """The array with one row replaced. JAX wants both on one mesh, and a fresh array is on none."""
    if jax.typeof(array).sharding.mesh.empty and not jax.typeof(new).sharding.mesh.empty:
        array = jnp.where(False, new, array)
    return lax.dynamic_update_index_in_dim(array, new, index, 0)


# XLA fuses a concatenation with the formulas of all its parts, and compiles that in a time that grows with the square
# of their number. So parts are computed first, and joined a few at a time. A split needs the same, for its transpose.
_FEW_PARTS = 16


def concatenate(parts: list[Array]) -> Array:
    """The parts, joined along their last axis."""
    if len(parts) > _FEW_PARTS:
        parts = [concatenate(parts[first : first + _FEW_PARTS]) for first in range(0, len(parts), _FEW_PARTS)]
    return jnp.concatenate(once(parts), axis=-1)


def split(array: Array, sizes: list[int]) -> list[Array]:
    """The inverse of `concatenate`."""
    if len(sizes) <= _FEW_PARTS:
        return once(list(lax.split(array, sizes, axis=array.ndim - 1)))
    groups = [sizes[first : first + _FEW_PARTS] for first in range(0, len(sizes), _FEW_PARTS)]
    coarse = split(array, [sum(group) for group in groups])
    return [part for piece, group in zip(coarse, groups, strict=True) for part in split(piece, group)]


def call_back(flag: Array, function: Callable[[T], Any], argument: Callable[[], T]) -> None:
    """Call a Python function from compiled code, if `flag`."""

    def call() -> None:
        sent, restore = _for_host(argument())
        # Where lanes move in step the branch is taken for all of them, so the flag goes too.
        jax.debug.callback(lambda flag, sent: function(restore(sent)) if flag else None, flag, sent)

    lax.cond(flag, call, lambda: None)


def _for_host(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The tree in a form to pass to a callback, and the function that turns that back.

    A callback may run on a thread where a caller's `jax.enable_x64` is not in force, which would round its arguments.
    So wide numbers travel as pairs of 32-bit words.
    """
    leaves, structure = jax.tree.flatten(tree)
    types = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def words(leaf: Array) -> Array:
        parts = jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
        return lax.bitcast_convert_type(parts, np.uint32)

    def restore(sent: list[Any]) -> Any:
        arrays = [
            np.array(array).ravel().view(dtype).reshape(shape) if dtype in _WIDE else array
            for array, (shape, dtype) in zip(sent, types, strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)

    return [words(leaf) if leaf.dtype in _WIDE else leaf for leaf in leaves], restore
