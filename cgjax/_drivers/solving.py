"""The loop of `solve`, as an eager call runs it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors, xla
from cgjax._base.caching import jit_loop
from cgjax._base.pytree import pytree
from cgjax._base.result import Iterate, Result
from cgjax._base.state import State
from cgjax._base.vectors import Tree
from cgjax._core import checkpoint, finishing, loops
from cgjax._core.carry import Carry, Limits, begin
from cgjax._core.common.options import Options
from cgjax._drivers import costs
from cgjax._drivers.compiled import Task
from cgjax._drivers.loop import Loop
from cgjax._tracing.objective import Objective
from cgjax._tracing.staging import Program


@pytree
class Solving(Loop):
    """Its state is the carry and the limits. Packed, the carry is the result's `State`, and the limits are stacked."""

    task: Task

    @property
    def x0(self) -> Tree:  # type: ignore[override]
        return self.task.x0

    @property
    def program(self) -> Program:
        return self.task.objective.function.program

    @property
    def inputs(self) -> Any:
        return self.task.objective, self.task.options, self.x0

    @property
    def carried(self) -> Any:
        return self.x0, self.task.objective.output_shapes

    def begin(self) -> tuple[Carry, Limits]:
        return self.task.begin()

    def is_running(self, state: tuple[Carry, Limits]) -> Array:
        return loops.is_running(self.task.options, *state)

    def evals(self, state: tuple[Carry, Limits]) -> Array:
        return state[0].cg.counts.evals

    def turn(self, state: tuple[Carry, Limits]) -> tuple[Carry, Limits]:
        return loops.one_pass(self.task.objective, self.task.options, *state), state[1]

    def cost(self, state: tuple[Carry, Limits]) -> float:
        return costs.turn(self.task.options, state[0])

    def result(self, state: tuple[Carry, Limits], halt: Any) -> Result:
        return finishing.finish(self.task.objective, self.task.options, *state, halt=halt)

    def iterate(self, state: tuple[Carry, Limits]) -> Iterate:
        return state[0].cg.iterate(self.task.options)

    def packed(self, state: tuple[Carry, Limits]) -> tuple[State, Any]:
        return checkpoint.pack(self.task.options, state[0]), np.stack(state[1])

    def begin_packed(self) -> tuple[State, Array]:
        if self.task.state:
            return _resume(self.task)
        return _begin(self.task.options, self.x0, vectors.zeros_like(self.task.objective.output_shapes[1]))

    def chunk(self, packed: Any, evals: Any, halt: Any, platform: str) -> tuple[Result, Any, Array]:
        objective, options = self.task.objective, self.task.options
        one_cpu = platform == "cpu" and not vectors.is_spread(self.task)
        compiled = xla.jit_at_top(_chunk, platform, donate_argnums=2, static_argnums=6)
        result, is_running = compiled(objective, replace(options, resumable=True), *packed, evals, halt, one_cpu)
        return result if options.resumable else replace(result, _packed=None), (result.state, packed[1]), is_running


@jit_loop
def _begin(options: Options, x0: Tree, aux_like: Any) -> tuple[State, Array]:
    """It leaves the objective out, so that one compilation serves them all."""
    carry = begin(options, x0, aux_like)
    return _packed_copy(options, carry, Limits.after(options, carry))


@jit_loop
def _resume(task: Task) -> tuple[State, Array]:
    return _packed_copy(task.options, *task.begin())


def _packed_copy(options: Options, carry: Carry, limits: Limits) -> tuple[State, Array]:
    # The chunks overwrite their state, and the caller's arrays must survive.
    return jax.tree.map(jnp.copy, checkpoint.pack(options, carry)), jnp.stack(limits)


def _chunk(
    objective: Objective, options: Options, state: State, stacked: Array, evals: Array, halt: Array, one_cpu: bool
) -> tuple[Result, Array]:
    """The result after up to `evals` more evaluations, and whether the run goes on."""
    carry, _ = checkpoint.unpack(options, state, begin(options, state.point[0], objective.output_shapes[1]))
    limits = Limits(*stacked)
    with xla.tracing_as("branch" if one_cpu else "either"):
        carry = loops.run(objective, options, carry, limits.paused(carry, evals))
    running = loops.is_running(options, carry, limits)
    return finishing.finish(objective, options, carry, limits, halt=halt, final=~running | (halt != 0)), running
