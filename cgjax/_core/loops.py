"""The two loops. Every driver runs these.

repeat
    take steps, until they become short or stall                    step/, the paper's Algorithm 1
    check x                                                         check/second_order.py
    end, or go on along Newton's step, or escape from a saddle      check/ending.py

The inner loop also pauses for any evaluations that the metric wants. Under `vmap`, each run of the batch is a *lane*.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._core import history
from cgjax._core.carry import Carry, Limits
from cgjax._core.check import backward_error, ending, escapes
from cgjax._core.check.second_order import check
from cgjax._core.check.state import Findings, no_findings, no_stalls
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING
from cgjax._core.step import algorithm, restart
from cgjax._core.step import state as step_state
from cgjax._tracing.objective import Objective


def run(
    objective: Objective, options: Options, carry: Carry, limits: Limits, wanted: Callable[[Carry], Array] | None = None
) -> Carry:
    """The carry when the run has ended, or a budget has run out, or no more steps are `wanted`."""

    def holds(test: Callable[[Options, Carry, Limits], Array]) -> Callable[[Carry], Array]:
        return lambda c: test(options, c, limits) if wanted is None else test(options, c, limits) & wanted(c)

    def outer(carry: Carry) -> Carry:
        carry = xp.while_loop(holds(is_stepping), partial(advance, objective, options), carry)
        after_steps = partial(check_and_decide, objective, options, limits=limits)
        return after_steps(carry) if wanted is None else xp.in_place_if(wanted(carry), after_steps, carry)

    return xp.while_loop(holds(is_running), outer, carry)


def one_pass(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after what `run` would do next: one pass of either loop. Its arrays must be NumPy's."""
    if is_stepping(options, carry, limits):
        return advance(objective, options, carry)
    return check_and_decide(objective, options, carry, limits.paused(carry, xp.int32(1)))


def advance(objective: Objective, options: Options, carry: Carry, going: Any = True) -> Carry:
    """The carry after one more evaluation. A lane that is not `going` is left as it is."""
    cg, metric_state, taken = algorithm.advance(objective, options, carry.cg, carry.metric, going)
    updated = options.metric.after_step(metric_state, cg.report(options), taken.met_bound)
    metric_state = xp.either(taken.alpha > 0, vectors.cast_like(updated, metric_state), metric_state)
    history.call_back(options, cg, taken.alpha > 0)
    return Carry(cg, metric_state, carry.outcome, history.extended(options, carry.history, carry.cg, cg, taken.alpha))


def check_and_decide(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after the outer loop's work: with a status, or ready for the steps to go on.

    A check that the budget cuts short changes only the count of evaluations, and a later call begins it again.
    """
    carry = _with_metric_probed(objective, options, carry, limits)
    at = carry.cg.report(options)
    needs_check = _needs_check(options, carry)
    is_due = needs_check & (at.evals < limits.pause)
    most = xp.where(is_due, limits.evals - at.evals, 0)

    def examined(_: Findings) -> Findings:
        if not options.default_test:
            return backward_error.diagnose(objective, options, at, carry.outcome.stalls, most)
        may_end = ~escapes.is_behind(carry.outcome.escapes, at)
        return check(objective, options, at, carry.metric, carry.outcome.stalls, most, may_end)

    # The steps will begin again, so Newton's step can take the place of their direction, which saves a copy of x.
    findings = xp.in_place_if(is_due, examined, no_findings(options, at.point, carry.cg.direction.d))
    cg = carry.cg.after_probes(findings.evals)
    if findings.newton is not None:
        cg = cg._replace(direction=cg.direction._replace(d=findings.newton.step))
    carry = carry._replace(cg=cg)
    is_decided = _is_waiting(carry) & (findings.is_complete | ~needs_check)
    return xp.update_if(is_decided, partial(_decided, options, findings), carry)


def _decided(options: Options, findings: Findings, carry: Carry) -> Carry:
    """The carry with a status, or at the start of a new line, or at the start of an escape."""
    at = carry.cg.report(options)
    outcome, is_escape = ending.after_stop(options, carry.outcome, at, findings)
    advice = ending.advice(options, carry.outcome, outcome, at, findings, is_escape)
    cg = restart.with_start(options, carry.cg)
    metric_state = carry.metric
    if findings.newton is not None and findings.newton.inverse is not None:
        measured = options.metric.from_inverse(findings.newton.inverse)
        metric_state = xp.either(findings.is_complete, measured, metric_state)
    # After a `resume` or a jump P is learnt already, so the steps begin along −Pg at α = 1, and not cautiously.
    if options.inherits_metric or (options.renews_metric and options.may_perturb):
        advice = restart.by_inherited_metric(options, cg, metric_state, advice)

    def on_new_line(carry: Carry) -> Carry:
        new, kept = restart.restarted(options, carry.cg, carry.metric, advice)
        return carry._replace(cg=new, metric=kept)

    carry = Carry(cg, metric_state, outcome, carry.history)
    is_perturbed = options.default_test and options.may_perturb and is_escape
    goes_on = (outcome.status == RUNNING) & xp.logical_not(is_perturbed)
    carry = xp.update_if(goes_on, on_new_line, vectors.cast_like(carry, carry))  # The cast drops weak types.
    return xp.update_if(is_perturbed, partial(_at_start_of_escape, options), carry)


def _at_start_of_escape(options: Options, carry: Carry) -> Carry:
    """The carry at the perturbed point. A jump keeps what the run has learnt, and a return towards x₀ forgets it."""
    old, outcome = carry.cg, carry.outcome
    assert outcome.escapes is not None
    x, is_return = escapes.start(options, outcome), escapes.is_return(outcome.escapes)
    new = step_state.initial(options, x, old.aux)._replace(counts=old.counts, start=old.start)
    largest = jax.tree.map(lambda past, lost: xp.where(is_return & lost, 0, past), old.largest, outcome.end.in_doubt)
    new = new._replace(largest=largest, allowance=old.allowance, was_checked=~is_return)
    metric_state = carry.metric
    if options.metric.is_dense:
        metric_state = xp.either(is_return, options.metric.init(x, options.dtype), metric_state)
    return Carry(new, metric_state, outcome._replace(stalls=no_stalls(options, x)), carry.history)


def _with_metric_probed(objective: Objective, options: Options, carry: Carry, limits: Limits) -> Carry:
    """The carry after any evaluations that the metric is waiting for."""
    metric = options.metric
    if metric.wants_probe(carry.metric) is False:
        return carry

    def probe(c: Carry) -> Carry:
        at = c.cg.report(options)
        point = feasible.evaluate(objective, options.region, metric.probe_point(c.metric, at))
        return c._replace(cg=c.cg.after_probes(1), metric=metric.probed(c.metric, at, point))

    return xp.while_loop(lambda c: _metric_wants_probe(options, c) & _may_step(c, limits), probe, carry, lean=True)


def is_stepping(options: Options, carry: Carry, limits: Limits) -> Array:
    """Whether the inner loop goes on."""
    return xp.either(_metric_wants_probe(options, carry), xp.bool_(False), _may_step(carry, limits))


def is_running(options: Options, carry: Carry, limits: Limits) -> Array:
    """Whether the outer loop goes on. The last step allowed still gets its check."""
    may_decide = ~_needs_check(options, carry) | (carry.cg.counts.evals < limits.pause)
    return _may_step(carry, limits) | (_is_waiting(carry) & may_decide)


def _may_step(carry: Carry, limits: Limits) -> Array:
    """Whether a line is under way, and the budgets allow a trial on it.

    The start of an escape is no step. The start of the run is always evaluated.
    """
    cg = carry.cg
    has_evals = (cg.counts.evals < limits.pause) | (cg.is_unevaluated & ~carry.outcome.is_escaping)
    return ~cg.has_stopped & has_evals & ((cg.counts.steps < limits.steps) | cg.is_unevaluated)


def _metric_wants_probe(options: Options, carry: Carry) -> Any:
    """Differences need a gradient that was evaluated."""
    wanted = options.metric.wants_probe(carry.metric)
    return wanted is not False and wanted & carry.cg.is_unhindered & ~carry.cg.is_interpolated


def _is_waiting(carry: Carry) -> Array:
    """Whether the steps have stopped, and the run has not ended."""
    return carry.cg.has_stopped & (carry.outcome.status == RUNNING)


def _needs_check(options: Options, carry: Carry) -> Array:
    return _is_waiting(carry) & carry.cg.report(options).calls_for_check
