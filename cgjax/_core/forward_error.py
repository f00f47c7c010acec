"""The second half of a review: Newton's step p from x, by linear CG on ∇²f p = −g, and whether it is negligible.

Each product with the Hessian is one evaluation: by autodiff, or where that cannot be had by a difference of gradients.
The preconditioner is the method's own metric plus the inverse diagonal that the probes measured, so that a direction
which the run never explored is not overlooked. A dense metric learns from each product, so the check also mends it.
"""

from dataclasses import replace

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core import backward_error, dense_bfgs, feasible, metric, precision
from cgjax._core.backward_error import BACKWARD_KNOWN, FORWARD_BEGUN, FORWARD_KNOWN
from cgjax._core.carry import NO_DIRECTION, Carry, Newton
from cgjax._core.options import Options

# CG ends once rᵀPr has shrunk by a factor between these two. A soft direction can hide behind a few stiff ones that
# hold nearly all of r, so it first makes this many products, or n.
_FORCING, _LOOSEST_FORCING, _FEWEST = 1e-6, 1e-2, 10
# A large problem's solve takes hundreds of products. So it has this factor in place of the first, and takes a gain of
# this part of the rounding in f for none.
_FORCING_IF_LARGE, _NO_GAIN_IF_LARGE = 1e-4, 1e-3
# Curvature below this many roundings of the diagonal cannot be told from a symmetry's, which is none.
# The longer sums of a large problem round more.
_LEAST_CURVATURE, _LEAST_CURVATURE_IF_LARGE = 1 / 32, 32
# Curvatures within this factor of each other count as alike.
_ALIKE = 1000
# A step is modest if it is no wider than a probe. A longer one must have led nowhere in stalls of this weight.
_TRIES = 2
# Autodiff is trusted if its trial product is at least a quarter of the difference of gradients.
_AGREEMENT = 4


def blank(options: Options, x: Tree) -> Newton:
    zeros, zero = vectors.zeros_like(x), xp.full((), 0, options.dtype, like=x)
    return Newton(zeros, zeros, vectors.shortened(zeros), zero, zero, zero, xp.int32(-1))


def begin(options: Options, carry: Carry) -> Carry:
    """The carry with CG at p = 0, if the backward error has just become known. A trial product comes first."""
    due = carry.probes.found & (BACKWARD_KNOWN | FORWARD_BEGUN) == BACKWARD_KNOWN
    return xp.update_if(due, lambda carry: vectors.cast_like(_begun(options, carry), carry), carry)


def _begun(options: Options, carry: Carry) -> Carry:
    diagonal, state = xp.once(backward_error.inverse_diagonal(options, carry)), carry.metric
    if options.metric == "dense":
        # A matrix that has led nowhere since the last review is dropped.
        kept = xp.where(backward_error.has_progressed(carry) & ~carry.saw(NO_DIRECTION), state.matrix, 0)
        state = replace(state, matrix=kept + dense_bfgs.initial(vectors.flatten_real(diagonal, carry.x)).matrix)
    elif options.preconditioner is None:
        # A rough diagonal would scatter eigenvalues that lie together. So this is the identity, scaled as for the
        # stiffest entries, but for those that are in plainly other units.
        response = jax.tree.map(lambda leaf: leaf.real, carry.direction.d)
        weights = vectors.scale(1 / vectors.max_abs(response), response)
        least = vectors.rough_dot(weights, vectors.multiply(weights, diagonal)) / vectors.rough_dot(weights, weights)
        level = jax.tree.map(lambda entry: xp.fmax(entry / _ALIKE, least).astype(entry.dtype), diagonal)
        diagonal = xp.either(options.metric is not None and state.stored > 0, diagonal, level)
    residual = feasible.projected(options, carry.x, carry.grad)
    return carry._replace(
        newton=blank(options, carry.x)._replace(residual=residual, diagonal=vectors.shortened(diagonal)),
        direction=carry.direction._replace(d=backward_error.random_move(options, carry, False)),
        search=carry.search._replace(step=xp.ones_like(carry.search.step)),
        probes=carry.probes._replace(found=carry.probes.found | FORWARD_BEGUN),
        metric=state,
    )


def _chosen_product(carry: Carry, grad: Tree, product: Tree, trying: Array) -> Tree:
    """∇²f v: by autodiff if the stride t is 0, and otherwise (g(x + tv) − g(x))/t.

    A `stop_gradient` or a custom rule can leave the gradient right and its derivative far too small. So the trial
    product is made both ways, and gives a vector whose product with v is Σ|vᵢ|(4|autodiff| − |difference|).
    """
    v, t = carry.direction.d, carry.search.step
    difference = vectors.scale(xp.where(t > 0, 1 / t, 0), vectors.subtract(grad, carry.grad))
    if product is None:
        return difference
    excess = jax.tree.map(lambda v, a, b: xp.sign(v) * (_AGREEMENT * xp.abs(a) - xp.abs(b)), v, product, difference)
    return vectors.where(trying, vectors.cast_like(excess, v), vectors.where(t > 0, difference, product))


def advance(options: Options, carry: Carry, grad: Tree, by_jax: Tree) -> Carry:
    """The carry after a step of CG along v. `grad` is the gradient at x + tv, and `by_jax` is ∇²f v there, or None."""
    old, v = carry.newton, carry.direction.d
    assert old is not None
    trying, diagonal = old.products < 0, vectors.lengthened(old.diagonal, v)
    shift = (_LEAST_CURVATURE if options.small else _LEAST_CURVATURE_IF_LARGE) * options.gradient_eps
    floor = jax.tree.map(lambda v, inverse: xp.where(inverse > 0, shift * v / inverse, 0), v, diagonal)
    product = vectors.add_scaled(_chosen_product(carry, grad, by_jax, trying), 1, floor)
    product = xp.once(feasible.free_part(options, carry, product))
    curvature, least = (vectors.rough_dot(v, tree).astype(options.dtype) for tree in (product, floor))
    # CG starts afresh after the trial product, and after one that autodiff could not give.
    by_autodiff = xp.where(trying, curvature >= 0, carry.search.step == 0) & (by_jax is not None)
    broken = by_autodiff & ~trying & ~xp.isfinite(curvature)
    afresh = trying | broken
    # Where the curvature is negative the step stays downhill, and is the last.
    divisor = xp.maximum(xp.abs(curvature), least)  # It is 0 only once r has shrunk to underflow.
    alpha = xp.where(afresh | (divisor == 0), 0, old.last / divisor)
    residual = vectors.where(afresh, old.residual, vectors.add_scaled(old.residual, alpha, product))
    if options.metric == "dense":
        # The pair is scaled by α, as a step is, so that it stays in the range of the dtype.
        pair = vectors.scale(alpha, v), vectors.scale(alpha, product), alpha * (alpha * curvature)
        carry = carry._replace(metric=dense_bfgs.learn(carry.metric, *pair, resize=False)[0])

    z = _preconditioned(options, carry, diagonal, residual)
    rz, n, products = vectors.dot(residual, z).astype(options.dtype), vectors.size(v), old.products + 1
    # Rounding can leave a dense P indefinite, which only turns the signs of v and α.
    first = xp.where(trying, xp.abs(rz), old.first)
    gain = xp.where(xp.isfinite(first), old.gain + alpha * old.last / 2, xp.nan)
    # A gain that is far below the rounding in f need not be known to so many digits.
    tightest = _FORCING if options.small else _FORCING_IF_LARGE
    forcing = xp.minimum(tightest * xp.fmax(carry.probes.rounding / gain, 1), _LOOSEST_FORCING)
    converged = ~(xp.abs(rz) > first * xp.where(products >= min(n, _FEWEST), forcing, options.gradient_eps**2))
    over = converged | (~afresh & ~(curvature > 0)) | (products >= min(2 * n + _FEWEST, 2**30))
    new = Newton(vectors.add_scaled(old.step, alpha, v), residual, old.diagonal, gain, first, rz, products)
    # A dense P has learnt from the earlier products, and needs no β.
    v = vectors.add_scaled(vectors.scale(-1, z), xp.where(afresh | (options.metric == "dense"), 0, rz / old.last), v)
    return carry._replace(
        newton=new,
        direction=carry.direction._replace(d=v),
        search=carry.search._replace(step=xp.where(by_autodiff & ~broken, 0, _stride(options, carry, v))),
        probes=carry.probes._replace(found=carry.probes.found | FORWARD_KNOWN * over),
    )


def _preconditioned(options: Options, carry: Carry, diagonal: Tree, residual: Tree) -> Tree:
    """Pr. A dense metric holds the diagonal already, and the user's preconditioner has a scale of its own."""
    own, scaled = metric.as_map(options, carry.metric)(residual), vectors.multiply(diagonal, residual)
    if options.metric == "limited":
        # The rough diagonal only keeps up the entries that the learnt one has made far too small.
        own = xp.either(
            bool(options.preconditioner) or carry.metric.stored > 0, vectors.add_scaled(own, 1 / _ALIKE, scaled), scaled
        )
    return feasible.free_part(options, carry, own if options.metric or options.preconditioner else scaled)


def _stride(options: Options, carry: Carry, v: Tree) -> Array:
    """The t of a difference (g(x + tv) − g(x))/t that is as wide as the probes."""
    wide = precision.negligible(options, carry.x, backward_error.sizes(options, carry), backward_error.WIDE)
    return 1 / vectors.max_abs(jax.tree.map(lambda v, wide: xp.where(wide > 0, xp.abs(v) / wide, 0), v, wide))


def is_small(options: Options, carry: Carry, newton: Newton) -> Array:
    """Whether Newton's step is negligible in every entry, or would gain less than the rounding in f."""
    sizes = precision.sizes(options, carry)
    short, modest = (
        precision.all_within(newton.step, precision.negligible(options, carry.x, sizes, factor))
        for factor in (precision.SLACK, backward_error.WIDE)
    )
    # Along a curved valley each step can gain little and all of them much, so a long one must first have been tried.
    tried = ~backward_error.has_progressed(carry) & (carry.verdict.stalls >= _TRIES)
    no_gain = precision.ULPS * options.value_eps if options.small else _NO_GAIN_IF_LARGE
    tried |= newton.gain <= no_gain * carry.probes.rounding  # No valley is that shallow.
    # A solve that broke down leaves p = 0. Only if P has natural units does a gain of 0 mean underflow.
    solved = newton.gain > 0 if options.preconditioner else newton.gain >= 0
    return solved & (short | ((newton.gain <= carry.probes.rounding) & (modest | tried)))
