"""The driver of the rounds: `_drivers/eager.py` in an eager call, and otherwise one compiled loop."""

from typing import Any

import jax
from jax import Array
from jax.custom_batching import sequential_vmap

from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree
from cgjax._core import inner
from cgjax._drivers import batching, costs, eager
from cgjax._drivers.loop import Loop
from cgjax._drivers.placement import Placement, checked_jit
from cgjax._tracing.objective import Objective
from cgjax._tracing.staging import Program
from cgjax.constrained import _iteration
from cgjax.constrained._iteration import Outcome, State
from cgjax.constrained._method import Method


@pytree
class _Rounds(Loop):
    method: Method
    x0: Tree

    @property
    def _lagrangian(self) -> Objective:
        return self.method.problem.objective  # type: ignore[attr-defined]

    @property
    def program(self) -> Program:
        return self._lagrangian.function.program

    @property
    def carried(self) -> Any:
        return self.x0, self._lagrangian.output_shapes[1]

    def begin(self) -> State:
        return _iteration.begin(self.method, *self.carried)

    def is_running(self, state: State) -> Array:
        return _iteration.is_running(state)

    def evals(self, state: State) -> Array:
        return inner.summary(self.method.options, state.carry).counts.evals

    def result(self, state: State, halt: Any) -> Outcome:
        return _iteration.outcome(self.method, state, halt)

    def turn(self, state: State) -> State:
        return _iteration.turn(self.method, state)

    def cost(self, state: State) -> float:
        return costs.turn(self.method.options, state.carry)

    def advanced(self, state: State, pause: Array | None) -> State:
        return _iteration.run(self.method, state, pause)


@standard_modes
def _whole_run(rounds: _Rounds) -> Outcome:
    first = vectors.varying_over(rounds.begin(), vectors.varying_axes(rounds.x0))
    return rounds.result(rounds.advanced(first, None), 0)


_vectorised = jit_loop(_whole_run)
# On a CPU, one run after another with real branches beats many at once with masks.
_sequential = jit_loop(sequential_vmap(lambda rounds: _vectorised(rounds)))


def run(method: Method, x0: Tree, jit: bool | None) -> Outcome:
    rounds = _Rounds(method, x0)
    place = Placement.of(rounds)
    jit = checked_jit(jit, place)
    if place is not None:
        return eager.run(rounds, place, jit)
    is_one_cpu = jax.default_backend() == "cpu" and not vectors.is_spread(rounds)
    return (_sequential if is_one_cpu and not batching.must_move_in_step(method) else _vectorised)(rounds)
