"""The second part of a review: Newton's step p from x, by linear CG on ∇²f p = −g, and whether it is negligible.

Each product with the Hessian is one evaluation. The preconditioner is the method's own metric plus the inverse diagonal
that the probes measured, so that a direction which the run never explored is not overlooked.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Report
from cgjax._core.curvature import linear_cg, products
from cgjax._core.review import backward_error
from cgjax._core.review.state import PRODUCTS, SOLVED, Newton, Review, blank_newton
from cgjax._tracing.objective import Objective

# CG ends once rᵀPr has shrunk by a factor between these two. A soft direction can hide behind a few stiff ones that
# hold nearly all of r, so it first makes this many products, or n.
_FORCING, _LOOSEST_FORCING, _FEWEST = 1e-6, 1e-2, 10
# A large problem's solve takes hundreds of products, so it has this factor in place of the first.
_FORCING_IF_LARGE = 1e-4
# Curvature below this many roundings of the diagonal cannot be told from a symmetry's, which is none.
# The longer sums of a large problem round more.
_LEAST_CURVATURE, _LEAST_CURVATURE_IF_LARGE = 1 / 32, 32
# Curvatures within this factor of each other count as alike.
_ALIKE = 1000
# A step is modest if it is no wider than a probe. A longer one must have led nowhere in stalls of this weight, or
# gain under this part of the rounding in f.
_TRIES, _NO_GAIN = 2, 1e-3
# Autodiff is trusted if its trial product is at least a quarter of the difference of gradients.
_AGREEMENT = 4


def begin(options: Options, review: Review, learnt: Any, at: Report) -> tuple[Review, Any]:
    """The review with CG at p = 0, and the metric's state for it. A trial product comes first."""
    diagonal, metric = backward_error.inverse_diagonal(review, at), options.metric
    learnt = metric.before_review(learnt, at, diagonal, review.has_progressed(at))
    has_learnt, level = metric.use(learnt).has_learnt, xp.zeros_like(at.point.value)
    if metric.preconditioner is None and has_learnt is not True:
        weights = vectors.scale(1 / vectors.max_abs(review.vector), vectors.moduli(review.vector))
        weighted, total = vectors.dots(weights, vectors.multiply(weights, diagonal), weights)
        level = xp.either(has_learnt, level, xp.fmax(weighted / total, 0).astype(level.dtype))
    blank, grad = blank_newton(options, at.point.x), feasible.projected(at.region, at.point)
    cg, one = blank.cg._replace(residual=grad), xp.ones_like(blank.stride)
    newton = blank._replace(cg=cg, diagonal=vectors.sizes(diagonal), level=level, stride=one)
    return review._replace(
        stage=xp.int32(PRODUCTS), vector=backward_error.random_move(at, False), newton=newton
    ), learnt


def _levelled(newton: Newton) -> Tree:
    """The diagonal to precondition with.

    A rough one would scatter eigenvalues that lie together. So with no learnt metric this is the identity, scaled as
    for the stiffest entries, but for those that are in plainly other units.
    """

    def leaf(entry: Array) -> Array:
        return xp.where(newton.level > 0, xp.fmax(entry / _ALIKE, newton.level), entry).astype(entry.dtype)

    return jax.tree.map(leaf, newton.diagonal)


def multiplied(objective: Objective, review: Review, at: Report, x: Tree) -> tuple[Tree, bool]:
    """∇²f v at `x`, for the review's vector v; and whether autodiff can give it.

    A `stop_gradient` or a custom rule can leave the gradient right and its derivative far too small. So the trial
    product is made both ways, and gives a vector whose product with v is Σ|vᵢ|(4|autodiff| − |difference|).
    """
    old, v = review.newton, review.vector
    assert old is not None
    difference, exact = products.both_ways(objective, at.region, at.point._replace(x=x), v, old.stride)
    if exact is None:
        return difference, False
    excess = jax.tree.map(lambda v, a, b: xp.sign(v) * (_AGREEMENT * xp.abs(a) - xp.abs(b)), v, exact, difference)
    chosen = vectors.where(old.stride > 0, difference, exact)
    return vectors.where(old.products < 0, vectors.cast_like(excess, v), chosen), True


def advance(
    options: Options, review: Review, learnt: Any, at: Report, product: Tree, has_autodiff: bool
) -> tuple[Review, Any]:
    """The review and the metric's state after one more product, and the step of CG that it allows."""
    old = review.newton
    assert old is not None
    v, trying, diagonal = review.vector, old.products < 0, _levelled(old)
    shift = (_LEAST_CURVATURE if options.small else _LEAST_CURVATURE_IF_LARGE) * options.gradient_eps
    floor = jax.tree.map(lambda v, inverse: xp.where(inverse > 0, shift * v / inverse, 0), v, diagonal)
    product = feasible.free_part(at.region, at.point, vectors.add_scaled(product, 1, floor))
    curvature, least = (own.astype(options.dtype) for own in vectors.dots(v, product, floor))
    # CG starts afresh after the trial product, and after one that autodiff could not give.
    by_autodiff = xp.where(trying, curvature >= 0, old.stride == 0) & has_autodiff
    broken = by_autodiff & ~trying & ~xp.isfinite(curvature)
    afresh = trying | broken
    # Where the curvature is negative the step stays downhill, and is the last.
    divisor = xp.maximum(xp.abs(curvature), least)  # It is 0 only once r has shrunk to underflow.
    alpha = xp.where(afresh | (divisor == 0), 0, old.cg.rz / divisor)
    cg = linear_cg.moved(old.cg._replace(direction=v), alpha, product)
    # The pair is scaled by α, as a step is, so that it stays in the range of the dtype.
    pair = vectors.scale(alpha, v), vectors.scale(alpha, product), alpha * (alpha * curvature)
    learnt = options.metric.after_product(learnt, *pair)
    # A P that has learnt from the earlier products needs no β.
    z = _preconditioned(options, diagonal, learnt, at, cg.residual)
    cg = linear_cg.turned(cg, z, options.metric.is_complete or afresh)

    # Rounding can leave a dense P indefinite, which only turns the signs of v and α.
    first, n, made = xp.where(trying, xp.abs(cg.rz), old.first), vectors.size(v), old.products + 1
    gain = xp.where(xp.isfinite(first), old.gain + alpha * old.cg.rz / 2, xp.nan)
    # A gain that is far below the rounding in f need not be known to so many digits.
    tightest = _FORCING if options.small else _FORCING_IF_LARGE
    forcing = xp.minimum(tightest * xp.fmax(review.probes.rounding / gain, 1), _LOOSEST_FORCING)
    converged = ~(xp.abs(cg.rz) > first * xp.where(made >= min(n, _FEWEST), forcing, options.gradient_eps**2))
    over = converged | (~afresh & ~(curvature > 0)) | (made >= min(2 * n + _FEWEST, 2**30))
    stride = xp.where(~by_autodiff | broken, 1, xp.zeros_like(old.stride))
    new = Newton(cg._replace(direction=None), old.diagonal, old.level, stride, gain, first, made)
    return review._replace(stage=xp.where(over, SOLVED, review.stage), vector=cg.direction, newton=new), learnt


def _preconditioned(options: Options, diagonal: Tree, learnt: Any, at: Report, residual: Tree) -> Tree:
    """Pr. The user's preconditioner has a scale of its own."""
    metric, scaled = options.metric, vectors.multiply(diagonal, residual)
    own = metric.completed(learnt, residual, metric.apply(learnt, residual))
    if metric.learns and not metric.is_complete:
        # The rough diagonal only keeps up the entries that the learnt metric has made far too small.
        own = vectors.add_scaled(own, 1 / _ALIKE, scaled)
    chosen = xp.either(bool(metric.preconditioner) or metric.use(learnt).has_learnt, own, scaled)
    return feasible.free_part(at.region, at.point, chosen)


def with_stride(review: Review, at: Report) -> Review:
    """Unless autodiff is in use, the review with the t that makes (g(x + tv) − g(x))/t as wide as the probes."""
    assert review.newton is not None

    def stride(_: Array) -> Array:
        wide = precision.negligible(at, precision.nonzero_sizes(at), precision.WIDE)
        return 1 / vectors.max_abs(jax.tree.map(lambda v, wide: xp.abs(v) / wide, review.vector, wide))

    old = review.newton.stride
    return review._replace(newton=review.newton._replace(stride=xp.update_if(old != 0, stride, old)))


def is_stationary(options: Options, review: Review, at: Report) -> Array:
    """Whether both errors are small, or the gradient is exactly zero."""
    is_zero = feasible.gradient_norm(at.region, at.point, xp.inf) == 0
    return is_zero | (review.probes.is_small & _is_small(options, review, at))


def _is_small(options: Options, review: Review, at: Report) -> Array:
    """Whether Newton's step is negligible in every entry, or would gain less than the rounding in f."""
    assert review.newton is not None
    sizes, gain, rounding = precision.sizes(at), review.newton.gain, review.probes.rounding
    short, modest = (
        precision.all_within(review.newton.cg.solution, precision.negligible(at, sizes, factor))
        for factor in (precision.SLACK, precision.WIDE)
    )
    # Along a curved valley each step can gain little and all of them much, so a long one must first have been tried.
    tried = (~review.has_progressed(at) & (review.stalls.weight >= _TRIES)) | (gain <= _NO_GAIN * rounding)
    # A solve that broke down leaves p = 0. Only if P has natural units does a gain of 0 mean underflow.
    solved = gain > 0 if options.metric.preconditioner else gain >= 0
    return solved & (short | ((gain <= rounding) & (modest | tried)))
