"""A traced solve, and its rule for `vmap`, which sends the batch to a pool so that no run waits for a slow one."""

import operator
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

_run_cached = jit_loop(compiled.run)


@jit_loop
def run(task: Task) -> Result:
    return compiled.run(task) if must_move_in_step(task) else _solve_one(task)


def must_move_in_step(task: Any) -> bool:
    """Whether the runs of a batch talk to each other, as through `psum` over the mapped axis."""
    parts = jax.tree.leaves(task, is_leaf=lambda part: isinstance(part, Staged))
    return any(isinstance(part, Staged) and part.program.uses(*_COLLECTIVES) for part in parts)


@custom_vmap
def _solve_one(task: Task) -> Result:
    return _run_cached(task)


@_solve_one.def_vmap
def _vmap_rule(size: int, batched: Any, tasks: Task) -> tuple[Result, Any]:
    batch = Batch.of(tasks, batched)
    return _all_batched(_solve_many(batch) if size else _solve_in_step(batch))


@custom_vmap
@jit_loop
@standard_modes
def _solve_many(batch: Batch) -> Result:
    width = pool.width_for(batch, jax.default_backend())
    # A pool deals rows out in order, which would gather rows that are spread over devices. Lanes in step stay put.
    if width >= batch.size > 1 or vectors.is_spread(batch) or (vectors.varying_axes(batch) and width > 1):
        return _solve_in_step(batch)
    if width == 1:
        return jax.lax.map(lambda row: _run_cached(batch.task(row)), batch.rows)
    return pool.solve_all(batch, jnp.int32(batch.size), width)


@_solve_many.def_vmap
def _nested_vmap_rule(outer: int, batched: Any, batches: Batch) -> tuple[Result, Any]:
    """The outer and inner rows make one batch."""
    (has_outer,) = batched
    leaves = batches.leaves(batches.rows)
    by_outer = has_outer.leaves(has_outer.rows)
    by_inner = [leaf is None for leaf in batches.shared]
    # Data that differs along only one axis would be copied along the other, so large data takes turns instead.
    copied = [leaf for leaf, a, b in zip(leaves, by_outer, by_inner, strict=True) if a != b]
    if outer and any(leaf[:1].size > _MOST_COPIED for leaf in copied):
        outer_batch = Batch.of(batches, has_outer)
        return _all_batched(jax.lax.map(lambda row: _solve_many(outer_batch.task(row)), outer_batch.rows))
    inner = batches.rows[0].shape[int(has_outer.rows[0])]

    def merged(leaf: Any, has_outer_axis: bool, has_inner_axis: bool) -> Any:
        if not (has_outer_axis or has_inner_axis):
            return leaf
        leaf = leaf if has_outer_axis else leaf[None]
        leaf = leaf if has_inner_axis else leaf[:, None]
        return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(outer * inner, *leaf.shape[2:])

    tasks = jax.tree.unflatten(batches.structure, list(map(merged, leaves, by_outer, by_inner)))
    result = _solve_many(Batch.of(tasks, list(map(operator.or_, by_outer, by_inner))))
    return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result))


def _solve_in_step(batch: Batch) -> Result:
    """Plain `vmap`, under which every run lasts as long as the slowest."""
    with xla.tracing_as("choose"):
        return jax.vmap(lambda row: compiled.run(batch.task(row)))(batch.rows)


def _all_batched(result: Result) -> tuple[Result, Any]:
    return result, jax.tree.map(lambda _: True, result)
