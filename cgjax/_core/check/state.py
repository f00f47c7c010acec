"""What a check finds, and the little that is remembered from one stop of the steps to the next."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason, Records, Report

# A fall in f is progress if it is this many times its rounding, and a fall in gᵀg if it is by this factor.
_REAL_FALL, _REAL_SHRINKING = 10, 100


class Rounding(NamedTuple):
    size: Array  # The rounding error in f.
    is_noisy: Array  # Whether f changed by far more than rounding could.
    is_hidden: Array  # Whether f stayed as it was, though the gradients predict a change in more than its last place.


class Doubt(NamedTuple):
    """The directions along which f was not shown to curve upward."""

    jump: Tree  # A move along them all, or 0. Where the run may not perturb x it is None, and Newton's `step` holds it.
    unknowns: Tree  # A mask of the unknowns that take part.
    exists: Array  # Whether there is any such direction.
    is_flat: Array  # Whether f has no measurable curvature along one.
    is_saddle: Array  # Whether it clearly curves down one that no bound blocks.
    is_plateau: Array  # Whether it has all but stopped depending on an unknown.
    is_degenerate: Array  # Whether it is flat because some unknowns have no curvature, and not because theirs cancel.
    needs_run: Array  # Whether it takes a run from the end of the jump, and not one evaluation, to tell if it is lower.
    fall: Array  # The fall in f that the slopes and curvatures suggest for the jump. It is 0 for a symmetry.


class NewtonFindings(NamedTuple):
    step: Tree  # Newton's step, as far as it can be trusted.
    gain: Array  # The fall in f that it predicts.
    is_stationary: Array  # Whether x is stationary, which means that the step is negligible.
    is_last_step: Array  # Whether x is not, but the end of the step is. The run may end there with no other check.
    is_lower: Array  # Whether the end of the step was found lower, so that it needs no search.
    gap: Array  # The gain that is left at the end of a last step, and otherwise that at x.
    is_broken: Array  # Whether autodiff gave NaN for a product with the Hessian, so that nothing is known.
    inverse: Array | None  # The inverse Hessian, for a metric that can hold it.
    doubt: Doubt


class Findings(NamedTuple):
    """What one check found."""

    evals: Array  # The evaluations that it made.
    is_complete: Array  # Whether the budget let it finish.
    rounding: Rounding
    has_small_error: Array  # Whether the backward error is small: a negligible change in x would account for g.
    newton: NewtonFindings | None  # None without the default test, since no curvature is measured then.


class Stalls(NamedTuple):
    weight: Array  # The stalls since the last real progress, weighted as in `ending.py`.
    hidden_gains: Array  # The checks in a row at which Newton's step would gain less than the rounding in f.
    is_broken: Array  # Whether autodiff's Hessian has been NaN, so that the next check must take differences.
    never_turned: Array  # Whether the first of the stalls was a failed search on which φ′ stayed negative.
    failed: Array  # Whether the last of them was a failed search.
    records: Records  # The records when the run last went on.
    steps: Array  # The count of steps there.

    def has_progressed(self, at: Report, rounding: Array) -> Array:
        """Whether f or ‖g‖ has really fallen since the run last went on."""
        now, then = at.records, self.records
        return (now.value < then.value - _REAL_FALL * rounding) | (now.gg < then.gg / _REAL_SHRINKING)

    def is_metric_sound(self, options: Options, at: Report, rounding: Array) -> Any:
        """Rounding can spoil a dense metric for good. A limited memory renews itself."""
        is_sound = self.has_progressed(at, rounding) & (at.reason != Reason.SPOILT_METRIC.value)
        return is_sound if options.metric.is_dense else True


class End(NamedTuple):
    """What the result will say of the point that was last checked."""

    status: Array  # Its `Status`, unless an escape finds a lower point. It is `RUNNING` if the run went on from there.
    cause: Array
    gap: Array  # The fall in f that Newton's step predicts there. It is infinite if that was not measured.
    in_doubt: Tree  # `Doubt.unknowns`, or None without the default test.


class Kept(NamedTuple):
    """The lowest end, while the run escapes to other points."""

    point: Point
    slack: Array  # The least fall from there that counts.
    jump: Tree  # As in `Doubt`.
    is_one_evaluation: Array  # Whether an escape ends at its first point, unless that is lower.
    is_degenerate: Array  # As in `Doubt`.
    later_scale: Array  # The length of the third and fourth jumps, as a multiple of the first.
    returns: Array  # How many escapes come before the jumps, and take the unknowns in doubt back towards their start.
    past_returns: Array  # How many such there were from earlier ends.
    start: Tree  # The run's x₀.
    free_norm: Array  # The 1-norm of the projected gradient, which tells a resumed call if the binding set has changed.


class Escapes(NamedTuple):
    made: Array  # The escapes that have begun since the last fall in f.
    wanted: Array  # How many there are to be.
    kept: Kept | None  # None where the run may not perturb x.


class Outcome(NamedTuple):
    """The check's part of the carry."""

    status: Array  # The run's `Status`, or `RUNNING`.
    end: End
    stalls: Stalls
    escapes: Escapes | None  # None without the default test.

    @property
    def is_escaping(self) -> Any:
        """Whether the run has left an end for another start."""
        return xp.bool_(False) if self.escapes is None or self.escapes.kept is None else self.escapes.made > 0


def _no_unknowns(x: Tree) -> Tree:
    """An empty mask, or None for so many unknowns that no copy of them is spared."""
    return None if vectors.size(x) >= vectors.HUGE else vectors.no_entries(x)


def no_findings(options: Options, point: Point, step: Tree = None) -> Findings:
    """The findings at a point which has not been checked."""
    x, zero = point.x, xp.zeros_like(point.value)
    no, newton = xp.bool_(False), None
    if options.default_test:
        has_matrix = options.few_unknowns and options.metric.is_dense
        inverse = xp.full((vectors.size(x),) * 2, 0, vectors.real_dtype(x), like=x) if has_matrix else None
        jump = vectors.zeros_like(x) if options.may_perturb else None
        doubt = Doubt(jump, _no_unknowns(x), no, no, no, no, no, no, zero)
        newton = NewtonFindings(step, zero + xp.inf, no, no, no, zero + xp.inf, no, inverse, doubt)
    blank = Findings(xp.int32(0), no, Rounding(zero, no, no), no, newton)
    return vectors.varying_over(blank, vectors.varying_axes(x))


def no_stalls(options: Options, x: Tree) -> Stalls:
    none, no, infinite = xp.int32(0), xp.bool_(False), xp.full((), xp.inf, options.dtype, like=x)
    return Stalls(none, none, no, no, no, Records(infinite, infinite), none)


def initial(options: Options, x: Tree, aux: Any) -> Outcome:
    zero, unknown = (xp.full((), value, options.dtype, like=x) for value in (0, xp.inf))
    running, none, no, zeros = xp.int32(RUNNING), xp.int32(0), xp.bool_(False), vectors.zeros_like(x)
    point = Point(zeros, zero, zeros, aux)
    kept = Kept(point, zero, zeros, no, no, zero, none, none, x, zero) if options.may_perturb else None
    in_doubt, escapes = (_no_unknowns(x), Escapes(none, none, kept)) if options.default_test else (None, None)
    return Outcome(running, End(running, none, unknown, in_doubt), no_stalls(options, x), escapes)
