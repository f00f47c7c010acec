"""The method of multipliers (Nocedal and Wright, Framework 17.3), with the bounds left to the core.

    repeat
        minimise L loosely, from the metric of the last round           _core/inner.py
        λ ← λ⁺
        if the constraints nearly hold, try Newton's method             _newton.py
        end, or choose the next penalty and start                       _judging.py

The round after Newton's method has converged begins with the core's check, so that a saddle is no success.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.status import Cause, Status
from cgjax._base.vectors import Tree
from cgjax._core import finishing, inner, loops
from cgjax._core.carry import Carry, Limits, begin
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point
from cgjax._core.step.state import Counts
from cgjax._drivers import costs
from cgjax._drivers.loop import Loop
from cgjax._tracing.staging import Program
from cgjax.constrained import _judging, _scales
from cgjax.constrained._judging import Candidate, Decision, Progress, Round
from cgjax.constrained._lagrangian import Terms, Values
from cgjax.constrained._method import Method
from cgjax.constrained._newton import Newton
from cgjax.constrained._scales import Scales

# δ² in the test that ends a round.
_DELTA_SQUARED = 0.01
# ‖g‖² overstates the fall that is left, by up to the condition number of L. So only this part of it counts.
_OF_GRADIENT = 0.02
# A metric is dropped if a weight rises by this factor, since its first step would be as many times too long.
_STALE = 30
# How far `max_violation` is above the violation at the start of a round, as a multiple of the typical size of f.
_VIOLATION_MARGIN = 500


class State(NamedTuple):
    status: Array  # A `Status`, or `RUNNING`.
    cause: Array  # The `Cause` of the last round's ending.
    carry: Carry  # The core's, in the round under way.
    terms: Terms  # Those of L in that round.
    scales: Scales  # Those at the end of the round before.
    progress: Progress
    best: Candidate  # The best point that a round has ended on.


class Outcome(NamedTuple):
    point: Point
    multipliers: Array
    violation: Array
    failing: Array  # A mask of the constraints that do not hold, or are not finite.
    weights: Array
    status: Array
    cause: Array
    counts: Counts
    rounds: Array
    grad_norm: Array


@pytree
class Rounds(Loop):
    """A run from `x0`. A driver turns it if the functions are JAX's, and SciPy's front end steps it if they are not."""

    method: Method
    x0: Tree

    @property
    def program(self) -> Program:
        return self.method.problem.objective.function.program  # type: ignore[attr-defined]

    @property
    def carried(self) -> Any:
        return self.x0, self.method.problem.aux_like

    def begin(self) -> State:
        carry = begin(self.method.options, *self.carried)
        point = inner.summary(self.method.options, carry).at.point
        zeros = point.aux.c
        progress = _judging.initial_progress(self.method, point.aux)
        best = Candidate(point, zeros, zeros, zeros > 0)
        scales = _scales.blank(point.x, zeros)
        return State(xp.int32(RUNNING), xp.int32(0), carry, Terms.plain(zeros), scales, progress, best)

    def is_running(self, state: State) -> Array:
        return state.status == RUNNING

    def evals(self, state: State) -> Array:
        return inner.summary(self.method.options, state.carry).counts.evals

    def advanced(self, state: State, pause: Array | None) -> State:
        method = self.method

        def one_round(state: State) -> State:
            objective = method.problem.lagrangian(state.terms)
            options, limits, tolerance = _inner_solve(method, state)
            paused = limits if pause is None else limits._replace(pause=xp.minimum(pause, limits.pause))
            state = state._replace(carry=inner.solve(objective, options, state.carry, paused, tolerance))
            if pause is None:
                return _after_round(method, state)
            is_over = ~inner.is_running(options, state.carry, limits, tolerance)
            return xp.in_place_if(is_over, lambda state: _after_round(method, state), state)

        def is_going(state: State) -> Array:
            return self.is_running(state) if pause is None else self.is_running(state) & (self.evals(state) < pause)

        return xp.while_loop(is_going, one_round, state)

    def turn(self, state: State) -> State:
        options, limits, tolerance = _inner_solve(self.method, state)
        if not inner.is_running(options, state.carry, limits, tolerance):
            return _after_round(self.method, state)
        objective = self.method.problem.lagrangian(state.terms)
        return state._replace(carry=loops.one_pass(objective, options, state.carry, limits))

    def cost(self, state: State) -> float:
        return costs.turn(self.method.options, state.carry)

    def result(self, state: State, halt: Any) -> Outcome:
        best, at, options = state.best, state.best.point.aux, self.method.options
        status = xp.where(self.is_running(state), xp.int32(halt), state.status)
        absolute = at.violations
        relative = xp.where(xp.isfinite(best.sizes), absolute / xp.where(absolute > 0, best.sizes, 1), xp.nan)
        # One gradient that is not finite can spoil the sizes of all, so a value that is not finite is named alone.
        broken = xp.where(xp.any_of(~xp.isfinite(at.c)), ~xp.isfinite(at.c), xp.isnan(relative))
        failing = xp.where(status == Status.NON_FINITE_START.value, broken, absolute > self.method.ctol * best.sizes)
        return Outcome(
            best.point, xp.where(best.is_unknown, xp.nan, best.multipliers), vectors.max_abs(relative),
            failing & (status != Status.INVALID_BOUNDS.value), state.terms.weights, status,
            xp.int32(state.cause + finishing.in_force(options)), inner.summary(options, state.carry).counts,
            xp.maximum(state.progress.rounds - 1, 0), feasible.gradient_norm(options.region, best.point, options.norm),
        )  # fmt: skip


def _inner_solve(method: Method, state: State) -> tuple[Options, Limits, inner.Tolerance]:
    """The options, limits and tolerance of the round under way. The first only evaluates the start."""
    options = method.options
    if options.gtol is not None:  # It is in the units of f, so it must not end a round that leaves f out.
        options = replace(options, gtol=xp.where(state.terms.f_weight == 0, 0, options.gtol))
    evals = xp.where(state.progress.rounds == 0, xp.minimum(options.max_evals, 1), options.max_evals)
    return options, Limits(options.max_steps, evals, evals), partial(_meets_tolerance, method, state)


def _meets_tolerance(method: Method, state: State, point: Point, fall: Array) -> Array:
    """Whether the round may end. While the constraints hold it goes on, so that the core's check can end the run.

    Otherwise it ends once L has little left to fall, beside what the update of λ will change. That is Rockafellar's
    test, L − inf L ≤ δ² Σ wᵢrᵢ²/2, with the left side estimated.
    """
    terms, scales, at = state.terms, state.scales, point.aux
    holds = method.holds(at, terms.updated(at), scales.sizes)
    # The next step's fall misses the directions that have not been explored, and the gradient shows those.
    grad = vectors.multiply(scales.typical_x, feasible.projected(method.options.region, point))
    grad = vectors.scale(1 / scales.typical_f, grad)
    fall = xp.maximum(fall, _OF_GRADIENT * scales.typical_f * vectors.dot(grad, grad) / 2)
    is_accurate = ~holds & (fall <= _DELTA_SQUARED * terms.penalty_term(terms.residuals(at)))
    is_first_feasible = ~state.progress.was_feasible & method.is_feasible(at, scales.sizes)
    return is_first_feasible | (is_accurate & (terms.f_weight != 0))


def _after_round(method: Method, state: State) -> State:
    """The state after a round: with a status, and ready for the next."""
    options, carry, terms = method.options, state.carry, state.terms
    end, is_first = inner.summary(options, carry), state.progress.rounds == 0
    last = Round(method, end, terms, state.progress, state.best, state.scales)
    point, scales, decision = end.at.point, last.scales, last.decision()

    here = Candidate(point, last.multipliers, scales.sizes, xp.zeros_like(point.aux.c) > 0)
    is_answer = (decision.status == Status.INFEASIBLE.value) | (decision.status == Status.UNBOUNDED.value)
    # Where a violated constraint has no slope, as a product has none at the origin, no step can lower it.
    is_degenerate = xp.any_of(scales.is_flat(point.aux.c) & (last.errors > 0))
    is_better = ~(decision.diverged | is_degenerate) & _is_better(method, terms, scales.typical_c, here, state.best)
    best = xp.either((is_first | last.is_solved | is_answer | is_better) & ~last.is_confirmed, here, state.best)
    scales = xp.either(decision.diverged, state.scales, scales)
    # With these settled first, the compiler can give their old vectors to Newton's method.
    best, scales, decision, multipliers, point = xp.once((best, scales, decision, last.multipliers, point))

    at = end.at._replace(point=point._replace(x=scales.x))
    newton = Newton(method, at, last.calls_for_differences, scales, inner.inverse_hessian(options, carry))
    evals_left = options.max_evals - end.counts.evals
    found = newton.solution(multipliers, last.calls_for_newton & ~decision.diverged, evals_left)
    is_polished = found.is_solution & ~last.is_falling(found.point)
    best = xp.either(is_polished, Candidate(found.point, found.multipliers, found.sizes, found.is_unknown), best)
    decision = xp.either(is_polished, last.after_newton(decision, found.is_vertex), decision)

    is_from_best = is_polished | decision.goes_back
    x, multipliers = xp.either(is_from_best, (best.point.x, best.multipliers), (scales.x, multipliers))
    new = _next_terms(terms, scales, decision, multipliers, best.point.aux)
    is_metric_stale = xp.any_of((multipliers != 0) & (new.weights > _STALE * terms.weights))
    is_similar = ~(decision.goes_back | last.restored)
    keeps_metric = is_similar & ~(last.has_failed | is_metric_stale)
    carry = inner.warm_start(
        options, carry, x, evals=found.evals, is_similar=is_similar, keeps_metric=keeps_metric, is_solution=is_polished
    )

    endings = [
        (decision.status != RUNNING, decision.status),
        (end.counts.steps >= options.max_steps, Status.MAX_STEPS.value),
        (found.evals >= evals_left, Status.MAX_EVALS.value),
    ]
    status = xp.first_of(endings, xp.int32(RUNNING))
    cause = xp.where(status == end.status, end.cause, Cause.NONE.value)
    return vectors.cast_like(State(status, cause, carry, new, scales, decision.progress, best), state)


def _next_terms(old: Terms, scales: Scales, decision: Decision, multipliers: Array, best: Values) -> Terms:
    """Those of L in the next round."""
    typical_c = xp.where(decision.restores, scales.slopes, scales.typical_c)
    weights = decision.progress.penalty * scales.typical_f / typical_c / typical_c
    multipliers = xp.where(decision.restores, 0, multipliers)
    # f can fall faster than the penalty rises. A limit on the violation then keeps a search near the local minimum.
    at_best = xp.sum(xp.square(best.violations / scales.typical_c))
    factor, at_end = decision.progress.penalty * scales.typical_f, decision.progress.violation
    margin = _VIOLATION_MARGIN * scales.typical_f
    # A run that was stuck must not reach the same point again.
    margin = xp.where(decision.goes_back & ~decision.diverged, xp.minimum(margin, factor * at_end / 8), margin)
    at_start = factor * xp.where(decision.goes_back, at_best, at_end)
    limit = margin + 4 * at_start + vectors.dot(multipliers, multipliers / weights)
    limit = xp.where((decision.goes_back | xp.isfinite(old.max_violation)) & ~decision.restores, limit, xp.inf)
    return Terms(weights, multipliers, xp.where(decision.restores, 0, 1), limit)


def _is_better(method: Method, terms: Terms, typical_c: Array, new: Candidate, old: Candidate) -> Array:
    """The less infeasible point is the better. Of two that are nearly feasible, it is that of less f + Σ|λᵢ|vᵢ."""

    def merits(at: Values) -> tuple[Array, Array, Array]:
        v = at.violations
        is_near = vectors.max_abs(v / typical_c) <= method.negligible**0.5
        return is_near, terms.penalty_term(v), at.f + vectors.dot(xp.abs(new.multipliers), v)

    (is_near, violation, merit), (was_near, old_violation, old_merit) = merits(new.point.aux), merits(old.point.aux)
    return xp.where(was_near, is_near & (merit <= old_merit), is_near | (violation <= old_violation))
