"""Newton's step from conjugate directions, and when it is negligible."""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Report
from cgjax._core.curvature.conjugate import Directions

# A jump moves an unknown by up to this part of its size.
JUMP = 0.1
# A change in f is faint if it is under this many times its rounding.
FAINT = 100
# A misfit under this many times its rounding is nothing.
NOTHING = 4


class Test(NamedTuple):
    """The test of a step from the iterate `at`, where f has this `rounding`, and rounding x can cost it `floor`."""

    at: Report
    rounding: Array
    floor: Array

    @property
    def slight(self) -> Array:
        """The most that a short step may gain. Its length alone says little where x is far from zero."""
        fall = self.at.start.value - self.at.point.value
        return xp.fmax(xp.fmax(self.rounding, self.floor), (precision.SLACK * precision.tolerance(self.at)) ** 2 * fall)

    @property
    def level(self) -> Array:
        """The most that a slope may gain over a jump along a symmetry, which the remaining gradient also tilts."""
        return self.rounding / 4 * max(precision.tolerance(self.at) / (16 * self.at.gradient_eps), 1) ** 0.5

    def sizes(self, diagonal: Tree) -> Tree:
        """|x|. Only an entry that f cannot tell from zero keeps its past size. `diagonal` is that of `Directions`."""

        def leaf(x: Array, size: Array, curvature: Array) -> Array:
            return xp.where(xp.square(x / size) * curvature > FAINT * self.rounding, x, size)

        return jax.tree.map(leaf, vectors.sizes(self.at.scale), precision.coarse_sizes(self.at), diagonal)

    def reaches(self, diagonal: Tree) -> Tree:
        """The same for jumps. An entry that f cannot tell from zero may be tiny by chance, so its size says nothing.

        It may move until its curvature or its slope changes f as much as those of the other entries do.
        """

        def leaf(size: Array, curvature: Array, slope: Array) -> Array:
            natural = xp.minimum(size * xp.sqrt(change / curvature), change / slope)
            is_tiny = (curvature <= faint) & (natural > size) & xp.isfinite(natural)
            return xp.astype(xp.where(is_tiny, natural, size), size.dtype)

        at, faint = self.at, FAINT * self.rounding
        change = xp.fmax(xp.minimum(vectors.max_abs(diagonal), precision.extent(at)), faint)
        return jax.tree.map(
            leaf, self.sizes(diagonal), diagonal, vectors.sizes(feasible.projected(at.region, at.point))
        )

    def passes(self, gain: Array, length: Array, is_polished: Any) -> Array:
        """Whether a step is negligible, where its `length` is in negligible changes of x.

        Where f cannot show the gain, the gradient still settles x until it `is_polished`.
        """
        return ((length <= precision.SLACK) & (gain <= self.slight)) | ((gain <= self.rounding) & is_polished)


class Step(NamedTuple):
    """Newton's step.

    Attributes:
        slopes: gᵀv for each direction v.
        lengths: −gᵀv/|vᵀHv|.
        gains: The fall in f that each predicts.
        gain: Their sum.
        firm_gain: The same without the soft directions, along which the step can be all rounding.
        length: The length of the step, in negligible changes of x.
        firm_length: The same without the soft directions.
    """

    slopes: Array
    lengths: Array
    gains: Array
    gain: Array
    firm_gain: Array
    length: Array
    firm_length: Array


class Model:
    """The quadratic model of f at the iterate.

    Attributes:
        sizes: Those of the unknowns, for jumps.
        spans: The length along each direction that moves some unknown by its size.
        is_resolved: Whether each curvature stands out from the rounding of its product.
        is_soft: Whether it is so small that a negligible change in x could account for it.
    """

    def __init__(self, test: Test, directions: Directions) -> None:
        at = test.at
        self.test, self.directions, self.sizes = test, directions, test.reaches(directions.diagonal)
        self.spans, self.is_resolved = directions.spans(self.sizes), directions.is_resolved(at.gradient_eps)
        self.is_soft = directions.is_soft(precision.SLACK * precision.tolerance(at))
        self._negligible = directions.spans(precision.negligible(at, test.sizes(directions.diagonal)))

    def is_known(self, is_steady: Array) -> Array:
        """Which curvatures the second measurement has confirmed.

        They share one product, in which a soft one that is not steady spoils the rest. Then only those are trusted
        that are plainly not small.
        """
        is_spoilt = xp.any_of(self.is_resolved & self.is_soft & ~is_steady)
        spans = self._negligible / precision.tolerance(self.test.at)
        is_plain = self.directions.curvatures * spans * spans > FAINT * self.test.rounding
        is_plain = ~self.is_soft & (is_steady | is_plain)
        return self.is_resolved & xp.where(is_spoilt, is_plain, is_steady) & ~self.directions.is_only_bound

    def step(self, slopes: Array, is_known: Array) -> Step:
        """Where a soft curvature is not known, the slope says what a jump could gain."""
        curvatures, by_slope = xp.abs(self.directions.curvatures), xp.abs(slopes) * JUMP * self.spans
        lengths = xp.where(self.is_resolved, -slopes / curvatures, -xp.sign(slopes) * self.spans)
        lengths = xp.where(~is_known & self.is_soft & (by_slope <= self.test.level), 0, lengths)
        gains = xp.minimum(xp.abs(slopes * lengths) / 2, xp.where(is_known | ~self.is_soft, xp.inf, by_slope))
        squares = xp.where(lengths == 0, 0, xp.square(lengths / self._negligible))
        terms = [xp.where(left_out, 0, term) for term in (gains, squares) for left_out in (False, self.is_soft)]
        gain, firm_gain, square, firm_square = xp.totals(terms)
        return Step(slopes, lengths, gains, gain, firm_gain, xp.sqrt(square), xp.sqrt(firm_square))

    def is_negligible(self, step: Step, is_polished: Any = False) -> Array:
        return self.test.passes(step.gain, step.length, is_polished | (step.firm_length <= precision.WIDE))

    def way_on(self, step: Step, is_known: Array) -> Array:
        """The lengths, without what is only rounding, and no longer than the spans where the curvature is not known."""
        is_idle = self.is_soft & (step.gains <= self.test.rounding / 10)
        return xp.where(is_known, step.lengths, xp.where(is_idle, 0, xp.clip(step.lengths, -self.spans, self.spans)))
