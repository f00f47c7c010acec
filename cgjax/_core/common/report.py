"""What passes between the step, the metric and the check. Each keeps the rest of its state to itself."""

import enum
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.protocols import Line, Trial
from cgjax._base.vectors import Tree

# In place of a `Status`, before there is one.
RUNNING = -1


class Point(NamedTuple):
    """An evaluation: x, f(x), the uphill gradient, and what else the objective returned."""

    x: Tree
    value: Array
    grad: Tree
    aux: Any = None


class Reason(enum.IntEnum):
    """Why the steps have stopped. Those from `SEARCH_FAILED` on call for a check of x."""

    NONE = 0
    NO_DIRECTION = 1  # There is none yet, or it is unusable.
    UPHILL = 2  # It does not descend, and no restart may replace it.
    NEWTON_STEP = 3  # They have taken Newton's step, to a point that has passed the check already.
    SEARCH_FAILED = 4
    NO_PROGRESS = 5  # Many evaluations have set no record.
    SHORT_STEP = 6  # The next step is negligible beside x.
    SPOILT_METRIC = 7  # Rounding has made its direction unusable, and a check makes a better one than a restart.


class Seen(enum.IntFlag):
    """What the trials of a failed search showed."""

    TURNED = 1  # φ′ was not negative.
    ROSE = 2  # φ was higher than φ(0), though φ′ was negative.
    NOT_FINITE = 4
    FAR_BELOW = 8  # φ had fallen far more than was predicted, and more than in all the run so far.
    NO_SLOPE = 16  # φ was finite, and φ′ was not.


class Records(NamedTuple):
    """The lowest f and the lowest gᵀg at an accepted point."""

    value: Array
    gg: Array


class Start(NamedTuple):
    """Sizes at the start, against which later ones are judged.

    Attributes:
        value: f(x₀). It is infinite until the first line begins.
        norm: ‖g₀‖.
        order: The order of that norm, which a resumed call may have changed.
        x: x₀ as one vector, or for a large problem only its largest modulus.
        fault: The `Status` of a start that could not be brought into the feasible set, or 0.
    """

    value: Array
    norm: Array
    order: Array
    x: Array
    fault: Array


class Report(NamedTuple):
    """From the step to the metric and the check: the iterate, and how the run came to it.

    Attributes:
        point: The iterate.
        steps: The steps so far.
        evals: The evaluations so far.
        reason: Why the steps have stopped, as a `Reason`.
        tested: `SUCCESS` if a given test holds, `STOPPED` if the user's `stop` does, and otherwise `RUNNING`.
        seen: After a failed search, the bits of `Seen`.
        records: The lowest f and gᵀg so far.
        start: Sizes at the start.
        largest: The largest |x| so far, entry by entry. None under a given test.
        noise: The rounding in f that the last search allowed for.
        region: The feasible set.
        gradient_eps: The rounding unit of the gradient.
    """

    point: Point
    steps: Array
    evals: Array
    reason: Array
    tested: Array
    seen: Array
    records: Records
    start: Start
    largest: Tree
    noise: Array
    region: FeasibleSet
    gradient_eps: float

    @property
    def scale(self) -> Tree:
        """A tree whose moduli are the natural sizes of a step's entries. It is x, unless the set is curved."""
        return self.region.scale(self.point.x)

    @property
    def search_failed(self) -> Array:
        return self.reason == Reason.SEARCH_FAILED.value

    @property
    def calls_for_check(self) -> Array:
        """Whether the steps stopped at a stall or a negligible step, and no given test has settled the matter."""
        return (self.reason >= Reason.SEARCH_FAILED.value) & (self.tested == RUNNING)

    def saw(self, bits: Seen) -> Array:
        """Whether a failed search saw any of these."""
        return self.seen & bits.value != 0


class Move(NamedTuple):
    """From the step to the metric: the step just taken, in the directions that are free at its end.

    Attributes:
        grad: The new gradient.
        grad_prev: The previous one.
        d: The direction.
        line: f and its slope before the step.
        trial: α, and f and its slope after it.
    """

    grad: Tree
    grad_prev: Tree
    d: Tree
    line: Line
    trial: Trial

    @property
    def s(self) -> Tree:
        return vectors.scale(self.trial.step, self.d)

    @property
    def y(self) -> Tree:
        return vectors.subtract(self.grad, self.grad_prev)

    @property
    def sy(self) -> Array:
        return self.trial.step * (self.trial.slope - self.line.slope)


class Advice(NamedTuple):
    """From the check to the step: how to go on.

    Attributes:
        checked: Whether x was checked.
        rounding: If so, the rounding that was seen in f.
        is_hidden: Whether f stayed as it was where it should have changed, so that its rounding has no known size.
        has_move: Whether to go along `move`, and not along −Pg.
        move: Newton's step, or a direction to search for a lower point. None if no check of this run can find one.
        fall: For such a direction, where φ′(0) may be zero, the fall in f to expect. Otherwise 0.
        keeps_metric: Whether what the metric has learnt still holds.
        stop: If the move is to be taken whole, the `Reason` for stopping at its end. Otherwise `NONE`.
    """

    checked: Array
    rounding: Array
    is_hidden: Array
    has_move: Any = False
    move: Tree = None
    fall: Any = 0
    keeps_metric: Any = False
    stop: Any = Reason.NONE.value

    @property
    def is_taken_whole(self) -> Any:
        """Whether the move is made with no search."""
        return self.stop != Reason.NONE.value
