"""An inner solve: one of a sequence of similar minimisations, each run to a tolerance from the metric of the last.

The caller holds the carry, and reads it only through `summary` and `inverse_hessian`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core import loops
from cgjax._core.carry import Carry, Limits, begin_again, with_past
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Reason, Report
from cgjax._core.metric.escalating import Escalating
from cgjax._core.step.state import Counts
from cgjax._tracing.objective import Objective

# The outer method has vectors of its own, so a large problem's memory is cut to this many numbers, or pairs.
_MOST_STORED, _FEWEST_PAIRS = 2**18, 3

# Whether a point is near enough to the minimum, given the fall in f that the next step predicts.
Tolerance = Callable[[Point, Array], Array]


class Summary(NamedTuple):
    """What the caller may know of an inner solve."""

    at: Report  # The iterate.
    counts: Counts  # The work so far, in all the solves.
    status: Array  # The `Status` if the solve has ended by itself, and otherwise `RUNNING`.
    cause: Array  # Its `Cause`.


def options_for(options: Options, x: Tree) -> Options:
    """The options under which each iterate is evaluated in full, and is never left for another start."""
    options = replace(options, interpolate=False, may_perturb=False, newton_finishes=False, inherits_metric=True)
    if isinstance(chosen := options.metric, Escalating):
        pairs = min(chosen.limited.memory, max(_FEWEST_PAIRS, _MOST_STORED // vectors.size(x)))
        options = replace(options, metric=replace(chosen, limited=replace(chosen.limited, memory=pairs)))
    return options


def solve(objective: Objective, options: Options, carry: Carry, limits: Limits, tolerance: Tolerance) -> Carry:
    """The carry once the solve has met the tolerance after a step or more, or has ended, or has reached a limit."""
    return loops.run(objective, options, carry, limits, partial(_is_wanted, tolerance))


def is_running(options: Options, carry: Carry, limits: Limits, tolerance: Tolerance) -> Array:
    return loops.is_running(options, carry, limits) & _is_wanted(tolerance, carry)


def _is_wanted(tolerance: Tolerance, carry: Carry) -> Array:
    cg = carry.cg
    has_direction = (cg.reason == Reason.NONE.value) | (cg.reason == Reason.SHORT_STEP.value)
    fall = xp.where(has_direction, -cg.line.slope * cg.line.guess / 2, xp.inf)
    return ~(cg.has_moved & tolerance(cg.point, fall))


def summary(options: Options, carry: Carry) -> Summary:
    return Summary(carry.cg.report(options), carry.cg.counts, carry.outcome.status, carry.outcome.end.cause)


def inverse_hessian(options: Options, carry: Carry) -> Partial | None:
    """The product with the approximate inverse Hessian, as a pytree. It is None unless that is a whole matrix."""
    metric = options.metric
    return Partial(type(metric).apply_whole, metric, carry.metric) if metric.is_dense else None


def warm_start(
    options: Options, carry: Carry, x: Tree, *, evals: Any, is_similar: Any, keeps_metric: Any, is_solution: Any
) -> Carry:
    """The carry for the next solve, from `x`. The caller has made `evals` evaluations of its own.

    If the objective `is_similar`, the sizes of f and x that the run has seen still apply. If x is thought to be the
    solution, it is checked before any step is taken.
    """
    carry = carry._replace(cg=carry.cg.after_probes(evals))
    new = begin_again(options, carry, x)
    new = with_past(new, carry, sizes=is_similar, metric=keeps_metric)
    reason = xp.where(options.default_test & is_solution, Reason.SHORT_STEP.value, new.cg.reason)
    return new._replace(cg=new.cg._replace(reason=reason))
