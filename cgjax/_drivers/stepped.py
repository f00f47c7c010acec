"""A run on NumPy, one evaluation at a time. Only users' functions are compiled, each by itself."""

import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cgjax._base import vectors
from cgjax._core import loops
from cgjax._core.carry import Carry, Limits
from cgjax._core.common.options import Options
from cgjax._tracing.objective import Objective
from cgjax._tracing.staging import Staged

# Bytes.
_LONG = 2**20


def _is_function(node: Any) -> bool:
    return isinstance(node, Staged | Objective)


def on_host(tree: Any) -> Any:
    """The tree in NumPy, typed as `jit` would type it. The data of users' functions goes to the device, once."""

    def moved(node: Any) -> Any:
        if _is_function(node):
            return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), node)
        if not hasattr(node, "dtype") or vectors.is_key(node):
            return node
        if getattr(node, "weak_type", False) and not node.ndim:
            return node.item()
        # A copy, so that no result shares memory with an argument.
        array = np.array(node, jax.dtypes.canonicalize_dtype(node.dtype))
        array.flags.writeable = False
        return array[()]

    return jax.tree.map(moved, tree, is_leaf=_is_function)


def untouched(leaf: Any) -> Any:
    """The array, or if it is a long one of zeros that was never written to, the same in pages that take no room yet.

    That is the ring of a run that never escalated. A CPU device shares such pages, and would copy any other.
    """
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < _LONG or leaf.strides[0] or leaf[0].any():
        return leaf
    return np.frombuffer(mmap.mmap(-1, leaf.nbytes), leaf.dtype).reshape(leaf.shape)


def carries(objective: Any, options: Options, carry: Carry, limits: Limits) -> Iterator[Carry]:
    """The carry after each evaluation and each decision, until the run is over. Set `np.errstate` round each."""
    while loops.is_running(options, carry, limits):
        carry = loops.turn(objective, options, carry, limits)
        yield carry
