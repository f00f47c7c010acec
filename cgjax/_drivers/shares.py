"""Cutting a batch into shares on the host, solving each, and joining their results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.result import Result
from cgjax._drivers.pool import Batch

# It hears how many starts are done.
Progress = Callable[[int], None] | None


def padded(batch: Batch, first: int, size: int) -> Batch:
    """`size` rows from `first`, on the host. The last row of the batch pads a share that runs past its end."""
    end = first + size
    taken = slice(first, end) if end <= batch.size else np.arange(first, end).clip(max=batch.size - 1)
    return replace(batch, rows=[vectors.on_host(leaf)[taken] for leaf in batch.rows])


def solve_each(
    total: int, size: int, solve_share: Callable[[int, int], Result], tell: Progress, mapped: Callable[..., Any] = map
) -> Result:
    """The results of `total` rows, on the host. `solve_share(first, count)` solves up to `size`, and may pad them."""

    def trimmed(first: int) -> Result:
        count = min(size, total - first)
        return jax.tree.map(lambda leaf: vectors.on_host(leaf)[:count], solve_share(first, count))

    parts = []
    for part in mapped(trimmed, range(0, total, size)):
        parts.append(part)
        if tell:
            tell(min(total, len(parts) * size))
    return jax.tree.map(lambda *leaves: (jnp if vectors.is_key(leaves[0]) else np).concatenate(leaves), *parts)
