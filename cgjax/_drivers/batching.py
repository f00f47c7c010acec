"""What `vmap` does to a solve: it sends the batch to a pool, where no lane waits for a straggler."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from cgjax._base import vectors, xla
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._base.result import Result
from cgjax._drivers import compiled, pool
from cgjax._drivers.compiled import Task
from cgjax._drivers.pool import Batch
from cgjax._tracing.staging import Staged

# The most numbers in a row that nested `vmap` will copy.
_MOST_COPIED = 1024
_COLLECTIVES = "psum", "pmax", "pmin", "all_gather", "ppermute", "axis_index", "all_to_all", "reduce_scatter"


@jit_loop
def run(task: Task) -> Result:
    """As `compiled.run`, with its own rule for `vmap`."""
    return compiled.run(task) if must_move_in_step(task) else _one(task)


def must_move_in_step(task: Any) -> bool:
    """Whether its lanes talk to each other, as through `psum` over the mapped axis."""
    parts = jax.tree.leaves(task, is_leaf=lambda part: isinstance(part, Staged))
    return any(isinstance(part, Staged) and part.program.uses(*_COLLECTIVES) for part in parts)


@custom_vmap
def _one(task: Task) -> Result:
    return compiled.run_cached(task)


@custom_vmap
@jit_loop
@standard_modes
def _many(batch: Batch) -> Result:
    width = pool.width_for(batch, jax.default_backend())
    # A pool deals rows out in order, which would gather rows that are spread over devices. Lanes in step stay put.
    if width >= batch.size > 1 or vectors.is_spread(batch) or vectors.varying_axes(batch) and width > 1:
        return _in_step(batch)
    if width == 1:
        return jax.lax.map(lambda row: compiled.run_cached(batch.task(row)), batch.rows)
    return pool.solve_all(batch, jnp.int32(batch.size), width)


def _in_step(batch: Batch) -> Result:
    with xla.tracing_as("choose"):
        return jax.vmap(lambda row: compiled.run(batch.task(row)))(batch.rows)


def _all_batched(result: Result) -> tuple[Result, Any]:
    return result, jax.tree.map(lambda _: True, result)


@_one.def_vmap
def _to_pool(size: int, batched: Any, tasks: Task) -> tuple[Result, Any]:
    batch = Batch.of(tasks, batched)
    return _all_batched(_many(batch) if size else _in_step(batch))


@_many.def_vmap
def _to_one_pool(outer: int, batched: Any, batches: Batch) -> tuple[Result, Any]:
    """Under nested `vmap`, the outer and inner rows make one batch."""
    (has_rows,) = batched
    # Data that differs only between outer rows would be copied for each inner one, so large data takes turns instead.
    by_outer_alone = [leaf for leaf, is_batched in zip(batches.shared, has_rows.shared, strict=True) if is_batched]
    by_inner_alone = [leaf for leaf, is_batched in zip(batches.rows, has_rows.rows, strict=True) if not is_batched]
    if outer and any(leaf[:1].size > _MOST_COPIED for leaf in (*by_outer_alone, *by_inner_alone)):
        outer_batch = Batch.of(batches, has_rows)
        return _all_batched(jax.lax.map(lambda row: _many(outer_batch.task(row)), outer_batch.rows))
    inner = batches.rows[0].shape[int(has_rows.rows[0])]
    leaves, rows = [], iter(zip(batches.rows, has_rows.rows, strict=True))
    for shared, shared_has_rows in zip(batches.shared, has_rows.shared, strict=True):
        leaf, by_outer = next(rows) if shared is None else (shared, shared_has_rows)
        if shared is None or by_outer:
            leaf = leaf if by_outer else leaf[None]
            leaf = leaf if shared is None else leaf[:, None]
            leaf = jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(outer * inner, *leaf.shape[2:])
        leaves.append((leaf, shared is None or by_outer))
    tasks = jax.tree.unflatten(batches.structure, [leaf for leaf, _ in leaves])
    result = _many(Batch.of(tasks, [is_batched for _, is_batched in leaves]))
    return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result))
