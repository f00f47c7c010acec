"""An eager `multistart`: a pool for each core, run in chunks of time so that Ctrl-C stops them all."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xla
from cgjax._base.checks import NO_LIMIT
from cgjax._base.result import Result
from cgjax._drivers import pool, shares
from cgjax._drivers.pool import Batch, Pool
from cgjax._drivers.supervisor import Supervisor, first_chunk, next_chunk

# The most rows that a worker takes at a time.
_MOST_ROWS = 2**14
# On an accelerator, about this many evaluations fit in a chunk of time, however small they are.
_LAUNCHED_EVALS = 2000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, but not across a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="cgjax")


def _work(batch: Batch, lanes: Pool, count: Array, evals: Array, on_cpu: bool) -> tuple[Pool, Array]:
    with xla.tracing_as("branch" if on_cpu else "either"):
        lanes = pool.work(batch, lanes, count, evals)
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


def solve_all(batch: Batch, width: int | None, device: Any, tell: shares.Progress, supervisor: Supervisor) -> Result:
    """A result for each row."""
    width = width or pool.width_for(batch, device.platform)
    # With a lane for each start there is one share, which never leaves the device.
    is_whole = width >= batch.size
    workers = cores() if device.platform == "cpu" and not is_whole else 1
    size = batch.size if is_whole else _share_size(batch.size, width, workers, is_watched=tell is not None)
    if is_whole:
        batch = replace(batch, rows=jax.device_put(batch.rows, device))

    def share_at(first: int) -> Batch:
        # Padded to a power of two, so that nearby numbers of starts share their compiled code.
        return batch if is_whole else shares.padded(batch, first, 1 << (size - 1).bit_length())

    width, stopping = min(width, size), threading.Event()
    opening, working = _programs(share_at(0), width, device)
    first_evals = _first_chunk(batch, width, device.platform)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    supervisor.listen()

    def solve_share(first: int, count: int) -> Result:
        with jax.enable_x64(x64):  # It decides how NumPy arguments are read.
            return in_chunks(share_at(first), count)

    def in_chunks(share: Batch, count: int) -> Result:
        lanes, evals, is_done = opening(share), first_evals, False
        while not (is_done or stopping.is_set() or supervisor.should_stop()):
            began = time.monotonic()
            lanes, is_done = working(share, lanes, np.int32(count), np.int32(evals))
            is_done, evals = bool(is_done), next_chunk(evals, time.monotonic() - began)
        if is_done or stopping.is_set():
            return lanes.results
        taken, under_way = np.int32(lanes.taken), np.array(lanes.owners)[~np.array(lanes.idle)]
        lanes, _ = working(share, pool.cut_short(lanes), taken, np.int32(NO_LIMIT))
        return pool.interrupted(share, jax.tree.map(vectors.on_host, lanes.results), int(taken), under_way)

    if is_whole and not tell:
        return jax.device_put(solve_share(0, batch.size), device)
    mapped = _threads(workers, os.getpid()).map if workers > 1 and size < batch.size else map
    try:
        return jax.device_put(shares.solve_each(batch.size, size, solve_share, tell, mapped), device)
    finally:
        stopping.set()


def _share_size(total: int, width: int, workers: int, is_watched: bool) -> int:
    """More shares a worker even out slow starts, but each costs a call. Several starts a lane keep a pool full."""
    least, wanted = 8 * width, 20 if is_watched else 2 if workers > 1 else 1
    rounds = max(1, min(wanted, total // (workers * least)), -(-total // (workers * max(_MOST_ROWS, least))))
    return -(-total // (workers * rounds))


def _first_chunk(batch: Batch, width: int, platform: str) -> int:
    """The first chunk is sized by the numbers that an evaluation must read, and later ones by the clock."""
    numbers = width * sum(map(np.size, batch.rows)) // batch.size + sum(map(np.size, jax.tree.leaves(batch.shared)))
    evals = first_chunk(numbers, width * batch.example.objective.work, platform)
    return evals if platform == "cpu" else min(evals, _LAUNCHED_EVALS)
