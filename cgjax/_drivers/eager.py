"""An eager call of any method. It is stepped on NumPy at first, and handed over to the compiled loop once that pays."""

from typing import Any

import jax
import numpy as np

from cgjax._base import caching, vectors
from cgjax._drivers import costs, stepped
from cgjax._drivers.loop import Loop
from cgjax._drivers.placement import Placement
from cgjax._drivers.supervisor import Supervisor, first_chunk, next_chunk


def run(loop: Loop, place: Placement, jit: bool | None, time_limit: float | None = None, progress: bool = False) -> Any:
    account = costs.account_of(loop.program, place.platform, caching.signature(loop.inputs)) if jit is None else None
    with Supervisor(size=vectors.size(loop.x0), time_limit=time_limit, progress=progress) as supervisor:
        if not place.begins_stepped(jit, loop.carried):
            return _run_in_chunks(loop, loop.begin_packed(), place.platform, supervisor)
        with place.as_default(), np.errstate(all="ignore"):
            on_host = stepped.on_host(loop)
            state, halt = _run_stepped(on_host, account, supervisor)
            if halt or not on_host.is_running(state):
                result = on_host.result(state, halt)
                supervisor.report(result, final=True)
                return jax.device_put(result, place.device)
            packed = jax.device_put(on_host.packed(state), place.device)
        return _run_in_chunks(stepped.with_data_of(loop, on_host), packed, place.platform, supervisor)


def _run_stepped(loop: Loop, account: costs.Account | None, supervisor: Supervisor) -> tuple[Any, int]:
    """The state where stepping ends, and the status of a run that was cut short from outside, or 0."""
    state = loop.begin()
    while not (account and account.should_compile) and loop.is_running(state):
        evals_before = loop.evals(state)
        state = loop.turn(state)
        if account:
            account.charge(loop.cost(state), max(int(loop.evals(state) - evals_before), 1))
        halt = supervisor.check()
        if supervisor.wants_report:
            supervisor.report(loop.iterate(state))
        if halt and loop.is_running(state):
            return state, halt
    return state, 0


def _run_in_chunks(loop: Loop, packed: Any, platform: str, supervisor: Supervisor) -> Any:
    """The rest of a run, compiled. A chunk takes a fraction of a second, so Python can watch the clock and Ctrl-C."""
    numbers = sum(map(np.size, jax.tree.leaves(loop.inputs)))
    evals = 1 if supervisor.is_watched else min(64, first_chunk(numbers, loop.program.work))
    halt = 0
    while True:
        result, packed, is_running = loop.chunk(packed, np.int32(evals), np.int32(halt), platform)
        is_over = bool(halt or not is_running)
        supervisor.report(result, final=is_over)
        if is_over:
            return result
        halt = supervisor.check()
        evals = 0 if halt else next_chunk(evals, supervisor.last_interval, supervisor.chunk_seconds)
