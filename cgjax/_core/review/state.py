"""All that reviews remember: the one under way, and the stalls before it."""

import enum
from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason, Records, Report
from cgjax._core.curvature.linear_cg import Krylov

# The values of `Review.stage`, in order. Under a given test a review ends at the second.
PROBES, PROBED, PRODUCTS, SOLVED, CURVATURE, DONE = range(6)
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
        level: The least entry that preconditioning gives that diagonal, or 0 if it is used as it is.
        stride: The t of the next difference of gradients along CG's direction, or 0 to use autodiff.
        gain: The fall in f that p predicts.
        first: rᵀPr at p = 0.
        products: The products with the Hessian so far, less the trial one.
    """

    cg: Krylov
    diagonal: Tree
    level: Array
    stride: Array
    gain: Array
    first: Array
    products: Array


class Finding(enum.IntEnum):
    """How f curves at a stationary point."""

    NONE = 0  # It is not stationary, or the search is under way.
    CONVEX = 1
    FLAT = 2
    SADDLE = 3


class SecondOrder(NamedTuple):
    """The search of `second_order.py`. It goes on with the CG and the diagonal of `Newton`, and keeps its step.

    Attributes:
        finding: A `Finding`.
        products: The products with the Hessian so far.
        curvature: vᵀHv, if `Review.vector` has been measured already; or 0.
        is_measured: Whether it has.
        is_in_doubt: Whether that was very small.
        has_idle: Whether some free unknown's row of the Hessian is zero.
    """

    finding: Array
    products: Array
    curvature: Array
    is_measured: Array
    is_in_doubt: Array
    has_idle: Array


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


class End(NamedTuple):
    """Attributes:
    point: Where a run ended.
    status: Its `Status`.
    cause: Its `Cause`.
    gap: The fall in f that Newton's step predicts there, or NaN.
    undetermined: A mask of the unknowns that f does not determine there. None under a given test.
    """

    point: Point
    status: Array
    cause: Array
    gap: Array
    undetermined: Tree


class Tries(NamedTuple):
    """What `tries.py` keeps while a run that went flat tries again.

    Attributes:
        made: The number of that try, or 0 in the first run.
        kept: The lowest end so far.
        lost: A mask of the unknowns to bring back from there.
        rounding: The least change in f there that counts.
    """

    made: Array
    kept: End
    lost: Tree
    rounding: Array


class Review(NamedTuple):
    """Attributes:
    status: A `Status`, or `RUNNING`.
    stage: How far the review under way has come.
    probes: Its first part.
    vector: What its next evaluation works on: the largest |Δgᵢ| of the probes so far, and then CG's direction.
    newton: Its second part. None under a given test.
    second: Its third part, likewise.
    stalls: The outcome of earlier ones.
    tries: None under a given test, and for a large problem.
    """

    status: Array
    stage: Array
    probes: Probes
    vector: Tree
    newton: Newton | None
    second: SecondOrder | None
    stalls: Stalls
    tries: Tries | None

    def cleared(self) -> "Review":
        """With no review under way."""
        none, false = xp.int32(0), xp.bool_(False)
        return self._replace(stage=none, probes=self.probes._replace(made=none, is_small=false, jumps=false))

    def found(self, finding: Finding) -> Any:
        return self.second is not None and (self.stage == DONE) & (self.second.finding == finding.value)

    def has_progressed(self, at: Report) -> Array:
        """Whether f or ‖g‖ has really fallen since the run last went on."""
        now, then = at.records, self.stalls.records
        return (now.value < then.value - _REAL_FALL * self.probes.rounding) | (now.gg < then.gg / _REAL_SHRINKING)


def blank_newton(options: Options, x: Tree) -> Newton:
    zeros, zero = vectors.zeros_like(x), xp.full((), 0, options.dtype, like=x)
    return Newton(Krylov(zeros, zeros, None, zero), vectors.sizes(zeros), zero, zero, zero, zero, xp.int32(-1))


def initial(options: Options, x: Tree, aux: Any) -> Review:
    zero, infinite = (xp.full((), value, options.dtype, like=x) for value in (0, xp.inf))
    none, false = xp.int32(0), xp.bool_(False)
    mask = jax.tree.map(lambda leaf: xp.full(leaf.shape, False, bool, like=leaf), x)
    nowhere = End(Point(vectors.zeros_like(x), infinite, vectors.zeros_like(x), aux), none, none, zero, mask)
    return Review(
        status=xp.int32(RUNNING),
        stage=xp.int32(PROBES),
        probes=Probes(none, false, zero, false, false, zero),
        vector=vectors.zeros_like(x),
        newton=blank_newton(options, x) if options.checked else None,
        second=SecondOrder(none, none, zero, false, false, false) if options.checked else None,
        stalls=Stalls(none, false, false, Records(infinite, infinite), none),
        tries=Tries(none, nowhere, mask, zero) if options.checked and options.small else None,
    )


def is_called_for(at: Report) -> Array:
    """Whether the steps stopped at a stall or a negligible step, and no given test has settled the matter."""
    return (at.reason >= Reason.SEARCH_FAILED.value) & (at.tested == RUNNING)
