"""The Hessian of many unknowns, along the conjugate directions of linear CG (Nocedal and Wright, Algorithm 5.3).

CG runs on the gradient, for Newton's step. If that is negligible it runs again on a vector b that looks random, since
g shares any symmetry of x. The part of the residual along an eigenvector with λ ≤ 0 never shrinks. So either the
residual vanishes and there is none, or CG meets a direction that curves down or hardly at all (Royer, O'Neill and
Wright, 2020). Only that direction and Newton's step are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import precision
from cgjax._core.curvature.conjugate import Directions

# The residual of g must shrink by a factor between these two: the second where the gain is far too small to matter.
_FORCING, _LOOSEST_FORCING = 1e-2, 0.1
# That of b must shrink to this part of one entry. It is about the chance that b has so little along an eigenvector.
_CHANCE = 0.03
# The run on b can find a soft direction that the run on g missed. That adds to the step if it gains this part of
# what a negligible step may.
_WORTH = 0.01


@dataclass(frozen=True)
class Pair(Directions):
    """Two directions: Newton's step, and a soft one.

    Attributes:
        step: Newton's step.
        soft: The direction at which CG had to stop, if there is one. It is conjugate to the step.
        is_settled: Whether the step was negligible after the run on g.
    """

    step: Tree
    soft: Tree
    is_settled: Array

    def is_soft(self, tolerance: float) -> Array:
        """The scales are too rough to tell, so the second direction is always the soft one."""
        return xp.arange(2, like=self.scales) == 1

    @property
    def is_only_bound(self) -> Array:
        return self.is_soft(0) & (self.curvatures > 0)

    def components(self, tree: Tree) -> Array:
        return xp.stack(vectors.dots(tree, self.step, self.soft))

    def combination(self, lengths: Array) -> Tree:
        return vectors.add_scaled(vectors.scale(lengths[0], self.step), lengths[1], self.soft)

    def spans(self, sizes: Tree) -> Array:
        return xp.where(
            self.is_used, 1 / xp.stack([precision.relative_size(v, sizes) for v in (self.step, self.soft)]), 0
        )


class Problem(NamedTuple):
    """Attributes:
    times: `v -> Hv`.
    precondition: `r -> Pr`.
    project: The projection onto the free directions.
    grad: g.
    sizes: Those of the unknowns.
    stiffness: A rough diagonal D of H, with no zeros. Residuals are measured by rᵀD⁻¹r, and scales by vᵀDv.
    softest: The least part of its scale at which a curvature can be trusted.
    """

    times: Callable[[Tree], Tree]
    precondition: Callable[[Tree], Tree]
    project: Callable[[Tree], Tree]
    grad: Tree
    sizes: Tree
    stiffness: Tree
    softest: float


class _State(NamedTuple):
    """Attributes:
    products: Those so far.
    step: Newton's step p so far.
    gain: The fall in f that it predicts.
    step_curvature: pᵀHp.
    residual: r.
    rr: rᵀD⁻¹r.
    rz: rᵀPr before the last product, or 0 if CG begins afresh.
    direction: v.
    curvature: vᵀHv.
    across: pᵀHv.
    is_stuck: Whether the curvature is too small for CG to go on.
    """

    products: Array
    step: Tree
    gain: Array
    step_curvature: Array
    residual: Tree
    rr: Array
    rz: Array
    direction: Tree
    curvature: Array
    across: Array
    is_stuck: Array


def _divided(tree: Tree, stiffness: Tree) -> Tree:
    return vectors.tree_map(lambda leaf, d: xp.astype(leaf / d, leaf.dtype), tree, stiffness)


def _advanced(problem: Problem, least: Array, old: _State) -> _State:
    """One step of CG. Whatever its right side, p moves along v to the least of gᵀp + pᵀHp/2, if that gains `least`."""
    z = problem.precondition(old.residual)
    rz = vectors.dot(old.residual, z)
    v = vectors.add_scaled(vectors.scale(-1, z), xp.where(old.rz == 0, 0, rz / old.rz), old.direction)
    product = problem.times(v)
    curvature, scale, slope, across = vectors.dot_pairs(
        (v, product), (v, vectors.multiply(problem.stiffness, v)), (v, problem.grad), (old.step, product)
    )
    is_stuck = ~(curvature > problem.softest * scale)
    length = -(slope + across) / curvature
    length = xp.where(is_stuck | (length * (length * curvature) / 2 < least), 0, length)
    residual = vectors.add_scaled(old.residual, rz / curvature, product)
    return _State(
        products=old.products + 1,
        step=vectors.add_scaled(old.step, length, v),
        gain=old.gain + length * (length * curvature) / 2,
        step_curvature=old.step_curvature + length * (2 * across + length * curvature),
        residual=residual,
        rr=vectors.dot(residual, _divided(residual, problem.stiffness)),
        rz=rz,
        direction=v,
        curvature=curvature,
        across=across + length * curvature,
        is_stuck=is_stuck,
    )


def from_gradient(
    problem: Problem,
    diagonal: Tree,
    is_settled: Callable[[Tree, Array], Array],
    rounding: Array,
    slight: Array,
    runs: Any,
    most: Any,
) -> Pair:
    """The two directions, by at most `most` products. `runs` is 2, or 1 to leave out that on b.

    `is_settled(step, gain)` says if a step is negligible, which one that gains more than `slight` is not. A gain
    far below the `rounding` in f need not be exact.
    """
    grad, sizes, stiffness = problem.grad, problem.sizes, problem.stiffness
    # Both right sides are scaled so that bᵢ²/Dᵢ is up to this, which keeps their products in range.
    unit = vectors.max_abs(vectors.multiply(sizes, vectors.multiply(stiffness, sizes)))
    longest = min(4 * vectors.size(grad) + 10, 2**29)

    def random_entries(d: Array, size: Array, sign: Array) -> Array:
        factor = xp.fmin(xp.sqrt(unit / (d * size * size)), xp.finfo(size.dtype).max ** 0.5)
        return xp.astype(sign * (d * size) * factor, sign.dtype)

    def run(state: tuple[Array, Array, Array, _State]) -> tuple[Array, Array, Array, _State]:
        made, _, _, cg = state
        is_random, steepest = made > 0, vectors.max_abs(vectors.multiply(sizes, grad))
        random = problem.project(vectors.tree_map(random_entries, stiffness, sizes, vectors.mixed_signs(grad, made)))
        b = xp.either(is_random, random, vectors.tree_map(lambda g: xp.astype(g / steepest * unit, g.dtype), grad))
        first, last = vectors.dot(b, _divided(b, stiffness)), cg.products + longest

        def is_unsolved(cg: _State) -> Array:
            forcing = xp.clip(_FORCING**2 * xp.fmax(rounding / cg.gain, 1), 0, _LOOSEST_FORCING**2)
            return cg.rr > xp.where(is_random, _CHANCE**2 * unit, forcing * first)

        def is_going(cg: _State) -> Array:
            return is_unsolved(cg) & ~cg.is_stuck & (cg.products < xp.minimum(last, most))

        cg = vectors.cast_like(cg._replace(residual=b, rr=first, rz=0 * first), cg)
        cg = xp.while_loop(
            is_going, partial(_advanced, problem, xp.where(is_random, _WORTH * slight, 0)), cg, lean=True
        )
        settled = xp.where(is_random, True, is_settled(cg.step, cg.gain))
        return made + 1, settled, cg.is_stuck | is_unsolved(cg), cg

    zeros, zero, no = vectors.zeros_like(grad), xp.zeros_like(unit), xp.bool_(False)
    first = xp.int32(0), ~no, no, _State(xp.int32(0), zeros, zero, zero, zeros, zero, zero, zeros, zero, zero, no)
    first = vectors.varying_over(first, vectors.varying_axes(grad))
    _, settled, has_soft, cg = xp.while_loop(lambda s: (s[0] < runs) & s[1] & ~s[2], run, first, lean=True)

    has_step = cg.step_curvature > 0
    removed = xp.where(has_step, cg.across / cg.step_curvature, 0)
    soft = xp.either(has_soft, vectors.add_scaled(cg.direction, -removed, cg.step), zeros)
    curvatures = xp.stack([cg.step_curvature, xp.where(has_soft, cg.curvature - removed * cg.across, 0)])
    scales = xp.stack(vectors.dot_pairs(*((v, vectors.multiply(stiffness, v)) for v in (cg.step, soft))))
    return Pair(curvatures, scales, xp.stack([has_step, has_soft]), diagonal, cg.products, cg.step, soft, settled)
