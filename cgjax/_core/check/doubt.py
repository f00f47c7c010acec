"""The directions along which f was not shown to curve upward, and a jump along them.

A saddle          The curvature is negative.
A symmetry        It is none, or not steady, and there is no slope.
A soft valley     The same with a slope. Or the curvature is steady, but too soft and too faint to show in f.
A plateau         One of those, along an unknown that f has all but stopped depending on.
"""

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.newton import FAINT, JUMP, NOTHING, Model, NewtonStep
from cgjax._core.check.state import Doubt
from cgjax._core.common import feasible, precision
from cgjax._core.curvature.conjugate import Basis

# An unknown takes part in a jump if its share is this part of the largest.
_ALONG = 0.01
# The part of a jump that looks random, which breaks any symmetry of x.
_RANDOM = 0.01
# On a plateau Newton's step still moves an unknown by this part of itself, which it does not at a flat minimum.
_DRIFT = 1e-4
# One that has shrunk below this part of its past size is at a flat minimum near zero.
_SHRUNK = 0.01
# Among many unknowns some are faint by chance, so one on a plateau must change f by under this part of its rounding.
_LOST = 1e-6


def gathered(model: Model, step: NewtonStep) -> Doubt:
    at, rounding, directions, is_known = model.at, model.rounding, model.directions, model.is_known
    # Twice the change in f, by its curvature alone, over a move of one span.
    rises = directions.curvatures * model.spans * model.spans
    is_faint, is_negative = xp.abs(rises) <= FAINT * rounding, is_known & (rises < 0)
    is_flat = directions.is_used & (~is_known | (is_faint & (model.is_soft | is_negative)))
    in_doubt = is_flat | is_negative

    # At x = 0 the sizes mean nothing, so a jump down a negative curvature is meant to gain no more than |f|.
    modest = xp.sqrt(xp.abs(at.point.value / rises))
    parts = xp.where(is_negative & (modest > 0), xp.minimum(modest, JUMP), JUMP)
    by_slope = xp.abs(step.slopes) * parts * model.spans
    by_curvature = xp.where(is_known | (~model.is_soft & (rises < 0)), xp.abs(rises) * parts * parts / 2, 0)
    falls = by_slope + by_curvature
    may_fall = in_doubt & (falls > model.most_gain_if_flat)
    signs = xp.where(by_slope > model.most_gain_if_flat, -xp.sign(step.slopes), _random(parts, 1))
    jump = directions.combination(xp.where(in_doubt, signs * parts * model.spans, 0))

    # Only a soft direction can curve away from a straight jump, and only from a saddle can that be too long.
    needs_run = xp.any_of(may_fall & (model.is_soft | (rises < 0)))
    # A misfit that Newton's step would bring to nothing cannot be bettered along a valley.
    needs_run &= (xp.abs(at.point.value) > 2 * step.firm_gain + NOTHING * rounding) | xp.any_of(is_negative & ~is_faint)
    random = feasible.movable_part(at.region, at.point, vectors.multiply(model.sizes, _random(jump, 2)))
    random_part = xp.where(needs_run, _RANDOM * precision.relative_size(jump, model.sizes), 0)

    is_steep = directions.curvatures < -precision.SLACK * precision.tolerance(at) * directions.scales
    is_saddle = xp.any_of(is_negative & is_steep & ~is_faint)
    for move in (jump, vectors.scale(-1, jump)):  # In a corner of the bounds, every descent may lead out of them.
        is_saddle &= ~feasible.meets_bound(at.region, at.point.x, move)

    unknowns = _taking_part(model, jump)
    fading = _fading(model, step, unknowns)
    is_plateau = feasible.any_of(fading)
    return Doubt(
        jump=vectors.add_scaled(jump, random_part, random),
        unknowns=None if vectors.size(jump) >= vectors.HUGE else jax.tree.map(xp.logical_or, unknowns, fading),
        exists=xp.any_of(in_doubt) | is_plateau,
        is_flat=xp.any_of(is_flat) | is_plateau,
        is_saddle=is_saddle,
        is_plateau=is_plateau,
        is_degenerate=xp.any_of(is_flat) & ~xp.any_of(is_flat & model.is_soft & (directions.scales > 0)),
        needs_run=needs_run,
        fall=xp.sum(xp.where(may_fall, falls, 0)),
    )


def _random(like: Tree, seed: int) -> Tree:
    """The same on every run."""
    return vectors.mixed_signs(like, xp.full((), seed, "int32", like=like))


def _taking_part(model: Model, jump: Tree) -> Tree:
    """A mask of the unknowns that the jump moves: beside their sizes, or by what each move alone would do to f."""
    sizes, diagonal = precision.coarse_sizes(model.at), model.directions.diagonal
    moves = jax.tree.map(lambda v, size: xp.abs(v) / size, jump, model.sizes)
    effects = jax.tree.map(lambda v, size, h: xp.square(xp.abs(v) / size) * h, jump, sizes, diagonal)
    least_move, least_effect = _ALONG * vectors.max_abs(moves), _ALONG**2 * vectors.max_abs(effects)
    return jax.tree.map(lambda move, effect: (move > least_move) | (effect > least_effect), moves, effects)


def _fading(model: Model, step: NewtonStep, in_doubt: Tree) -> Tree:
    """A mask of the free unknowns that f has all but stopped depending on. One that is zero has found its minimum."""
    at, rounding, directions = model.at, model.rounding, model.directions

    def among_few(x: Array, past: Array, h: Array, move: Array, in_doubt: Array) -> Array:
        is_drifting = (xp.abs(move) > _DRIFT * x) & (x > _SHRUNK * past)
        return in_doubt & (x > 0) & ((h == 0) | ((h <= FAINT * rounding) & is_drifting))

    def among_many(x: Array, past: Array, h: Array, is_binding: Array) -> Array:
        return (x > 0) & (2 * x >= past) & (h <= _LOST * rounding) & ~is_binding

    trees = vectors.moduli(at.scale), at.largest, directions.diagonal
    if isinstance(directions, Basis):
        move = directions.combination(xp.where(model.is_resolved, step.lengths, 0))
        return jax.tree.map(among_few, *trees, move, in_doubt)
    return jax.tree.map(among_many, *trees, feasible.immovable(at.region, at.point))
