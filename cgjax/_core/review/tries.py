"""Another try for a small run that has gone flat, and the lower of its ends.

A long step can throw a rate or a width to where its exponential underflows, or send two terms off to cancel each other.
The unknowns that f has stopped depending on go back to their start, and then ever nearer to zero, where an exponential
or a sigmoid is alive. A mere symmetry gets no other try.
"""

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.status import Cause, Status
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Report
from cgjax._core.review import ending, second_order
from cgjax._core.review.state import DONE, End, Review, Tries

# The most tries, and the factor by which each brings those unknowns nearer to zero.
_MOST, _NEARER = 4, 6
# An unknown has run away if it is this many times the size of the whole start.
_FAR = 100
# A change in f is slight if it is under this many times its rounding.
_SLIGHT = 100


def end_here(options: Options, review: Review, at: Report, status: Array) -> End:
    """The run's end, if it were this point with this status."""
    cause, gap = ending.cause(options, review, at), xp.full_like(at.point.value, xp.nan)
    if review.newton is None:
        return End(at.point, status, cause, gap, None)
    gap = xp.where(review.stage == DONE, review.newton.gain, gap)
    flat = jax.tree.map(lambda mask: mask & (cause == Cause.FLAT.value), second_order.undetermined(review, at))
    return End(at.point, status, cause, gap, flat)


def is_better(review: Review, end: End) -> Array:
    """Whether `end` beats the one that is kept: it is lower, or level and an isolated minimum."""
    assert review.tries is not None
    made, kept, _, rounding = review.tries
    is_clear = (end.status == Status.SUCCESS.value) & (end.cause != Cause.FLAT.value)
    return (made == 0) | (end.point.value < kept.point.value + xp.where(is_clear, rounding, -rounding))


def _lost(review: Review, at: Report, end: End) -> Tree:
    """A mask of the unknowns to bring back."""
    assert review.newton is not None
    slight, sizes = _SLIGHT * review.probes.rounding, precision.nonzero_sizes(at)

    def is_faint(size: Array, inverse: Array, x: Array, start: Array) -> Array:
        # An entry that has shrunk to nothing has found a minimum at zero, unless f does not depend on it at all.
        return (inverse < 0) | ((size * size <= slight * inverse) & (_FAR * xp.abs(x) >= xp.abs(start)))

    x0 = vectors.unflatten(at.start.x, at.point.x)
    faint = jax.tree.map(is_faint, sizes, review.newton.diagonal, at.point.x, x0)
    reach = _FAR * vectors.max_abs(at.start.x)
    far = jax.tree.map(lambda x, flat: flat & (xp.abs(x) > reach) & (reach > 0), at.point.x, end.undetermined)
    is_flat = end.cause == Cause.FLAT.value
    is_lost = feasible.any_of(far) | (is_flat & feasible.any_of(faint))
    is_lost |= (end.cause == Cause.PLATEAU.value) | (end.cause == Cause.UNRESOLVED.value)
    return jax.tree.map(lambda a, b: (a | b) & is_lost, faint, end.undetermined)


def following(options: Options, review: Review, at: Report) -> tuple[Tries, Tree, Array]:
    """For a run with a status: the tries with this end counted, the start of another, and whether to make it."""
    old, end = review.tries, end_here(options, review, at, review.status)
    assert old is not None
    new = Tries(old.made, end, _lost(review, at, end), _SLIGHT * review.probes.rounding + xp.fmax(2 * end.gap, 0))
    tries = vectors.where(is_better(review, end), vectors.cast_like(new, old), old)
    x, x0 = tries.kept.point.x, vectors.unflatten(at.start.x, at.point.x)

    def start(made: Array) -> Tree:
        share = xp.exp(-xp.astype(made, options.dtype) * xp.log(xp.asarray(_NEARER, options.dtype)))
        return vectors.cast_like(jax.tree.map(lambda lost, a, b: xp.where(lost, share * a, b), tries.lost, x0, x), x)

    def is_new(point: Tree) -> Array:
        return (vectors.max_abs(vectors.subtract(point, x0)) > 0) & (vectors.max_abs(vectors.subtract(point, x)) > 0)

    made = xp.where(is_new(start(old.made)), old.made, old.made + 1)
    differs = (made == 0) | (vectors.max_abs(vectors.subtract(start(made), start(made + 1))) > 0)
    is_due = options.safeguard & (made < _MOST) & is_new(start(made)) & differs & (at.tested == RUNNING)
    # A misfit that has fallen to nothing cannot be bettered.
    is_due &= xp.abs(tries.kept.point.value) > options.value_eps**2 * xp.abs(at.start.value)
    return tries._replace(made=made + 1), start(made), is_due
