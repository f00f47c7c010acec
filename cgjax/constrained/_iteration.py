"""The method of multipliers (Nocedal and Wright, Framework 17.3), with the bounds left to the core.

A round minimises L loosely, and then takes λ ← λ⁺. It hands what its metric has learnt to the next. The penalty rises
if the violation falls too slowly. If it stops falling, one round minimises the violation alone: that either restores
feasibility, or shows that the constraints cannot hold.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.status import Cause, Status
from cgjax._base.vectors import Tree
from cgjax._core import beginning, finishing, loops
from cgjax._core.carry import Carry, Limits
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason
from cgjax._core.metric.escalating import Escalating
from cgjax._core.step.state import Counts, Step
from cgjax.constrained import _scales
from cgjax.constrained._lagrangian import Problem, Terms, Values, violations, weighted_squares
from cgjax.constrained._scales import Scales

# The default `ctol`: the change in x that the core's test allows in float64, or else this many roundings.
_TIGHTEST, _ROUNDINGS = 1e-7, 84
# The method has a dozen vectors of its own, so a large problem's memory is cut to this many numbers, or pairs.
_MOST_STORED, _FEWEST_PAIRS = 2**18, 3
# The first penalty, with a dense metric and with any other. A high one saves rounds, and makes L ill-conditioned.
_FIRST_IF_DENSE, _FIRST = 100, 10
# δ² in the test that ends a round.
_LOOSE = 0.01
# ‖g‖² overstates the fall that is left, by up to the condition number of L. So only this part of it counts.
_OF_GRADIENT = 0.02
# A round is slow if it leaves this part of the squared violation.
_SLOW = 0.25
# The factor of each change in the penalty.
_RISE = 10.0
# A metric is dropped if a weight rises by this factor, since its first step would be as many times too long.
_OUTGROWN = 30
# A round is stuck if it leaves this part of the squared violation, and so many in a row call for restoration.
_STUCK, _MOST_STUCK = 0.64, 3
# The height of the wall above the start of a round, in units of f.
_WALL = 500
# The most restorations and failed minimisations.
_MOST_FAILURES = 4
# At a solution, ∇f − Σλ∇c is at most this part of the scale of ∇f.
_BALANCED = 0.03
# A violation within this factor of the tolerance is put down to rounding.
_FAINT = 100


@pytree
class Method:
    """Attributes:
    problem: The user's functions.
    options: Those of the core, whose budgets are for the whole run.
    ctol: A constraint holds if it is violated by at most this part of its size.
    """

    problem: Problem
    options: Options
    ctol: Any


class Candidate(NamedTuple):
    """Where a round ended: x, f and c, the gradient of the Lagrangian, λ⁺, and the sizes of the constraints."""

    x: Tree
    at: Values
    grad: Tree
    multipliers: Array
    sizes: Array


class Progress(NamedTuple):
    """Attributes:
    rounds: Those that have ended. The first only evaluates the start.
    steps: The count of steps when the last one did.
    residuals: r there, of the constraints that did not hold.
    penalty: ρ. The weight of a constraint is ρ times the unit of f, over the square of its own.
    stuck: The rounds in a row that were stuck.
    failures: The restorations and failed minimisations so far.
    """

    rounds: Array
    steps: Array
    residuals: Array
    penalty: Array
    stuck: Array
    failures: Array


class State(NamedTuple):
    """Attributes:
    status: A `Status`, or `RUNNING`.
    cause: The `Cause` of the last round's ending.
    carry: The core's, in the round under way.
    limits: The counts at which the budgets run out.
    terms: Those of L in that round.
    scales: Those where it began.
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


def method_for(problem: Problem, options: Options, x: Tree, eps: float, ctol: Any) -> Method:
    """`eps` is the rounding unit of the coarsest among x, f and c."""
    ctol = max(_TIGHTEST, min(_ROUNDINGS * eps, eps**0.5)) if ctol is None else checks.positive("ctol", ctol)
    eps = max(eps, options.value_eps)
    # c cannot be interpolated, and another try would leave the point that λ belongs to.
    # And c shows digits of x that L does not.
    own = replace(options, interpolate=False, may_jump=False, stops_early=False, inherits_metric=True, value_eps=eps)
    if isinstance(metric := options.metric, Escalating):
        pairs = min(metric.limited.memory, max(_FEWEST_PAIRS, _MOST_STORED // vectors.size(x)))
        own = replace(own, metric=replace(metric, limited=replace(metric.limited, memory=pairs)))
    return Method(problem, replace(own, gradient_eps=max(eps, own.gradient_eps)), xp.asarray(ctol, options.dtype))


def begin(method: Method, x0: Tree, like: Values) -> State:
    carry, none = beginning.begin(method.options, x0, like), xp.int32(0)
    x, at = carry.step.x, carry.step.aux
    terms = Terms(at.c, at.c, at.f + 1, at.f + xp.inf)
    progress = Progress(none, none, at.c, at.f + _first_penalty(method), none, none)
    return State(
        xp.int32(RUNNING), none, carry, Limits.after(method.options, carry), terms,
        _scales.blank(x, at.c), progress, Candidate(x, at, carry.step.grad, at.c, at.c),
    )  # fmt: skip


def is_running(state: State) -> Array:
    return state.status == RUNNING


def run(method: Method, state: State) -> Outcome:
    """The rest of the run."""

    def one_round(state: State) -> State:
        objective, options = method.problem.lagrangian(state.terms), _inner_options(method, state)
        carry = loops.run(objective, options, state.carry, state.limits, lambda c: _is_wanted(method, state, c))
        return _following(method, state._replace(carry=carry))

    return outcome(method, xp.while_loop(is_running, one_round, state))


def turn(method: Method, state: State) -> State:
    """The state after what `run` would do next. Its arrays must be NumPy's."""
    options, carry = _inner_options(method, state), state.carry
    if loops.is_running(options, carry, state.limits) and _is_wanted(method, state, carry):
        return state._replace(carry=loops.turn(method.problem.lagrangian(state.terms), options, carry, state.limits))
    return _following(method, state)


def outcome(method: Method, state: State) -> Outcome:
    best, options = state.best, method.options
    norm = feasible.gradient_norm(options.region, Point(best.x, best.at.f, best.grad), options.norm)
    relative = _relative_violations(method, best)
    # One gradient that is not finite can spoil the sizes of all, so a value that is not finite is named alone.
    broken = xp.where(xp.any_of(~xp.isfinite(best.at.c)), ~xp.isfinite(best.at.c), xp.isnan(relative))
    failing = xp.where(state.status == Status.NON_FINITE_START.value, broken, relative > method.ctol)
    return Outcome(
        best, vectors.max_abs(relative), failing & (state.status != Status.INVALID_BOUNDS.value), state.terms.weights,
        state.status, xp.int32(state.cause + finishing.in_force(options)), state.carry.step.counts,
        xp.maximum(state.progress.rounds - 1, 0), norm,
    )  # fmt: skip


def _inner_options(method: Method, state: State) -> Options:
    """A `gtol` is in the units of f, so it must not end a round that leaves f out."""
    options = method.options
    return options if options.gtol is None else replace(options, gtol=xp.where(state.terms.share == 0, 0, options.gtol))


def _first_penalty(method: Method) -> float:
    return float(_FIRST_IF_DENSE if method.options.metric.is_complete else _FIRST)


def _fails(method: Method, terms: Terms, c: Array, sizes: Array) -> Array:
    """A mask of the constraints that are violated, or that have a multiplier and are slack."""
    return terms.is_active(c, method.problem.equalities) & ~(xp.abs(c) <= method.ctol * sizes)


def _relative_violations(method: Method, point: Candidate) -> Array:
    absolute = violations(point.at.c, method.problem.equalities)
    return xp.where(xp.isfinite(point.sizes), absolute / xp.where(absolute > 0, point.sizes, 1), xp.nan)


def _scaled_gradient(method: Method, scales: Scales, step: Step) -> Tree:
    """The projected gradient of L, with the units of x and of f taken out."""
    projected = feasible.projected(method.options.region, step.point)
    return vectors.scale(1 / scales.unit, vectors.multiply(scales.reach, projected))


def _is_wanted(method: Method, state: State, carry: Carry) -> Array:
    """Whether the round should go on. While the constraints hold it does, so that the core's check can end the run.

    Otherwise it ends once L has little left to fall, beside what the update of λ will change. That is Rockafellar's
    test, L − inf L ≤ δ² Σ wᵢrᵢ²/2, with the left side estimated.
    """
    step, terms, scales = carry.step, state.terms, state.scales
    holds = ~xp.any_of(_fails(method, terms, step.aux.c, scales.sizes))
    change = weighted_squares(terms.weights, terms.residuals(step.aux.c, method.problem.equalities))
    grad = _scaled_gradient(method, scales, step)
    # The next step's fall misses the directions that have not been explored, and the gradient shows those.
    fall = xp.maximum(-step.line.slope * step.line.guess, _OF_GRADIENT * scales.unit * vectors.dot(grad, grad)) / 2
    has_direction = (step.reason == Reason.NONE.value) | (step.reason == Reason.SHORT_STEP.value)
    is_enough = ~holds & has_direction & (fall <= _LOOSE * change)
    is_enough = xp.where(terms.share == 0, holds, is_enough) & (step.counts.steps > state.progress.steps)
    return ~xp.where(state.progress.rounds == 0, xp.isfinite(step.start.value), is_enough)


class _Verdict(NamedTuple):
    """What a round has shown.

    Attributes:
        status: The run's `Status`, or `RUNNING`.
        progress: With this round counted, and the penalty for the next.
        ran_off: Whether L had no minimum, so that the round must be made again from where it began.
        keep: Whether λ must stay as it was.
        restore: Whether the next round must minimise the violation alone.
        forget: Whether it must do without the metric.
    """

    status: Array
    progress: Progress
    ran_off: Array
    keep: Array
    restore: Array
    forget: Array


def _following(method: Method, state: State) -> State:
    """The state after a round: with a status, and ready for the next."""
    options, step, terms, old = method.options, state.carry.step, state.terms, state.scales
    is_first, restored = state.progress.rounds == 0, terms.share == 0
    multipliers = terms.multipliers(step.aux.c, method.problem.equalities)
    scales = _scales.measured(
        method.problem, options.region, old, step.point, multipliers, method.ctol, restored, is_first
    )
    here = Candidate(step.x, step.aux, step.grad, xp.where(restored, 0, multipliers), scales.sizes)

    status, progress, ran_off, keep, restore, forget = _judged(method, state, scales)
    cause = xp.where(status == state.carry.outcome.status, state.carry.outcome.end.cause, Cause.NONE.value)
    is_best = is_first | (status == Status.SUCCESS.value) | (status == Status.INFEASIBLE.value)
    best = vectors.where(is_best | _is_better(method, terms, scales.units, here, state.best), here, state.best)

    scales = vectors.where(ran_off, old, scales)
    multipliers = xp.where(keep, terms.weights * terms.shifts, here.multipliers)
    units = xp.where(restore, scales.slopes, scales.units)
    weights = progress.penalty * scales.unit / units / units
    shifts = xp.where(restore, 0, multipliers / weights)
    # f can fall faster than the penalty rises. A wall then keeps a search from leaping past the local minimum.
    wall = _WALL * scales.unit + weighted_squares(weights, 2 * xp.abs(progress.residuals) + xp.abs(shifts))
    wall = xp.where((ran_off | xp.isfinite(terms.wall)) & ~restore, wall, xp.inf)
    terms = Terms(weights, shifts, xp.where(restore, 0, 1), wall)
    is_active = terms.is_active(step.aux.c, method.problem.equalities)
    forget |= xp.any_of(is_active & (weights > _OUTGROWN * state.terms.weights))
    carry = _next_carry(options, state.carry, scales, restore | restored, forget)
    return vectors.cast_like(State(status, cause, carry, state.limits, terms, scales, progress, best), state)


def _judged(method: Method, state: State, scales: Scales) -> _Verdict:
    step, terms, old, inner = state.carry.step, state.terms, state.progress, state.carry.outcome.status

    def hold_within(sizes: Array) -> Array:
        return ~xp.any_of(_fails(method, terms, step.aux.c, sizes))

    holds, restored, has_ended = hold_within(scales.sizes), terms.share == 0, inner != RUNNING
    # Weights that are far too high hide the slope of f from the check, and leave λ⁺ all rounding.
    is_balanced = (not method.options.checked) | (vectors.max_abs(_scaled_gradient(method, scales, step)) <= _BALANCED)
    is_swamped = (inner == Status.SUCCESS.value) & holds & ~restored & ~is_balanced
    inner = xp.where(is_swamped, Status.PRECISION_LIMIT.value, inner)
    failed = has_ended & (inner != Status.SUCCESS.value)
    ran_off = (inner == Status.UNBOUNDED.value) | (inner == Status.NON_FINITE.value)

    residuals = xp.where(_fails(method, terms, step.aux.c, scales.sizes), step.aux.c, 0)
    now, before = (weighted_squares(terms.weights, r) for r in (residuals, old.residuals))
    is_slow = ~(holds | restored | ran_off) & (old.rounds > 1) & ~(now <= _SLOW * before)
    stuck = xp.where(is_slow & ~(now <= _STUCK * before), old.stuck + 1, 0)
    restore = stuck >= _MOST_STUCK
    # A slow round that was minimised to the end, and left a violation this faint, is held up by rounding.
    at_floor = is_slow & has_ended & hold_within(scales.units)
    failures = old.failures + (ran_off | (failed & holds) | restore | at_floor)

    # A unit of f that was too small has been made up for by the penalty, which must not count twice.
    least = xp.minimum(old.penalty, _first_penalty(method))
    penalty = xp.clip(old.penalty * xp.where(ran_off, 1, state.scales.unit / scales.unit), least, old.penalty)
    # With λ right, a lower penalty leaves the minimum where it is, and makes it easier to verify.
    penalty = penalty * xp.select([(is_slow & ~at_floor) | ran_off, failed & holds], [_RISE, 1 / _RISE], 1.0)

    is_least, is_spent = restored & has_ended & ~holds, failures >= _MOST_FAILURES
    endings = [
        ((old.rounds == 0) & failed, inner),
        ((inner == Status.SUCCESS.value) & holds & ~restored, Status.SUCCESS.value),
        ((ran_off & holds) | (inner == Status.BAD_DIRECTION.value), inner),
        (is_least & ~hold_within(_FAINT * scales.sizes), Status.INFEASIBLE.value),
        (step.counts.steps >= state.limits.steps, Status.MAX_STEPS.value),
        (step.counts.evals >= state.limits.evals, Status.MAX_EVALS.value),
        (is_spent & failed & (holds | ran_off), inner),
        (is_spent | is_least, Status.PRECISION_LIMIT.value),
    ]
    residuals = xp.where(ran_off, old.residuals, residuals)
    progress = Progress(old.rounds + 1, step.counts.steps, residuals, penalty, xp.where(restore, 0, stuck), failures)
    status = xp.first_of(endings, xp.int32(RUNNING))
    return _Verdict(status, progress, ran_off, ran_off | is_swamped, restore, failed | restore | restored)


def _is_better(method: Method, terms: Terms, units: Array, new: Candidate, old: Candidate) -> Array:
    """The less infeasible point is the better. Of two that are nearly feasible, it is that of less f + Σ|λᵢ|vᵢ."""

    def merits(point: Candidate) -> tuple[Array, Array, Array]:
        v = violations(point.at.c, method.problem.equalities)
        is_near = vectors.max_abs(v / units) <= xp.sqrt(method.ctol)
        return is_near, weighted_squares(terms.weights, v), point.at.f + vectors.dot(xp.abs(new.multipliers), v)

    (is_near, violation, merit), (was_near, old_violation, old_merit) = merits(new), merits(old)
    return xp.where(was_near, is_near & (merit <= old_merit), is_near | (violation <= old_violation))


def _next_carry(options: Options, old: Carry, scales: Scales, is_unlike: Array, forget: Array) -> Carry:
    """A beginning at `scales.x`. It keeps the sizes that the run has seen, and its metric, if those still apply."""
    new = beginning.begin_again(options, old, scales.x)
    largest = None if old.step.largest is None else vectors.sizes(scales.largest)
    step = new.step._replace(start=vectors.where(is_unlike, new.step.start, old.step.start), largest=largest)
    return new._replace(step=step, metric=vectors.where(forget, new.metric, old.metric))
