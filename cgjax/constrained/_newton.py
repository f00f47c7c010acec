"""Newton's method on the KKT conditions, from the end of a round (Birgin and Martínez, 2008).

A constraint is active if it has a multiplier or is violated, so the active set may change with each step. That is the
primal-dual active set method (Hintermüller, Ito and Kunisch, 2002). It has no line search: where it does not converge,
its work is thrown away and the rounds go on.

At a solution, one or two more steps are computed but not taken. Their right side is a sample of the rounding
errors, so they show which multipliers can be trusted.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Point, Report
from cgjax._core.curvature import products
from cgjax.constrained import _kkt
from cgjax.constrained._kkt import KktStep, Scaling, scaled_norm
from cgjax.constrained._lagrangian import Terms
from cgjax.constrained._method import Method
from cgjax.constrained._scales import Scales

# The method is converging if a step is under this part of the one before.
_CONTRACTION = 0.75
# The most steps that change the active set.
_MOST_CHANGES = 12
# It has failed if a step moves an unknown by this many times its size.
_LONGEST = 10
# ∇f − Σλ∇c is negligible if it is the rounding unit to this power, as a part of ∇f.
_GRADIENT_POWER = 0.75
# In rounding units: what rounding x can add to that gradient, and the most slack of a constraint that may be active.
_GRADIENT_ROUNDINGS, _SLACK_ROUNDINGS = 100, 400
# Where the gradient is negligible, a step longer than this part of x comes from a curvature that is next to none.
_SHORT = 1e-3
# A conflict between active constraints is real if it is more than this part of their tolerance. One of them takes part
# in it if its residual is at least this part of the largest.
_CONFLICT, _TAKES_PART = 1 / 16, 1e-3
# An error in c is a jump, and no rounding, if it is over the rounding unit to this power, times its typical size.
_JUMP = 0.4
# A multiplier is unknown if rounding could change it by the rounding unit to this power, as a part of the largest, or
# by this part if that is more. It is tested twice if the first sample of the error is over this part of that.
_KNOWN, _KNOWN_AT_BEST, _IN_DOUBT = 0.25, 2e-3, 0.01
# f clearly rises away from a constraint if its slope is this many times one that is negligible.
_CLEARLY = 30
# The active constraints span a vector if they leave under this part of it.
_SPANNED = 1e-3


class KktIterate(NamedTuple):
    point: Point  # x, with the plain Lagrangian and its gradient. Its aux is the `Values`.
    multipliers: Array
    sizes: Array  # Those of the constraints, raised wherever more rounding was seen than they suggest.
    evals: Array  # The evaluations and products with the Hessian so far.
    changes: Array  # The steps that changed the active set.
    length: Array  # That of the last step, as a part of x. It is infinite if the active set has changed since.
    is_solution: Array  # Whether the KKT conditions hold.
    is_going: Array  # Whether there is another step to compute.
    signs: Array  # Those of the errors in λ, once a test has sampled them. Until then, zeros.
    is_unknown: Array  # A mask of the multipliers that rounding leaves unknown.
    is_vertex: Array  # Whether the active constraints leave x no direction to move in, so that no curvature matters.


class Newton(NamedTuple):
    method: Method
    at: Report  # The end of the round, whose gradient is that of the Lagrangian with the updated multipliers.
    by_differences: Any  # Whether products with the Hessian come from differences of gradients.
    scales: Scales  # Those measured there.
    inverse_hessian: Callable[[Tree], Tree] | None  # The product with what the rounds have learnt of it.

    def solution(self, multipliers: Array, is_wanted: Array, max_evals: Array) -> KktIterate:
        """The last iterate, after at most `max_evals` evaluations."""

        def iteration(old: KktIterate) -> KktIterate:
            conditions = self._active(old), old.point.grad, old.point.aux.c
            is_active, grad, c = xp.either(old.is_solution, self._rounding_errors(old), conditions)
            scaling = self._scaling(old.point, is_active)
            # Two evaluations are kept back: for the end of the step, and for the test of λ.
            step = self._step(old, scaling, grad, c, xp.where(old.is_solution, 1, max_evals - old.evals - 2))
            new = old._replace(evals=old.evals + step.products)
            moved = partial(self._moved, scaling=scaling, step=step, max_evals=max_evals)
            new = xp.in_place_if(~old.is_solution, moved, new)
            return self._tested(old, new, scaling, step, max_evals)

        none, no, infinite = xp.int32(0), xp.bool_(False), xp.full_like(self.scales.typical_f, xp.inf)
        first = KktIterate(
            self.at.point, multipliers, self.scales.sizes, none, none, infinite, no, is_wanted & (max_evals >= 3),
            xp.astype(xp.zeros_like(multipliers), "int8"), xp.zeros_like(multipliers) > 0, no,
        )  # fmt: skip
        first = vectors.varying_over(first, vectors.varying_axes(multipliers))
        return xp.while_loop(lambda at: at.is_going, iteration, first, lean=True)

    def _active(self, at: KktIterate) -> Array:
        values = at.point.aux
        return values.is_equality | (at.multipliers > 0) | (values.c < -self.method.ctol * at.sizes)

    def _scaling(self, point: Point, is_active: Array) -> Scaling:
        scales, options = self.scales, self.method.options
        binding = options.region.binding(point.x, point.grad) if options.region.has_boundary else None
        weights = xp.where(is_active, scales.typical_f / scales.slopes / scales.slopes, 0)
        return Scaling(binding, scales.typical_x, scales.typical_f, self.inverse_hessian, weights, options.value_eps)

    def _gradient_target(self, scaling: Scaling) -> Array:
        """The `scaling.size` of the gradient that the method aims for."""
        return self.at.gradient_eps**_GRADIENT_POWER * scaling.size(self.scales.grad)

    def _gradient_tolerance(self, scaling: Scaling) -> Array:
        """The same, with what the rounding of x can add. A smaller gradient is negligible."""
        return self._gradient_target(scaling) + _GRADIENT_ROUNDINGS * self.at.gradient_eps * self.scales.typical_f

    def _step(self, at: KktIterate, scaling: Scaling, grad: Tree, c: Array, max_products: Array) -> KktStep:
        problem = self.method.problem
        lagrangian, report = problem.lagrangian(Terms.plain(at.multipliers)), self.at._replace(point=at.point)

        def hessian_times(v: Tree) -> Tree:
            is_move = vectors.max_abs(v) > 0  # A difference needs a direction.
            along = xp.either(is_move, v, vectors.cast_like(scaling.typical_x, v))
            return vectors.scale(is_move, products.product(lagrangian, report, along, self.by_differences)[0])

        tolerance = self._gradient_target(scaling) / 10
        radius = xp.where(scaling.size(grad) <= self._gradient_tolerance(scaling), _SHORT, 1.0)
        jacobian = problem.jacobian(at.point.x)
        return _kkt.newton_step(hessian_times, jacobian, scaling, grad, c, tolerance, radius, max_products)

    def _moved(self, old: KktIterate, scaling: Scaling, step: KktStep, max_evals: Array) -> KktIterate:
        """The iterate at the end of the step, and whether the method has converged there or failed."""
        method, region, move = self.method, self.method.options.region, step.cg.solution
        multipliers, is_infeasible = self._multipliers(old, scaling.weights, step)
        lagrangian = method.problem.lagrangian(Terms.plain(multipliers))
        point = feasible.evaluate(lagrangian, region, region.path(old.point.x, 1, move)[0])
        length = precision.relative_size(move, scaling.typical_x)
        rounding = xp.where(length <= self.at.gradient_eps**0.5, self._rounding(old.point, point), 0)
        sizes = xp.maximum(old.sizes, rounding / method.ctol)
        new = old._replace(point=point, multipliers=multipliers, sizes=sizes, evals=old.evals + 1)

        after = self._scaling(point, self._active(new))
        has_changed = xp.any_of(after.weights != scaling.weights)
        if region.has_boundary:
            has_changed |= feasible.any_of(jax.tree.map(operator.ne, after.binding, scaling.binding))
        is_rounding = length <= precision.ULPS * method.options.value_eps
        has_shrunk = length < _CONTRACTION * old.length
        holds = method.holds(point.aux, multipliers, sizes) & xp.isfinite(point.value)
        is_stationary = self._is_stationary(point, after, step, has_stalled=is_rounding | ~has_shrunk)
        is_solution = holds & is_stationary & (is_rounding | ~has_changed)

        # A slope along which f does not curve upward leads to another active set, which only a search can find.
        has_failed = step.is_stuck & (scaling.size(step.cg.residual) > self._gradient_tolerance(scaling))
        has_failed |= is_infeasible & ~(holds | has_changed)
        has_failed |= xp.where(has_changed, old.changes >= _MOST_CHANGES, ~has_shrunk)
        has_failed |= ~((length <= _LONGEST) & xp.isfinite(point.value)) | (new.evals + 3 > max_evals)
        return new._replace(
            changes=old.changes + has_changed,
            length=xp.where(has_changed, xp.inf, length),
            is_solution=is_solution,
            is_going=is_solution | ~has_failed,
        )

    def _is_stationary(self, point: Point, scaling: Scaling, step: KktStep, has_stalled: Array) -> Array:
        """Whether ∇f − Σλ∇c is negligible at the end of the step, or is as small as Newton's method can make it."""
        tolerance = self._gradient_tolerance(scaling)
        if_stalled = tolerance + self.at.gradient_eps**0.5 * self.scales.typical_f
        allowed = xp.first_of([(step.is_stuck, tolerance), (has_stalled, if_stalled)], self._gradient_target(scaling))
        # At a cusp λ grows without end, and the gradient is never small. But x can still be right to its last places.
        last_places = vectors.scale(precision.ULPS * self.method.options.value_eps, vectors.moduli(point.x))
        is_exact = precision.all_within(step.cg.solution, last_places) & (scaling.size(step.cg.residual) <= tolerance)
        return (scaling.size(point.grad) <= allowed) | is_exact

    def _multipliers(self, old: KktIterate, weights: Array, step: KktStep) -> tuple[Array, Array]:
        """The next λ, and whether the linearised constraints have proved infeasible.

        Where the active ones conflict, the step leaves a residual r with JᵀWr = 0. So λ can move along −Wr with no
        change in the gradient, until it releases an inequality. This is the dual step of Goldfarb and Idnani (1983).
        """
        has_any_sign, r = old.point.aux.is_equality, step.conflict

        def admissible(multipliers: Array) -> Array:
            return xp.where(has_any_sign, multipliers, xp.maximum(multipliers, 0))

        multipliers, relative = admissible(old.multipliers + step.y), r / self.scales.slopes
        conflicts = xp.any_of(xp.abs(r) > _CONFLICT * self.method.ctol * old.sizes)
        may_leave = ~has_any_sign & (relative > _TAKES_PART * vectors.max_abs(relative))
        rates = xp.where(may_leave, weights * r / multipliers, 0)
        fastest = vectors.max_abs(rates)
        released = xp.where(rates == fastest, 0, admissible(multipliers - weights * r / fastest))
        may_release = conflicts & precision.is_positive_finite(fastest)
        return xp.where(may_release, released, multipliers), conflicts & (fastest == 0)

    def _rounding(self, old: Point, new: Point) -> Array:
        """The rounding in each constraint, where a short step has shown it, and otherwise 0.

        Terms that cancel inside c can make that far more than its slopes suggest. It shows as a change in c that the
        slopes at both ends of the step agree in not predicting, and that keeps c from shrinking.
        """
        move = vectors.subtract(new.x, old.x)
        before, after = (self.method.problem.jacobian(point.x).times(move) for point in (old, new))
        error = xp.abs(new.aux.c - old.aux.c - (before + after) / 2)
        is_rounding = (8 * xp.abs(after - before) <= error) & (8 * error >= xp.abs(old.aux.c))
        is_small = error <= self.method.options.value_eps**_JUMP * self.scales.typical_c
        return xp.where(is_rounding & is_small, precision.ULPS * error, 0)

    # The test of λ:

    def _rounding_errors(self, at: KktIterate) -> tuple[Array, Tree, Array]:
        """The constraints with next to no slack, and samples of the errors in the gradient and in c."""
        x, c, eps = at.point.x, at.point.aux.c, self.method.options.value_eps
        grad_error = self.at.gradient_eps * scaled_norm(self.scales.typical_x, self.scales.grad)

        def with_error(grad: Array, sign: Array, size: Array) -> Array:
            return xp.astype(grad + sign * (grad_error / size), grad.dtype)

        grad = jax.tree.map(with_error, at.point.grad, vectors.mixed_signs(x, at.changes), self.scales.typical_x)
        is_tight = self._active(at) | (c <= _SLACK_ROUNDINGS * eps * at.sizes)
        signs = xp.where(at.signs != 0, xp.astype(at.signs, c.dtype) / 2, vectors.mixed_signs(c, at.changes + 1))
        return is_tight, grad, eps * at.sizes * signs

    def _tested(
        self, old: KktIterate, new: KktIterate, scaling: Scaling, step: KktStep, max_evals: Array
    ) -> KktIterate:
        """The new iterate, with what the step has shown of λ. That step was a test only if `old` is a solution."""
        slopes, eps = self.scales.slopes, self.method.options.value_eps
        of_largest = max(eps**_KNOWN, _KNOWN_AT_BEST) * vectors.max_abs(old.multipliers * slopes)
        allowed = xp.maximum(of_largest, self._gradient_tolerance(scaling))
        errors = xp.abs(step.y) * slopes / allowed
        # Random errors may all but cancel. Those with the signs of y do not (Hager, 1984).
        is_in_doubt = ~xp.any_of(old.signs != 0) & (vectors.max_abs(errors) > _IN_DOUBT) & (new.evals < max_evals)
        return new._replace(
            signs=xp.astype(xp.where(old.is_solution, xp.sign(step.y), 0), old.signs.dtype),
            is_going=xp.where(old.is_solution, is_in_doubt, new.is_going),
            is_unknown=old.is_solution & (old.is_unknown | ~(errors <= 1)),
            is_vertex=self._is_vertex(old, scaling, step),
        )

    def _is_vertex(self, at: KktIterate, scaling: Scaling, step: KktStep) -> Array:
        """Whether the constraints spanned a random vector, and f clearly rises away from each, and from each bound."""
        least, is_tight = _CLEARLY * self._gradient_tolerance(scaling), scaling.weights > 0
        is_weak = is_tight & ~at.point.aux.is_equality & (at.multipliers * self.scales.slopes <= least)
        is_strict, count = ~xp.any_of(is_weak), xp.sum(is_tight)
        if scaling.binding is not None:
            slopes = vectors.multiply(scaling.typical_x, vectors.moduli(at.point.grad))
            weak_bounds = jax.tree.map(lambda binding, slope: binding & (slope <= least), scaling.binding, slopes)
            is_strict &= ~feasible.any_of(weak_bounds)
            count += sum(map(xp.sum, jax.tree.leaves(scaling.binding)))
        is_spanned = scaling.size(step.cg.residual) <= _SPANNED * step.first_size
        # The sizes of the constraints are from the end of the round, and no longer apply if x has shrunk much since.
        is_near = precision.all_within(vectors.subtract(at.point.x, self.at.point.x), vectors.moduli(at.point.x))
        return is_strict & (count >= vectors.size(at.point.x)) & is_spanned & is_near
