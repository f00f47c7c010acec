"""The first part of a review: whether a negligible change in x would account for each entry of g.

A probe is an evaluation at x + δ. Its signs look random, and since they can cancel, an entry gets several.

    narrow      δ is the negligible change. How far f is from what the two gradients predict shows its rounding.
    wide        δ is 128 times that. An entry passes if its response |Δgᵢ| is 32 times |gᵢ|. At a kink it is about |gᵢ|.
    downhill    After a stall, the entries still in doubt move as far as gains a part of f's rounding. That passes one
                whose gradient is all rounding, but not one on a plateau, where g only fades.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.precision import ULPS, WIDE
from cgjax._core.common.report import Point, Report
from cgjax._core.review.state import PROBED, PROBES, Review

_RESPONSE = 32
# The most wide probes. Each fails an entry at its rounding floor by chance about one time in fifty.
_MOST = 5
# A change in f is no rounding if it is more than this power of the rounding unit, times the range of f.
_JUMP = 0.4
# The downhill probe gains this part of the rounding in f.
_DOWNHILL_GAIN = 1 / 64


def random_move(at: Report, narrow: Any) -> Tree:
    """δ for a narrow or a wide probe."""
    x, least = at.point.x, precision.negligible(at, vectors.moduli(at.scale))
    widths = vectors.where(narrow, least, precision.negligible(at, precision.sizes(at), WIDE))
    move = vectors.multiply(widths, vectors.mixed_signs(x, at.evals))
    return at.region.reflected(x, feasible.free_part(at.region, at.point, move))


def next_point(review: Review, at: Report) -> Tree:
    def downhill(x: Array, g: Array, response: Array) -> Array:
        # The geometric mean of that move and |x| is as sure to pass the minimum, and far less likely to overflow.
        far, size = _DOWNHILL_GAIN * review.probes.rounding / xp.abs(g), xp.abs(x)
        length = xp.fmin(far, size * xp.sqrt(far / size))
        return xp.where(xp.abs(g) <= response.real / _RESPONSE, 0, -length * xp.sign(g)).astype(g.dtype)

    last = jax.tree.map(downhill, at.scale, feasible.projected(at.region, at.point), review.vector)
    move = vectors.where(review.probes.made > _MOST, last, random_move(at, review.probes.made == 0))
    return feasible.moved(at.region, at.point.x, move)


def free_norm(at: Report) -> Array:
    return feasible.gradient_norm(at.region, at.point, 1) if at.region.has_boundary else xp.zeros_like(at.point.value)


def advance(options: Options, review: Review, at: Report, probe: Point) -> Review:
    """The review after the probe at `next_point`."""
    old, value = review.probes, at.point.value
    narrow, downhill = old.made == 0, old.made > _MOST
    grad, move = feasible.projected(at.region, at.point), at.region.chord(at.point.x, probe.x)
    change = feasible.free_part(at.region, at.point, vectors.subtract(probe.grad, at.point.grad))

    def largest_response(old: Array, new: Array) -> Array:
        new = xp.where(xp.isfinite(new + probe.value), xp.abs(new), 0)  # Outside the domain of f it shows nothing.
        return xp.where(narrow, 0, xp.maximum(old.real, new)).astype(old.dtype)

    response = jax.tree.map(largest_response, review.vector, change)
    small = ~narrow & precision.all_within(grad, jax.tree.map(lambda own: own.real / _RESPONSE, response))
    mean_slope = vectors.dot(vectors.add_scaled(grad, 0.5, change), move).astype(options.dtype)
    rise = probe.value.astype(options.dtype) - value
    # The downhill probe must also have found nothing lower, and be past the minimum.
    small &= ~downhill | ((rise >= -old.rounding) & (mean_slope > 0))

    # Terms that cancel inside f can make its rounding far more than its last place, but not a large part of its range.
    ulps, error = ULPS * options.value_eps * xp.abs(value), ULPS * xp.abs(rise - mean_slope)
    jumps = error > options.value_eps**_JUMP * precision.extent(at)
    hidden = (rise == 0) & (xp.abs(mean_slope) > ulps)
    measured = old._replace(rounding=xp.where(jumps, ulps, xp.fmax(error, ulps)), jumps=jumps, is_hidden=hidden)
    known = small | (old.made >= xp.where(review.has_progressed(at), _MOST, _MOST + 1))
    return review._replace(
        stage=xp.where(known, PROBED, xp.int32(PROBES)),
        probes=vectors.where(narrow, measured, old)._replace(
            made=old.made + 1, is_small=small, free_norm=free_norm(at)
        ),
        vector=vectors.where(downhill, review.vector, response),
    )


def inverse_diagonal(review: Review, at: Report) -> Tree:
    """δᵢ/|Δgᵢ|, which stands in for 1/∇²fᵢᵢ. An entry with little response is let move by no more than its size."""

    def leaf(size: Array, move: Array, response: Array, g: Array) -> Array:
        ratio = xp.fmin(move / response.real, size / xp.abs(g))
        return xp.where(xp.isfinite(ratio), ratio, 0).astype(size.dtype)

    size = precision.sizes(at)
    ratios = jax.tree.map(leaf, size, precision.negligible(at, size, WIDE), review.vector, at.point.grad)
    return feasible.unheld(at.region, at.point, ratios)
