"""An eager `multistart` on one device: a pool for each core, run in chunks of time so that Ctrl-C stops them all."""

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
_MOST_LAUNCHES = 2000


def solve_all(batch: Batch, width: int | None, device: Any, supervisor: Supervisor) -> Result:
    width = width or pool.width_for(batch, device.platform)
    workers = cores() if device.platform == "cpu" else 1
    size = padded_size = batch.size
    if width < batch.size:
        size = _share_size(batch.size, width, workers, supervisor.progress)
        # Nearby numbers of starts pad to the same power of two, and so reuse their compiled code.
        padded_size = 1 << (size - 1).bit_length()
    if padded_size == batch.size:  # One share with no padding never leaves the device.
        batch = replace(batch, rows=jax.device_put(batch.rows, device))
    width = min(width, size)
    empty_pool, advance = _compile(shares.padded(batch, 0, padded_size), width, device)
    first_evals = _first_chunk(batch, width, device.platform)
    has_ended = threading.Event()
    supervisor.listen()

    def solve(share: Batch, count: int) -> Result:
        state, evals, is_done = empty_pool(share), first_evals, False
        while not (is_done or has_ended.is_set() or supervisor.should_stop()):
            began = time.monotonic()
            state, is_done = advance(share, state, np.int32(count), np.int32(evals))
            is_done = bool(is_done)  # This waits for the device.
            evals = next_chunk(evals, time.monotonic() - began)
        if is_done or has_ended.is_set():
            return state.results
        num_begun, under_way = np.int32(state.num_begun), np.array(state.rows)[~np.array(state.idle)]
        state, _ = advance(share, pool.cut_short(state), num_begun, np.int32(NO_LIMIT))
        return shares.interrupted(share, state.results, int(num_begun), under_way)

    map_function = _map_in_threads if workers > 1 and size < batch.size else map
    try:
        return jax.device_put(shares.solve_each(solve, batch, size, padded_size, supervisor, map_function), device)
    finally:
        has_ended.set()  # After an exception, the threads must not go on.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _share_size(total: int, width: int, workers: int, progress: bool) -> int:
    """More shares for each worker even out slow starts, but each costs a call."""
    wanted = shares.rounds(total, workers * width, most=20 if progress else min(workers, 2))
    fewest = -(-total // (workers * max(_MOST_ROWS, shares.STARTS_PER_LANE * width)))
    return -(-total // (workers * max(wanted, fewest)))


def _first_chunk(batch: Batch, width: int, platform: str) -> int:
    """The first chunk is sized by the numbers that an evaluation must read, and later ones by the clock."""
    numbers = width * sum(map(np.size, batch.rows)) // batch.size + sum(map(np.size, jax.tree.leaves(batch.shared)))
    evals = first_chunk(numbers, width * batch.example.objective.work, platform)
    return evals if platform == "cpu" else min(evals, _MOST_LAUNCHES)


def _compile(share: Batch, width: int, device: Any) -> list[Any]:
    """`pool.empty` and `_advance`, compiled under this thread's settings for any thread to run."""
    with jax.default_device(device):
        traced = xla.jit_at_top(pool.empty, device.platform, static_argnums=1).of(share, width).trace(share, width)
        # JAX gives the same jaxpr for the same shapes and settings. The first call of new compiled code is slow.
        compiled = _compiled_for(traced.jaxpr, device)
        if not compiled:
            empty_pool = traced.lower().compile()
            advance = xla.jit_at_top(_advance, device.platform, donate_argnums=1, static_argnums=4)
            arguments = share, empty_pool.out_info, np.int32(0), np.int32(0), device.platform == "cpu"
            compiled[:] = empty_pool, advance.of(*arguments).lower(*arguments).compile()
    return compiled


@lru_cache(maxsize=16)
def _compiled_for(jaxpr: Any, device: Any) -> list[Any]:
    """An entry of the cache, which `_compile` fills."""
    return []


def _advance(batch: Batch, state: Pool, count: Array, evals: Array, on_cpu: bool) -> tuple[Pool, Array]:
    with xla.tracing_as("branch" if on_cpu else "either"):
        state = pool.advance(batch, state, count, evals)
    return state, pool.is_done(state, count)


def _map_in_threads(function: Callable[[int], Result], items: Iterable[int]) -> Iterator[Result]:
    # That setting decides how NumPy arguments are read, and each thread has one.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(item: int) -> Result:
        with jax.enable_x64(x64):
            return function(item)

    for future in [_executor(cores(), os.getpid()).submit(in_thread, item) for item in items]:
        # Python handles Ctrl-C only in this thread, which a wait with no timeout can keep asleep through the signal.
        while not future.done():
            wait([future], timeout=0.05)
        yield future.result()


@cache
def _executor(count: int, process: int) -> ThreadPoolExecutor:
    """The threads are kept between calls, but not across a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="cgjax")
