"""An eager `multistart`: a pool for each core, run in chunks of time so that Ctrl-C stops them all."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors, xla
from cgjax._base.checks import NO_LIMIT
from cgjax._base.result import Result
from cgjax._drivers import pool
from cgjax._drivers.pool import Batch, Pool
from cgjax._drivers.supervisor import Supervisor, first_chunk, next_chunk

# The most rows that a worker takes at a time.
_MOST_ROWS = 2**14
# On an accelerator, about this many trips fit in a chunk of time, however small they are.
_LAUNCHED_TRIPS = 2000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, but not across a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="cgjax")


def _work(batch: Batch, lanes: Pool, count: Array, trips: Array, on_cpu: bool) -> tuple[Pool, Array]:
    with xla.tracing_as("branch" if on_cpu else "either"):
        lanes = pool.work(batch, lanes, count, trips)
    return lanes, pool.is_done(lanes, count)


def _programs(example: Batch, width: int, device: Any) -> tuple[Any, Any]:
    """The code that opens a pool and that works on it, compiled under this thread's settings for any thread to run."""
    with jax.default_device(device):
        traced = xla.jit_at_top(pool.empty, device.platform, static_argnums=1).of(example, width).trace(example, width)
        # JAX gives the same jaxpr for the same shapes and settings. The first call of new compiled code is slow.
        kept = _programs_for(traced.jaxpr, device)
        if not kept:
            opening, count = traced.lower().compile(), np.int32(0)
            work = xla.jit_at_top(_work, device.platform, donate_argnums=1, static_argnums=4)
            arguments = example, opening.out_info, count, count, device.platform == "cpu"
            lowered = work.of(*arguments).lower(*arguments)
            kept[:] = opening, lowered.compile()
    return kept[0], kept[1]


@lru_cache(maxsize=16)
def _programs_for(*key: Any) -> list[Any]:
    return []


def solve_all(
    batch: Batch, width: int | None, device: Any, tell: Callable[[int], None] | None, supervisor: Supervisor
) -> Result:
    """A result for each row. `tell` hears how many are done."""
    width = width or pool.width_for(batch, device.platform)
    on_cpu = device.platform == "cpu"
    whole = width >= batch.size
    workers = cores() if on_cpu and not whole else 1
    # More shares a worker even out slow starts, but each costs a call. Several starts a lane keep a pool full.
    least, wanted = 8 * width, 20 if tell else 2 if workers > 1 else 1
    rounds = max(1, min(wanted, batch.size // (workers * least)), -(-batch.size // (workers * max(_MOST_ROWS, least))))
    stride = -(-batch.size // (workers * rounds))
    # Shares are cut on the host, and padded to a power of two so that nearby numbers of starts share their compiled
    # code. With a lane for each start there is one share, which never leaves the device.
    batch = replace(batch, rows=jax.device_put(batch.rows, device)) if whole else batch
    share_at = (lambda _: batch) if whole else Shares(batch, 1 << (stride - 1).bit_length()).at
    stopping = threading.Event()
    width = min(width, stride)
    opening, working = _programs(share_at(0), width, device)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    # The first chunk is sized by the numbers that a trip must read, and later ones by the clock.
    numbers = width * sum(map(np.size, batch.rows)) // batch.size + sum(map(np.size, jax.tree.leaves(batch.shared)))
    first_trips = first_chunk(numbers, width * batch.example.objective.work, device.platform)
    first_trips = first_trips if on_cpu else min(first_trips, _LAUNCHED_TRIPS)
    supervisor.listen()

    def solve_share(first: int) -> Result:
        count, trips, done = min(stride, batch.size - first), first_trips, False
        with jax.enable_x64(x64):  # It decides how NumPy arguments are read.
            share = share_at(first)
            lanes = opening(share)
            while not (done or stopping.is_set() or supervisor.should_stop()):
                began = time.monotonic()
                lanes, done = working(share, lanes, np.int32(count), np.int32(trips))
                done, trips = bool(done), next_chunk(trips, time.monotonic() - began)
            if stopping.is_set() or (done and whole):
                return lanes.results
            if done:
                results = jax.tree.map(vectors.on_host, lanes.results)
            else:
                taken, under_way = np.int32(lanes.taken), np.array(lanes.owners)[~np.array(lanes.idle)]
                lanes, _ = working(share, pool.cut_short(lanes), taken, np.int32(NO_LIMIT))
                results = pool.interrupted(share, jax.tree.map(vectors.on_host, lanes.results), int(taken), under_way)
            return jax.tree.map(lambda leaf: leaf[:count], results)

    firsts, parts = range(0, batch.size, stride), []
    try:
        for part in (_threads(workers, os.getpid()).map if min(workers, len(firsts)) > 1 else map)(solve_share, firsts):
            parts.append(part)
            if tell:
                tell(min(batch.size, len(parts) * stride))
    finally:
        stopping.set()
    return jax.device_put(parts[0] if whole else joined(parts), device)


class Shares:
    """The rows of a batch, `size` at a time. The last row pads a share that runs past the end."""

    def __init__(self, batch: Batch, size: int) -> None:
        self.batch, self.size = replace(batch, rows=[vectors.on_host(leaf) for leaf in batch.rows]), size

    def at(self, first: int) -> Batch:
        end, total = first + self.size, self.batch.size
        taken = slice(first, end) if end <= total else np.arange(first, end).clip(max=total - 1)
        return replace(self.batch, rows=[leaf[taken] for leaf in self.batch.rows])


def joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: (jnp if vectors.is_key(leaves[0]) else np).concatenate(leaves), *parts)
