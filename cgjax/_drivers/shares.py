"""The scheduler of an eager `multistart`. It cuts the starts into shares, has each solved, and joins the results.

`threads.py` and `mesh.py` choose the size of a share, and say how one is solved.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.result import Result
from cgjax._base.status import Status
from cgjax._drivers.pool import Batch
from cgjax._drivers.supervisor import Supervisor

# This many starts for each lane keep a pool full.
STARTS_PER_LANE = 8


def solve_each(
    solve: Callable[[Batch, int], Result],
    batch: Batch,
    size: int,
    padded_size: int,
    supervisor: Supervisor,
    map_function: Any = map,
) -> Result:
    """The results of shares of `size` starts, joined on the host. `solve(share, count)` solves its first rows."""
    if size == padded_size == batch.size and not supervisor.progress:
        return solve(batch, size)

    def solve_from(first: int) -> Result:
        count = min(size, batch.size - first)
        return jax.tree.map(lambda leaf: vectors.on_host(leaf)[:count], solve(padded(batch, first, padded_size), count))

    parts = []
    for part in map_function(solve_from, range(0, batch.size, size)):
        parts.append(part)
        done = min(batch.size, len(parts) * size)
        supervisor.show(f"{done} of {batch.size} starts", final=done == batch.size)
    return jax.tree.map(lambda *leaves: (jnp if vectors.is_key(leaves[0]) else np).concatenate(leaves), *parts)


def rounds(total: int, lanes: int, most: int) -> int:
    """How many times, up to `most`, those lanes can be given enough of the starts to keep them full."""
    return max(1, min(most, total // (STARTS_PER_LANE * lanes)))


def padded(batch: Batch, first: int, size: int) -> Batch:
    """`size` rows from `first`, on the host unless that is all of them. The batch's last row pads it past its end."""
    end = first + size
    if (first, end) == (0, batch.size):
        return batch
    rows = slice(first, end) if end <= batch.size else np.arange(first, end).clip(max=batch.size - 1)
    return replace(batch, rows=[vectors.on_host(leaf)[rows] for leaf in batch.rows])


def interrupted(batch: Batch, results: Result, num_begun: int, under_way: Any = ()) -> Result:
    """The results, on the host, after Ctrl-C. The rows that were never begun hold their starts."""
    results, rows = jax.tree.map(vectors.on_host, results), np.arange(batch.size)
    waiting = rows >= num_begun
    unfinished = waiting | (np.isin(rows, under_way) & (results.status == Status.MAX_EVALS.value))

    def filled(old: Any, new: Any = np.nan) -> Any:
        return np.where(waiting.reshape(-1, *[1] * (old.ndim - 1)), new, old).astype(old.dtype)

    unknown = {name: jax.tree.map(filled, getattr(results, name)) for name in ("value", "grad", "grad_norm", "gap")}
    x = jax.tree.map(filled, results.x, batch.task(batch.rows).x0)
    status: Any = np.where(unfinished, np.int32(Status.INTERRUPTED), results.status)
    return replace(results, x=x, status=status, **unknown)
