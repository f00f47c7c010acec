"""Products with the Hessian at the iterate, in the directions that are free there."""

from collections.abc import Callable
from typing import Any

import jax

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.probes import Probes
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Report
from cgjax._core.curvature import conjugate, products
from cgjax._tracing.objective import Objective


class Hessian:
    def __init__(self, objective: Objective, options: Options, at: Report, probes: Probes) -> None:
        self.objective, self.options, self.at, self.probes = objective, options, at, probes
        self.sizes = precision.coarse_sizes(at)
        # A few unknowns are measured along the axes, which are not tangent to a curved set.
        self._meets_normals = at.region.is_curved and options.few_unknowns

    def project(self, v: Tree) -> Tree:
        return feasible.movable_part(self.at.region, self.at.point, v)

    def operator(self) -> Callable[[Tree], Tree]:
        """`v -> Hv`, for a loop of products."""
        # A run that keeps no second point to jump from is short of memory, or is part of a larger method.
        times = products.at_iterate(self.objective, self.at, self.probes.by_differences, self.options.may_perturb)

        def whole(v: Tree) -> Tree:
            tangent = self._tangent(v)
            return self._with_normals(v, tangent, times(tangent))

        return whole

    def times_at(self, x: Tree, v: Tree, by_differences: Any) -> tuple[Tree, Point]:
        """Hv at another point, and the evaluation that gave it."""
        tangent = self._tangent(v)
        product, point = products.product(self.objective, self.at, tangent, by_differences, x)
        return self._with_normals(v, tangent, product), point

    def _tangent(self, v: Tree) -> Tree:
        return self.project(v) if self._meets_normals else v

    def _with_normals(self, v: Tree, tangent: Tree, product: Tree) -> Tree:
        """The `product` with the `tangent` part of `v`, plus a typical curvature on the normals, or they look flat."""
        if not self._meets_normals:
            return product
        typical = self.probes.cost_of_rounding / (2 * self.at.gradient_eps) ** 2 / vectors.size(v)
        typical = xp.where(precision.is_positive_finite(typical), typical, 1)
        normal = jax.tree.map(lambda v, t, size: (v - t) * (typical / size / size), v, tangent, self.sizes)
        normal = vectors.cast_like(normal, v)
        product = xp.either(vectors.max_abs(tangent) > 0, product, vectors.zeros_like(v))
        return vectors.add_scaled(product, 1, vectors.subtract(normal, self.project(normal)))

    def along_axes(self, most: Any) -> conjugate.Basis:
        at = self.at
        is_free = jax.tree.map(xp.logical_not, feasible.immovable(at.region, at.point))
        return conjugate.from_axes(self.operator(), at.point.x, self.sizes, is_free, at.gradient_eps, most)
