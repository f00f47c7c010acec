"""The carry, which is JAX's word for the state of a loop: that of each part of the run, and the history."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.checks import NO_LIMIT
from cgjax._base.result import History
from cgjax._base.vectors import Tree
from cgjax._core import history
from cgjax._core.check import state as check_state
from cgjax._core.common.options import Options
from cgjax._core.step import state as step_state


class Carry(NamedTuple):
    cg: step_state.CGState
    metric: Any  # The state of `Options.metric`.
    outcome: check_state.Outcome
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
        budgets = (carry.cg.counts.steps, options.max_steps), (carry.cg.counts.evals, options.max_evals - kept)
        steps, evals = (count + xp.minimum(more, NO_LIMIT - count) for count, more in budgets)
        return cls(steps, evals, evals)

    def paused(self, carry: Carry, evals: Array) -> "Limits":
        """These limits, with a pause after at most `evals` more evaluations."""
        made = carry.cg.counts.evals
        return self._replace(pause=made + xp.minimum(evals, self.evals - made))


def begin(options: Options, x: Tree, aux_like: Any = None) -> Carry:
    """The carry before any evaluation."""
    cg = step_state.initial(options, x, aux_like)
    metric_state, outcome = options.metric.init(cg.x, options.dtype), check_state.initial(options, cg.x, cg.aux)
    return Carry(cg, metric_state, outcome, history.initial(options, cg.x))


def begin_again(options: Options, carry: Carry, x: Tree) -> Carry:
    """A new beginning at `x` that keeps the counts and the history."""
    new = begin(options, x, carry.cg.aux)
    return new._replace(cg=new.cg._replace(counts=carry.cg.counts), history=carry.history)


def with_past(new: Carry, old: Carry, *, sizes: Any, metric: Any) -> Carry:
    """A new beginning with the `sizes` of f and x that the old run saw, and with its `metric`, if those flags hold."""
    start, largest = xp.either(sizes, (old.cg.start, old.cg.largest), (new.cg.start, new.cg.largest))
    cg = new.cg._replace(start=start, largest=largest)
    return new._replace(cg=cg, metric=xp.either(metric, old.metric, new.metric))
