"""What the end of a round shows: whether the run is over, and if not, the next penalty and where to start.

The penalty rises if the violation falls too slowly. If that stops falling, or L has no minimum, the run goes back to
its best point. If it has never been feasible, a restoration then minimises the violation alone: that either finds a
feasible point, or shows that there is none nearby.
"""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import RUNNING, Point
from cgjax._core.inner import Summary
from cgjax.constrained import _scales
from cgjax.constrained._kkt import scaled_norm
from cgjax.constrained._lagrangian import Terms, Values
from cgjax.constrained._method import Method
from cgjax.constrained._scales import Scales

# The first penalty, with a dense metric and with any other. A high one saves rounds, and makes L ill-conditioned.
_FIRST_PENALTY_IF_DENSE, _FIRST_PENALTY = 100, 10
# The usual factor of a change in the penalty, and the most.
_RISE, _MOST_RISE = 10.0, 1e4
# A round is slow if it leaves this part of the squared violation.
_SLOW = 0.25
# It is stuck if it leaves this part, and after so many in a row the run goes back.
_STUCK, _MOST_STUCK = 0.64, 3
# The most rounds that may be futile.
_MOST_FAILURES = 6
# Newton's method is tried once no constraint is off by more than this part of its typical size.
_NEAR = 1e-2
# An error of up to this many rounding units may be rounding.
_ROUNDINGS = 120
# A restoration that leaves under this part of the squared violation may only have stopped short of zero.
_VANISHING = 1e-6
# A function is stationary if its slope is under this part of what it would be if nothing cancelled.
_CANCELLED = 0.01
# f is still falling if its slope would add this part to its fall. After so many rounds that end so, it is unbounded.
_FALLING, _MOST_FALLS = 0.01, 3


class Candidate(NamedTuple):
    """A point that may be returned."""

    point: Point
    multipliers: Array
    sizes: Array  # Those of the constraints.
    is_unknown: Array  # A mask of the multipliers that rounding leaves unknown.


class Progress(NamedTuple):
    rounds: Array  # Those that have ended. The first only evaluates the start.
    violation: Array  # Σ (errorᵢ / typical_cᵢ)² at the end of the last one.
    penalty: Array  # ρ. The weight of a constraint is ρ · typical_f / typical_c².
    stuck: Array  # The rounds in a row that were stuck.
    failures: Array  # The rounds so far that were futile, or after which the run went back.
    falls: Array  # Those that ended nearly feasible, with f lower by orders and still falling.
    was_feasible: Array  # Whether some iterate has been.
    is_polished: Array  # Whether the round under way began where Newton's method converged, which is the best point.
    first_value: Array  # f at the start.
    first_typical_f: Array


class Decision(NamedTuple):
    """How the run goes on after a round."""

    status: Array  # The run's `Status`, or `RUNNING`.
    progress: Progress  # With this round counted, and the penalty for the next.
    diverged: Array  # Whether L had no minimum, so that nothing measured at the end of the round applies.
    goes_back: Array  # Whether the next round starts from the best point.
    restores: Array  # Whether it minimises the violation alone.


def _first_penalty(method: Method) -> float:
    return float(_FIRST_PENALTY_IF_DENSE if method.options.metric.is_dense else _FIRST_PENALTY)


def initial_progress(method: Method, zeros: Values) -> Progress:
    none, no = xp.int32(0), xp.bool_(False)
    return Progress(
        rounds=none, violation=zeros.f, penalty=zeros.f + _first_penalty(method), stuck=none, failures=none, falls=none,
        was_feasible=no, is_polished=no, first_value=zeros.f, first_typical_f=zeros.f + xp.inf,
    )  # fmt: skip


class Round:
    """The end of a round, which minimised L with these `terms`. `before` are the scales from its start."""

    def __init__(
        self, method: Method, end: Summary, terms: Terms, old: Progress, best: Candidate, before: Scales
    ) -> None:
        self.method, self.end, self.terms, self.old, self.before = method, end, terms, old, before
        point, at = end.at.point, end.at.point.aux
        updated = terms.updated(at)
        self.has_ended = end.status != RUNNING  # The inner solve ended by itself, and was not stopped.
        self.has_passed = end.status == Status.SUCCESS.value
        self.has_failed = self.has_ended & ~self.has_passed
        self.restored = terms.f_weight == 0  # The round was a restoration.
        self.scales = scales = _scales.measured(method, before, point, updated, self.restored, old.rounds == 0)

        self.errors = xp.where(method.fails(at, updated, scales.sizes), at.errors(updated), 0)
        self.worst = vectors.max_abs(self.errors / scales.typical_c)
        self.rounding = _ROUNDINGS * method.options.value_eps * scales.sizes
        self.is_within_rounding = precision.all_within(self.errors, self.rounding)
        self.is_feasible = method.is_feasible(at, scales.sizes)
        # These rounds were stopped before they had minimised anything.
        self.is_early = (old.rounds == 0) | (self.is_feasible & ~old.was_feasible & ~self.has_ended)

        # A high penalty can hide the slope of f from the core's check, so that settles the matter alone only if no
        # constraint is active. A `gtol` does too.
        is_falling = self.is_falling(point)
        is_conclusive = ~(xp.any_of(terms.is_active(at)) | is_falling) | (not method.options.default_test)
        # The solution is either where Newton's method converged, if the round confirms that, or the round's end.
        self.is_confirmed = self.has_passed & old.is_polished & self._confirms(best)
        self.is_solved = self.is_confirmed | (self.has_passed & (self.worst == 0) & ~self.restored & is_conclusive)
        self.kept_falling = self.has_ended & is_falling & ~(self.restored | self.is_solved)
        self.multipliers = xp.where(self.restored | self.kept_falling, terms.multipliers, updated)
        self.calls_for_newton = (self.worst <= _NEAR) & ~(self.is_early | self.restored | self.is_solved)

    @property
    def calls_for_differences(self) -> Any:
        """Autodiff's Hessian can be NaN, or miss what a `stop_gradient` hides. So differences get every other turn."""
        return (not self.method.problem.has_products) or self.has_ended & (self.old.failures % 2 == 1)

    def _violation(self, scales: Scales) -> Array:
        return xp.sum(xp.square(self.errors / scales.typical_c))

    def _scaled_gradient_norm(self, point: Point, sizes: Tree) -> Array:
        """The most that the projected gradient changes L by, if one unknown moves by its size."""
        return scaled_norm(sizes, feasible.projected(self.method.options.region, point))

    def is_falling(self, point: Point) -> Array:
        """Whether f has come further from its start than rounding lets a search go, and its slope has hardly eased."""
        fall = xp.abs(self.old.first_value - point.aux.f)
        is_far = fall > self.old.first_typical_f * self.method.options.value_eps**-0.5
        return is_far & ~(self._scaled_gradient_norm(point, vectors.moduli(point.x)) < _FALLING * fall)

    def _confirms(self, start: Candidate) -> Array:
        """Whether the round found nothing lower than its start, and that passes the test with the present sizes."""
        method, options, terms = self.method, self.method.options, self.terms
        of_c = vectors.dot(xp.abs(terms.multipliers), self.scales.sizes) / 2
        rounding = options.value_eps * (precision.ULPS * xp.abs(start.point.aux.f) + of_c)
        # Each futile round is a sign that the rounding is more than was thought.
        rounding *= xp.astype(1 << self.old.failures, rounding.dtype)
        is_no_lower = self.end.at.point.value >= terms.value(start.point.aux) - rounding
        # Newton's method may have raised a size, where it saw more rounding.
        sizes = xp.maximum(self.scales.sizes, xp.where(start.sizes > self.before.sizes, start.sizes, 0))
        if options.gtol is None:
            # Newton's method judged the gradient by a typical size of f that may since have proved too large.
            slope = self._scaled_gradient_norm(start.point, self.scales.typical_x)
            is_stationary = slope <= _CANCELLED * self.scales.typical_f
        else:
            is_stationary = feasible.gradient_norm(options.region, start.point, options.norm) <= options.gtol
        return is_no_lower & is_stationary & method.holds(start.point.aux, terms.multipliers, sizes)

    def decision(self) -> Decision:
        """The decision if Newton's method is not tried, or fails."""
        old, inner = self.old, self.end.status
        has_no_minimum = (inner == Status.UNBOUNDED.value) | (inner == Status.NON_FINITE.value)
        is_restored, is_least_infeasible = self._restoration()
        was_feasible = old.was_feasible | is_restored | (self.is_feasible & ~(has_no_minimum | self.kept_falling))
        # Far enough out, any constraint nearly holds. So a fall counts only once the set is known not to be empty.
        is_fall = (self.kept_falling | (inner == Status.UNBOUNDED.value)) & (self.worst <= self.method.negligible**0.5)
        falls = old.falls + (is_fall & was_feasible)
        diverged = has_no_minimum | (is_fall & ~was_feasible)

        rise, stuck = self._penalty_increase(has_no_minimum)
        goes_back = diverged | (stuck >= _MOST_STUCK)
        restores = ~was_feasible & (is_fall | (stuck >= _MOST_STUCK))
        # A round is futile if the constraints hold to rounding and yet there is no success. With λ right, a lower
        # penalty leaves the minimum where it is, and makes it easier to verify.
        is_futile = (self.is_within_rounding | old.is_polished) & ~(self.is_early | self.restored)
        is_too_high = self.has_ended & self.is_within_rounding & ~self.restored
        # The rises that were made while it was stuck did not help, so a run that goes back keeps only one.
        factors = [
            (is_fall, 1.0),
            (has_no_minimum, _RISE),
            (goes_back, _RISE ** (2 - _MOST_STUCK)),
            (is_too_high, 1 / _RISE),
        ]
        factor = xp.first_of(factors, rise)
        failures = old.failures + (goes_back | is_futile)

        is_exhausted = failures >= _MOST_FAILURES
        endings = [
            ((old.rounds == 0) & self.has_failed, inner),
            (self.is_solved, Status.SUCCESS.value),
            ((falls >= _MOST_FALLS) | ((falls > 0) & (is_exhausted | diverged)), Status.UNBOUNDED.value),
            ((has_no_minimum & self.is_within_rounding & was_feasible) | (inner == Status.BAD_DIRECTION.value), inner),
            (is_least_infeasible, Status.INFEASIBLE.value),
            (is_exhausted & self.has_failed & (self.is_within_rounding | diverged), inner),
            (is_exhausted, Status.PRECISION_LIMIT.value),
        ]
        progress = Progress(
            rounds=old.rounds + 1,
            violation=xp.where(diverged, old.violation, self._violation(self.scales)),
            penalty=factor * xp.where(diverged, old.penalty, self._penalty()),
            stuck=xp.where(goes_back, 0, stuck),
            failures=failures,
            falls=falls,
            was_feasible=was_feasible,
            is_polished=xp.bool_(False),
            first_value=xp.either(old.rounds == 0, self.end.at.point.aux.f, old.first_value),
            first_typical_f=xp.either(old.rounds == 0, self.scales.typical_f, old.first_typical_f),
        )
        return Decision(xp.first_of(endings, xp.int32(RUNNING)), progress, diverged, goes_back, restores)

    def after_newton(self, otherwise: Decision, is_vertex: Array) -> Decision:
        """The decision if Newton's method has converged. The next round checks its point, unless that is a vertex."""
        options = self.method.options
        none, no, yes = xp.int32(0), xp.bool_(False), xp.bool_(True)
        # The penalty need only make L convex now, and the check must see the curvature of f beside it.
        penalty = self._penalty() / xp.where(self.has_failed & self.is_within_rounding, _RISE, 1)
        penalty = xp.minimum(penalty, options.value_eps**-0.5)
        progress = otherwise.progress._replace(
            penalty=penalty, stuck=none, falls=none, was_feasible=yes, is_polished=yes
        )
        endings = [
            (is_vertex & options.default_test, Status.SUCCESS.value),
            (progress.failures > _MOST_FAILURES, otherwise.status),
        ]
        return Decision(xp.first_of(endings, xp.int32(RUNNING)), progress, no, no, no)

    def _penalty(self) -> Array:
        """The last penalty, less any part of it that only made up for a `typical_f` that was too small."""
        penalty = self.old.penalty
        rescaled = penalty * self.before.typical_f / self.scales.typical_f
        return xp.clip(rescaled, xp.minimum(penalty, _first_penalty(self.method)), penalty)

    def _penalty_increase(self, has_no_minimum: Array) -> tuple[Array, Array]:
        """The factor by which the violation calls for a higher penalty, and the count of stuck rounds."""
        old, scales, weights = self.old, self.scales, self.terms.weights
        now, before = self._violation(self.before), old.violation
        is_irregular = self.is_early | self.restored | old.is_polished | has_no_minimum
        is_comparable = (old.rounds > 1) & (before > 0) & ~is_irregular
        is_slow = is_comparable & ~self.is_within_rounding & ~(now <= _SLOW * before)
        is_stuck = is_slow & ~(now <= _STUCK * before)
        # Where x is far from zero its size overstates every distance, and the penalty can be too low by orders. Then
        # the gradient of the penalty term is far smaller than that of f.
        penalty_slope = vectors.max_abs(weights * self.errors * scales.slopes)
        shortfall = scaled_norm(scales.typical_x, scales.grad) / penalty_slope
        is_weak = is_stuck & (shortfall > _RISE)
        rise = xp.first_of([(is_weak, xp.minimum(shortfall, _MOST_RISE)), (is_slow, _RISE)], 1.0)
        return rise, xp.where(is_stuck, old.stuck + ~is_weak, 0)

    def _restoration(self) -> tuple[Array, Array]:
        """Whether a restoration has found a feasible point; and whether it has found the least violation instead."""
        at = self.end.at
        has_vanished = self.is_within_rounding | (at.point.value <= _VANISHING * at.start.value)
        rates = self.terms.weights * self.scales.slopes
        slope = self._scaled_gradient_norm(at.point, self.scales.typical_x)
        is_rounding = slope <= vectors.dot(rates, xp.where(self.errors > 0, self.rounding, 0))
        has_cancelled = slope <= _CANCELLED * vectors.dot(rates, self.errors)
        # A narrow wedge between two constraints looks the same. So unless the core's check has followed it, or the
        # violation is large, it must happen twice.
        is_trusted = self.has_passed | (self.worst > _NEAR)
        is_stationary = (is_rounding & (self.old.failures > 1)) | (has_cancelled & is_trusted)
        return self.restored & has_vanished, self.restored & self.has_ended & ~has_vanished & is_stationary
