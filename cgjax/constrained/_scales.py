"""The typical sizes of x, f and c, which take the units out of the weights and the test of feasibility."""

from typing import NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import precision
from cgjax._core.common.report import Point
from cgjax.constrained._kkt import scaled_norm
from cgjax.constrained._method import Method

# Zero has no size. So a constraint whose terms all vanish takes this part of their past size.
_PAST = 1e-2
# A typical size is kept until it is out by this factor, since a change spoils what the metric has learnt.
_STEADY = 4
# A secant gives the curvature of f if its move is this many rounding units.
_RESOLVED = 100
# It may be this many times what the change in f accounts for. More comes from a slope that only a smaller x had.
_ACCOUNTED = 1e4
# A slope is taken to change its constraint by at least this part of its value.
_LEAST_SLOPE = 1e-2


class Scales(NamedTuple):
    x: Tree  # Where they were measured.
    value: Array  # f there.
    grad: Tree  # ∇f there.
    largest: Tree  # The largest |x| so far, entry by entry.
    sizes: Array  # The size of each constraint's terms. It holds if its violation is a tiny part of this.
    slopes: Array  # What each constraint changes by over `typical_x`, to first order.
    typical_c: Array  # The same, or its value if that is more, and kept steady.
    typical_f: Array  # The same for f, to second order.

    @property
    def typical_x(self) -> Tree:
        return _typical_x(self.largest)

    def is_flat(self, c: Array) -> Array:
        """A mask of the constraints whose slopes are next to nothing beside their values c."""
        return self.slopes <= 2 * _LEAST_SLOPE * xp.abs(c)


def blank(x: Tree, c: Array) -> Scales:
    """`c` is zeros. Where nothing can be measured, a typical size stays 1."""
    zeros = vectors.zeros_like(x)
    one = xp.full((), 1, c.dtype, like=x)
    return Scales(x, 0 * one, zeros, vectors.moduli(zeros), c, c + 1, c + 1, one)


def measured(method: Method, old: Scales, at: Point, multipliers: Array, without_f: Array, is_first: Array) -> Scales:
    """The scales at a point of L, whose gradient is ∇f − Jᵀλ unless it is `without_f`."""
    problem, region, tol = method.problem, method.options.region, method.negligible
    c, moduli = xp.abs(at.aux.c), vectors.moduli(at.x)
    largest = jax.tree.map(xp.maximum, old.largest, moduli)
    zeroed = jax.tree.map(lambda x, past: xp.where(xp.abs(x) <= tol * _PAST * past, 0 * x, x), at.x, largest)
    typical_x = _typical_x(largest)
    nearby = region.enter(zeroed)[0]
    constraint_grad, jx, (terms, slopes), c_nearby = problem.slopes(at.x, multipliers, [moduli, typical_x], nearby)
    sizes = xp.maximum(xp.maximum(terms, xp.abs(jx)), c)
    # Beside a far start a true constant term looks like nothing too. It shows in what is left with those entries at 0.
    vanishes = (terms <= tol * _PAST * slopes) & (xp.abs(c_nearby) <= tol * sizes)
    sizes = xp.where(vanishes, _PAST * slopes, sizes)
    typical_c = _steady(old.typical_c, xp.maximum(slopes, c), is_first)

    grad = jax.tree.map(lambda a, b: xp.nan_to_num(a + b, posinf=0, neginf=0), at.grad, constraint_grad)
    grad = xp.either(without_f, old.grad, vectors.cast_like(grad, old.grad))
    step = vectors.subtract(at.x, old.x)
    move = precision.relative_size(step, typical_x)
    slope, change = scaled_norm(typical_x, grad), scaled_norm(typical_x, vectors.subtract(grad, old.grad))
    rise = xp.abs(at.aux.f - old.value) + xp.abs(vectors.dot(grad, step))
    secant = xp.minimum(change / move, _ACCOUNTED * (rise + method.options.value_eps * xp.abs(old.value)) / move / move)
    is_resolved = (move > _RESOLVED * method.options.gradient_eps) & ~without_f
    curvature = xp.where(is_resolved, secant, xp.where(is_first, 0, old.typical_f))
    # An infinite slope was left out above, and what remains says nothing of the size of f.
    least = xp.where(xp.isfinite(vectors.max_abs(at.grad)) | is_first, 0, old.typical_f)
    typical_f = _steady(old.typical_f, xp.maximum(xp.maximum(slope, curvature), least).astype(c.dtype), is_first)
    slopes = xp.maximum(slopes, _LEAST_SLOPE * c)
    return Scales(at.x, at.aux.f, grad, largest, sizes, xp.where(slopes > 0, slopes, typical_c), typical_c, typical_f)


def _typical_x(largest: Tree) -> Tree:
    """min(ratio · uᵢ, ‖u‖∞), where uᵢ is the largest |xᵢ| so far. Where uᵢ is 0 it is ‖u‖∞, or else 1."""
    peak = vectors.max_abs(largest)
    peak = xp.where(peak > 0, peak, 1)
    ratio = float(precision.size_ratio(vectors.size(largest)))
    return jax.tree.map(lambda u: xp.where(u > 0, xp.minimum(ratio * u, peak), peak).astype(u.dtype), largest)


def _steady(old: Array, new: Array, is_first: Array) -> Array:
    differs = is_first | (new > _STEADY * old) | (_STEADY * new < old)
    return xp.where(differs & (new > 0) & xp.isfinite(new), new, old)
