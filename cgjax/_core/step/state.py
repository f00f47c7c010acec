"""All that the steps remember from one evaluation to the next."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Line
from cgjax._base.pytree import is_self_contained
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason, Records, Report, Start


class Counts(NamedTuple):
    """The `num_steps`, `num_evals`, `num_restarts` and `num_uphill` of the result."""

    steps: Array
    evals: Array
    restarts: Array
    uphill: Array


class SearchState(NamedTuple):
    """What the solver knows of the search under way, whichever search that is."""

    step: Array  # The pending trial step.
    # Whether it is accepted whatever it shows: at the start, at the best point of a failed search, at an interpolated
    # x that must be evaluated, and at the end of a Newton step that the check has approved.
    forced: Array
    trials: Array  # The trials made on this line.
    seen: Array  # What they showed, as the bits of `Seen`.
    best_step: Array  # The step with the lowest value, to fall back on if the search fails.
    best_value: Array  # That value.
    internal: Any  # The search's internal state.


class SearchDirection(NamedTuple):
    """The direction from the iterate, with the scalars that the next one needs."""

    d: Tree  # The direction.
    gPg: Array  # gᵀPg where the direction begins.
    dPinv_d: Array  # dᵀP⁻¹d, by recurrence.
    beta: Array  # The β that made it.
    restart: Array  # Why it dropped the previous direction, as a `Restart`.


class Interpolation(NamedTuple):
    """What is known of the error of interpolated steps."""

    error: Array  # A bound on the 2-norm of the error in the gradient at the iterate. It is 0 if that was evaluated.
    departure: Array  # How far φ was from a parabola at the last trial, as a part of t |φ′(0)|.
    gg: Array  # gᵀg at the iterate.


class CGState(NamedTuple):
    """The state of Algorithm 1. Saved states depend on the order of these fields."""

    counts: Counts
    reason: Array  # Why the steps have stopped, as a `Reason`.
    user_status: Array  # As in `Report`.
    x: Tree  # The iterate: the last accepted point.
    grad: Tree
    aux: Any  # What else the objective returned there.
    value_prev: Array  # f one step before.
    line: Line  # f and the slope at x, as the search sees them.
    direction: SearchDirection
    rule_state: Any
    search: SearchState
    interpolation: Interpolation | None  # None unless the search allows interpolated steps.
    records: Records  # The lowest f and gᵀg so far, which tell slow progress from none.
    last_record: Array  # The count of evaluations when either last fell.
    best: Point | None  # The lowest accepted point, if it is kept. It differs from x only after a step has raised f.
    largest: Tree  # The largest |x| so far, entry by entry. Only the default test needs it, and otherwise it is None.
    allowance: Array  # The rounding in f that the last check asked searches to allow for.
    was_checked: Array  # Whether there has been a check.
    start: Start

    @property
    def point(self) -> Point:
        return Point(self.x, self.line.value, self.grad, self.aux)

    @property
    def is_interpolated(self) -> Array:
        """Whether the value and the gradient at the iterate were interpolated, and not evaluated."""
        return xp.bool_(False) if self.interpolation is None else self.interpolation.error > 0

    @property
    def has_moved(self) -> Array:
        """Whether a step has been taken since the start."""
        return self.value_prev != xp.inf

    @property
    def is_unhindered(self) -> Array:
        """Whether there is no cause to stop."""
        return (self.reason == Reason.NONE.value) & (self.user_status == RUNNING)

    @property
    def has_stopped(self) -> Array:
        """Whether there is one, and no forced trial must come first."""
        return ~(self.is_unhindered | self.search.forced)

    @property
    def is_unevaluated(self) -> Array:
        """Whether the start has yet to be evaluated."""
        return self.search.forced & (self.line.value == xp.inf)

    def after_probes(self, count: Any) -> "CGState":
        """The state after evaluations by the check or the metric. They count, but are no sign of a stall."""
        counts = self.counts._replace(evals=self.counts.evals + count)
        return self._replace(counts=counts, last_record=self.last_record + count)

    def report(self, options: Options) -> Report:
        return Report(
            point=self.point, steps=self.counts.steps, evals=self.counts.evals, reason=self.reason,
            user_status=self.user_status, seen=self.search.seen, records=self.records, start=self.start,
            largest=self.largest, noise=self.line.noise, region=options.region, gradient_eps=options.gradient_eps,
        )  # fmt: skip

    def iterate(self, options: Options) -> Iterate:
        """What users' functions see."""
        norm = feasible.gradient_norm(options.region, self.point, options.norm)
        steps, evals = self.counts.steps, self.counts.evals
        return Iterate(self.x, self.line.value, self.grad, steps, self.aux, norm, self.value_prev, evals)


def initial(options: Options, x: Tree, aux_like: Any) -> CGState:
    """The state before any evaluation. Its first trial, a forced step of 0, evaluates the start."""
    zero, one, infinite = (xp.full((), value, options.dtype, like=x) for value in (0, 1, np.inf))
    none, zeros = xp.int32(0), vectors.zeros_like(x)
    aux = vectors.zeros_like(aux_like, like=x)
    length = None if is_self_contained(options.search) else one  # Only users' searches read ‖d‖² and ‖g‖².
    line = Line(
        value=infinite, slope=-one, guess=one, max_step=infinite, noise=zero, steps_since_restart=none,
        size=one * float(vectors.size(x)), dd=length, gg=length,
    )  # fmt: skip
    x, fault = options.region.enter(x)
    internal = options.search.init(line._replace(value=zero))
    sizes = vectors.flatten(x) if options.small else vectors.max_abs(x)[None]
    return CGState(
        counts=Counts(none, none, none, none),
        reason=xp.int32(Reason.NO_DIRECTION.value),
        user_status=xp.int32(RUNNING),
        x=x,
        grad=zeros,
        aux=aux,
        value_prev=infinite,
        line=line,
        direction=SearchDirection(zeros, zero, zero, zero, none),
        rule_state=options.rule.init(x),
        search=SearchState(zero, xp.bool_(fault == 0), none, none, zero, zero, internal),
        interpolation=Interpolation(zero, one, zero) if options.interpolate else None,
        records=Records(infinite, infinite),
        last_record=none,
        best=Point(x, infinite, zeros, aux) if options.keeps_best else None,
        largest=vectors.sizes(zeros) if options.default_test else None,
        allowance=zero,
        was_checked=xp.bool_(False),
        start=Start(infinite, zero, one * options.norm, sizes, xp.int32(fault)),
    )
