"""Many solves in one compiled loop. A lane is one entry of a `vmap`, and takes the next start when its run is over."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax._base import vectors, xla
from cgjax._base.checks import NO_LIMIT
from cgjax._base.pytree import pytree, static
from cgjax._base.result import Result
from cgjax._core import finishing, loops
from cgjax._core.carry import Carry, Limits
from cgjax._core.common.options import Options
from cgjax._drivers.compiled import Task

# A refill costs about as much as an evaluation, so it waits until this part of the lanes is idle. A check costs dozens.
_IDLE, _IDLE_IF_CHECKED = 0.25, 0.85
# The most numbers that the lanes hold between them, and the most lanes: on a CPU, on one whose lanes share a matrix,
# and on an accelerator.
_CPU, _CPU_SHARING, _ACCELERATOR = (1024, 256), (2**19, 16), (2**24, 2**18)
# On an accelerator, the most numbers in one of the objective's temporary arrays, over all lanes.
_MOST_TEMPORARY = 2**28
# Wide lanes take seconds longer to compile, which this few starts cannot win back on a CPU.
_FEW_STARTS = 1000
# A matrix of this many entries is worth reading once for all lanes. But their metrics then leave the cache, so
# it must also be this many times as large as one of those.
_LARGE_MATRIX, _MATRIX_OVER_METRIC = 2**16, 8


@pytree
class Batch:
    """Tasks that differ in some of their leaves."""

    shared: list[Any]  # The leaves that they have in common, with None in place of the others.
    rows: list[Any]  # Those others, with a row for each task.
    structure: Any = static()  # That of a `Task`.

    @classmethod
    def of(cls, tasks: Any, batched: Any) -> "Batch":
        """`batched` says of each leaf whether it has rows."""
        leaves, structure = jax.tree.flatten(tasks)
        pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))
        shared = [None if has_rows else leaf for leaf, has_rows in pairs]
        return cls(shared, [leaf for leaf, has_rows in pairs if has_rows], structure)

    @property
    def size(self) -> int:
        return len(self.rows[0])

    @property
    def example(self) -> Task:
        """A task with shapes in place of its batched leaves."""
        return self.task([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.rows])

    def leaves(self, row: list[Any]) -> list[Any]:
        entries = iter(row)
        return [next(entries) if leaf is None else leaf for leaf in self.shared]

    def task(self, row: list[Any]) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves(row))

    def row(self, index: Array) -> list[Any]:
        return [jnp.asarray(leaf).at[index].get(mode="clip") for leaf in self.rows]


def width_for(batch: Batch, platform: str) -> int:
    """The number of lanes that suits the work."""
    task = batch.example
    numbers = task.options.metric.numbers(vectors.size(task.x0))
    large = max(_LARGE_MATRIX, 0 if task.options.metric.escalates else _MATRIX_OVER_METRIC * numbers)
    shared = [leaf for leaf in batch.shared if np.ndim(leaf) > 1 and np.size(leaf) >= large]
    if task.options.callback is not None:
        return 1  # A lane that is idle must not call back.
    if platform != "cpu":
        capacity, most = _ACCELERATOR
        most = min(most, _MOST_TEMPORARY // task.objective.widest)
    elif shared and task.objective.function.program.uses("dot_general"):
        capacity, most = _CPU_SHARING  # The products of that matrix with vectors become one with a matrix.
    elif jax.__version_info__ < (0, 12) and batch.size > _FEW_STARTS:
        capacity, most = _CPU  # Each operation is a separate kernel, whose cost many lanes can share.
    else:
        return 1  # The whole loop is one kernel, and one lane with real branches beats many with masks.
    lane = sum(leaf.size // batch.size for leaf in batch.rows) + numbers // 4
    return max(1, min(most, capacity // lane, batch.size))


class Pool(NamedTuple):
    lanes: tuple[Carry, Limits]
    rows: Array  # The row of the batch that each lane is working on.
    idle: Array  # Whether each lane needs a new row.
    num_begun: Array  # The number of rows handed out so far.
    results: Result  # A row for each task. One that is under way holds its result so far.


def solve_all(batch: Batch, count: Array, width: int) -> Result:
    """A result for each of the first `count` rows. Later rows are padding."""
    return advance(batch, empty(batch, min(width, batch.size)), count).results


def empty(batch: Batch, width: int) -> Pool:
    def one(batch: Batch) -> tuple[tuple[Carry, Limits], Result]:
        task = batch.task(batch.row(jnp.int32(0)))
        lane = task.begin()
        return lane, finishing.finish(None, task.options, *lane)

    def zeros(tree: Any, *rows: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), tree)

    lane, result = jax.eval_shape(one, batch)
    shape = (width,) if width > 1 else ()
    return Pool(
        zeros(lane, *shape), jnp.zeros(shape, jnp.int32), jnp.ones(shape, bool), jnp.int32(0), zeros(result, batch.size)
    )


def is_done(pool: Pool, count: Array) -> Array:
    return (pool.num_begun >= count) & jnp.all(pool.idle)


def advance(batch: Batch, pool: Pool, count: Array, evals: Array | int = NO_LIMIT) -> Pool:
    """Work on the first `count` rows, until they are done or the lanes have made about `evals` evaluations each."""
    first = pool, jnp.asarray(evals, jnp.int32)
    return lax.while_loop(lambda at: ~is_done(at[0], count) & (at[1] > 0), partial(_round, batch, count), first)[0]


def cut_short(pool: Pool) -> Pool:
    """The pool with no evaluations left in any lane's budget, so that one more round gives each its last result."""
    carries, limits = pool.lanes
    made = carries.cg.counts.evals
    return pool._replace(lanes=(carries, limits._replace(evals=jnp.copy(made), pause=jnp.copy(made))))


def _round(batch: Batch, count: Array, state: tuple[Pool, Array]) -> tuple[Pool, Array]:
    """Refill the idle lanes, run all the lanes within a budget of evaluations, and store their results."""
    pool, budget = state
    width, options = pool.idle.size, batch.example.options
    next_rows = pool.num_begun + jnp.cumsum(pool.idle, dtype=jnp.int32).reshape(pool.idle.shape) - 1
    fresh = pool.idle & (next_rows < count)
    rows = jnp.where(fresh, next_rows, pool.rows)
    busy = fresh | ~pool.idle
    each_lane = partial(_each_lane, batch, width, batch.row(rows))
    num_begun = pool.num_begun + jnp.sum(fresh, dtype=jnp.int32)
    before, limits = each_lane(_refill, pool.lanes, fresh)

    if width == 1:
        carries = each_lane(_run_alone, before, limits, budget)
    else:
        carries = _run_together(each_lane, options, before, limits, budget, fresh, num_begun < count)
    used = jnp.max(carries.cg.counts.evals - before.cg.counts.evals)
    idle = ~(busy & loops.is_running(options, carries, limits))
    results = _results(each_lane, carries, limits, idle & busy & carries.cg.is_interpolated)
    budget = jnp.where(budget == NO_LIMIT, budget, budget - jnp.maximum(used, 1))

    def store(column: Array, new: Array) -> Array:
        if width == 1:
            return lax.dynamic_update_index_in_dim(column, new, rows, 0)
        return column.at[jnp.where(busy, rows, batch.size)].set(new, mode="drop")

    return Pool((carries, limits), rows, idle, num_begun, jax.tree.map(store, pool.results, results)), budget


def _each_lane(batch: Batch, width: int, rows: list[Any], function: Callable[..., Any], *args: Any) -> Any:
    """`function(task, *args)` for each lane, whose task is that of its row."""

    def one(row: list[Any], *args: Any) -> Any:
        return function(batch.task(row), *args)

    # One lane needs no masks, so the solver's branches stay branches.
    return (one if width == 1 else xla.tracing_as("choose")(jax.vmap(one)))(rows, *args)


def _refill(task: Task, lane: tuple[Carry, Limits], fresh: Array) -> tuple[Carry, Limits]:
    return xla.one_of(fresh, lambda: lane, lambda: vectors.cast_like(task.begin(), lane))


def _run_alone(task: Task, carry: Carry, limits: Limits, budget: Array) -> Carry:
    return loops.run(task.objective, task.options, carry, limits.paused(carry, budget))


def _run_together(
    each_lane: Any, options: Options, carries: Carry, limits: Limits, budget: Array, fresh: Array, has_more_rows: Array
) -> Carry:
    """The inner loop until enough lanes have stopped, and then one pass of the outer loop for those together."""
    idle_fraction = _IDLE_IF_CHECKED if options.default_test else _IDLE
    fewest_stepping = jnp.where(has_more_rows, int(fresh.size * (1 - idle_fraction)), 0)
    # A fresh lane stops after one evaluation, for its first direction. Checks wait until more lanes need one.
    step_budget = jnp.where(jnp.any(fresh), 1, budget)
    check_budget = jnp.where(jnp.any(fresh), 0, budget)
    is_stepping = partial(loops.is_stepping, options, limits=limits)

    def step(task: Task, carry: Carry, going: Array) -> Carry:
        return loops.advance(task.objective, task.options, carry, going)

    def check_and_decide(task: Task, carry: Carry, limits: Limits) -> Carry:
        return loops.check_and_decide(task.objective, task.options, carry, limits.paused(carry, check_budget))

    carries, _ = lax.while_loop(
        lambda at: (jnp.sum(is_stepping(at[0])) > fewest_stepping) & (at[1] < step_budget),
        lambda at: (each_lane(step, at[0], is_stepping(at[0])), at[1] + 1),
        (carries, jnp.int32(0)),
    )
    return each_lane(check_and_decide, carries, limits)


def _results(each_lane: Any, carries: Carry, limits: Limits, unevaluated: Array) -> Result:
    """Each lane's result so far. A run that has ended at an interpolated point is evaluated there first."""

    def results(evaluating: bool) -> Result:
        def finish(task: Task, carry: Carry, limits: Limits, final: Array) -> Result:
            return finishing.finish(task.objective if evaluating else None, task.options, carry, limits, final=final)

        return each_lane(finish, carries, limits, unevaluated)

    # Under `vmap`, a branch inside a lane would evaluate on every round.
    if unevaluated.size > 1 and carries.cg.interpolation:
        return lax.cond(jnp.any(unevaluated), lambda: results(True), lambda: results(False))
    return results(True)
