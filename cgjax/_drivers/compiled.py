"""A whole run as one compiled loop."""

from typing import NamedTuple

from cgjax._base import vectors, xla
from cgjax._base.modes import standard_modes
from cgjax._base.result import Result
from cgjax._base.state import State
from cgjax._base.vectors import Tree
from cgjax._core import finishing, loops, resuming
from cgjax._core.carry import Carry, Limits, begin
from cgjax._core.common.options import Options
from cgjax._tracing.objective import Objective


class Task(NamedTuple):
    """All that one run depends on. `state` is what it resumes from, or None."""

    objective: Objective
    options: Options
    x0: Tree
    state: State | None = None

    def begin(self) -> tuple[Carry, Limits]:
        """The carry that the loop begins with, and the counts at which it must stop."""
        carry = begin(self.options, self.x0, self.objective.output_shapes[1])
        if self.state is None:
            return carry, Limits.after(self.options, carry)
        return resuming.resume(self.objective, self.options, self.state, carry)


@standard_modes
def run(task: Task) -> Result:
    carry, limits = task.begin()
    if task.options.metric.escalates:  # Its carry is long, and many of its runs are short.
        carry = xla.set_quietly(carry)
    carry = vectors.varying_over(carry, vectors.varying_axes(task.x0))
    carry = loops.run(task.objective, task.options, carry, limits)
    return finishing.finish(task.objective, task.options, carry, limits)
