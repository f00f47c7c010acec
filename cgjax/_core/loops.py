"""The two loops, which pass a run between the rooms. Every driver turns these.

The inner loop only takes steps. The outer one runs when that stops: it makes the evaluations that the review or the
metric asks for, and then ends the run or sends it on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._core import beginning, history
from cgjax._core.carry import Carry, Limits
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING
from cgjax._core.review import backward_error, ending, forward_error, second_order, tries
from cgjax._core.review.state import CURVATURE, DONE, PROBED, PROBES, PRODUCTS, SOLVED, is_called_for
from cgjax._core.step import restart
from cgjax._core.step import trip as algorithm
from cgjax._tracing.objective import Objective


def run(
    objective: Objective, options: Options, carry: Carry, limits: Limits, wanted: Callable[[Carry], Array] | None = None
) -> Carry:
    """The carry when the run has ended, or a budget has run out, or no more steps are `wanted`."""

    def holds(test: Callable[[Options, Carry, Limits], Array]) -> Callable[[Carry], Array]:
        return lambda c: test(options, c, limits) if wanted is None else test(options, c, limits) & wanted(c)

    def after_steps(carry: Carry) -> Carry:
        return decide(options, reviewed(objective, options, carry, limits))

    def outer(carry: Carry) -> Carry:
        carry = xp.while_loop(holds(is_stepping), partial(trip, objective, options), carry)
        return after_steps(carry) if wanted is None else xp.in_place_if(wanted(carry), after_steps, carry)

    return xp.while_loop(holds(is_running), outer, carry)


def turn(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after what `run` would do next: one evaluation, or one decision. Its arrays must be NumPy's."""
    if is_stepping(options, carry, limits):
        return trip(objective, options, carry)
    if _is_due(options, carry):
        return decide(options, carry)
    return reviewed(objective, options, carry, limits.paused(carry, xp.int32(1)))


def trip(objective: Objective, options: Options, carry: Carry, going: Any = True) -> Carry:
    """The carry after one trip of the inner loop. A lane that is not `going` is left as it is."""
    step, learnt, taken = algorithm.trip(objective, options, carry.step, carry.metric, going)
    watched = options.metric.watched(learnt, step.report(options), taken.bent)
    learnt = vectors.where(taken.step > 0, vectors.cast_like(watched, learnt), learnt)
    history.call_back(options, step, taken.step > 0)
    return Carry(step, learnt, carry.review, history.extended(options, carry.history, carry.step, step, taken.step))


def reviewed(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after the evaluations that the review or the metric is waiting for."""
    metric = options.metric

    def wants_probe(c: Carry) -> Array:
        return _is_at(PROBES, options, c) | (_metric_wants_probe(options, c) & _may_step(c, limits))

    def probe(c: Carry) -> Carry:
        at, for_metric = c.step.report(options), _metric_wants_probe(options, c)
        x = xp.one_of(
            for_metric, lambda: backward_error.next_point(c.review, at), lambda: metric.probe_point(c.metric, at)
        )
        point = feasible.evaluate(objective, options.region, x)
        return xp.branch(
            for_metric,
            lambda c: c._replace(review=backward_error.advance(options, c.review, at, point)),
            lambda c: c._replace(metric=metric.probed(c.metric, at, point)),
            c,
        )

    def begin(c: Carry) -> Carry:
        review, learnt = forward_error.begin(options, c.review, c.metric, c.step.report(options))
        return c._replace(review=review, metric=learnt)

    def product(c: Carry) -> Carry:
        at = c.step.report(options)
        hv, has_autodiff = forward_error.multiplied(objective, c.review, at, second_order.point(c.review, at))
        review, learnt = xp.update_if(
            c.review.stage == PRODUCTS,
            lambda own: forward_error.advance(options, own[0], own[1], at, hv, has_autodiff),
            (c.review, c.metric),
        )
        review = second_order.advance(options, review, at, hv)
        review = xp.update_if(review.stage == SOLVED, lambda own: second_order.begin(options, own, at), review)
        return c._replace(review=forward_error.with_stride(review, at), metric=learnt)

    def repeat(wanted: Callable[[Carry], Array], evaluate: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return xp.while_loop(
            lambda c: wanted(c) & (c.step.counts.evals < limits.evals),
            lambda c: evaluate(c)._replace(step=c.step.after_probe()),
            carry,
            lean=True,
        )

    carry = repeat(wants_probe, probe, carry)
    if options.checked:
        carry = xp.update_if(carry.review.stage == PROBED, begin, carry)
        carry = repeat(lambda c: _is_at(PRODUCTS, options, c) | _is_at(CURVATURE, options, c), product, carry)
    return carry


def decide(options: Options, carry: Carry) -> Carry:
    """The carry with a status, or ready for the inner loop to go on; or as it is, if no decision is due."""

    def go_on(c: Carry) -> Carry:
        review, advice = ending.going_on(options, c.review, c.step.report(options))
        if options.inherits_metric:
            advice = restart.by_inherited_metric(options, c.step, c.metric, advice)
        step, learnt = restart.restarted(options, c.step, c.metric, advice)
        return Carry(step, learnt, review, c.history)

    def decided(c: Carry) -> Carry:
        status = ending.ending(options, c.review, c.step.report(options), ending.Cut())
        c = c._replace(step=restart.with_start(options, c.step), review=c.review._replace(status=status))
        c = xp.update_if(status == RUNNING, go_on, c)
        if c.review.tries is None or not options.tries_again:
            return c
        return xp.update_if(status != RUNNING, partial(_tried_again, options), c)

    return xp.update_if(_is_due(options, carry), decided, carry)


def _tried_again(options: Options, carry: Carry) -> Carry:
    """The carry of a run that has a status: as it is, or at the start of another try."""
    made, x, is_due = tries.following(options, carry.review, carry.step.report(options))

    def again(c: Carry) -> Carry:
        new = beginning.begin_again(options, c, x)
        return new._replace(step=new.step._replace(start=c.step.start), review=new.review._replace(tries=made))

    return xp.update_if(is_due, again, carry)


def is_stepping(options: Options, carry: Carry, limits: Limits) -> Array:
    """Whether the inner loop goes on."""
    return xp.either(_metric_wants_probe(options, carry), xp.bool_(False), _may_step(carry, limits))


def is_running(options: Options, carry: Carry, limits: Limits) -> Array:
    """Whether the outer loop goes on. The last step allowed still gets its review."""
    reviewing = _is_waiting(carry) & (carry.step.counts.evals < limits.evals)
    return _may_step(carry, limits) | reviewing | _is_due(options, carry)


def _may_step(carry: Carry, limits: Limits) -> Array:
    """Whether a line is under way, and the budgets allow a trial on it. The start is always evaluated."""
    within = (carry.step.counts.steps < limits.steps) & (carry.step.counts.evals < limits.evals)
    is_first = carry.review.tries is None or carry.review.tries.made == 0
    return ~carry.step.has_stopped & (within | (carry.step.is_unevaluated & is_first))


def _metric_wants_probe(options: Options, carry: Carry) -> Any:
    """Differences need a gradient that was evaluated."""
    wanted = options.metric.wants_probe(carry.metric)
    return wanted is not False and wanted & carry.step.is_unhindered & ~carry.step.is_interpolated


def _is_waiting(carry: Carry) -> Array:
    """Whether the steps have stopped, and the run has not ended."""
    return carry.step.has_stopped & (carry.review.status == RUNNING)


def _is_at(stage: int, options: Options, carry: Carry) -> Array:
    """Whether the run waits for that stage of a review."""
    return _is_waiting(carry) & is_called_for(carry.step.report(options)) & (carry.review.stage == stage)


def _is_due(options: Options, carry: Carry) -> Array:
    """Whether it waits for `decide`."""
    complete = carry.review.stage == (DONE if options.checked else PROBED)
    return _is_waiting(carry) & (complete | ~is_called_for(carry.step.report(options)))
