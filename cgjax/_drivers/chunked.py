"""A compiled run in chunks of a fraction of a second, between which Python can watch the clock and the keyboard."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors, xla
from cgjax._base.result import Result
from cgjax._base.state import State
from cgjax._base.vectors import Tree
from cgjax._core import beginning, checkpoint, finishing, loops
from cgjax._core.carry import Carry, Limits
from cgjax._core.common.options import Options
from cgjax._drivers.compiled import Task
from cgjax._drivers.supervisor import Supervisor, first_chunk
from cgjax._tracing.objective import Objective


@jax.jit
def _begin(options: Options, x0: Tree, aux_like: Any) -> tuple[State, Array]:
    """The opening of a fresh run. It leaves the objective out, so that one compilation serves them all."""
    carry = beginning.begin(options, x0, aux_like)
    return _owned(options, carry, Limits.after(options, carry))


@jax.jit
def _resume(task: Task) -> tuple[State, Array]:
    return _owned(task.options, *task.opening())


def _owned(options: Options, carry: Carry, limits: Limits) -> tuple[State, Array]:
    # Copied, since the chunks overwrite their state and the caller's arrays must survive.
    return jax.tree.map(jnp.copy, checkpoint.pack(options, carry)), jnp.stack(limits)


def _chunk(
    objective: Objective, options: Options, state: State, ends: Array, evals: Array, halt: Array, one_cpu: bool
) -> tuple[Result, Array]:
    """Up to `evals` more evaluations. It gives the result so far, and whether the run would go on."""
    carry, _ = checkpoint.unpack(options, state, beginning.begin(options, state.point[0], objective.output_shapes[1]))
    limits = Limits(*ends)
    with xla.tracing_as("branch" if one_cpu else "either"):
        carry = loops.run(objective, options, carry, limits.paused(carry, evals))
    running = loops.is_running(options, carry, limits)
    return finishing.finish(objective, options, carry, limits, halt=halt, final=~running | (halt != 0)), running


def opening(task: Task) -> tuple[State, Array]:
    """The first state, and the counts at which the run must stop."""
    if task.state:
        return _resume(task)
    return _begin(task.options, task.x0, vectors.zeros_like(task.objective.output_shapes[1]))


def run(task: Task, state: State, ends: Array, supervisor: Supervisor) -> Result:
    """The rest of a run from `state`, which is overwritten."""
    objective, options, x0 = task.objective, replace(task.options, resumable=True), task.x0
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves((x0, objective)))
    evals = 1 if supervisor.is_watched else min(64, first_chunk(numbers, objective.work))
    platform = next(iter(ends.devices())).platform
    one_cpu = platform == "cpu" and not vectors.is_spread(task)
    chunk = xla.jit_at_top(_chunk, platform, donate_argnums=2, static_argnums=6)
    halt = None
    while True:
        result, running = chunk(objective, options, state, ends, np.int32(evals), np.int32(halt or 0), one_cpu)
        over = bool(halt or not running)
        supervisor.report(result, final=over)
        if over:
            return result if task.options.resumable else replace(result, _packed=None)
        state, halt = result.state, supervisor.check()
        evals = 0 if halt else supervisor.next_chunk(evals)
