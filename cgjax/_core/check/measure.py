"""The curvature at the iterate, along conjugate directions: every one for a few unknowns, and two for many."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.probes import Probes, present_sizes
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Report
from cgjax._core.curvature import conjugate, krylov, products
from cgjax._tracing.objective import Objective

# A rough diagonal would scatter eigenvalues that lie together. So entries within this factor count as alike.
_ALIKE = 1000
# CG stops at a curvature under this part of its scale, or under a hundredth of a rounding unit.
_SOFTEST = 1e-13


class Hessian:
    """H at the iterate, in the directions that are free there."""

    def __init__(self, objective: Objective, options: Options, at: Report, probes: Probes) -> None:
        self.objective, self.options, self.at, self.probes = objective, options, at, probes
        self.sizes = precision.coarse_sizes(at)

    def project(self, v: Tree) -> Tree:
        return feasible.movable_part(self.at.region, self.at.point, v)

    def operator(self) -> Callable[[Tree], Tree]:
        """`v -> Hv`, for a loop of products."""
        # A run that keeps no second point to jump from is short of memory, or is part of a larger method.
        times = products.at_iterate(self.objective, self.at, self.probes.by_differences, self.options.may_jump)

        def whole(v: Tree) -> Tree:
            tangent = self._tangent(v)
            return self._with_normals(v, tangent, times(tangent))

        return whole

    def times_at(self, x: Tree, v: Tree, by_differences: Any) -> tuple[Tree, Point]:
        """Hv at another point, and the evaluation that gave it."""
        tangent = self._tangent(v)
        product, point = products.product(self.objective, self.at, tangent, by_differences, x)
        return self._with_normals(v, tangent, product), point

    @property
    def _meets_normals(self) -> bool:
        """The axes are not tangent to a curved set."""
        return self.at.region.is_curved and self.options.few

    def _tangent(self, v: Tree) -> Tree:
        return self.project(v) if self._meets_normals else v

    def _with_normals(self, v: Tree, tangent: Tree, product: Tree) -> Tree:
        """The `product` with the `tangent` part of `v`, plus a typical curvature on the normals, or they look flat."""
        if not self._meets_normals:
            return product
        typical = self.probes.cost_of_rounding / (2 * self.at.gradient_eps) ** 2 / vectors.size(v)
        typical = xp.where(precision.is_step(typical), typical, 1)
        normal = jax.tree.map(lambda v, t, size: (v - t) * (typical / size / size), v, tangent, self.sizes)
        normal = vectors.cast_like(normal, v)
        product = xp.either(vectors.max_abs(tangent) > 0, product, vectors.zeros_like(v))
        return vectors.add_scaled(product, 1, vectors.subtract(normal, self.project(normal)))

    def along_axes(self, most: Any) -> conjugate.Basis:
        at = self.at
        is_free = jax.tree.map(xp.logical_not, feasible.immovable(at.region, at.point))
        return conjugate.from_axes(self.operator(), at.point.x, self.sizes, is_free, at.gradient_eps, most)

    def inverse_diagonals(self) -> tuple[Tree, Tree]:
        """Two estimates of 1/Hᵢᵢ for many unknowns, from the response to one probe.

        The first is that of the stiffest entries, or an entry's own if that is larger. It is infinite if f does not
        depend on the entry. The second is finite, and gives all entries the same unless their units are plainly unlike.
        """
        response, sizes = self.probes.response, present_sizes(self.at)
        weights = vectors.scale(1 / vectors.max_abs(response), response)
        weighted, total = vectors.dot_pairs((weights, sizes), (weights, response))
        level = xp.where(precision.is_step(weighted / total), weighted / total, 1)

        def levelled(p: Array) -> Array:
            return xp.astype(xp.where(xp.isfinite(p), xp.fmax(p / _ALIKE, level), level), p.dtype)

        rough = jax.tree.map(lambda size, change: xp.astype(xp.fmax(size / change, level), size.dtype), sizes, response)
        return rough, jax.tree.map(levelled, rough)

    def by_linear_cg(
        self,
        learnt: Any,
        is_trusted: Any,
        is_settled: Callable[[Tree, Tree, Array], Array],
        rounding: Array,
        slight: Array,
        runs: Any,
        most: Any,
    ) -> krylov.Pair:
        """CG is preconditioned by the run's metric, whose state is `learnt`, if that `is_trusted`."""
        at, metric, (rough, levelled) = self.at, self.options.metric, self.inverse_diagonals()

        def precondition(r: Tree) -> Tree:
            scaled = vectors.multiply(levelled, r)
            if metric.is_identity:
                return self.project(scaled)
            by_metric = metric.whole_product(learnt, r)
            # The diagonal keeps up the directions that the steps never explored.
            by_metric = by_metric if metric.preconditioner else vectors.add_scaled(by_metric, 1 / _ALIKE, scaled)
            return self.project(xp.either(bool(metric.preconditioner) or is_trusted, by_metric, scaled))

        softest = xp.where(
            self.probes.by_differences, precision.SLACK * precision.tolerance(at), max(at.gradient_eps / 100, _SOFTEST)
        )
        problem = krylov.Problem(
            self.operator(), precondition, self.project, feasible.projected(at.region, at.point), self.sizes,
            jax.tree.map(lambda p: 1 / p, levelled), softest,
        )  # fmt: skip
        diagonal = jax.tree.map(lambda size, p: size / p * size, self.sizes, rough)
        return krylov.from_gradient(
            problem, diagonal, lambda step, gain: is_settled(diagonal, step, gain), rounding, slight, runs, most
        )
