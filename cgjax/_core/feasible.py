"""The steps of CG on a feasible set: a search along a path in it, and vectors projected at a point.

At a boundary, the rule, the metric and the test see only the entries that it does not hold. On a curved set they see
tangent vectors, with the last step's carried to the new point by projection. So none of them needs any change. In
the whole space, each function here returns what it was given.
"""

import functools

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial
from cgjax._base.vectors import Tree
from cgjax._core.carry import Carry, Point
from cgjax._core.options import Options
from cgjax._tracing.objective import Objective

# δ in the decrease test for a step round a bend, f(x(t)) ≤ f(x) + δ gᵀ(x(t) − x). It is Bertsekas's usual value.
_DELTA = 1e-4


def _any(mask: Tree) -> Array:
    return functools.reduce(xp.logical_or, map(xp.any, jax.tree.leaves(mask)))


def _without(mask: Tree, tree: Tree) -> Tree:
    return jax.tree.map(lambda drop, leaf: xp.where(drop, 0, leaf), mask, tree)


def evaluate(objective: Objective, options: Options, x: Tree) -> tuple[Array, Tree, Tree]:
    """The value, the gradient along the set, and aux."""
    value, grad, aux = objective(x)
    return value, options.region.gradient(x, grad), aux


def moved(options: Options, x: Tree, move: Tree) -> Tree:
    """The point of the set that any vector leads to."""
    return options.region.path(x, 1, options.region.tangent(x, move))[0]


def projected(options: Options, x: Tree, grad: Tree) -> Tree:
    """The projected gradient: zero on the held entries."""
    return _without(options.region.held(x, grad), grad) if options.region.has_boundary else grad


def unheld(options: Options, carry: Carry, tree: Tree) -> Tree:
    """`tree`, with zero on the entries that are held at the iterate."""
    return _without(options.region.held(carry.x, carry.grad), tree) if options.region.has_boundary else tree


def free_part(options: Options, carry: Carry, vector: Tree) -> Tree:
    """The projection of `vector` onto the directions in which the iterate is free to move."""
    return options.region.tangent(carry.x, unheld(options, carry, vector))


def free_norm(options: Options, carry: Carry) -> Array:
    """The 1-norm of the projected gradient at the iterate, or 0 with no boundary."""
    norm = vectors.norm(unheld(options, carry, carry.grad), 1) if options.region.has_boundary else 0
    return xp.asarray(norm, options.dtype)


def along_path(options: Options, point: Point, d: Tree) -> tuple[Tree, Tree]:
    """The factors of φ′ = gᵀd, where `d` is the path's velocity. An entry stops counting once it is blocked."""
    if not options.region.has_boundary:
        return point.grad, d
    held, blocked = options.region.held(point.x, point.grad), options.region.blocked(point.x, d)
    # A held entry's gradient may be infinite. Any other that is must show in the slope.
    idle = jax.tree.map(lambda held, blocked, d: held & (blocked | (d == 0)), held, blocked, d)
    return _without(idle, point.grad), _without(blocked, d)


def is_bent(options: Options, carry: Carry, point: Point) -> Array:
    """Whether the path has met the boundary on its way to `point`."""
    region = options.region
    return _any(region.blocked(point.x, carry.direction.d)) if region.has_boundary else xp.bool_(False)


def decreases_round_bend(options: Options, carry: Carry, point: Point) -> Array:
    """Whether `point` lies past a bend, and is lower by enough for the move that was really made."""
    s, line = options.region.chord(carry.x, point.x), carry.line
    unmoved = jax.tree.map(lambda leaf: leaf == 0, s)
    before, after = (vectors.dot(_without(unmoved, grad), s) for grad in (carry.grad, point.grad))
    rise = point.value - line.value
    # As in the searches, slopes stand in for values that rounding hides.
    rise = xp.where((xp.abs(rise) <= line.noise) & (-before <= 10 * line.noise), (before + after) / 2, rise)
    return is_bent(options, carry, point) & (before < 0) & (rise <= _DELTA * before)


def transported(options: Options, carry: Carry, point: Point, trial: Trial) -> tuple[Carry, Point, Trial]:
    """The step to `point`, with its vectors projected onto the directions that are free there."""
    region, (g, p, d) = options.region, (point.grad, carry.grad, carry.direction.d)
    if not (region.has_boundary or region.is_curved):
        return carry, point, trial
    touched = xp.bool_(region.is_curved)
    if region.has_boundary:
        now = region.held(point.x, g)
        stopped = jax.tree.map(xp.logical_or, now, region.blocked(point.x, d))
        g, p, d = _without(now, g), _without(now, p), _without(stopped, d)
        p = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), p)
        # Products that no boundary has touched are kept to the last bit, so that an idle one changes nothing.
        touched |= _any(stopped) | _any(region.held(carry.x, carry.grad))
    p, d = region.tangent(point.x, p), region.tangent(point.x, d)
    plain = options.metric is None and options.preconditioner is None
    fresh = vectors.dot(g, d), vectors.dot(p, d), vectors.dot(p, p) if plain else carry.direction.gg
    kept = trial.slope, carry.line.slope, carry.direction.gg
    gd, pd, pp = vectors.where(touched, vectors.cast_like(fresh, kept), kept)
    carry = carry._replace(grad=p, line=carry.line._replace(slope=pd), direction=carry.direction._replace(d=d, gg=pp))
    return carry, point._replace(grad=g), trial._replace(slope=gd)


def unblocked(options: Options, point: Point, d: Tree, slope: Array) -> tuple[Tree, Array]:
    """`d` without the entries that are held or would leave the set at once, and its slope. That can only steepen."""
    if not options.region.has_boundary:
        return d, slope
    now, blocked = options.region.held(point.x, point.grad), options.region.blocked(point.x, d)
    kept = _without(jax.tree.map(xp.logical_or, now, blocked), d)
    lost = vectors.dot(_without(now, point.grad), vectors.subtract(d, kept))
    return kept, slope - lost.astype(slope.dtype)


def direction(options: Options, point: Point, d: Tree, slope: Array) -> tuple[Tree, Array]:
    """`d` made fit to follow from `point`, and its slope. The gradient is tangent, so projecting d keeps that."""
    return unblocked(options, point, options.region.tangent(point.x, d), slope)
