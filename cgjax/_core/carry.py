"""All that a run remembers from one evaluation to the next: the state of each part, and the history."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.checks import NO_LIMIT
from cgjax._base.result import History
from cgjax._core.check.state import Outcome
from cgjax._core.common.options import Options
from cgjax._core.step.state import Step


class Carry(NamedTuple):
    step: Step
    metric: Any
    outcome: Outcome
    history: History | None


class Limits(NamedTuple):
    """The counts at which this call's budgets run out."""

    steps: Array
    evals: Array
    pause: Array  # The count of evaluations from which nothing new is begun. A check under way goes on up to `evals`.

    @classmethod
    def after(cls, options: Options, carry: Carry) -> "Limits":
        # If the last step may be interpolated, one evaluation is kept back for the point that is returned.
        kept = options.may_interpolate & (options.max_evals > 1)
        budgets = (carry.step.counts.steps, options.max_steps), (carry.step.counts.evals, options.max_evals - kept)
        steps, evals = (count + xp.minimum(more, NO_LIMIT - count) for count, more in budgets)
        return cls(steps, evals, evals)

    def paused(self, carry: Carry, evals: Array) -> "Limits":
        """These limits, with a pause after at most `evals` more evaluations."""
        made = carry.step.counts.evals
        return self._replace(pause=made + xp.minimum(evals, self.evals - made))
