"""Evaluations beside x, which show the rounding in f and whether autodiff's Hessian can be trusted.

A probe moves each entry by a few units in its last places. Over so short a move δ the trapezium rule is exact,
f(x + δ) − f(x) = (g + g′)ᵀδ/2, so what is left over is rounding. The change in g must also agree with Hδ:

    It misses Hδ      x is added to something far larger, which rounds δ away. The next probe is wider.
    It far exceeds    A kink lies between, or a `stop_gradient` hides the curvature. If a wider probe says the same,
                      products come from differences of gradients.

With many unknowns one more product, the `response`, gives the sizes of the entries on the diagonal of H.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.state import Rounding, Stalls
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
# A change in f is noise, and not rounding, if it is more than this power of the rounding unit, times the range of f.
_NOISE = 0.4


def rounding_between(
    options: Options, at: Report, probe: Point, move: Tree, change: Tree, cubic: Any = 0, is_coarse: Any = False
) -> Rounding:
    """What one probe shows, where `move` leads to it and `change` is that in g. `cubic` is the error of the rule.

    Terms that cancel inside f can make its rounding far more than its last place. But it is no large part of the range
    of f, unless the gradient has shown that f `is_coarse`.
    """
    value, grad = at.point.value, feasible.projected(at.region, at.point)
    predicted = vectors.dot(vectors.add_scaled(grad, 0.5, change), move).astype(options.dtype)
    rise, ulps = probe.value.astype(options.dtype) - value, ULPS * options.value_eps * xp.abs(value)
    error = ULPS * (xp.abs(rise - predicted) - cubic)
    is_noisy = (error > options.value_eps**_NOISE * precision.extent(at)) & xp.logical_not(is_coarse)
    is_hidden = (rise == 0) & (xp.abs(predicted) > ulps)
    return Rounding(xp.where(is_noisy, ulps, xp.fmax(error, ulps)), is_noisy, is_hidden)


class Probes(NamedTuple):
    made: Array  # The evaluations so far.
    rounding: Rounding
    by_differences: Any  # Whether products with the Hessian must come from differences of gradients.
    response: Tree  # For many unknowns, |Hv| for a v of their `present_sizes` and random signs. Otherwise None.
    widening: Array  # How many times as wide as the first the next probe is, or 0 if no other is needed.
    cost_of_rounding: Array  # The rise in f that rounding x can cause: Σ|δᵢ||Hδ|ᵢ, for two units in the last place.
    exceeds_product: Array  # Whether the last change in g was far more than Hδ.
    misses_product: Array  # Whether it disagreed in any other way.
    has_response: Any


def present_sizes(at: Report) -> Tree:
    """|x|, unless that is zero. A past size would swamp the response of the other entries."""
    return jax.tree.map(lambda x, size: xp.where(x > 0, x, size), vectors.sizes(at.scale), precision.coarse_sizes(at))


def _width(at: Report, leaf: Array) -> float:
    return min(precision.tolerance(at, leaf), _NARROW * precision.rounding_unit(at, leaf))


def random_move(at: Report, widths: Tree, seed: Array) -> Tree:
    """A move of about those widths that looks random, and stays in the feasible set."""
    move = vectors.multiply(widths, vectors.mixed_signs(at.point.x, seed))
    return at.region.reflected(at.point.x, feasible.free_part(at.region, at.point, move))


def around(objective: Objective, options: Options, at: Report, stalls: Stalls, most: Any) -> Probes:
    """The probes, of which there may be `most`."""
    x, region = at.point.x, at.region

    def is_going(probes: Probes) -> Array:
        return ((probes.widening > 0) | ~probes.has_response) & (probes.made < most)

    def probe(old: Probes) -> Probes:
        # The response is measured last, in the same loop, so that no other copy of the objective is compiled.
        is_response = (not options.few_unknowns) and old.widening == 0
        widths = jax.tree.map(lambda leaf: old.widening * _width(at, leaf) * xp.abs(leaf), at.scale)
        widths = xp.either(is_response, precision.negligible(at, present_sizes(at), precision.WIDE), widths)
        moved = feasible.moved(region, x, random_move(at, widths, at.steps + stalls.weight))
        move = feasible.movable_part(region, at.point, region.chord(x, moved))
        found = products.sample(objective, at, xp.either(is_response & ~old.by_differences, x, moved), move)
        new = _compared(options, at, old, found, move)
        if options.few_unknowns:
            return new
        product = xp.either(found.product is None or old.by_differences, found.change, found.product)
        response = jax.tree.map(per_size, vectors.sizes(product), x)
        last = old._replace(made=new.made, has_response=xp.bool_(True))
        return xp.either(is_response, last._replace(response=response), new._replace(response=response))

    def per_size(change: Array, leaf: Array) -> Array:
        return xp.abs(change) / precision.negligible_part(at, leaf, precision.WIDE)

    zero, no = xp.zeros_like(at.point.value), xp.bool_(False)
    rounding, response = Rounding(zero, no, no), None if options.few_unknowns else vectors.sizes(vectors.zeros_like(x))
    first = Probes(
        made=xp.int32(0), rounding=rounding, by_differences=stalls.is_broken, response=response, widening=zero + 1,
        cost_of_rounding=zero, exceeds_product=no, misses_product=no, has_response=xp.bool_(options.few_unknowns),
    )  # fmt: skip
    return xp.while_loop(is_going, probe, vectors.varying_over(first, vectors.varying_axes(x)), lean=True)


def _compared(options: Options, at: Report, old: Probes, found: products.Sample, move: Tree) -> Probes:
    """The probes with one more, which `move` led to."""
    exact = found.change if found.product is None else found.product
    mismatch = vectors.subtract(found.change, exact)
    # The sizes of Hδ, of the change in g and of their difference, each scaled to a δ of two units in the last place.
    # So `predicted` is Σ|δᵢ||Hδ|ᵢ for that δ, which is the rise in f that rounding x can cause.
    weights = jax.tree.map(lambda v: xp.abs(v) * (2 * precision.rounding_unit(at, v) / _width(at, v)) ** 2, move)
    totals = vectors.dots(weights, *map(vectors.moduli, (exact, found.change, mismatch)))
    predicted, changed, apart = (total.astype(options.dtype) / old.widening / old.widening for total in totals)
    is_first, exceeds_product = old.made == 0, changed > _FAR_MORE * predicted

    # A probe that is so wide that the curvature has changed shows the shape of f, and not its rounding.
    is_narrow = is_first | (xp.abs(predicted - old.cost_of_rounding) <= _AGREEMENT * old.cost_of_rounding)
    cubic = xp.abs(vectors.dot(move, mismatch)).astype(options.dtype) / 6
    seen = rounding_between(
        options, at, found.point, move, found.change, xp.where(is_first, 0, cubic), old.misses_product
    )
    # The rounding in a sum of squares grows with its root, so a wide probe overstates that at x.
    share = xp.where(is_first, 1, xp.fmin(xp.sqrt(xp.abs(at.point.value / found.point.value)), 1))
    size = xp.fmax(xp.fmax(share * seen.size, old.rounding.size), precision.eps_ratio(at) ** 2 * predicted)
    seen = Rounding(size, old.rounding.is_noisy | (is_first & seen.is_noisy), old.rounding.is_hidden | seen.is_hidden)

    is_broken = (found.product is None) | old.by_differences | (is_first & ~xp.isfinite(predicted))
    by_differences = is_broken | (exceeds_product & old.exceeds_product)
    # The rounding matters most where the steps have stalled, and one sample of it can be far too low.
    has_stalled = at.reason != Reason.SHORT_STEP.value
    misses_product = apart > xp.where(has_stalled, _CLOSE_AGREEMENT, _AGREEMENT) * predicted
    wider = old.widening * at.gradient_eps**_WIDENING
    wide = precision.WIDE * precision.tolerance(at) / _width(at, at.point.value)
    widenings = [
        (by_differences | (old.made + 1 >= _MOST), 0),
        (exceeds_product, xp.maximum(wider, wide)),
        (misses_product & is_narrow, wider),
        (is_first & has_stalled, wider),
    ]
    return old._replace(
        made=old.made + 1,
        rounding=xp.either(is_narrow & ~old.exceeds_product, seen, old.rounding),
        by_differences=by_differences,
        widening=xp.first_of(widenings, xp.zeros_like(wider)),
        cost_of_rounding=xp.where(is_narrow, predicted, old.cost_of_rounding),
        exceeds_product=exceeds_product,
        misses_product=misses_product,
    )
