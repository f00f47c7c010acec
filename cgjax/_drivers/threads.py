"""An eager `multistart`: a pool for each core, run in chunks of time so that Ctrl-C stops them all."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import xla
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


def _map_in_threads(function: Callable[[int], Result], items: Iterable[int]) -> Iterator[Result]:
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(item: int) -> Result:
        with jax.enable_x64(x64):  # It decides how NumPy arguments are read.
            return function(item)

    for future in [_threads(cores(), os.getpid()).submit(in_thread, item) for item in items]:
        # Python handles Ctrl-C only in this thread, which a wait with no timeout can keep asleep through the signal.
        while not future.done():
            wait([future], timeout=0.05)
        yield future.result()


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
    workers = cores() if device.platform == "cpu" else 1
    size = padded_size = batch.size
    if width < batch.size:
        size = _share_size(batch.size, width, workers, is_watched=tell is not None)
        # A power of two, so that nearby numbers of starts share their compiled code.
        padded_size = 1 << (size - 1).bit_length()
    if padded_size == batch.size:  # One share with no padding never leaves the device.
        batch = replace(batch, rows=jax.device_put(batch.rows, device))
    width, has_ended = min(width, size), threading.Event()
    opening, working = _programs(shares.padded(batch, 0, padded_size), width, device)
    first_evals = _first_chunk(batch, width, device.platform)
    supervisor.listen()

    def in_chunks(share: Batch, count: int) -> Result:
        lanes, evals, is_done = opening(share), first_evals, False
        while not (is_done or has_ended.is_set() or supervisor.should_stop()):
            began = time.monotonic()
            lanes, is_done = working(share, lanes, np.int32(count), np.int32(evals))
            is_done, evals = bool(is_done), next_chunk(evals, time.monotonic() - began)
        if is_done or has_ended.is_set():
            return lanes.results
        taken, under_way = np.int32(lanes.taken), np.array(lanes.owners)[~np.array(lanes.idle)]
        lanes, _ = working(share, pool.cut_short(lanes), taken, np.int32(NO_LIMIT))
        return shares.interrupted(share, lanes.results, int(taken), under_way)

    mapped = _map_in_threads if workers > 1 and size < batch.size else map
    try:
        return jax.device_put(shares.solve_each(batch, size, padded_size, in_chunks, tell, mapped), device)
    finally:
        has_ended.set()  # After an exception, the threads must not go on.


def _share_size(total: int, width: int, workers: int, is_watched: bool) -> int:
    """More shares a worker even out slow starts, but each costs a call."""
    wanted = shares.rounds(total, workers * width, most=20 if is_watched else min(workers, 2))
    fewest = -(-total // (workers * max(_MOST_ROWS, shares.STARTS_PER_LANE * width)))
    return -(-total // (workers * max(wanted, fewest)))


def _first_chunk(batch: Batch, width: int, platform: str) -> int:
    """The first chunk is sized by the numbers that an evaluation must read, and later ones by the clock."""
    numbers = width * sum(map(np.size, batch.rows)) // batch.size + sum(map(np.size, jax.tree.leaves(batch.shared)))
    evals = first_chunk(numbers, width * batch.example.objective.work, platform)
    return evals if platform == "cpu" else min(evals, _LAUNCHED_EVALS)
