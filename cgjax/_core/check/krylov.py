"""The Hessian of many unknowns, along the conjugate directions of linear CG.

CG runs on the gradient, for Newton's step. If that is negligible it runs again on a vector b that looks random, since
g shares any symmetry of x. The part of the residual along an eigenvector with λ ≤ 0 never shrinks. So either the
residual vanishes and there is none, or CG meets a direction that curves down or hardly at all (Royer, O'Neill and
Wright, 2020). Only that direction and Newton's step are kept.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.hessian import Hessian
from cgjax._core.check.newton import StepTest
from cgjax._core.check.probes import present_sizes
from cgjax._core.check.state import Stalls
from cgjax._core.common import feasible, precision
from cgjax._core.curvature import linear_cg
from cgjax._core.curvature.conjugate import Directions

# The residual of g must shrink by a factor between these two: the second where the gain is far too small to matter.
_FORCING, _LOOSEST_FORCING = 1e-2, 0.1
# That of b must shrink to this part of one entry. It is about the chance that b has so little along an eigenvector.
_CHANCE = 0.03
# The run on b can find a soft direction that the run on g missed. That adds to the step if it gains this part of
# what a negligible step may.
_WORTH = 0.01
# CG stops at a curvature under this part of its scale, or under a hundredth of a rounding unit.
_SOFTEST = 1e-13
# A rough diagonal would scatter eigenvalues that lie together. So entries within this factor count as alike.
_ALIKE = 1000


@dataclass(frozen=True)
class Pair(Directions):
    step: Tree  # Newton's step.
    soft: Tree  # The direction at which CG had to stop, if there is one. It is conjugate to the step.
    is_negligible: Array  # Whether the step was negligible after the run on g.

    def is_soft(self, tolerance: float) -> Array:
        """The scales are too rough to tell, so the second direction is always the soft one."""
        return xp.arange(2, like=self.scales) == 1

    @property
    def is_upper_bound(self) -> Array:
        """CG stopped short, so a positive curvature there only bounds the least eigenvalue from above."""
        return self.is_soft(0) & (self.curvatures > 0)

    def components(self, tree: Tree) -> Array:
        return xp.stack(vectors.dots(tree, self.step, self.soft))

    def combination(self, lengths: Array) -> Tree:
        return vectors.add_scaled(vectors.scale(lengths[0], self.step), lengths[1], self.soft)

    def spans(self, sizes: Tree) -> Array:
        moves = xp.stack([precision.relative_size(v, sizes) for v in (self.step, self.soft)])
        return xp.where(self.is_used, 1 / moves, 0)


class _State(NamedTuple):
    cg: linear_cg.Krylov  # Its solution is Newton's step p, and its direction v the last. rᵀPr is 0 as a run begins.
    runs: Array  # The runs of CG that have ended.
    products: Array
    gain: Array  # The fall in f that p predicts.
    step_curvature: Array  # pᵀHp.
    rr: Array  # rᵀD⁻¹r.
    curvature: Array  # vᵀHv.
    across: Array  # pᵀHv.
    is_stuck: Array  # Whether CG had to stop short, as it does at a curvature that is too small.
    is_negligible: Array  # As in `Pair`.


def from_gradient(hessian: Hessian, test: StepTest, metric_state: Any, stalls: Stalls, may_end: Any, most: Any) -> Pair:
    """The two directions, by at most `most` products. `metric_state` is the state of the run's metric."""
    at, options = hessian.at, hessian.options
    rough, levelled = _inverse_diagonals(hessian)
    diagonal = vectors.tree_map(lambda size, p: size / p * size, hessian.sizes, rough)
    is_trusted = options.metric.mode(metric_state).has_learnt & stalls.is_metric_sound(options, at, test.rounding)
    solver = _Solver(hessian, test, levelled, metric_state, is_trusted)
    # Another solve is dear, so where f cannot show the gain, half the digits of x are enough, or one earlier check.
    modest = precision.tolerance(at) ** -0.5 if options.newton_finishes else precision.WIDE

    def wants_run(state: _State) -> Array:
        # The second is the search for negative curvature, which only an end needs.
        return (state.runs < 1 + may_end) & state.is_negligible & ~state.is_stuck

    def run(old: _State) -> _State:
        new = solver.run(old, most)
        length = precision.relative_size(new.cg.solution, precision.negligible(at, test.sizes(diagonal)))
        passes = test.passes(new.gain, length, (length <= modest) | (stalls.hidden_gains >= 1) | ~may_end)
        return new._replace(runs=old.runs + 1, is_negligible=passes | (old.runs > 0))

    zeros, zero, none, no = vectors.zeros_like(solver.grad), xp.zeros_like(solver.unit), xp.int32(0), xp.bool_(False)
    first = _State(linear_cg.Krylov(zeros, zeros, zeros, zero), none, none, zero, zero, zero, zero, zero, no, ~no)
    last = xp.while_loop(wants_run, run, vectors.varying_over(first, vectors.varying_axes(solver.grad)), lean=True)

    # The last direction is made conjugate to the step.
    step, has_step, has_soft = last.cg.solution, last.step_curvature > 0, last.is_stuck
    removed = xp.where(has_step, last.across / last.step_curvature, 0)
    soft = xp.either(has_soft, vectors.add_scaled(last.cg.direction, -removed, step), zeros)
    curvatures = xp.stack([last.step_curvature, xp.where(has_soft, last.curvature - removed * last.across, 0)])
    scales = xp.stack(vectors.dot_pairs(*((v, vectors.multiply(solver.stiffness, v)) for v in (step, soft))))
    is_used = xp.stack([has_step, has_soft])
    return Pair(curvatures, scales, is_used, diagonal, last.products, step, soft, last.is_negligible)


def _inverse_diagonals(hessian: Hessian) -> tuple[Tree, Tree]:
    """Two estimates of 1/Hᵢᵢ, from the response to one probe.

    The first is that of the stiffest entries, or of the entry itself if that is larger. It is infinite if f does not
    depend on the entry. The second is finite, and gives all entries the same unless their units are plainly unlike.
    """
    response, sizes = hessian.probes.response, present_sizes(hessian.at)
    weights = vectors.scale(1 / vectors.max_abs(response), response)
    weighted, total = vectors.dot_pairs((weights, sizes), (weights, response))
    level = xp.where(precision.is_positive_finite(weighted / total), weighted / total, 1)

    def levelled(p: Array) -> Array:
        return xp.astype(xp.where(xp.isfinite(p), xp.fmax(p / _ALIKE, level), level), p.dtype)

    rough = vectors.tree_map(lambda size, change: xp.astype(xp.fmax(size / change, level), size.dtype), sizes, response)
    return rough, vectors.tree_map(levelled, rough)


class _Solver:
    """Linear CG with H. It is preconditioned by the run's metric if that `is_trusted`, and otherwise by D⁻¹."""

    def __init__(
        self, hessian: Hessian, test: StepTest, inverse_diagonal: Tree, metric_state: Any, is_trusted: Any
    ) -> None:
        at, sizes = hessian.at, hessian.sizes
        self.hessian, self.test, self.metric_state, self.is_trusted = hessian, test, metric_state, is_trusted
        self.times, self.grad = hessian.operator(), feasible.projected(at.region, at.point)
        # D is a rough diagonal of H, with no zeros. Residuals are measured by rᵀD⁻¹r, and scales by vᵀDv.
        self.inverse_diagonal, self.stiffness = inverse_diagonal, vectors.tree_map(lambda p: 1 / p, inverse_diagonal)
        # Both right sides are scaled so that bᵢ²/Dᵢ is up to this, which keeps their products in range.
        self.unit = vectors.max_abs(vectors.multiply(sizes, vectors.multiply(self.stiffness, sizes)))
        if_exact, if_differenced = max(at.gradient_eps / 100, _SOFTEST), precision.SLACK * precision.tolerance(at)
        self.softest = xp.where(hessian.probes.by_differences, if_differenced, if_exact)

    def run(self, old: _State, most: Any) -> _State:
        """The state after the run on g, or after that on b if the first has been made."""
        is_random = old.runs > 0
        b = xp.either(is_random, self._random(old.runs), self._scaled_gradient())
        bb, limit = self._squared(b), old.products + min(4 * vectors.size(b) + 10, 2**29)

        def is_unsolved(state: _State) -> Array:
            forcing = xp.clip(_FORCING**2 * xp.fmax(self.test.rounding / state.gain, 1), 0, _LOOSEST_FORCING**2)
            return state.rr > xp.where(is_random, _CHANCE**2 * self.unit, forcing * bb)

        def is_going(state: _State) -> Array:
            return is_unsolved(state) & ~state.is_stuck & (state.products < xp.minimum(limit, most))

        first = vectors.cast_like(old._replace(cg=old.cg._replace(residual=b, rz=0 * bb), rr=bb), old)
        least = xp.where(is_random, _WORTH * self.test.slight_gain, 0)
        last = xp.while_loop(is_going, partial(self._advanced, least), first, lean=True)
        return last._replace(is_stuck=last.is_stuck | is_unsolved(last))

    def _advanced(self, least: Array, old: _State) -> _State:
        """One step of CG. On either right side, p moves along v to the least of gᵀp + pᵀHp/2, if that gains `least`."""
        cg = linear_cg.turned(
            old.cg, self.hessian.project(self._preconditioned(old.cg.residual)), afresh=old.cg.rz == 0
        )
        v, product = cg.direction, self.times(cg.direction)
        curvature, scale, slope, across = vectors.dot_pairs(
            (v, product), (v, vectors.multiply(self.stiffness, v)), (v, self.grad), (cg.solution, product)
        )
        is_stuck = ~(curvature > self.softest * scale)
        length = -(slope + across) / curvature
        length = xp.where(is_stuck | (length * (length * curvature) / 2 < least), 0, length)
        residual = vectors.add_scaled(cg.residual, cg.rz / curvature, product)
        return old._replace(
            cg=cg._replace(solution=vectors.add_scaled(cg.solution, length, v), residual=residual),
            products=old.products + 1,
            gain=old.gain + length * (length * curvature) / 2,
            step_curvature=old.step_curvature + length * (2 * across + length * curvature),
            rr=self._squared(residual),
            curvature=curvature,
            across=across + length * curvature,
            is_stuck=is_stuck,
        )

    def _preconditioned(self, r: Tree) -> Tree:
        metric, scaled = self.hessian.options.metric, vectors.multiply(self.inverse_diagonal, r)
        if metric.is_identity:
            return scaled
        by_metric = metric.apply_whole(self.metric_state, r)
        if metric.preconditioner:
            return by_metric
        # The diagonal keeps up the directions that the steps never explored.
        return xp.either(self.is_trusted, vectors.add_scaled(by_metric, 1 / _ALIKE, scaled), scaled)

    def _scaled_gradient(self) -> Tree:
        steepest = vectors.max_abs(vectors.multiply(self.hessian.sizes, self.grad))
        return vectors.tree_map(lambda g: xp.astype(g / steepest * self.unit, g.dtype), self.grad)

    def _random(self, seed: Array) -> Tree:
        def leaf(d: Array, size: Array, sign: Array) -> Array:
            factor = xp.fmin(xp.sqrt(self.unit / (d * size * size)), xp.finfo(size.dtype).max ** 0.5)
            return xp.astype(sign * (d * size) * factor, sign.dtype)

        signs = vectors.mixed_signs(self.grad, seed)
        return self.hessian.project(vectors.tree_map(leaf, self.stiffness, self.hessian.sizes, signs))

    def _squared(self, r: Tree) -> Array:
        """rᵀD⁻¹r."""
        return vectors.dot(r, vectors.tree_map(lambda leaf, d: xp.astype(leaf / d, leaf.dtype), r, self.stiffness))
