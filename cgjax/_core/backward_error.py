"""The first half of a review: whether a negligible change in x would account for each entry of g.

A probe is an evaluation at x + δ. Its signs look random, and since they can cancel, an entry gets several.

    narrow      δ is the negligible change. How far f is from what the two gradients predict shows its rounding.
    wide        δ is 128 times that. An entry passes if its response |Δgᵢ| is 32 times |gᵢ|. At a kink it is about |gᵢ|.
    downhill    After a stall, the entries still in doubt move as far as gains a part of f's rounding. That passes one
                whose gradient is all rounding, but not one on a plateau, where g only fades.

The largest response of each entry is kept in the room of the direction.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core import feasible, precision
from cgjax._core.carry import Carry, Point, Probes
from cgjax._core.options import Options

# Bits of `Probes.found`.
BACKWARD_KNOWN, BACKWARD_SMALL = 1, 2
FORWARD_BEGUN, FORWARD_KNOWN = 4, 8
VALUE_JUMPS = 16  # The narrow probe changed f by far more than rounding could.
VALUE_HIDDEN = 32  # It left f as it was, though the gradients predict a change in more than its last place.

WIDE = 128
_RESPONSE = 32
# The fewest wide probes and the most. Each fails an entry at its rounding floor by chance about one time in fifty.
_FEWEST, _MOST = 2, 5
# The downhill probe gains this part of the rounding in f.
_DOWNHILL_GAIN = 1 / 64
# A fall in f is progress if it is this many times its rounding, and a fall in gᵀg if it is by this factor.
_REAL_FALL, _REAL_SHRINKING = 10, 100


def has_progressed(carry: Carry) -> Array:
    """Whether f or ‖g‖ has really fallen since the last review that saw it fall."""
    now, then = carry.records, carry.verdict.records
    return (now.value < then.value - _REAL_FALL * carry.probes.rounding) | (now.gg < then.gg / _REAL_SHRINKING)


def sizes(options: Options, carry: Carry) -> Tree:
    """The size of each entry. One that has always been 0 borrows the largest, but only if it has to move."""
    own = precision.sizes(options, carry)
    if not options.checked:
        return own  # With a given test the probes only choose advice, and the downhill one serves for zeros.
    largest = vectors.max_abs(options.region.scale(carry.x))
    largest = xp.where(largest > 0, largest, 1)

    def leaf(size: Array, g: Array) -> Array:
        return xp.where((size == 0) & (g != 0), largest.astype(size.dtype), size)

    return jax.tree.map(leaf, own, carry.grad)


def random_move(options: Options, carry: Carry, narrow: Any) -> Tree:
    """δ for a narrow or a wide probe."""
    size, scale = sizes(options, carry), options.region.scale(carry.x)
    widths = precision.negligible(options, carry.x, jax.tree.map(xp.abs, scale))
    widths = vectors.where(narrow, widths, precision.negligible(options, carry.x, size, WIDE))

    def leaf(x: Array, size: Array, width: Array, signs: Array) -> Array:
        if not xp.iscomplexobj(x):
            # An entry near zero moves away from it, since f may not be defined on the other side.
            signs = xp.where((size > xp.abs(x)) & (x * signs < 0), -signs, signs)
        return (width * signs).astype(x.dtype)

    move = jax.tree.map(leaf, scale, size, widths, vectors.mixed_signs(carry.x, carry.counts.evals))
    return options.region.reflected(carry.x, feasible.free_part(options, carry, move))


def next_point(options: Options, carry: Carry) -> Tree:
    def downhill(x: Array, g: Array, response: Array) -> Array:
        # The geometric mean of that move and |x| is as sure to pass the minimum, and far less likely to overflow.
        far, size = _DOWNHILL_GAIN * carry.probes.rounding / xp.abs(g), xp.abs(x)
        length = xp.fmin(far, size * xp.sqrt(far / size))
        return xp.where(xp.abs(g) <= response.real / _RESPONSE, 0, -length * xp.sign(g)).astype(g.dtype)

    grad, made = feasible.projected(options, carry.x, carry.grad), carry.probes.made
    last = jax.tree.map(downhill, options.region.scale(carry.x), grad, carry.direction.d)
    move = vectors.where(made > _MOST, last, random_move(options, carry, made == 0))
    return feasible.moved(options, carry.x, move)


def advance(options: Options, carry: Carry, point: Point) -> Carry:
    """The carry after the probe at `next_point`."""
    (made, found, rounding, _), value = carry.probes, carry.line.value
    narrow, downhill = made == 0, made > _MOST
    grad, move = feasible.projected(options, carry.x, carry.grad), options.region.chord(carry.x, point.x)
    change = feasible.free_part(options, carry, vectors.subtract(point.grad, carry.grad))

    def largest_response(old: Array, new: Array) -> Array:
        new = xp.where(xp.isfinite(new + point.value), xp.abs(new), 0)  # Outside the domain of f it shows nothing.
        return xp.where(narrow, 0, xp.maximum(old.real, new)).astype(old.dtype)

    response = jax.tree.map(largest_response, carry.direction.d, change)
    small = precision.all_within(grad, jax.tree.map(lambda r: r.real / _RESPONSE, response))
    mean_slope = vectors.rough_dot(vectors.add_scaled(grad, 0.5, change), move).astype(options.dtype)
    rise = point.value.astype(options.dtype) - value
    # The downhill probe must also have found nothing lower, and be past the minimum.
    small &= ~downhill | ((rise >= -rounding) & (mean_slope > 0))

    # Terms that cancel inside f can make its rounding far more than its last place, but not a large part of its range.
    ulps, error = precision.ULPS * options.value_eps * xp.abs(value), precision.ULPS * xp.abs(rise - mean_slope)
    jumps = error > options.value_eps**0.4 * (xp.abs(value) + carry.start.value - value)
    rounding = xp.where(narrow, xp.where(jumps, ulps, xp.fmax(error, ulps)), rounding)

    last = xp.where(has_progressed(carry), _MOST, _MOST + 1)
    known = (small & (made >= _FEWEST)) | (made >= last)
    found |= BACKWARD_KNOWN * known | BACKWARD_SMALL * (known & small)
    found |= narrow * (VALUE_JUMPS * jumps | VALUE_HIDDEN * ((rise == 0) & (xp.abs(mean_slope) > ulps)))
    response = vectors.where(downhill, carry.direction.d, response)
    probes = Probes(made + 1, xp.once(found), rounding, feasible.free_norm(options, carry))
    return carry._replace(probes=probes, direction=carry.direction._replace(d=response))


def inverse_diagonal(options: Options, carry: Carry) -> Tree:
    """δᵢ/|Δgᵢ|, which stands in for 1/∇²fᵢᵢ. An entry with little response is let move by no more than its size."""
    size = sizes(options, carry)

    def leaf(size: Array, move: Array, response: Array, g: Array) -> Array:
        ratio = xp.fmin(move / response.real, size / xp.abs(g))
        return xp.where(xp.isfinite(ratio), ratio, 0).astype(size.dtype)

    moves = precision.negligible(options, carry.x, size, WIDE)
    return feasible.unheld(options, carry, jax.tree.map(leaf, size, moves, carry.direction.d, carry.grad))
