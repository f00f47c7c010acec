"""Entries of a pytree, by the paths that a user would type."""

from typing import Any

import jax
import numpy as np

_MOST = 8


def of_real_entries(tree: Any, root: str) -> list[str]:
    """A name for each entry, in the order of `vectors.flatten`."""
    return [
        f"{root}{jax.tree_util.keystr(path)}{list(index) or ''}{part}"
        for path, leaf in jax.tree.leaves_with_path(tree)
        for part in ((".real", ".imag") if np.iscomplexobj(leaf) else ("",))
        for index in np.ndindex(np.shape(leaf))
    ]


def listed(masks: Any, root: str, batch: int = 0) -> str:
    """The first few entries that are true in any row of the first `batch` axes. A whole leaf is named once."""
    names, more = [], 0
    for path, leaf in jax.tree.leaves_with_path(masks):
        mask, name = np.any(np.asarray(leaf), tuple(range(batch))), root + jax.tree_util.keystr(path)
        if mask.size and mask.all() and (path or mask.size > _MOST or not mask.ndim):
            names.append(f"all of {name}" if mask.size > 1 else name)
        else:
            names += [f"{name}{index.tolist()}" for index in np.argwhere(mask)[:_MOST]]
            more += max(mask.sum() - _MOST, 0)
    more += max(len(names) - _MOST, 0)
    *others, last = names[:_MOST] + [f"{more:,} more"] * bool(more) or [""]
    return f"{', '.join(others)} and {last}" if others else last
