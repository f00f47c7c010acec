"""An eager call of any method: stepped at first, and handed over to the compiled loop, in chunks, once that pays."""

from typing import Any

import jax
import numpy as np

from cgjax._base import vectors
from cgjax._drivers import costs, stepped
from cgjax._drivers.loop import Loop
from cgjax._drivers.placement import Placement
from cgjax._drivers.supervisor import Supervisor, first_chunk


def run(loop: Loop, place: Placement, jit: bool | None, time_limit: float | None = None, progress: bool = False) -> Any:
    account = costs.account_of(loop.program, place.platform, loop.inputs) if jit is None else None
    with Supervisor(size=vectors.size(loop.x0), time_limit=time_limit, progress=progress) as supervisor:
        if not place.steps(jit, loop.carried):
            return _in_chunks(loop, loop.opening(), place, supervisor)
        with place.as_default(), np.errstate(all="ignore"):
            on_host = stepped.on_host(loop)
            state, halt = _stepped(on_host, account, supervisor)
            if halt or not on_host.is_running(state):
                result = on_host.result(state, halt)
                supervisor.report(result, final=True)
                return place.put(result)
            saved = place.put(on_host.saved(state))
        return _in_chunks(stepped.with_data_of(loop, on_host), saved, place, supervisor)


def _stepped(loop: Loop, account: costs.Account | None, supervisor: Supervisor) -> tuple[Any, int]:
    """The state where stepping ends, and the status of a run that was cut short from outside, or 0."""
    state = loop.begin()
    while not (account and account.should_compile) and loop.is_running(state):
        evals, state = loop.evals(state), loop.turn(state)
        if account:
            account.charge(loop.cost(state), max(int(loop.evals(state) - evals), 1))
        halt = supervisor.check()
        if supervisor.wants_report:
            supervisor.report(loop.iterate(state))
        if halt and loop.is_running(state):
            return state, halt.value
    return state, 0


def _in_chunks(loop: Loop, saved: Any, place: Placement, supervisor: Supervisor) -> Any:
    """The rest of a run. Between chunks of a fraction of a second, Python can watch the clock and the keyboard."""
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(loop.inputs))
    evals, halt = 1 if supervisor.is_watched else min(64, first_chunk(numbers, loop.program.work)), None
    while True:
        result, saved, is_running = loop.chunk(saved, np.int32(evals), np.int32(halt or 0), place)
        is_over = bool(halt or not is_running)
        supervisor.report(result, final=is_over)
        if is_over:
            return result
        halt = supervisor.check()
        evals = 0 if halt else supervisor.next_chunk(evals)
