"""One evaluation at the end of Newton's step, which measures every curvature again.

Newton's step can be trusted only if the curvature hardly changes over it, which is Kantorovich's condition. That fails
along a family of minima, on a plateau, at an inflection, and wherever a curvature is mostly rounding.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import xp
from cgjax._base.vectors import Tree
from cgjax._core.check.hessian import Hessian
from cgjax._core.check.krylov import Pair
from cgjax._core.check.newton import Model, NewtonStep
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Point, Report
from cgjax._core.curvature.conjugate import FURTHEST, NEAREST

# An entry that has become small is heading for zero if Newton's step leaves under this part of it.
_SHRINKING = 0.9


class Ahead(NamedTuple):
    move: Tree  # The move to that point.
    is_at_zero: Array  # Whether it took some entries to zero exactly.
    is_newton: Array  # Whether it was Newton's step, neither lengthened nor cut short, and kept the binding set.
    is_steady: Array  # Whether each curvature is the same there.
    slopes: Array  # The slope there along each direction.
    value: Array  # f there.


def at_end_of(step: NewtonStep, model: Model, hessian: Hessian, may_evaluate: Array) -> Ahead:
    at, directions = hessian.at, model.directions
    is_negligible = directions.is_negligible if isinstance(directions, Pair) else model.is_negligible(step)
    lengths = xp.where(model.is_resolved, step.lengths, 0)
    # A step that is lost in the rounding of x would show nothing, so it is lengthened.
    factor = precision.eps_ratio(at) * xp.sqrt(NEAREST * hessian.probes.cost_of_rounding / step.firm_gain)
    is_lengthened = (is_negligible | (step.gain <= model.rounding)) & (factor > 1) & xp.isfinite(factor)
    move = directions.second_point(lengths, model.spans, model.is_soft, xp.where(is_lengthened, factor, 1))
    is_cut = xp.any_of(~model.is_soft & (xp.abs(lengths) > FURTHEST * model.spans))

    # No step is negligible beside an entry whose minimum is at zero, so f is evaluated at zero itself.
    vanishing = _vanishing(at, directions.combination(lengths), ~is_negligible)
    move = jax.tree.map(lambda vanishes, x, usual: xp.where(vanishes, -x, usual), vanishing, at.point.x, move)
    is_at_zero = feasible.any_of(vanishing)

    # A difference of gradients needs x itself, so then the second measurement is only on the other side of it.
    by_differences = hessian.probes.by_differences & ~is_at_zero
    vector, is_steady = directions.second_measurement(model.sizes, at.gradient_eps)

    def evaluated(blank: Ahead) -> Ahead:
        product, there = hessian.times_at(feasible.moved(at.region, at.point.x, move), vector, by_differences)
        is_newton = ~(by_differences | is_lengthened) & (is_at_zero | ~is_cut) & _has_same_binding_set(at, there)
        slopes = directions.components(feasible.projected(at.region, there))
        return blank._replace(is_newton=is_newton, is_steady=is_steady(product), slopes=slopes, value=there.value)

    blank = Ahead(None, is_at_zero, is_at_zero, model.is_resolved, step.slopes, at.point.value)
    return xp.in_place_if(may_evaluate, evaluated, blank)._replace(move=move)


def _vanishing(at: Report, step: Tree, is_wanted: Array) -> Tree:
    """A mask of the entries that have become small beside their past, and that `step` takes on towards zero."""

    def leaf(x: Array, size: Array, past: Array, move: Array) -> Array:
        is_small = xp.abs(size) <= precision.tolerance(at, x) ** 0.5 * past
        return is_wanted & is_small & (xp.abs(x + move) < _SHRINKING * xp.abs(x))

    return jax.tree.map(leaf, at.point.x, at.scale, at.largest, step)


def _has_same_binding_set(at: Report, there: Point) -> Any:
    if not at.region.has_boundary:
        return True
    masks = (feasible.immovable(at.region, point) for point in (at.point, there))
    return ~feasible.any_of(jax.tree.map(lambda here, there: here != there, *masks))
