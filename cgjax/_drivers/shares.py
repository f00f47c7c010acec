"""What `threads.py` and `mesh.py` have in common: cutting a batch into shares, and joining their results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.result import Result
from cgjax._base.status import Status
from cgjax._drivers.pool import Batch

# It hears how many starts are done.
Progress = Callable[[int], None] | None
# This many starts for each lane keep a pool full.
STARTS_PER_LANE = 8
# A run that must show its progress, or that can stop only between shares, is cut into this many rounds of them.
MOST_ROUNDS = 20


class Share(NamedTuple):
    """A batch whose first `starts` rows are to be solved. The rest are padding."""

    batch: Batch
    starts: int


def rounds(total: int, lanes: int, most: int = MOST_ROUNDS) -> int:
    """How many times, up to `most`, those lanes can be given enough of the starts to keep them full."""
    return max(1, min(most, total // (STARTS_PER_LANE * lanes)))


def cut(batch: Batch, size: int, padded_size: int) -> list[Share]:
    """Shares of `size` starts, on the host. Each is padded with the rows that follow it, and then with the last."""
    rows, shares = [vectors.on_host(leaf) for leaf in batch.rows], []
    for first in range(0, batch.size, size):
        end = first + padded_size
        taken = slice(first, end) if end <= batch.size else np.arange(first, end).clip(max=batch.size - 1)
        shares.append(Share(replace(batch, rows=[leaf[taken] for leaf in rows]), min(size, batch.size - first)))
    return shares


def solve_each(shares: list[Share], solve: Callable[[Share], Result], tell: Progress, mapped: Any = map) -> Result:
    """The results of all their starts, joined on the host. Those of one share with no padding stay where they are."""
    parts, done = [], 0
    for share, part in zip(shares, mapped(solve, shares), strict=True):
        done += share.starts
        if tell:
            tell(done)
        if len(shares) == 1 and share.starts == share.batch.size:
            return part
        parts.append(jax.tree.map(lambda leaf, starts=share.starts: vectors.on_host(leaf)[:starts], part))
    return jax.tree.map(lambda *leaves: (jnp if vectors.is_key(leaves[0]) else np).concatenate(leaves), *parts)


def interrupted(batch: Batch, results: Result, taken: int, under_way: Any = ()) -> Result:
    """The results, on the host, after Ctrl-C. The rows from `taken` on were never begun, and hold their starts."""
    results, rows = jax.tree.map(vectors.on_host, results), np.arange(batch.size)
    waiting = rows >= taken
    unfinished = waiting | (np.isin(rows, under_way) & (results.status == Status.MAX_EVALS.value))

    def filled(old: Any, new: Any = np.nan) -> Any:
        return np.where(waiting.reshape(-1, *[1] * (old.ndim - 1)), new, old).astype(old.dtype)

    unknown = {name: jax.tree.map(filled, getattr(results, name)) for name in ("value", "grad", "grad_norm", "gap")}
    x = jax.tree.map(filled, results.x, batch.task(batch.rows).x0)
    status: Any = np.where(unfinished, np.int32(Status.INTERRUPTED), results.status)
    return replace(results, x=x, status=status, **unknown)
