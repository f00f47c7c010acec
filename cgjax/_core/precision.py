"""What "negligible" means for each entry of x. Every constant here is a ratio, so none has the units of f or x."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.carry import Carry
from cgjax._core.options import Options

# The units in the last place that a computed value is taken to be off by.
ULPS = 4
# f is flat to second order at a minimum, so its values fix x to only half the digits of a float64.
_TIGHTEST = 1e-8
# Newton's step may be this many times the negligible change, since the inner loop only estimates it.
SLACK = 10
# The inner loop takes an entry this much nearer to zero than the review asks, in case it is merely tiny.
_PAST_ZERO = 1e-3


def tolerance(options: Options, leaf: Array) -> float:
    """The relative change in x that is negligible: 1e-8 in float64, and 2e-6 in float32."""
    eps = max(float(xp.finfo(leaf.dtype).eps), options.gradient_eps)
    # Half precision has too few digits to give up 16 units in the last place.
    return max(min(16 * eps, eps**0.5 / 16), _TIGHTEST)


def _by_entry(function: Callable[[float, Array, Array], Array], options: Options, carry: Carry) -> Tree:
    """`function(tolerance, |x|, span)`, where the span is 0 unless f hardly slopes over all of it."""
    value = carry.line.value
    extent = xp.abs(value) + xp.abs(carry.start.value - value)

    def leaf(x: Array, g: Array, span: Array) -> Array:
        tol = tolerance(options, x)
        return function(tol, xp.abs(x).astype(span.dtype), xp.where(xp.abs(g) * span <= tol**0.5 * extent, span, 0))

    return jax.tree.map(leaf, options.region.scale(carry.x), carry.grad, vectors.lengthened(carry.span, carry.x))


def aims(options: Options, carry: Carry) -> Tree:
    """The step below which the inner loop stops."""
    return _by_entry(lambda tol, x, span: tol * xp.maximum(x, _PAST_ZERO * span), options, carry)


def sizes(options: Options, carry: Carry) -> Tree:
    """|x|. But zero has no size, so an entry that has shrunk to nothing beside its past keeps its past size."""
    if carry.span is None:
        return jax.tree.map(xp.abs, options.region.scale(carry.x))
    return _by_entry(lambda tol, x, span: xp.where(x <= SLACK * tol * span, span, x), options, carry)


def negligible(options: Options, x: Tree, sizes: Tree, factor: float = 1) -> Tree:
    """`factor` times the negligible change in entries of those sizes. It is never more than half of them."""
    return jax.tree.map(lambda x, size: min(factor * tolerance(options, x), 0.5) * size, x, sizes)


def all_within(tree: Tree, limits: Tree) -> Array:
    """Whether no entry is larger than its limit, or NaN."""
    beyond = jax.tree.map(lambda leaf, limit: xp.any_of(~(xp.abs(leaf) <= limit)), tree, limits)
    return ~functools.reduce(xp.logical_or, jax.tree.leaves(beyond))
