"""Telling NumPy's data from JAX's, and calling JAX's functions on it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.tree_util import tree_leaves

from cgjax._base import xla
from cgjax._base.caching import FUNCTIONS, Jitted
from cgjax._base.modes import standard_modes

F = TypeVar("F", bound=Callable[..., Any])

NUMPY: Any = (np.generic, np.ndarray)
# Python's numbers are weakly typed in both libraries.
NOT_JAX: Any = (*NUMPY, float, int, complex)
SCALARS = frozenset({np.bool_, np.int32, np.float32, np.float64})


def is_numpy(tree: Any) -> bool:
    """Whether the first leaf is NumPy's."""
    return isinstance(tree, NUMPY) or isinstance(tree_leaves(tree)[0], NUMPY)


def is_traced(tree: Any) -> bool:
    return any(issubclass(kind, Tracer) for kind in set(map(type, tree_leaves(tree))))


def is_key(array: Any) -> bool:
    return not isinstance(array.dtype, np.dtype)


def to_numpy(tree: Any) -> Any:
    """Read-only views of JAX's arrays, and scalars for those with no axis. Random keys and tracers are left alone."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [i for i, leaf in enumerate(leaves) if not (isinstance(leaf, (*NOT_JAX, Tracer)) or is_key(leaf))]
    # All the copies from an accelerator begin before any is waited for.
    for i in arrays[1:]:
        leaves[i].copy_to_host_async()
    for i in arrays:
        leaves[i] = np.asarray(leaves[i])[()]
    return jax.tree.unflatten(structure, leaves)


def by_jax(method: F, jit: Callable[[F], Any] = Jitted) -> F:
    """Mark a method that only JAX can run. Given NumPy data, it is compiled by itself and answers in NumPy."""
    compiled = standard_modes(jit(method))

    @functools.wraps(method)
    def wrapped(owner: Any, *args: Any) -> Any:
        if any(isinstance(leaf, NUMPY) for leaf in tree_leaves(args)) and not is_traced((args, owner)):
            return to_numpy(compiled(owner, *args))
        return method(owner, *args)

    return wrapped  # type: ignore[return-value]


def by_jax_at_top(method: F) -> F:
    """The same with the compiler options of an eager call, for a method that gets NumPy data in no other."""
    return by_jax(method, lambda method: lambda *args: xla.jit_at_top(method, jax.default_backend(), FUNCTIONS)(*args))


def of_one(in_numpy: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    """One of two functions, by the kind of its first argument."""

    def chosen(a: Any, *rest: Any, **options: Any) -> Any:
        return (in_numpy if isinstance(a, NOT_JAX) else in_jax)(a, *rest, **options)

    return chosen


def of_two(in_numpy: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    """The same by its first two. If either is JAX's, so is the answer."""

    def chosen(a: Any, b: Any, **options: Any) -> Any:
        return (in_numpy if isinstance(a, NOT_JAX) and isinstance(b, NOT_JAX) else in_jax)(a, b, **options)

    return chosen


def of_list(in_numpy: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    """The same by a list of arrays."""

    def chosen(arrays: Any, *rest: Any) -> Any:
        return (in_numpy if all(isinstance(array, NOT_JAX) for array in arrays) else in_jax)(arrays, *rest)

    return chosen
