"""The two loops, and the budgets that cut them short. Every driver turns these."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.checks import NO_LIMIT
from cgjax._base.vectors import Tree
from cgjax._core import backward_error, equilibration, feasible, forward_error, review, trip
from cgjax._core.carry import Carry, Counts, Point
from cgjax._core.options import Options
from cgjax._tracing.objective import Objective

# JAX calls a program of under 1,000 operations on the caller's own thread, which halves the time of a tiny solve. Of
# two branches it counts only the larger. So for this few unknowns, a review and the decision on it take turns.
_TINY = 4


class Limits(NamedTuple):
    """The counts at which this call's budgets run out."""

    steps: Array
    evals: Array

    @classmethod
    def after(cls, options: Options, counts: Counts) -> "Limits":
        # If the last step may be interpolated, one evaluation is kept back for the point that is returned.
        kept = options.may_interpolate & (options.max_evals > 1)
        budgets = zip(counts[:2], (options.max_steps, options.max_evals - kept), strict=True)
        return cls(*(count + xp.minimum(more, NO_LIMIT - count) for count, more in budgets))

    def paused(self, carry: Carry, evals: Array) -> "Limits":
        """These limits, brought forward to at most `evals` more evaluations."""
        return self._replace(evals=carry.counts.evals + xp.minimum(evals, self.evals - carry.counts.evals))


def _may_step(carry: Carry, limits: Limits) -> Array:
    """Whether a line is under way, and the budgets allow a trial on it. The start is always evaluated."""
    within = (carry.counts.steps < limits.steps) & (carry.counts.evals < limits.evals)
    return ~carry.has_stopped & (within | carry.is_unevaluated)


def is_stepping(carry: Carry, limits: Limits) -> Array:
    """Whether the inner loop goes on."""
    return xp.either(equilibration.is_due(carry), xp.bool_(False), _may_step(carry, limits))


def probe_point(options: Options, carry: Carry) -> Tree:
    """Where the outer loop next wants f and g."""
    reviewing = partial(backward_error.next_point, options, carry)
    if not options.escalates:
        return reviewing()
    return xp.one_of(equilibration.is_due(carry), reviewing, partial(equilibration.next_point, options, carry))


def probed(options: Options, carry: Carry, point: Point) -> Carry:
    """The carry after the evaluation of `probe_point`."""
    takers = [backward_error.advance, equilibration.advance]
    cases = [lambda take=take: vectors.cast_like(take(options, carry, point), carry) for take in takers]
    return xp.one_of(equilibration.is_due(carry), *cases) if options.escalates else cases[0]()


def is_running(options: Options, carry: Carry, limits: Limits) -> Array:
    """The last step allowed still gets its review."""
    reviewing = carry.is_waiting & (carry.counts.evals < limits.evals)
    return _may_step(carry, limits) | reviewing | review.is_due(options, carry)


def reviewed(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after the evaluations of a review, if one is called for."""

    def probe(carry: Carry) -> Carry:
        x = xp.once(probe_point(options, carry))
        point = Point(x, *xp.once(feasible.evaluate(objective, options, x)[:2]), None)
        return trip.with_spare_room(options, probed(options, carry, point), point)

    def product(carry: Carry) -> Carry:
        x = trip.on_path(options, carry)[0]
        grad, by_jax = options.region.with_product(objective.with_product, x, carry.direction.d)
        return forward_error.advance(options, carry, grad, by_jax)

    def repeat(wanted: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return xp.while_loop(
            lambda c: wanted(c) & (c.counts.evals < limits.evals),
            lambda c: vectors.cast_like(step(c).counted(), c),
            carry,
            whole=True,
        )

    carry = repeat(lambda c: review.wants_probe(c) | (equilibration.is_due(c) & _may_step(c, limits)), probe, carry)
    if options.checked:
        carry = repeat(partial(review.wants_product, options), product, _between(forward_error.begin, options, carry))
    return carry


def _between(update: Callable[[Options, Carry], Carry], options: Options, carry: Carry) -> Carry:
    """An update between two loops. A run that can escalate is too long to be one CPU kernel, so each part is one."""
    return xp.in_one_kernel(partial(update, options), carry) if options.escalates else update(options, carry)


def turn(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after what `run` would do next: one evaluation, or one decision."""
    cases = (
        lambda: trip.trip(objective, options, carry),
        lambda: review.decide(options, carry),
        lambda: reviewed(objective, options, carry, limits.paused(carry, xp.int32(1))),
    )
    index = xp.select([is_stepping(carry, limits), review.is_due(options, carry)], [0, 1], 2)
    return vectors.cast_like(xp.one_of(index, *cases), carry)


def run(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    def outer(carry: Carry) -> Carry:
        carry = xp.while_loop(lambda c: is_stepping(c, limits), lambda c: trip.trip(objective, options, c), carry)
        evaluate = partial(reviewed, objective, options, carry, limits)
        if options.checked or vectors.size(carry.x) > _TINY:
            return _between(review.decide, options, evaluate())
        return xp.one_of(review.wants_probe(carry), partial(review.decide, options, carry), evaluate)

    return xp.while_loop(lambda c: is_running(options, c, limits), outer, carry)
