"""What "negligible" means for each entry of x. Every constant here is a ratio, so none has the units of f or x.

Changes in x are judged against `sizes`. `nonzero_sizes` is for dividing by, and `coarse_sizes` is that in less memory.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common.report import Report

# The units in the last place that a computed value is taken to be off by.
ULPS = 4
# f is flat to second order at a minimum, so its values fix x to only half the digits of a float64.
_TIGHTEST = 1e-8
# Newton's step may be this many times the negligible change, since the steps only estimate it.
SLACK = 10
# A probe that measures curvature is this many times as wide as the negligible change.
WIDE = 128
# Where rounding hides the fall in f, the gradient goes on settling x until that fall is this part of the rounding.
DEEP = 1e-6
# Newton's step about doubles the digits of x, so the steps need only reach this power of the negligible change.
_EARLY = 0.6
# The steps measure an entry against max(|xᵢ|, this part of its past size), in case it is tiny and not zero.
_PAST_ZERO = 1e-3
# Under a learnt metric a first step moves x by this part of its size, since the first pair sets the size of every later
# step. From x = 0 it is the length itself: a search can lengthen a step quickly, but cannot come back from a plateau.
CAUTIOUS_MOVE = 0.01


def is_positive_finite(number: Any) -> Array:
    return (number > 0) & xp.isfinite(number)


def size_ratio(n: int) -> int:
    """How many times smaller than the largest of n entries one must be, to be taken to have other units.

    Of n random entries in the same units, the least is about 1/3n of the largest.
    """
    return max(10, 3 * n)


def first_step(at: Report, d: Tree, part: Any) -> Array:
    """The step along `d` that moves x by that part of its size."""
    size = vectors.max_abs(at.scale)
    step = xp.where(size > 0, part * size, CAUTIOUS_MOVE) / vectors.max_abs(d)
    return xp.where(is_positive_finite(step), step, 1)


def rounding_unit(at: Report, leaf: Array | None = None) -> float:
    """That of the gradient, or of a leaf of x if that is coarser."""
    return at.gradient_eps if leaf is None else max(xp.finfo(leaf.dtype).eps, at.gradient_eps)


def eps_ratio(at: Report) -> float:
    """The gradient's rounding unit, as a part of that of the coarsest leaf of x. It is 1 unless dtypes are mixed."""
    return min(at.gradient_eps / vectors.coarsest_eps(at.point.x), 1)


def tolerance(at: Report, leaf: Array | None = None) -> float:
    """The relative change in x that is negligible: 1e-8 in float64, and 2e-6 in float32."""
    eps = rounding_unit(at, leaf)
    # Half precision has too few digits to give up 16 units in the last place.
    return max(min(16 * eps, eps**0.5 / 16), _TIGHTEST)


def extent(at: Report) -> Array:
    """The range of f that the run has seen, or its own size if that is more."""
    return xp.abs(at.point.value) + xp.abs(at.start.value - at.point.value)


def _by_entry(function: Callable[[float, Array, Array], Array], at: Report) -> Tree:
    """`function(tolerance, |x|, past)` for each entry, where `past` is the largest |x| so far.

    That matters only if f is insensitive to the entry. So `past` is 0 unless |gᵢ| · past ≤ √tolerance · the range of f.
    """

    def leaf(x: Array, g: Array, past: Array) -> Array:
        tol = tolerance(at, x)
        return function(tol, xp.abs(x).astype(past.dtype), xp.where(xp.abs(g) * past <= tol**0.5 * whole, past, 0))

    whole = extent(at)
    return vectors.tree_map(leaf, at.scale, at.point.grad, at.largest)


def shortest_step(at: Report, is_early: Any) -> Tree:
    """The step below which the steps stop for a check. One that `is_early` leaves the last digits to Newton's step."""
    return _by_entry(lambda tol, x, past: xp.where(is_early, tol**_EARLY, tol) * xp.maximum(x, _PAST_ZERO * past), at)


def sizes(at: Report) -> Tree:
    """The typical size of each entry. That is |x|, but one that has shrunk to nothing keeps the size that it had."""
    if at.largest is None:
        return vectors.moduli(at.scale)
    return _by_entry(lambda tol, x, past: xp.where(x <= SLACK * tol * past, past, x), at)


def nonzero_sizes(at: Report) -> Tree:
    """The same, where every entry must have one. An entry that has always been 0 takes the largest, or 1."""
    given = sizes(at)
    largest = vectors.max_abs(given)
    largest = xp.where(largest > 0, largest, 1)
    return vectors.tree_map(lambda size: xp.where(size > 0, size, largest).astype(size.dtype), given)


def coarse_sizes(at: Report) -> Tree:
    """The same, but a huge leaf has one size for all its entries, which saves a copy of it."""
    return vectors.sizes(nonzero_sizes(at))


def relative_size(move: Tree, sizes: Tree) -> Array:
    """The largest part of its size by which `move` changes an entry."""
    return vectors.max_abs(vectors.tree_map(lambda v, size: xp.abs(v) / size, move, sizes))


def negligible_part(at: Report, leaf: Array, factor: float) -> float:
    """`factor` times the relative change that is negligible in a leaf of x, but never more than half."""
    return min(factor * tolerance(at, leaf), 0.5)


def negligible(at: Report, sizes: Tree, factor: float = 1) -> Tree:
    """That part of entries of those sizes."""
    return vectors.tree_map(lambda x, size: negligible_part(at, x, factor) * size, at.point.x, sizes)


def all_within(tree: Tree, limits: Tree) -> Array:
    """Whether no entry is larger than its limit, or NaN."""
    beyond = vectors.tree_map(lambda leaf, limit: xp.any_of(~(xp.abs(leaf) <= limit)), tree, limits)
    return ~functools.reduce(xp.logical_or, jax.tree.leaves(beyond))
