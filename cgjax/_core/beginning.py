"""The carry that a run begins with."""

from typing import Any

from cgjax._base import xp
from cgjax._base.vectors import Tree
from cgjax._core import history
from cgjax._core.carry import Carry
from cgjax._core.check import state as check_state
from cgjax._core.common.options import Options
from cgjax._core.step import state as step_state


def begin(options: Options, x: Tree, aux_like: Any = None) -> Carry:
    """The carry before any evaluation."""
    step = step_state.initial(options, x, aux_like)
    learnt, outcome = options.metric.init(step.x, options.dtype), check_state.initial(options, step.x, step.aux)
    return Carry(step, learnt, outcome, history.initial(options, step.x))


def begin_again(options: Options, carry: Carry, x: Tree) -> Carry:
    """A new beginning at `x` that keeps the counts and the history."""
    new = begin(options, x, carry.step.aux)
    return new._replace(step=new.step._replace(counts=carry.step.counts), history=carry.history)


def with_past(new: Carry, old: Carry, *, sizes: Any, metric: Any) -> Carry:
    """A new beginning with the `sizes` of f and x that the old run saw, and with its `metric`, if those flags hold."""
    start, largest = xp.either(sizes, (old.step.start, old.step.largest), (new.step.start, new.step.largest))
    step = new.step._replace(start=start, largest=largest)
    return new._replace(step=step, metric=xp.either(metric, old.metric, new.metric))
