"""The method of multipliers (Nocedal and Wright, Framework 17.3), with the bounds left to the core.

    repeat
        minimise L loosely, from the metric of the last round           _core/inner.py
        λ ← λ⁺
        if the constraints nearly hold, try Newton's method             _newton.py
        end, or choose the next penalty and start                       _judging.py

The round after Newton's method has converged begins with the core's check, so that a saddle is no success.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Cause, Status
from cgjax._base.vectors import Tree
from cgjax._core import beginning, finishing, inner, loops
from cgjax._core.carry import Carry, Limits
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point
from cgjax._core.step.state import Counts
from cgjax.constrained import _judging, _scales
from cgjax.constrained._judging import Progress, Round, Verdict
from cgjax.constrained._lagrangian import Candidate, Terms, Values, violations, weighted_squares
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
    """Attributes:
    status: A `Status`, or `RUNNING`.
    cause: The `Cause` of the last round's ending.
    carry: The core's, in the round under way.
    limits: The counts at which the budgets run out.
    terms: Those of L in that round.
    scales: Those at the end of the round before.
    progress: What the earlier rounds achieved.
    best: The best of their ends.
    """

    status: Array
    cause: Array
    carry: Carry
    limits: Limits
    terms: Terms
    scales: Scales
    progress: Progress
    best: Candidate


class Outcome(NamedTuple):
    """What a run leaves. `failing` is a mask of the constraints that do not hold, or are not finite."""

    best: Candidate
    violation: Array
    failing: Array
    weights: Array
    status: Array
    cause: Array
    counts: Counts
    rounds: Array
    grad_norm: Array


def begin(method: Method, x0: Tree, like: Values) -> State:
    carry = beginning.begin(method.options, x0, like)
    x, _, grad, at = inner.summary(method.options, carry).at.point
    return State(
        xp.int32(RUNNING), xp.int32(0), carry, Limits.after(method.options, carry), Terms.plain(at.c),
        _scales.blank(x, at.c), _judging.initial_progress(method, at), Candidate(x, at, grad, at.c, at.c, at.c > 0),
    )  # fmt: skip


def is_running(state: State) -> Array:
    return state.status == RUNNING


def run(method: Method, state: State, pause: Array | None = None) -> State:
    """The state at the end of the run, or once the count of evaluations has reached `pause`."""

    def one_round(state: State) -> State:
        objective, (options, limits, tolerance) = method.problem.lagrangian(state.terms), _inner_solve(method, state)
        paused = limits if pause is None else limits._replace(pause=xp.minimum(pause, limits.pause))
        state = state._replace(carry=inner.solve(objective, options, state.carry, paused, tolerance))
        if pause is None:
            return _after_round(method, state)
        is_over = ~inner.is_running(options, state.carry, limits, tolerance)
        return xp.in_place_if(is_over, lambda state: _after_round(method, state), state)

    def is_going(state: State) -> Array:
        if pause is None:
            return is_running(state)
        return is_running(state) & (inner.summary(method.options, state.carry).counts.evals < pause)

    return xp.while_loop(is_going, one_round, state)


def turn(method: Method, state: State) -> State:
    """The state after what `run` would do next. Its arrays must be NumPy's."""
    options, limits, tolerance = _inner_solve(method, state)
    if inner.is_running(options, state.carry, limits, tolerance):
        return state._replace(carry=loops.turn(method.problem.lagrangian(state.terms), options, state.carry, limits))
    return _after_round(method, state)


def outcome(method: Method, state: State, halt: Any = 0) -> Outcome:
    """`halt` is the `Status` of a run that was cut short from outside."""
    best, options, status = state.best, method.options, xp.where(is_running(state), xp.int32(halt), state.status)
    absolute = violations(best.at.c, method.problem.equalities)
    relative = xp.where(xp.isfinite(best.sizes), absolute / xp.where(absolute > 0, best.sizes, 1), xp.nan)
    # One gradient that is not finite can spoil the sizes of all, so a value that is not finite is named alone.
    broken = xp.where(xp.any_of(~xp.isfinite(best.at.c)), ~xp.isfinite(best.at.c), xp.isnan(relative))
    failing = xp.where(status == Status.NON_FINITE_START.value, broken, absolute > method.ctol * best.sizes)
    best = best._replace(multipliers=xp.where(best.is_unknown, xp.nan, best.multipliers))
    return Outcome(
        best, vectors.max_abs(relative), failing & (status != Status.INVALID_BOUNDS.value), state.terms.weights,
        status, xp.int32(state.cause + finishing.in_force(options)), inner.summary(options, state.carry).counts,
        xp.maximum(state.progress.rounds - 1, 0), best.gradient_norm(options),
    )  # fmt: skip


def _inner_solve(method: Method, state: State) -> tuple[Options, Limits, inner.Tolerance]:
    """The options, limits and tolerance of the round under way. The first only evaluates the start."""
    options, limits = method.options, state.limits
    if options.gtol is not None:  # It is in the units of f, so it must not end a round that leaves f out.
        options = replace(options, gtol=xp.where(state.terms.f_weight == 0, 0, options.gtol))
    evals = xp.where(state.progress.rounds == 0, xp.minimum(limits.evals, 1), limits.evals)
    return options, Limits(limits.steps, evals, evals), lambda point, fall: _meets_tolerance(method, state, point, fall)


def _meets_tolerance(method: Method, state: State, point: Point, fall: Array) -> Array:
    """Whether the round may end. While the constraints hold it goes on, so that the core's check can end the run.

    Otherwise it ends once L has little left to fall, beside what the update of λ will change. That is Rockafellar's
    test, L − inf L ≤ δ² Σ wᵢrᵢ²/2, with the left side estimated.
    """
    terms, scales, c, equalities = state.terms, state.scales, point.aux.c, method.problem.equalities
    holds = method.holds(c, terms.updated(c, equalities), scales.sizes)
    # The next step's fall misses the directions that have not been explored, and the gradient shows those.
    grad = vectors.multiply(scales.typical_x, feasible.projected(method.options.region, point))
    grad = vectors.scale(1 / scales.typical_f, grad)
    fall = xp.maximum(fall, _OF_GRADIENT * scales.typical_f * vectors.dot(grad, grad) / 2)
    is_accurate = ~holds & (fall <= _DELTA_SQUARED * weighted_squares(terms.weights, terms.residuals(c, equalities)))
    is_first_feasible = ~state.progress.was_feasible & method.is_feasible(c, scales.sizes)
    return is_first_feasible | (is_accurate & (terms.f_weight != 0))


def _after_round(method: Method, state: State) -> State:
    """The state after a round: with a status, and ready for the next."""
    terms, end, is_first = state.terms, inner.summary(method.options, state.carry), state.progress.rounds == 0
    last = Round(method, end, terms, state.progress, state.best, state.scales)
    point, scales, verdict = end.at.point, last.scales, last.verdict()

    here = Candidate(point.x, point.aux, point.grad, last.multipliers, scales.sizes, xp.zeros_like(point.aux.c) > 0)
    is_answer = (verdict.status == Status.INFEASIBLE.value) | (verdict.status == Status.UNBOUNDED.value)
    # Where a violated constraint has no slope, as a product has none at the origin, no step can lower it.
    is_degenerate = xp.any_of(scales.is_flat(point.aux.c) & (last.errors > 0))
    is_better = ~(verdict.diverged | is_degenerate) & _is_better(method, terms, scales.typical_c, here, state.best)
    best = xp.either((is_first | last.is_solved | is_answer | is_better) & ~last.is_confirmed, here, state.best)
    scales = xp.either(verdict.diverged, state.scales, scales)
    # With these settled first, the compiler can give their old vectors to Newton's method.
    best, scales, verdict, multipliers, point = xp.once((best, scales, verdict, last.multipliers, point))

    at = end.at._replace(point=point._replace(x=scales.x))
    newton = Newton(method, at, last.calls_for_differences, scales, inner.inverse_hessian(method.options, state.carry))
    evals_left = state.limits.evals - end.counts.evals
    found = newton.solution(multipliers, last.calls_for_newton & ~verdict.diverged, evals_left)
    is_polished = found.is_solution & ~last.is_falling(found.point)
    best = xp.either(is_polished, found.candidate, best)
    verdict = xp.either(is_polished, last.after_newton(verdict, found.is_vertex), verdict)

    x, multipliers = xp.either(is_polished | verdict.goes_back, (best.x, best.multipliers), (scales.x, multipliers))
    new = _next_terms(method, terms, scales, verdict, multipliers, best.at.c)
    is_metric_stale = xp.any_of((multipliers != 0) & (new.weights > _STALE * terms.weights))
    is_similar = ~(verdict.goes_back | last.restored)
    carry = inner.warm_start(
        method.options,
        state.carry,
        x,
        evals=found.evals,
        is_similar=is_similar,
        keeps_metric=is_similar & ~(last.has_failed | is_metric_stale),
        is_solution=is_polished,
    )

    endings = [
        (verdict.status != RUNNING, verdict.status),
        (end.counts.steps >= state.limits.steps, Status.MAX_STEPS.value),
        (found.evals >= evals_left, Status.MAX_EVALS.value),
    ]
    status = xp.first_of(endings, xp.int32(RUNNING))
    cause = xp.where(status == end.status, end.cause, Cause.NONE.value)
    return vectors.cast_like(State(status, cause, carry, state.limits, new, scales, verdict.progress, best), state)


def _next_terms(method: Method, old: Terms, scales: Scales, verdict: Verdict, multipliers: Array, c: Array) -> Terms:
    """Those of L in the next round. `c` is at the best point."""
    typical_c = xp.where(verdict.restores, scales.slopes, scales.typical_c)
    weights = verdict.progress.penalty * scales.typical_f / typical_c / typical_c
    multipliers = xp.where(verdict.restores, 0, multipliers)
    # f can fall faster than the penalty rises. A limit on the violation then keeps a search near the local minimum.
    at_best = xp.sum(xp.square(violations(c, method.problem.equalities) / scales.typical_c))
    factor, at_end = verdict.progress.penalty * scales.typical_f, verdict.progress.violation
    margin = _VIOLATION_MARGIN * scales.typical_f
    # A run that was stuck must not reach the same point again.
    margin = xp.where(verdict.goes_back & ~verdict.diverged, xp.minimum(margin, factor * at_end / 8), margin)
    at_start = factor * xp.where(verdict.goes_back, at_best, at_end)
    limit = margin + 4 * at_start + vectors.dot(multipliers, multipliers / weights)
    limit = xp.where((verdict.goes_back | xp.isfinite(old.max_violation)) & ~verdict.restores, limit, xp.inf)
    return Terms(weights, multipliers, xp.where(verdict.restores, 0, 1), limit)


def _is_better(method: Method, terms: Terms, typical_c: Array, new: Candidate, old: Candidate) -> Array:
    """The less infeasible point is the better. Of two that are nearly feasible, it is that of less f + Σ|λᵢ|vᵢ."""

    def merits(point: Candidate) -> tuple[Array, Array, Array]:
        v = violations(point.at.c, method.problem.equalities)
        is_near = vectors.max_abs(v / typical_c) <= method.negligible**0.5
        return is_near, weighted_squares(terms.weights, v), point.at.f + vectors.dot(xp.abs(new.multipliers), v)

    (is_near, violation, merit), (was_near, old_violation, old_merit) = merits(new), merits(old)
    return xp.where(was_near, is_near & (merit <= old_merit), is_near | (violation <= old_violation))
