"""What a check finds, and the little that is remembered from one stop of the steps to the next."""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.probes import Rounding
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason, Records, Report

# A fall in f is progress if it is this many times its rounding, and a fall in gᵀg if it is by this factor.
_REAL_FALL, _REAL_SHRINKING = 10, 100


class Newton(NamedTuple):
    """Attributes:
    step: The way on: Newton's step, as far as it can be trusted.
    gain: The fall in f that it predicts.
    is_settled: Whether it is negligible, so that x is stationary.
    settles: Whether x is not, but the end of the step is.
    is_lower: Whether the end of the step was found lower, so that it needs no search.
    gap: The gain that is left there if it `settles`, and otherwise here.
    is_broken: Whether autodiff gave NaN for a product with the Hessian, so that nothing is known.
    inverse: The inverse Hessian, for a metric that can hold it. Otherwise None.
    """

    step: Tree
    gain: Array
    is_settled: Array
    settles: Array
    is_lower: Array
    gap: Array
    is_broken: Array
    inverse: Array | None


class Doubt(NamedTuple):
    """The directions along which f was not shown to curve upward.

    Attributes:
        jump: A move along them all, or 0. Where the run may not jump it is None, and `Newton.step` holds it.
        unknowns: A mask of the unknowns that take part.
        exists: Whether there is any such direction.
        is_flat: Whether f has no measurable curvature along one.
        is_saddle: Whether it clearly curves down one that no bound blocks.
        is_plateau: Whether it has all but stopped depending on an unknown.
        is_degenerate: Whether it is flat because some unknowns have no curvature, and not because theirs cancel.
        needs_run: Whether only a run from the end of the jump can tell if it leads lower, and not one evaluation.
        fall: The fall in f that the slopes and curvatures suggest for the jump. It is 0 for a plain symmetry.
    """

    jump: Tree
    unknowns: Tree
    exists: Array
    is_flat: Array
    is_saddle: Array
    is_plateau: Array
    is_degenerate: Array
    needs_run: Array
    fall: Array


class Verdict(NamedTuple):
    """Attributes:
    evals: The evaluations that the check made.
    is_complete: Whether the budget let it finish.
    rounding: What it saw of the rounding in f.
    is_small: Whether the backward error is small: a negligible change in x would account for the gradient.
    newton: Newton's step. None under a given test.
    doubt: What remains in doubt, likewise.
    """

    evals: Array
    is_complete: Array
    rounding: Rounding
    is_small: Array
    newton: Newton | None
    doubt: Doubt | None


class Stalls(NamedTuple):
    """Attributes:
    weight: The stalls since the last real progress, weighted as in `ending.py`.
    hidden: The checks in a row at which Newton's step would gain less than the rounding in f.
    is_broken: Whether autodiff's Hessian was NaN at the last one, so that the next must take differences.
    never_turned: Whether the first of the stalls was a failed search on which φ′ stayed negative.
    failed: Whether the last of them was a failed search.
    records: The records when the run last went on.
    steps: The count of steps there.
    """

    weight: Array
    hidden: Array
    is_broken: Array
    never_turned: Array
    failed: Array
    records: Records
    steps: Array

    def has_progressed(self, at: Report, rounding: Array) -> Array:
        """Whether f or ‖g‖ has really fallen since the run last went on."""
        now, then = at.records, self.records
        return (now.value < then.value - _REAL_FALL * rounding) | (now.gg < then.gg / _REAL_SHRINKING)

    def is_metric_sound(self, options: Options, at: Report, rounding: Array) -> Any:
        """Rounding can spoil a dense metric for good. A limited memory renews itself."""
        is_sound = self.has_progressed(at, rounding) & (at.reason != Reason.SPOILT_METRIC.value)
        return is_sound if options.metric.is_complete else True


class End(NamedTuple):
    """What the result will say of the point that was last checked.

    Attributes:
        status: Its `Status`, unless an escape finds a lower point. It is `RUNNING` if the run went on from there.
        cause: Its `Cause`.
        gap: The fall in f that Newton's step predicts there. It is infinite if that was not measured.
        in_doubt: `Doubt.unknowns`. None under a given test.
    """

    status: Array
    cause: Array
    gap: Array
    in_doubt: Tree


class Kept(NamedTuple):
    """The lowest end, while the run escapes to other points.

    Attributes:
        point: That end.
        slack: The least fall from there that counts.
        jump: `Doubt.jump`.
        only_looks: Whether an escape ends at its first point, unless that is lower.
        is_degenerate: `Doubt.is_degenerate`.
        later: The length of the third and fourth jumps, as a multiple of the first.
        returns: How many escapes come before the jumps, and take the unknowns in doubt back towards their start.
        returned: How many such there were from earlier ends.
        start: The run's x₀.
        free_norm: The 1-norm of the projected gradient, which tells a resumed call if the binding set has changed.
    """

    point: Point
    slack: Array
    jump: Tree
    only_looks: Array
    is_degenerate: Array
    later: Array
    returns: Array
    returned: Array
    start: Tree
    free_norm: Array


class Escapes(NamedTuple):
    """Attributes:
    made: The escapes that have begun since the last fall in f.
    wanted: How many there are to be.
    kept: None where the run may not jump.
    """

    made: Array
    wanted: Array
    kept: Kept | None


class Outcome(NamedTuple):
    """Attributes:
    status: The run's `Status`, or `RUNNING`.
    end: What goes with it.
    stalls: The stops so far.
    escapes: None under a given test.
    """

    status: Array
    end: End
    stalls: Stalls
    escapes: Escapes | None

    @property
    def is_escaping(self) -> Any:
        """Whether the run has left an end for another start."""
        return xp.bool_(False) if self.escapes is None or self.escapes.kept is None else self.escapes.made > 0


def _no_entries(x: Tree) -> Tree:
    """An empty mask, or None for so many unknowns that no copy of them is spared."""
    return None if vectors.size(x) >= vectors.HUGE else jax.tree.map(lambda leaf: xp.zeros_like(leaf) != 0, x)


def no_verdict(options: Options, point: Point, step: Tree = None) -> Verdict:
    """That of a point which has not been checked."""
    x, zero = point.x, xp.zeros_like(point.value)
    zeros, no, newton, doubt = vectors.zeros_like(x), xp.bool_(False), None, None
    if options.checked:
        has_matrix = options.few and options.metric.is_complete
        inverse = xp.full((vectors.size(x),) * 2, 0, vectors.real_dtype(x), like=x) if has_matrix else None
        newton = Newton(step, zero + xp.inf, no, no, no, zero + xp.inf, no, inverse)
        doubt = Doubt(zeros if options.may_jump else None, _no_entries(x), no, no, no, no, no, no, zero)
    blank = Verdict(xp.int32(0), no, Rounding(zero, no, no), no, newton, doubt)
    return vectors.varying_over(blank, vectors.varying_axes(x))


def no_stalls(options: Options, x: Tree) -> Stalls:
    none, no, infinite = xp.int32(0), xp.bool_(False), xp.full((), xp.inf, options.dtype, like=x)
    return Stalls(none, none, no, no, no, Records(infinite, infinite), none)


def initial(options: Options, x: Tree, aux: Any) -> Outcome:
    zero, unknown = (xp.full((), value, options.dtype, like=x) for value in (0, xp.inf))
    running, none, no, zeros = xp.int32(RUNNING), xp.int32(0), xp.bool_(False), vectors.zeros_like(x)
    kept = (
        Kept(Point(zeros, zero, zeros, aux), zero, zeros, no, no, zero, none, none, x, zero)
        if options.may_jump
        else None
    )
    in_doubt, escapes = (_no_entries(x), Escapes(none, none, kept)) if options.checked else (None, None)
    return Outcome(running, End(running, none, unknown, in_doubt), no_stalls(options, x), escapes)
