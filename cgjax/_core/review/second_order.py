"""The last part of a review: at a stationary point, whether f curves upward in every free direction.

Linear CG from a right side b that looks random is the test (Royer, O'Neill and Wright, 2020). The part of the residual
along an eigenvector with λ ≤ 0 never shrinks. So either the residual vanishes, and there is none, or CG meets a
direction v whose curvature vᵀHv is negative or all but zero. It cannot start from g, which shares any symmetry of x.

A very small curvature is measured again beyond Newton's step. That of a soft minimum stays as it is. That along a
family of minima is only the work of the remaining gradient, and changes with it.
"""

import functools
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Report
from cgjax._core.curvature import linear_cg
from cgjax._core.review import forward_error
from cgjax._core.review.state import CURVATURE, DONE, Finding, Review, SecondOrder

# CG ends once rᵀPr has shrunk by this factor. The chance that b has so little along an eigenvector is about its root.
_SHRUNK = 1e-8
# It may make 2n products, but no more than the first number, or else one for so many evaluations of the run.
_MOST, _SHARE = 40, 8
# The second measurement is this many of Newton's steps from x.
_BEYOND = 4
# An unknown lies along a flat direction if its scaled entry is this part of the largest.
_ALONG = 0.01
# The first trial down a negative curvature moves no unknown by more than this part of its size.
_FIRST_MOVE = 0.1


def _free(at: Report, v: Tree) -> Tree:
    """The part of `v` along which x can move. An entry on a bound can if its gradient is exactly zero."""
    region, x = at.region, at.point.x
    if region.has_boundary:
        ones = jax.tree.map(xp.ones_like, v)
        masks = region.held(x, at.point.grad), region.blocked(x, ones), region.blocked(x, vectors.scale(-1, ones))
        v = feasible.without(jax.tree.map(lambda g, a, b, c: a & ((g != 0) | (b & c)), at.point.grad, *masks), v)
    return region.tangent(x, v)


def _signs(at: Report, seed: int) -> Tree:
    """The same on every run."""
    return vectors.mixed_signs(at.point.x, xp.full((), seed, "int32", like=at.point.x))


def begin(options: Options, review: Review, at: Report) -> Review:
    """The review after Newton's solve. If x is stationary, one product first shows which entries f depends on."""
    stage = xp.where(forward_error.is_stationary(options, review, at), CURVATURE, xp.int32(DONE))
    vector = _free(at, vectors.multiply(precision.nonzero_sizes(at), _signs(at, 1)))
    return review._replace(stage=stage, vector=vector, second=vectors.zeros_like(review.second))


def point(review: Review, at: Report) -> Tree:
    """Where the next product is taken. A difference of gradients needs x itself."""
    second, newton = review.second, review.newton
    assert second is not None and newton is not None
    is_beyond = (review.stage == CURVATURE) & (newton.stride == 0) & ((second.products == 0) | second.is_in_doubt)
    beyond = feasible.moved(at.region, at.point.x, vectors.scale(_BEYOND, newton.cg.solution))
    return vectors.where(is_beyond, beyond, at.point.x)


def advance(options: Options, review: Review, at: Report, product: Tree) -> Review:
    """The review after the product of the Hessian with its vector, if it is at this stage."""
    assert review.second is not None
    is_due, is_first, product = review.stage == CURVATURE, review.second.products == 0, _free(at, product)
    review = xp.update_if(is_due & is_first, functools.partial(_scaled, at, product), review)
    return xp.update_if(is_due & ~is_first, functools.partial(_stepped, options, at, product), review)


def _scaled(at: Report, product: Tree, review: Review) -> Review:
    """After the first product, which completes the diagonal. That is −1 where a free entry's row of H is zero."""
    newton, second, sizes = review.newton, review.second, precision.nonzero_sizes(at)
    assert newton is not None and second is not None

    # The product is not finite if Newton's step leaves the domain of f. Then the probes alone tell.
    product = jax.tree.map(lambda row, old: xp.where(xp.isfinite(row) | (old > 0), row, 0), product, newton.diagonal)

    def inverse(old: Array, size: Array, row: Array, is_idle: Array) -> Array:
        own = xp.fmin(xp.where(old > 0, old, xp.inf), size / xp.abs(row))
        own = xp.where((row != 0) & xp.isfinite(own), own, 0).astype(size.dtype)
        return xp.where(is_idle, -1, own) if old.shape == own.shape else vectors.sizes(own)

    is_idle = jax.tree.map(lambda v, row: (v != 0) & (row == 0), review.vector, product)
    diagonal = jax.tree.map(inverse, newton.diagonal, sizes, product, is_idle)
    # bᵢ² is in proportion to ∇²fᵢᵢ, so that no unknown's unit makes its part small.
    slopes = jax.tree.map(lambda size, p: xp.where(p > 0, size / p, 0), sizes, diagonal)
    most = vectors.max_abs(vectors.multiply(sizes, slopes))

    def right_side(size: Array, slope: Array, sign: Array) -> Array:
        factor = xp.fmin(xp.sqrt(most / (size * slope)), xp.finfo(size.dtype).max ** 0.5)
        return (sign * slope * factor).astype(sign.dtype)

    b = _free(at, jax.tree.map(right_side, sizes, slopes, _signs(at, 2)))
    cg = newton.cg._replace(residual=b, direction=review.vector)
    cg = linear_cg.turned(cg, _free(at, vectors.multiply(diagonal, b)), afresh=True)
    review = review._replace(
        vector=cg.direction,
        newton=newton._replace(cg=cg._replace(direction=None), diagonal=diagonal, first=cg.rz),
        second=second._replace(products=xp.int32(1), has_idle=feasible.any_of(is_idle)),
    )
    return _with_finding(review, xp.where(precision.is_step(cg.rz), Finding.NONE.value, Finding.CONVEX.value))


def _stepped(options: Options, at: Report, product: Tree, review: Review) -> Review:
    """After a later one: a finding, or the same direction to measure again, or CG's next."""
    newton, old, v = review.newton, review.second, review.vector
    assert newton is not None and old is not None
    stiff = jax.tree.map(lambda v, inverse: xp.where(inverse > 0, v / inverse, 0), v, newton.diagonal)
    curvature, whole = (own.astype(options.dtype) for own in vectors.dots(v, product, stiff))
    small = precision.WIDE * max(precision.tolerance(at, leaf) for leaf in jax.tree.leaves(v)) * whole
    # Terms can only cancel in twos or more. And the largest can be far too large, if its entry of x is near zero.
    cancelling = whole - vectors.max_abs(vectors.multiply(v, stiff))
    rounding = xp.where(newton.stride == 0, options.gradient_eps * cancelling, small / precision.SLACK)

    is_second, is_small = old.is_measured, xp.abs(curvature) <= small
    is_none = xp.abs(curvature) <= rounding
    is_none |= old.is_in_doubt & (xp.abs(curvature - old.curvature) > xp.abs(old.curvature) / 2)
    again = ~is_second & (curvature <= small)

    alpha = xp.where(again, 0, newton.cg.rz / curvature)
    cg = linear_cg.moved(newton.cg._replace(direction=v), alpha, product)._replace(solution=newton.cg.solution)
    cg = linear_cg.turned(cg, _free(at, vectors.multiply(newton.diagonal, cg.residual)))
    most = xp.maximum(min(2 * vectors.size(v), _MOST), at.evals // _SHARE)
    findings = [
        (again, Finding.NONE.value),
        (is_none, Finding.FLAT.value),
        (curvature < 0, Finding.SADDLE.value),
        # A direction that curved down before the bounds cut it, and now does not, ends CG too.
        ((old.curvature < 0) | ~(cg.rz > _SHRUNK * newton.first) | (old.products >= most), Finding.CONVEX.value),
    ]
    finding = xp.first_of(findings, xp.int32(Finding.NONE.value))
    is_kept = again | (finding == Finding.FLAT.value) | (finding == Finding.SADDLE.value)
    kept = vectors.where(again & (curvature < 0), _inward(at, v, product), v) if at.region.has_boundary else v
    following = vectors.where(finding == Finding.NONE.value, cg.direction, vectors.zeros_like(v))
    measured = xp.where(is_kept, curvature, 0)
    second = SecondOrder(finding, old.products + 1, measured, again, again & is_small, old.has_idle)
    newton = newton._replace(cg=cg._replace(direction=None))
    review = review._replace(vector=vectors.where(is_kept, kept, following), newton=newton, second=second)
    return _with_finding(review, finding)


def _with_finding(review: Review, finding: Array) -> Review:
    assert review.second is not None
    finding = xp.where((finding == Finding.CONVEX.value) & review.second.has_idle, Finding.FLAT.value, finding)
    stage = xp.where(finding == Finding.NONE.value, review.stage, DONE)
    return review._replace(stage=stage, second=review.second._replace(finding=finding))


def _inward(at: Report, v: Tree, product: Tree) -> Tree:
    """v or −v, without the entries that would leave the set: the one that keeps more of the negative curvature."""
    up, down = (feasible.without(at.region.blocked(at.point.x, d), d) for d in (v, vectors.scale(-1, v)))
    with_up, with_down = vectors.dots(product, up, down)
    return vectors.where(with_up <= -with_down, up, down)


def way_on(review: Review, at: Report) -> tuple[Tree, Array]:
    """Newton's step, and 0. Or at a saddle, a move down its curvature, and the change in f that this predicts."""
    assert review.newton is not None and review.second is not None
    is_saddle, t = review.found(Finding.SADDLE), _FIRST_MOVE / precision.relative_size(at, review.vector)
    change = xp.where(is_saddle, t * (t * review.second.curvature) / 2, 0).astype(at.point.value.dtype)
    return vectors.where(is_saddle, vectors.scale(t, review.vector), review.newton.cg.solution), change


def undetermined(review: Review, at: Report) -> Tree:
    """At a flat point: a mask of the unknowns that f does not depend on, or that lie along its flat direction."""
    assert review.newton is not None

    def squared(v: Array, inverse: Array) -> Any:
        return xp.where(inverse > 0, xp.abs(v) / inverse * xp.abs(v), 0)

    parts = jax.tree.map(squared, review.vector, review.newton.diagonal)
    least = _ALONG**2 * vectors.max_abs(parts)
    return jax.tree.map(lambda part, inverse: (part > least) | (inverse < 0), parts, review.newton.diagonal)
