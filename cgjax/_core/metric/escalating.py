"""The default for problems of middling size: plain ZA, and L-BFGS once the run proves slow or meets a bound."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.pytree import pytree, static
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core.common.metric import LearntMetric, Mode
from cgjax._core.common.report import Move, Point, Report
from cgjax._core.metric import equilibration
from cgjax._core.metric.limited import Limited, Memory

# With G(k) for the least gᵀg up to step k, and c for the `share`, a run is slow at step k if for some j < k
# G(k) > exp(1/c − 0.6c(k − j)) G(j).
_RATE = 0.6
# From this many steps, a run whose ‖g‖ has been within `_NEAR` times its `gtol` sets the memory aside now and then.
_LONG, _NEAR = 1024, 1000
_ESCALATED = -1.0


class Escalation(NamedTuple):
    """The state of `Escalating`."""

    memory: Memory  # The limited memory.
    limit: Array  # The gᵀg that the run must be under to stay plain. It is negative once the run has escalated.
    plain_until: Array  # The count of steps up to which the memory has been set aside.
    restart: Array  # The `Restart` that setting it aside calls for.
    units: equilibration.Units  # The measurement of the units of x.

    @property
    def is_escalated(self) -> Array:
        return self.limit < 0


@pytree
class Escalating(LearntMetric):
    """The identity, and then L-BFGS."""

    limited: Limited  # The metric that it escalates to.
    gtol: Any  # The run's `gtol`, if any.
    # The objective's share of the cost of a step under that metric. The smaller it is, the longer the run waits.
    share: float = static()

    escalates: ClassVar[bool] = True

    def init(self, x: Tree, dtype: Any) -> Escalation:
        limit, none = xp.full((), xp.inf, dtype, like=x), xp.int32(0)
        return Escalation(self.limited.init(x, dtype), limit, none, none, equilibration.blank(x, dtype))

    def update(self, state: Escalation, move: Move) -> Escalation:
        return state._replace(memory=self.limited.update(state.memory, move))

    def update_if(self, flag: Any, state: Escalation, move: Callable[[], Move]) -> Escalation:
        # Most runs never escalate, so a batch should skip this and not compute it and then choose.
        return xp.in_place_if(flag, lambda state: self.update(state, move()), state)

    def apply(self, state: Escalation, vector: Tree) -> Tree:
        return xp.in_place_if(state.is_escalated, lambda v: self.limited.apply(state.memory, v), vector)

    def mode(self, state: Escalation) -> Mode:
        learning = state.is_escalated
        limited = self.limited.mode(state.memory)
        changing = learning & limited.changing
        begun = learning & state.memory.admitted & (state.memory.pairs.stored == 1)
        restart = xp.where(begun, Restart.ESCALATED.value, state.restart)
        return Mode(learning, changing, learning & limited.has_learnt, restart, prefers_unit_step=changing)

    def numbers(self, n: int) -> int:
        return self.limited.numbers(n)

    def restarted(self, state: Escalation, at: Report, keep: Any) -> tuple[Escalation, Tree]:
        memory, pg = self.limited.restarted(state.memory, at, keep | ~state.is_escalated)
        return state._replace(memory=memory), pg

    def after_step(self, state: Escalation, at: Report, met_bound: Array) -> Escalation:
        learning, gg = state.is_escalated, at.records.gg
        # The right side of the test beside `_RATE`, at its least over j.
        limit = xp.fmin(math.exp(-_RATE * self.share) * state.limit, math.exp(1 / self.share) * gg)
        # CG loses its conjugacy at every breakpoint of a projected path, and a metric does not.
        limit = xp.where(learning | (gg > limit) | met_bound, _ESCALATED, limit)
        state = state._replace(limit=limit, units=state.units._replace(wait=state.units.wait - learning))
        return state if self.gtol is None else self._set_aside(state, at, learning)

    def _set_aside(self, state: Escalation, at: Report, learning: Array) -> Escalation:
        """The state with no memory in force, from 2ᵏ steps to 9/8 of that, if the run has been near its `gtol`.

        Long steps down a valley keep throwing x up its walls, so ‖g‖ stays far above the slope of its floor. Plain
        steps settle the stiff directions first, which can be all that a `gtol` asks.
        """
        steps = at.steps + 1  # The next direction is already made.
        is_power_of_two = steps & at.steps == 0
        due = learning & (steps >= _LONG) & is_power_of_two & (at.records.gg < xp.square(_NEAR * self.gtol))
        until = xp.where(due, steps + steps // 8, state.plain_until)
        restart = xp.where(due, Restart.METRIC_SET_ASIDE.value, xp.int32(Restart.NONE.value))
        return state._replace(limit=xp.where(steps < until, xp.inf, state.limit), plain_until=until, restart=restart)

    def wants_probe(self, state: Escalation) -> Array:
        return state.units.wait <= 0

    def probe_point(self, state: Escalation, at: Report) -> Tree:
        return equilibration.next_point(state.units, at)

    def probed(self, state: Escalation, at: Report, probe: Point) -> Escalation:
        units, diagonal, is_better = equilibration.advance(state.units, at, probe, state.memory.diagonal)
        memory = xp.either(is_better, state.memory.with_diagonal(diagonal), state.memory)
        return state._replace(memory=memory, units=units)
