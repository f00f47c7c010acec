"""Turning the rounds: stepped on NumPy until compiling pays, or as one compiled loop."""

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from cgjax._base import vectors, xla
from cgjax._base.modes import standard_modes
from cgjax._base.vectors import Tree
from cgjax._drivers import batching, payback, stepped
from cgjax._drivers.placement import Placement, checked_jit
from cgjax._tracing.objective import Objective
from cgjax.constrained import _iteration
from cgjax.constrained._iteration import Method, Outcome


def _lagrangian(method: Method) -> Objective:
    return method.problem.objective  # type: ignore[attr-defined]


@standard_modes
def _whole(method: Method, x0: Tree) -> Outcome:
    state = _iteration.begin(method, x0, _lagrangian(method).output_shapes[1])
    return _iteration.run(method, vectors.varying_over(state, vectors.varying_axes(x0)))


_in_step = jax.jit(_whole)
# On a CPU, one run after another with real branches beats many at once with masks.
_in_turn = jax.jit(sequential_vmap(_in_step))


def run(method: Method, x0: Tree, jit: bool | None) -> Outcome:
    place = Placement.of((method, x0))
    jit, like = checked_jit(jit, place), _lagrangian(method).output_shapes[1]
    if place is None:
        is_one_cpu = jax.default_backend() == "cpu" and not vectors.is_spread((method, x0))
        return (_in_turn if is_one_cpu and not batching.must_move_in_step(method) else _in_step)(method, x0)
    if not place.steps(jit, (x0, like)):
        return xla.jit_at_top(_whole, place.platform)(method, x0)
    account = payback.account_of(_lagrangian(method).function.program, (method, x0))
    with place.as_default(), np.errstate(all="ignore"):
        own, x0 = stepped.on_host((method, x0))
        state = _iteration.begin(own, x0, like)
        while _iteration.is_running(state):
            if jit is None:
                if account.should_compile:
                    return xla.jit_at_top(_iteration.run, place.platform)(own, place.put(state))
                account.charge(payback.turn(own.options, state.carry))
            state = _iteration.turn(own, state)
        return place.put(_iteration.outcome(own, state))
