"""Newton's step on the KKT system of the active constraints, from products with H and J alone.

    Hp − Jᵀy = −g
    Jp       = −c

This is the projected CG method (Nocedal and Wright, Algorithm 16.2), with the residual update of Gould, Hribar and
Nocedal (2001). It needs H to be positive definite only on the null space of J, and the rows of J may be dependent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.curvature import linear_cg

# A least-squares solve ends once its residual has shrunk by the rounding unit to this power.
_RESIDUAL_POWER = 2 / 3
# Rows are dependent if a singular value is under this many rounding units of the largest.
_DEPENDENT = 8
# Projected CG ends once its residual has shrunk by this factor.
_FORCING = 1e-4
# The part of the diagonal that is added to a metric, which may have lost a direction.
_FLOOR = 1e-6


def scaled_norm(sizes: Tree, grad: Tree) -> Array:
    """‖diag(sizes) g‖∞: the most that a function changes, to first order, if one unknown moves by its size."""
    return vectors.max_abs(vectors.multiply(sizes, grad))


@pytree
class Scaling:
    """The positive definite G⁻¹ that takes the units out of x, and the W that takes them out of c."""

    binding: Tree  # A mask of the unknowns that may not move, or None if all may.
    typical_x: Tree
    typical_f: Array  # What f changes by over `typical_x`.
    inverse_hessian: Callable[[Tree], Tree] | None  # The product with an approximation to that of L.
    weights: Array  # W. It is 0 for a row that is left out.
    eps: float = static()  # The rounding unit of a product with J.

    def __call__(self, v: Tree) -> Tree:
        """G⁻¹v."""
        v = self.free_part(v)
        scaled = vectors.scale(1 / self.typical_f, vectors.multiply(self.typical_x, v))
        scaled = vectors.multiply(self.typical_x, scaled)
        if self.inverse_hessian is None:
            return scaled
        return self.free_part(vectors.add_scaled(self.inverse_hessian(v), _FLOOR, scaled))

    def free_part(self, v: Tree) -> Tree:
        return v if self.binding is None else feasible.without(self.binding, v)

    def size(self, grad: Tree) -> Array:
        """The `scaled_norm` of a gradient's free part."""
        return scaled_norm(self.typical_x, self.free_part(grad))


class _Cgls(NamedTuple):
    iterations: Array  # Each makes a product with J and one with Jᵀ.
    y: Array
    direction: Array  # The next one for y.
    move: Tree  # G⁻¹Jᵀ times that.
    residual: Array  # b − JG⁻¹Jᵀy.
    gamma: Array  # The squared gradient of the sum of squares, or 0 before the first iteration.
    largest: Array  # A lower bound on the square of the largest singular value.
    is_done: Array  # Whether the residual or that gradient is negligible.


class Jacobian:
    """J at one point."""

    def times(self, v: Tree) -> Array:
        raise NotImplementedError

    def transposed(self, y: Array) -> Tree:
        raise NotImplementedError

    def projected(self, scaling: Scaling, r: Tree, c: Array) -> tuple[Array, Tree, Array]:
        """The y for which z = −G⁻¹(r − Jᵀy) has Jz = −c, or the least ‖Jz + c‖.

        With it come the residual r − Jᵀy, and the conflict: the least Jz + c if no z makes that zero, or else zeros.
        The method is CGLS (Björck, 1996, section 7.4), which does not square the condition of J, as JG⁻¹Jᵀ would.
        """
        weights = scaling.weights
        b = xp.where(weights > 0, self.times(scaling(r)) - c, 0)
        size = vectors.norm(xp.sqrt(weights) * b, 2)
        negligible = scaling.eps ** (2 * _RESIDUAL_POWER)
        max_iterations = min(10 * min(vectors.size(r), c.size) + 50, 2**30)

        def iteration(old: _Cgls) -> _Cgls:
            weighted = weights * old.residual
            normal_residual = self.transposed(weighted)
            z = scaling(normal_residual)
            gamma, squares = vectors.dot(normal_residual, z).astype(b.dtype), vectors.dot(weighted, old.residual)
            beta = xp.where(old.gamma > 0, gamma / old.gamma, 0)
            direction, move = weighted + beta * old.direction, vectors.add_scaled(z, beta, old.move)
            image = xp.where(weights > 0, self.times(move), 0)
            alpha = gamma / vectors.dot(weights * image, image)
            is_minimum = ~(
                (gamma > (_DEPENDENT * scaling.eps) ** 2 * old.largest * squares) & precision.is_positive_finite(alpha)
            )
            largest, alpha = xp.fmax(old.largest, 1 / alpha), xp.where(is_minimum, 0, alpha)
            residual = old.residual - alpha * image
            is_done = is_minimum | ~(vectors.dot(weights * residual, residual) > negligible)
            y = old.y + alpha * direction
            return _Cgls(old.iterations + 1, y, direction, move, residual, gamma, largest, is_done)

        zeros, zero = xp.zeros_like(b), xp.zeros_like(size)
        first = _Cgls(xp.int32(0), zeros, zeros, vectors.zeros_like(r), b / size, zero, zero, ~(size > 0))
        first = vectors.varying_over(first, vectors.varying_axes(b))
        last = xp.while_loop(lambda at: ~at.is_done & (at.iterations < max_iterations), iteration, first, lean=True)
        y = size * last.y
        squares = vectors.dot(weights * last.residual, last.residual)
        conflicts = (squares > negligible) & ~(last.gamma > scaling.eps * last.largest * squares)
        conflict = xp.where(conflicts, -size * last.residual, 0)
        return y, vectors.add_scaled(r, -1, self.transposed(y)), conflict


class KktStep(NamedTuple):
    cg: linear_cg.Krylov  # Its solution is p, and its residual is g + Hp − Jᵀy.
    y: Array  # The change in the multipliers.
    conflict: Array  # What no step can cancel of c.
    products: Array  # The count of those with H.
    first_size: Array  # The `Scaling.size` of the residual before its first projection.
    first_rz: Array  # rᵀG⁻¹r after it.
    is_done: Array
    is_stuck: Array  # Whether CG ended at a direction that curves too little, or downward.


def newton_step(
    hessian_times: Callable[[Tree], Tree],
    jacobian: Jacobian,
    scaling: Scaling,
    grad: Tree,
    c: Array,
    tolerance: Any,
    radius: Any,
    max_products: Any,
) -> KktStep:
    """The step, by at most `max_products` products with H, and one at least.

    CG ends once its residual has the `scaling.size` `tolerance`, or before an unknown moves by `radius` times its size.
    """

    def iteration(old: KktStep) -> KktStep:
        # The first direction is the shortest that meets the constraints, and is taken whole. The rest lie along them.
        is_normal, zeros = old.products == 0, vectors.zeros_like(grad)
        given = xp.either(is_normal, (zeros, old.conflict), (old.cg.residual, xp.zeros_like(c)))
        y, r, conflict = jacobian.projected(scaling, *given)
        cg = linear_cg.turned(old.cg._replace(residual=r), scaling(r), afresh=old.products <= 1)
        at_start = cg.rz, scaling.size(old.cg.residual)
        first_rz, first_size = xp.either(old.products == 1, at_start, (old.first_rz, old.first_size))
        is_unconverged = (cg.rz > _FORCING**2 * first_rz) & (scaling.size(r) > tolerance)
        is_going = is_normal | (is_unconverged & (old.products < max_products))

        product = xp.in_place_if(is_going, hessian_times, cg.direction)
        alpha = xp.where(is_normal, 1, cg.rz / vectors.dot(cg.direction, product))
        is_short = (alpha > 0) & (alpha * precision.relative_size(cg.direction, scaling.typical_x) <= radius)
        is_taken = is_normal | (is_going & is_short)
        r, y, conflict = xp.either(is_normal, (old.cg.residual, old.y, conflict), (r, old.y + y, old.conflict))
        cg = linear_cg.moved(cg._replace(residual=r), xp.where(is_taken, alpha, 0), product)
        return KktStep(cg, y, conflict, old.products + is_going, first_size, first_rz, ~is_taken, is_going & ~is_taken)

    zeros, zero, no = vectors.zeros_like(grad), xp.zeros_like(scaling.typical_f), xp.bool_(False)
    first = KktStep(linear_cg.Krylov(zeros, grad, zeros, zero), xp.zeros_like(c), c, xp.int32(0), zero, zero, no, no)
    first = vectors.varying_over(first, vectors.varying_axes(c))
    max_products = xp.minimum(max_products, min(2 * vectors.size(grad) + 10, 2**30))
    return xp.while_loop(lambda step: ~step.is_done, iteration, first, lean=True)
