"""Evaluations beside x, which show the rounding in f and whether autodiff's Hessian can be trusted.

A probe moves each entry by a few units in its last places. Over so short a move δ the trapezium rule is exact,
f(x + δ) − f(x) = (g + g′)ᵀδ/2, so what is left over is rounding. The change in g must also agree with Hδ:

    It falls short    x is added to something far larger, and the probe was not felt. The next one is wider.
    It is far more    A kink lies between, or a `stop_gradient` hides the curvature. If a wider probe says the same,
                      products come from differences of gradients.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.precision import ULPS
from cgjax._core.common.report import Point, Reason, Report
from cgjax._core.curvature import products
from cgjax._tracing.objective import Objective

# The first probe is at most this many rounding units wide.
_NARROW = 1024
# Each later one is wider by the rounding unit to this power: 14 in float32, and 400 in float64.
_WIDENING, _MOST = -1 / 6, 8
# The change in g agrees with Hδ if it differs by under this part, and is far more if it is this many times as large.
_AGREEMENT, _CLOSE_AGREEMENT, _FAR_MORE = 0.15, 0.02, 4
# A change in f is no rounding if it is more than this power of the rounding unit, times the range of f.
_JUMP = 0.4


class Rounding(NamedTuple):
    """Attributes:
    size: The rounding error in f.
    jumps: Whether f changed by far more than rounding could.
    is_hidden: Whether it stayed as it was, though the gradients predict a change in more than its last place.
    """

    size: Array
    jumps: Array
    is_hidden: Array


def rounding_between(
    options: Options, at: Report, probe: Point, move: Tree, change: Tree, cubic: Any = 0, is_coarse: Any = False
) -> Rounding:
    """What one probe shows, where `move` leads to it and `change` is that in g. `cubic` is the rule's own error.

    Terms that cancel inside f can make its rounding far more than its last place. But it is no large part of the range
    of f, unless the gradient has shown that f `is_coarse`.
    """
    value, grad = at.point.value, feasible.projected(at.region, at.point)
    predicted = vectors.dot(vectors.add_scaled(grad, 0.5, change), move).astype(options.dtype)
    rise, ulps = probe.value.astype(options.dtype) - value, ULPS * options.value_eps * xp.abs(value)
    error = ULPS * (xp.abs(rise - predicted) - cubic)
    jumps = (error > options.value_eps**_JUMP * precision.extent(at)) & xp.logical_not(is_coarse)
    return Rounding(xp.where(jumps, ulps, xp.fmax(error, ulps)), jumps, (rise == 0) & (xp.abs(predicted) > ulps))


class Probes(NamedTuple):
    """Attributes:
    made: The evaluations so far.
    rounding: What they have shown of f.
    by_differences: Whether products with the Hessian must come from differences of gradients.
    response: For many unknowns, |Hv| for a v of their `present_sizes` and random signs. Otherwise None.
    widening: How many times as wide as the first the next probe is, or 0 if no other is needed.
    cost_of_rounding: The rise in f that rounding x itself can cause: Σ|δᵢ||Hδ|ᵢ for a δ of two units in the last place.
    overshot: Whether the change in g there was far more than Hδ.
    was_unfelt: Whether it disagreed in any other way.
    has_response: Whether the response has been measured.
    """

    made: Array
    rounding: Rounding
    by_differences: Any
    response: Tree
    widening: Array
    cost_of_rounding: Array
    overshot: Array
    was_unfelt: Array
    has_response: Any


def present_sizes(at: Report) -> Tree:
    """|x|, unless that is zero. A past size would swamp the response of the other entries."""
    return jax.tree.map(lambda x, size: xp.where(x > 0, x, size), vectors.sizes(at.scale), precision.coarse_sizes(at))


def _width(at: Report, leaf: Array) -> float:
    return min(precision.tolerance(at, leaf), _NARROW * precision.rounding_unit(at, leaf))


def around(objective: Objective, options: Options, at: Report, seed: Array, is_broken: Array, most: Any) -> Probes:
    """The probes, of which there may be `most`."""
    x, region = at.point.x, at.region

    def probe(old: Probes) -> Probes:
        widths = jax.tree.map(lambda leaf: old.widening * _width(at, leaf) * xp.abs(leaf), at.scale)
        is_last = (not options.few) and old.widening == 0
        widths = xp.either(is_last, precision.negligible(at, present_sizes(at), precision.WIDE), widths)
        move = region.reflected(
            x, feasible.free_part(region, at.point, vectors.multiply(widths, vectors.mixed_signs(x, at.steps + seed)))
        )
        moved = feasible.moved(region, x, move)
        move = feasible.movable_part(region, at.point, region.chord(x, moved))
        found = products.sample(objective, at, xp.either(is_last & ~old.by_differences, x, moved), move)
        new = _compared(options, at, old, found, move)
        if options.few:
            return new
        product = found.change if found.product is None else xp.either(old.by_differences, found.change, found.product)
        response = jax.tree.map(
            lambda h, leaf: xp.abs(h) / min(precision.WIDE * precision.tolerance(at, leaf), 0.5),
            vectors.sizes(product),
            x,
        )
        last = old._replace(made=new.made, response=response, has_response=xp.bool_(True))
        return xp.either(is_last, last, new._replace(response=response))

    zero, no = xp.zeros_like(at.point.value), xp.bool_(False)
    response = None if options.few else vectors.sizes(vectors.zeros_like(x))
    first = Probes(
        xp.int32(0), Rounding(zero, no, no), is_broken, response, zero + 1, zero, no, no, xp.bool_(options.few)
    )
    first = vectors.varying_over(first, vectors.varying_axes(x))
    return xp.while_loop(
        lambda probes: ((probes.widening > 0) | ~probes.has_response) & (probes.made < most), probe, first, lean=True
    )


def _compared(options: Options, at: Report, old: Probes, found: products.Sample, move: Tree) -> Probes:
    """The probes with one more, which `move` led to."""
    exact = found.change if found.product is None else found.product
    # Each of these is scaled to a probe of two units in the last place.
    ulps = jax.tree.map(lambda v: xp.abs(v) * (2 * precision.rounding_unit(at, v) / _width(at, v)) ** 2, move)
    predicted, changed, apart = (
        product.astype(options.dtype) / old.widening / old.widening
        for product in vectors.dots(
            ulps, *map(vectors.moduli, (exact, found.change, vectors.subtract(found.change, exact)))
        )
    )
    is_first, overshot = old.made == 0, changed > _FAR_MORE * predicted
    # A probe that is so wide that the curvature has changed shows the shape of f, and not its rounding.
    is_narrow = is_first | (xp.abs(predicted - old.cost_of_rounding) <= _AGREEMENT * old.cost_of_rounding)
    cubic = xp.abs(vectors.dot(move, vectors.subtract(found.change, exact))).astype(options.dtype) / 6
    seen = rounding_between(options, at, found.point, move, found.change, xp.where(is_first, 0, cubic), old.was_unfelt)
    # The rounding in a sum of squares grows with its root, so a wide probe overstates that at x.
    share = xp.where(is_first, 1, xp.fmin(xp.sqrt(xp.abs(at.point.value / found.point.value)), 1))
    size = xp.fmax(xp.fmax(share * seen.size, old.rounding.size), precision.finest(at) ** 2 * predicted)
    seen = Rounding(size, old.rounding.jumps | (is_first & seen.jumps), old.rounding.is_hidden | seen.is_hidden)

    is_broken = (found.product is None) | old.by_differences | (is_first & ~xp.isfinite(predicted))
    by_differences = is_broken | (overshot & old.overshot)
    # The rounding matters most where the steps have stalled, and one sample of it can be far too low.
    has_stalled = at.reason != Reason.SHORT_STEP.value
    is_unfelt = apart > xp.where(has_stalled, _CLOSE_AGREEMENT, _AGREEMENT) * predicted
    widening = old.widening * at.gradient_eps**_WIDENING
    wide = precision.WIDE * precision.tolerance(at) / _width(at, at.point.value)
    widening = xp.first_of(
        [
            (by_differences | (old.made + 1 >= _MOST), 0),
            (overshot, xp.maximum(widening, wide)),
            (is_unfelt & is_narrow, widening),
            (is_first & has_stalled, widening),
        ],
        xp.zeros_like(widening),
    )
    return old._replace(
        made=old.made + 1,
        rounding=xp.either(is_narrow & ~old.overshot, seen, old.rounding),
        by_differences=by_differences,
        widening=widening,
        cost_of_rounding=xp.where(is_narrow, predicted, old.cost_of_rounding),
        overshot=overshot,
        was_unfelt=is_unfelt,
    )
