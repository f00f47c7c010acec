"""Moving a run to NumPy, where it is stepped one evaluation at a time. Only users' functions are compiled."""

from typing import Any

import jax
import numpy as np

from cgjax._base import vectors
from cgjax._tracing.objective import Objective
from cgjax._tracing.staging import Staged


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


def with_data_of(tree: Any, moved: Any) -> Any:
    """The tree with the users' functions of `moved = on_host(tree)`, whose data has gone to the device already."""
    return jax.tree.map(lambda old, new: new if _is_function(old) else old, tree, moved, is_leaf=_is_function)
