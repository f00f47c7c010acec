"""An eager call: stepped at first, and handed over to the compiled loop once that pays."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cgjax._base import vectors
from cgjax._base.result import Result
from cgjax._core import checkpoint, finishing, loops
from cgjax._core.carry import Carry, Limits
from cgjax._drivers import chunked, payback, stepped
from cgjax._drivers.compiled import Task
from cgjax._drivers.placement import Placement
from cgjax._drivers.supervisor import Supervisor


def run(task: Task, place: Placement, jit: bool | None, time_limit: float | None, progress: bool) -> Result:
    aux_like = task.objective.output_shapes[1]
    account = payback.account_of(task.objective.function.program, task[:3]) if jit is None else None
    with Supervisor(size=vectors.size(task.x0), time_limit=time_limit, progress=progress) as supervisor:
        if not place.steps(jit, (task.x0, aux_like)):
            return chunked.run(task, *chunked.opening(task), supervisor)
        # A callback keeps the user's own settings for NumPy's errors.
        callback: Any = task.options.callback and np.errstate(**np.geterr())(task.options.callback)
        with place.as_default(), np.errstate(all="ignore"):
            own = stepped.on_host(task._replace(options=replace(task.options, callback=callback)))
            carry, limits = own.opening()
            carry, halt = _step(own, carry, limits, account, supervisor)
            if halt or not loops.is_running(own.options, carry, limits):
                result = finishing.finish(own.objective, own.options, carry, limits, halt=halt)
                supervisor.report(result, final=True)
                return place.put(jax.tree.map(stepped.untouched, result))
            state, ends = place.put((checkpoint.pack(own.options, carry), np.stack(limits)))
        return chunked.run(task._replace(objective=own.objective), state, ends, supervisor)


def _step(
    task: Task, carry: Carry, limits: Limits, account: payback.Account | None, supervisor: Supervisor
) -> tuple[Carry, int]:
    """The carry where stepping ends, and the status of a run that was cut short from outside, or 0."""
    turns = stepped.carries(task.objective, task.options, carry, limits)
    while not (account and account.should_compile) and (new := next(turns, None)):
        if account:
            account.charge(
                payback.turn(task.options, new), max(int(new.step.counts.evals - carry.step.counts.evals), 1)
            )
        carry, halt = new, supervisor.check()
        if supervisor.wants_report:
            supervisor.report(carry.step.iterate(task.options))
        if halt and loops.is_running(task.options, carry, limits):
            return carry, halt.value
    return carry, 0
