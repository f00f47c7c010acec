"""Newton's step from conjugate directions, and when it is negligible."""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.probes import Probes
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Report
from cgjax._core.curvature.conjugate import Directions

# A jump moves an unknown by up to this part of its size.
JUMP = 0.1
# A change in f is faint if it is under this many times its rounding.
FAINT = 100
# A misfit under this many times its rounding is nothing.
NOTHING = 4


class StepTest:
    """The test of whether a step from the iterate is negligible."""

    def __init__(self, at: Report, probes: Probes) -> None:
        self.at, self.rounding = at, probes.rounding.size
        part_of_fall = (precision.SLACK * precision.tolerance(at)) ** 2 * (at.start.value - at.point.value)
        # The most that a short step may gain. Its length alone says little where x is far from zero.
        self.slight_gain = xp.fmax(xp.fmax(self.rounding, probes.cost_of_rounding), part_of_fall)

    def sizes(self, diagonal: Tree) -> Tree:
        """|x|. Only an entry that f cannot tell from zero keeps its past size. `diagonal` is that of `Directions`."""

        def leaf(x: Array, size: Array, curvature: Array) -> Array:
            return xp.where(xp.square(x / size) * curvature > FAINT * self.rounding, x, size)

        return jax.tree.map(leaf, vectors.sizes(self.at.scale), precision.coarse_sizes(self.at), diagonal)

    def passes(self, gain: Array, length: Array, is_polished: Any) -> Array:
        """Whether a step is negligible, where its `length` is in negligible changes of x.

        Where f cannot show the gain, the gradient still refines x until it `is_polished`.
        """
        return ((length <= precision.SLACK) & (gain <= self.slight_gain)) | ((gain <= self.rounding) & is_polished)


class NewtonStep(NamedTuple):
    slopes: Array  # gᵀv for each direction v.
    lengths: Array  # −gᵀv/|vᵀHv|.
    gains: Array  # The fall in f that each predicts.
    gain: Array  # Their sum.
    firm_gain: Array  # The same without the soft directions, along which the step can be all rounding.
    length: Array  # The length of the step, in negligible changes of x.
    firm_length: Array  # The same without the soft directions.


class Model:
    """The quadratic model of f at the iterate. Until `confirm` is called, every resolved curvature counts as known."""

    def __init__(self, test: StepTest, directions: Directions) -> None:
        self.test, self.directions, self.at, self.rounding = test, directions, test.at, test.rounding
        sizes, tolerance, eps = test.sizes(directions.diagonal), precision.tolerance(self.at), self.at.gradient_eps
        self.sizes = self._sizes_for_jumps(sizes)
        self.spans = directions.spans(self.sizes)
        # A direction v has no slope if |gᵀv| · JUMP · span is at most this. x is only settled to `tolerance`, so even
        # along an exact symmetry some of g remains. So the limit is more than the rounding if that is well above eps.
        self.most_gain_if_flat = self.rounding / 4 * max(tolerance / (16 * eps), 1) ** 0.5
        self.is_resolved = self.is_known = directions.is_resolved(eps)
        self.is_soft = directions.is_soft(precision.SLACK * tolerance)
        self._negligible = directions.spans(precision.negligible(self.at, sizes))

    def _sizes_for_jumps(self, sizes: Tree) -> Tree:
        """An entry that f cannot tell from zero may be tiny by chance, so its size says nothing.

        It may move until its curvature or its slope changes f as much as those of the other entries do.
        """
        at, diagonal, faint = self.at, self.directions.diagonal, FAINT * self.rounding
        change = xp.fmax(xp.minimum(vectors.max_abs(diagonal), precision.extent(at)), faint)

        def leaf(size: Array, curvature: Array, slope: Array) -> Array:
            natural = xp.minimum(size * xp.sqrt(change / curvature), change / slope)
            is_tiny = (curvature <= faint) & (natural > size) & xp.isfinite(natural)
            return xp.astype(xp.where(is_tiny, natural, size), size.dtype)

        return jax.tree.map(leaf, sizes, diagonal, vectors.sizes(feasible.projected(at.region, at.point)))

    def confirm(self, is_steady: Array) -> None:
        """Narrow `is_known` to the curvatures that the second measurement found steady.

        That measurement is one product with a sum of the directions, so the error of a soft one that is not steady
        swamps the rest. Then only a firm one is trusted, if it is steady or if vᵀHv · span² shows clearly in f.
        """
        is_swamped = xp.any_of(self.is_resolved & self.is_soft & ~is_steady)
        spans = self._negligible / precision.tolerance(self.at)
        is_large = self.directions.curvatures * spans * spans > FAINT * self.rounding
        is_trusted = xp.where(is_swamped, ~self.is_soft & (is_steady | is_large), is_steady)
        self.is_known = self.is_resolved & is_trusted & ~self.directions.is_upper_bound

    def step(self, slopes: Array) -> NewtonStep:
        """Where a soft curvature is not known, the slope says what a jump could gain."""
        curvatures, by_slope = xp.abs(self.directions.curvatures), xp.abs(slopes) * JUMP * self.spans
        lengths = xp.where(self.is_resolved, -slopes / curvatures, -xp.sign(slopes) * self.spans)
        lengths = xp.where(~self.is_known & self.is_soft & (by_slope <= self.most_gain_if_flat), 0, lengths)
        gains = xp.minimum(xp.abs(slopes * lengths) / 2, xp.where(self.is_known | ~self.is_soft, xp.inf, by_slope))
        squares = xp.where(lengths == 0, 0, xp.square(lengths / self._negligible))
        terms = [xp.where(left_out, 0, term) for term in (gains, squares) for left_out in (False, self.is_soft)]
        gain, firm_gain, square, firm_square = xp.totals(terms)
        return NewtonStep(slopes, lengths, gains, gain, firm_gain, xp.sqrt(square), xp.sqrt(firm_square))

    def is_negligible(self, step: NewtonStep, is_polished: Any = False) -> Array:
        return self.test.passes(step.gain, step.length, is_polished | (step.firm_length <= precision.WIDE))

    def safeguarded(self, step: NewtonStep) -> Tree:
        """The step, without what is only rounding, and no longer than the spans where the curvature is not known."""
        is_idle = self.is_soft & (step.gains <= self.rounding / 10)
        cautious = xp.where(is_idle, 0, xp.clip(step.lengths, -self.spans, self.spans))
        return self.directions.combination(xp.where(self.is_known, step.lengths, cautious))
