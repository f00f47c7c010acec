"""All that reviews remember: the one under way, and the stalls before it."""

from typing import NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Reason, Records, Report
from cgjax._core.curvature.linear_cg import Krylov

# The values of `Review.stage`, in order. Under a given test a review ends at the second.
PROBES, PROBED, PRODUCTS, DONE = range(4)
# A fall in f is progress if it is this many times its rounding, and a fall in gᵀg if it is by this factor.
_REAL_FALL, _REAL_SHRINKING = 10, 100


class Probes(NamedTuple):
    """What the probes of `backward_error.py` have shown.

    Attributes:
        made: How many there have been.
        is_small: Whether the backward error is small.
        rounding: The rounding error that they have seen in f.
        jumps: Whether the narrow probe changed f by far more than rounding could.
        is_hidden: Whether it left f as it was, though the gradients predict a change in more than its last place.
        free_norm: The 1-norm of the projected gradient, by which a resumed call knows that the same entries are held.
    """

    made: Array
    is_small: Array
    rounding: Array
    jumps: Array
    is_hidden: Array
    free_norm: Array


class Newton(NamedTuple):
    """The solve of `forward_error.py`.

    Attributes:
        cg: Linear CG on ∇²f p = −g. Its direction is `Review.vector`.
        diagonal: The probes' estimate of 1/∇²fᵢᵢ, in the form of `vectors.sizes`.
        stride: The t of the next difference of gradients along CG's direction, or 0 to use autodiff.
        gain: The fall in f that p predicts.
        first: rᵀPr at p = 0.
        products: The products with the Hessian so far, less the trial one.
    """

    cg: Krylov
    diagonal: Tree
    stride: Array
    gain: Array
    first: Array
    products: Array


class Stalls(NamedTuple):
    """Attributes:
    weight: The stalls since the last real progress, weighted as in `ending.py`.
    never_turned: Whether the first of them was a failed search on which φ′ stayed negative.
    failed: Whether the last of them was a failed search.
    records: The records when the run last went on.
    steps: The count of steps there.
    """

    weight: Array
    never_turned: Array
    failed: Array
    records: Records
    steps: Array


class Review(NamedTuple):
    """Attributes:
    status: A `Status`, or `RUNNING`.
    stage: How far the review under way has come.
    probes: Its first half.
    vector: What its next evaluation works on: the largest |Δgᵢ| of the probes so far, and then CG's direction.
    newton: Its second half. None under a given test.
    stalls: The outcome of earlier ones.
    """

    status: Array
    stage: Array
    probes: Probes
    vector: Tree
    newton: Newton | None
    stalls: Stalls

    def cleared(self) -> "Review":
        """With no review under way."""
        none, false = xp.int32(0), xp.bool_(False)
        return self._replace(stage=none, probes=self.probes._replace(made=none, is_small=false, jumps=false))

    def has_progressed(self, at: Report) -> Array:
        """Whether f or ‖g‖ has really fallen since the run last went on."""
        now, then = at.records, self.stalls.records
        return (now.value < then.value - _REAL_FALL * self.probes.rounding) | (now.gg < then.gg / _REAL_SHRINKING)


def blank_newton(options: Options, x: Tree) -> Newton:
    zeros, zero = vectors.zeros_like(x), xp.full((), 0, options.dtype, like=x)
    return Newton(Krylov(zeros, zeros, None, zero), vectors.sizes(zeros), zero, zero, zero, xp.int32(-1))


def initial(options: Options, x: Tree) -> Review:
    zero, infinite = (xp.full((), value, options.dtype, like=x) for value in (0, xp.inf))
    none, false = xp.int32(0), xp.bool_(False)
    return Review(
        status=xp.int32(RUNNING),
        stage=xp.int32(PROBES),
        probes=Probes(none, false, zero, false, false, zero),
        vector=vectors.zeros_like(x),
        newton=blank_newton(options, x) if options.checked else None,
        stalls=Stalls(none, false, false, Records(infinite, infinite), none),
    )


def is_called_for(at: Report) -> Array:
    """Whether the steps stopped at a stall or a negligible step, and no given test has settled the matter."""
    return (at.reason >= Reason.SEARCH_FAILED.value) & (at.tested == RUNNING)
