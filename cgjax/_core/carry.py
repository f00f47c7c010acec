"""All that the loops remember from one evaluation to the next, grouped by how often it changes."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line
from cgjax._base.result import History
from cgjax._base.vectors import Tree

# The bits of `Carry.events`, which is all that the inner loop tells the outer one. The trials on the present line:
TURNED = 1  # φ′ was not negative.
ROSE = 2  # φ was higher than φ(0), though φ′ was negative.
NOT_FINITE = 4
FAR_BELOW = 8  # φ had fallen far more than was predicted, and more than in all the run so far.
# The pending trial is taken whatever it shows. It is the start, a failed search's best point, or an interpolated x.
FORCED = 16
# Reasons for the inner loop to stop, once no forced trial is pending:
NO_DIRECTION = 32  # The direction is unusable, or there is none yet.
SEARCH_FAILED = 64
NO_PROGRESS = 128  # Many evaluations have set no record.
SHORT_STEP = 256  # The next step is negligible beside x.
PASSED = 512  # A given convergence test holds.
STOPPED = 1024  # The user's `stop` holds.

# `Verdict.status` before there is one.
RUNNING = -1


class Point(NamedTuple):
    """An evaluation: x, f(x), the uphill gradient, and what else the objective returned."""

    x: Tree
    value: Array
    grad: Tree
    aux: Any


class Counts(NamedTuple):
    """The `num_steps`, `num_evals`, `num_restarts` and `num_uphill` of the result."""

    steps: Array
    evals: Array
    restarts: Array
    uphill: Array


class SearchState(NamedTuple):
    """What the solver knows of the search under way, whichever search that is.

    Attributes:
        step: The pending trial step.
        trials: The trials made on this line.
        best_step: The step with the lowest value, to fall back on if the search fails.
        best_value: That value.
        own: The search's own state.
    """

    step: Array
    trials: Array
    best_step: Array
    best_value: Array
    own: Any


class SearchDirection(NamedTuple):
    """Attributes:
    d: The direction. A review, which will replace it, borrows its room for one vector.
    gg: gᵀPg where the direction begins.
    dd: dᵀP⁻¹d, by recurrence.
    beta: The β that made it.
    restart: Why it dropped the previous direction, as a `Restart`.
    """

    d: Tree
    gg: Array
    dd: Array
    beta: Array
    restart: Array


class Records(NamedTuple):
    """The lowest f and the lowest gᵀg at an accepted point, and the count of evaluations when either was set."""

    value: Array
    gg: Array
    evals: Array


class Interpolation(NamedTuple):
    """Attributes:
    error: A bound on the 2-norm of the error in the gradient at the iterate. It is 0 if that was evaluated.
    departure: How far φ was from a parabola at the last trial, as a part of t |φ′(0)|.
    gg: gᵀg at the iterate.
    """

    error: Array
    departure: Array
    gg: Array


class Equilibration(NamedTuple):
    """Attributes:
    wait: The steps under a metric that remain before the units of x are next measured.
    made: The probes of the measurement under way.
    aim: The answer that every entry should give, e.
    widths: |δ|.
    answers: The root sum of squares of δᵢ Δgᵢ in this sweep.
    """

    wait: Array
    made: Array
    aim: Array
    widths: Tree
    answers: Tree


class Probes(NamedTuple):
    """The evaluations of the review under way.

    Attributes:
        made: How many there have been.
        found: What they have shown, as the bits listed in `backward_error.py`.
        rounding: The rounding error that they have seen in f.
        norm: `feasible.free_norm` at x, by which a resumed call knows that the same entries are held.
    """

    made: Array
    found: Array
    rounding: Array
    norm: Array


class Newton(NamedTuple):
    """Linear CG on ∇²f p = −g. Its direction v is in `SearchDirection.d`, and its stride t in `SearchState.step`.

    Attributes:
        step: p so far.
        residual: r = g + ∇²f p.
        diagonal: The diagonal part of the preconditioner P, in the form of `vectors.shortened`.
        gain: The fall in f that p predicts.
        first: rᵀPr at p = 0.
        last: rᵀPr now.
        products: The products with the Hessian so far, less the trial one.
    """

    step: Tree
    residual: Tree
    diagonal: Tree
    gain: Array
    first: Array
    last: Array
    products: Array


class Verdict(NamedTuple):
    """What the reviews so far have concluded.

    Attributes:
        status: A `Status`, or `RUNNING`.
        stalls: The stalls since the last real progress, weighted as in `review.py`.
        events: `Carry.events` at the first of those stalls.
        allowance: The rounding in f that searches allow for, where that exceeds a few units in its last place.
        records: The records at the last stall.
        steps: The count of steps there.
    """

    status: Array
    stalls: Array
    events: Array
    allowance: Array
    records: Records
    steps: Array


class Start(NamedTuple):
    """Sizes at the start, against which later ones are judged.

    Attributes:
        value: f(x₀). It is infinite until x₀ has been evaluated.
        norm: ‖g₀‖.
        order: The order of that norm, which a resumed call may have changed.
        x: x₀ as one vector, or for a large problem only its largest modulus.
    """

    value: Array
    norm: Array
    order: Array
    x: Array


class Carry(NamedTuple):
    """Attributes:
    counts: The work so far. It comes first, since a saved state begins with it.
    events: The bits above.
    search: The search along the direction.
    interpolation: What is known of the error of interpolated steps, if those are allowed.
    x: The iterate: the last accepted point.
    grad: The gradient there.
    aux: What else the objective returned there.
    value_prev: f one step before.
    line: f and the slope at x, as the search sees them.
    direction: The direction from x.
    rule_state: The rule's own state.
    metric: The learnt metric, if any.
    pace: The gᵀg that a run must be under to go on with no metric, if it can escalate. It is negative once it has.
    records: What tells slow progress from none.
    best: The lowest accepted point, if it is kept. It differs from x only after a step has raised f.
    history: A row for each step, if asked for.
    span: The largest |x| so far, entry by entry, in the form of `vectors.shortened`. None under a given test.
    equilibration: The measurement of x's units, if the run can escalate.
    probes: The review under way.
    newton: Its linear solve. None under a given test.
    verdict: The outcome of earlier ones.
    start: Sizes at the start.
    """

    # Each evaluation may change these,
    counts: Counts
    events: Array
    search: SearchState
    interpolation: Interpolation | None
    # each step these,
    x: Tree
    grad: Tree
    aux: Any
    value_prev: Array
    line: Line
    direction: SearchDirection
    rule_state: Any
    metric: Any
    pace: Array | None
    records: Records
    best: Point | None
    history: History | None
    span: Tree
    # and only the outer loop these.
    equilibration: Equilibration | None
    probes: Probes
    newton: Newton | None
    verdict: Verdict
    start: Start

    @property
    def point(self) -> Point:
        return Point(self.x, self.line.value, self.grad, self.aux)

    @property
    def is_interpolated(self) -> Array:
        """Whether the value and the gradient at the iterate were interpolated, and not evaluated."""
        return xp.bool_(False) if self.interpolation is None else self.interpolation.error > 0

    @property
    def has_stopped(self) -> Array:
        """Whether the inner loop has handed over to the outer one."""
        return (self.events >= NO_DIRECTION) & ~self.saw(FORCED)

    @property
    def is_waiting(self) -> Array:
        """Whether it has, and the run has not ended."""
        return self.has_stopped & (self.verdict.status == RUNNING)

    @property
    def is_unevaluated(self) -> Array:
        """Whether the start has yet to be evaluated."""
        return self.saw(FORCED) & (self.line.value == xp.inf)

    def counted(self) -> "Carry":
        """The carry with one more evaluation counted."""
        return self._replace(counts=self.counts._replace(evals=self.counts.evals + 1))

    def saw(self, bits: int) -> Array:
        """Whether any of these events has happened."""
        return self.events & bits != 0
