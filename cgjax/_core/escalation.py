"""When the default method leaves plain ZA for a learnt metric.

It does so once the run proves slow, or meets a bound, or needs a second try.
"""

import math
from typing import Any

from jax import Array

from cgjax._base import xp
from cgjax._core.carry import NO_DIRECTION, Carry
from cgjax._core.options import Options

# A run is slow once log gᵀg is 1/u behind a fall of 0.6u a step from any earlier point, where u is the `urgency`.
_RATE = 0.6
# From this many steps, a run whose ‖g‖ has been within `_NEAR` times its `gtol` has spells of plain ZA.
_LONG, _NEAR = 1024, 1000


def is_learning(options: Options, carry: Carry) -> Any:
    """Whether a metric is being learnt. It is a Python bool unless that can change."""
    return options.metric is not None if carry.pace is None else carry.pace < 0


def escalated(carry: Carry, now: Any) -> Carry:
    """The carry, learning from here on if `now`."""
    return carry if carry.pace is None else carry._replace(pace=xp.where(now, -1, carry.pace))


def _in_spell(steps: Array) -> tuple[Array, Array]:
    """Whether a spell would begin at this count, and whether it would last to it. One runs from 2ᵏ to 9/8 · 2ᵏ."""
    power = xp.int32(1) << (31 - xp.clz(steps))
    return (steps >= _LONG) & (steps == power), (steps >= _LONG) & (steps - power < power // 8)


def set_aside(options: Options, carry: Carry, moved: Array) -> Carry:
    """The carry at the start of a spell of plain ZA, if one is due.

    Long steps down a valley keep throwing x up its walls, so ‖g‖ stays far above the slope of its floor. Plain steps
    settle the stiff directions first, which can be all that a `gtol` asks.
    """
    if carry.pace is None or options.gtol is None:
        return carry
    near = carry.records.gg < xp.square(_NEAR * options.gtol)
    due = moved & _in_spell(carry.counts.steps)[0] & (carry.pace < 0) & near
    return carry._replace(
        pace=xp.where(due, xp.inf, carry.pace), events=xp.where(due, carry.events | NO_DIRECTION, carry.events)
    )


def is_set_aside(options: Options, carry: Carry) -> Any:
    if carry.pace is None or options.gtol is None:
        return False
    return (carry.pace == xp.inf) & _in_spell(carry.counts.steps)[1]


def paced(options: Options, carry: Carry, moved: Array) -> Carry:
    """The carry after a trip, which is judged if it has `moved` x."""
    if carry.pace is None or carry.equilibration is None or options.urgency is None:
        return carry
    moved &= xp.logical_not(is_set_aside(options, carry))
    plain, wait = carry.pace >= 0, carry.equilibration.wait
    pace = xp.fmin(math.exp(-_RATE * options.urgency) * carry.pace, math.exp(1 / options.urgency) * carry.records.gg)
    carry = carry._replace(
        pace=xp.where(moved & plain, pace, carry.pace),
        equilibration=carry.equilibration._replace(wait=wait - (moved & ~plain)),
    )
    return escalated(carry, moved & (carry.records.gg > pace))
