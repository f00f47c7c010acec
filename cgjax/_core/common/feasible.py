"""Vectors on a feasible set: projected at a point, and carried along a path.

At a boundary, the rule, the metric and the test see only the entries that are not binding. On a curved set they see
tangent vectors. So none of them needs any change. In the whole space, each function here returns what it was given.

An entry on its bound is *binding* if −g points out of the set or g is 0, and is *blocked* if d points out of it.
"""

import functools
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.vectors import Tree
from cgjax._core.common.report import Move, Point
from cgjax._tracing.objective import Objective


def any_of(mask: Tree) -> Array:
    return functools.reduce(xp.logical_or, map(xp.any, jax.tree.leaves(mask)))


def without(mask: Tree, tree: Tree) -> Tree:
    return vectors.tree_map(lambda drop, leaf: xp.where(drop, 0, leaf), mask, tree)


def evaluate(objective: Objective, region: FeasibleSet, x: Tree) -> Point:
    """The point, with its gradient along the set."""
    x = xp.once(x)
    value, grad, aux = objective(x)
    return Point(x, *xp.once((value, region.gradient(x, grad), aux)))


def moved(region: FeasibleSet, x: Tree, move: Tree) -> Tree:
    """The point of the set that any vector leads to."""
    return region.path(x, 1, region.tangent(x, move))[0]


def without_binding(region: FeasibleSet, point: Point, tree: Tree) -> Tree:
    """`tree`, with zero on the entries that are binding at the point."""
    return without(region.binding(point.x, point.grad), tree) if region.has_boundary else tree


def projected(region: FeasibleSet, point: Point) -> Tree:
    """The projected gradient."""
    return without_binding(region, point, point.grad)


def gradient_norm(region: FeasibleSet, point: Point, order: float) -> Array:
    return vectors.norm(projected(region, point), order).astype(point.value.dtype)


def free_part(region: FeasibleSet, point: Point, vector: Tree) -> Tree:
    """The projection of `vector` onto the directions in which the point is free to move."""
    return region.tangent(point.x, without_binding(region, point, vector))


def movable_part(region: FeasibleSet, point: Point, vector: Tree) -> Tree:
    """The same, but an entry on a bound is free if its gradient is exactly zero, since f may curve down there."""
    if region.has_boundary:
        vector = without(immovable(region, point), vector)
    return region.tangent(point.x, vector)


def immovable(region: FeasibleSet, point: Point) -> Tree:
    """A mask of the entries that are fixed, or pressed against a bound."""
    if not region.has_boundary:
        return vectors.no_entries(point.x)
    ones = vectors.tree_map(xp.ones_like, point.x)
    upward, downward = region.blocked(point.x, ones), region.blocked(point.x, vectors.scale(-1, ones))
    return vectors.tree_map(
        lambda binding, g, up, down: binding & ((g != 0) | (up & down)),
        region.binding(point.x, point.grad), point.grad, upward, downward,
    )  # fmt: skip


def slope(region: FeasibleSet, point: Point, d: Tree) -> Array:
    """φ′ = gᵀd, where `d` is the path's velocity. An entry stops counting once it is blocked."""
    if not region.has_boundary:
        return vectors.dot(point.grad, d)
    binding, blocked = region.binding(point.x, point.grad), region.blocked(point.x, d)
    # A binding entry's gradient may be infinite. Any other that is must show in the slope.
    idle = vectors.tree_map(lambda binding, blocked, d: binding & (blocked | (d == 0)), binding, blocked, d)
    return vectors.dot(without(idle, point.grad), without(blocked, d))


def meets_bound(region: FeasibleSet, x: Tree, d: Tree) -> Array:
    """Whether the path along `d` has met the boundary on its way to `x`."""
    return any_of(region.blocked(x, d)) if region.has_boundary else xp.bool_(False)


def transported(region: FeasibleSet, move: Move, old: Point, new: Point) -> tuple[Move, Any]:
    """The move, with its vectors projected onto the directions that are free at `new`; and whether that changed any."""
    g, p, d = move.grad, move.grad_prev, move.d
    touched: Any = region.is_curved
    if not (region.has_boundary or region.is_curved):
        return move, touched
    if region.has_boundary:
        now = region.binding(new.x, g)
        stopped = vectors.tree_map(xp.logical_or, now, region.blocked(new.x, d))
        g, p, d = without(now, g), without(now, p), without(stopped, d)
        p = vectors.tree_map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), p)
        # Products that no boundary has touched are kept to the last bit, so that an idle one changes nothing.
        touched |= any_of(stopped) | any_of(region.binding(old.x, old.grad))
    p, d = region.tangent(new.x, p), region.tangent(new.x, d)
    kept = [move.trial.slope, move.line.slope]
    gd, pd = xp.either(touched, vectors.cast_like(vectors.dots(d, g, p), kept), kept)
    return Move(g, p, d, move.line._replace(slope=pd), move.trial._replace(slope=gd)), touched


def unblocked(region: FeasibleSet, point: Point, d: Tree, slope: Array) -> tuple[Tree, Array]:
    """`d` without the entries that are binding or would leave the set at once, and its slope. That can only steepen."""
    if not region.has_boundary:
        return d, slope
    now, blocked = region.binding(point.x, point.grad), region.blocked(point.x, d)
    # An entry whose gradient is zero may leave its bound, as it must from a saddle.
    kept = without(vectors.tree_map(lambda now, blocked, g: (now & (g != 0)) | blocked, now, blocked, point.grad), d)
    lost = vectors.dot(without(now, point.grad), vectors.subtract(d, kept))
    return kept, slope - lost.astype(slope.dtype)


def direction(region: FeasibleSet, point: Point, d: Tree, slope: Array) -> tuple[Tree, Array]:
    """`d` made fit to follow from `point`, and its slope. The gradient is tangent, so projecting d keeps that."""
    return unblocked(region, point, region.tangent(point.x, d), slope)
