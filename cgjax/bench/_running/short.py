"""Untimed runs that are too short to be worth compiling for."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from cgjax._base.result import Result
from cgjax._base.status import Status
from cgjax._drivers import costs

Run = TypeVar("Run")

# Setting up a call costs about as much as stepping through this many evaluations.
_CALL_OVERHEAD = 30
# The part of the budget that the first runs may take beyond their share.
_HEAD_START = 0.15


def stepped(runs: Sequence[Run], n: int, solve: Callable[[Run, int], Result]) -> dict[Run, Result]:
    """The result of every run, if stepping them all costs less than one compilation. Otherwise none.

    They are all stepped or all compiled, so that solvers which take the same steps also round alike.
    `solve(run, evals)` steps through at most that many evaluations, in `n` unknowns.
    """
    budget, spent, results = costs.evaluations(n), _CALL_OVERHEAD * len(runs), {}
    for count, run in enumerate(runs, start=1):
        left = int(budget * min(1, _HEAD_START + count / len(runs))) - spent
        if left < _CALL_OVERHEAD:
            return {}
        result = results[run] = solve(run, left)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        # A run that is cut short may keep one evaluation back. Only compiled code can be held to a time limit fairly.
        if result.num_evals >= left - 1 or result.status == Status.TIME_LIMIT:
            return {}
        spent += int(result.num_evals)
    return results
