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
    """Sizes at the start, against which later ones are judged."""

    value: Array  # f(x₀). It is infinite until the first line begins.
    norm: Array  # ‖g₀‖.
    order: Array  # The order of that norm, which a resumed call may have changed.
    x: Array  # x₀ as one vector, or for a large problem only its largest modulus.
    fault: Array  # The `Status` of a start that could not be brought into the feasible set, or 0.


class Report(NamedTuple):
    """From the step to the metric and the check: the iterate, and how the run came to it."""

    point: Point  # The iterate.
    steps: Array  # The steps so far.
    evals: Array  # The evaluations so far.
    reason: Array  # Why the steps have stopped, as a `Reason`.
    user_status: Array  # `SUCCESS` or `STOPPED` if one of the user's tests holds, and otherwise `RUNNING`.
    seen: Array  # After a failed search, the bits of `Seen`.
    records: Records  # The lowest f and gᵀg so far.
    start: Start  # Sizes at the start.
    largest: Tree  # The largest |x| so far, entry by entry. None without the default test.
    noise: Array  # The rounding in f that the last search allowed for.
    region: FeasibleSet  # The feasible set.
    gradient_eps: float  # The rounding unit of the gradient.

    @property
    def scale(self) -> Tree:
        """A tree whose moduli are the natural sizes of a step's entries. It is x, unless the set is curved."""
        return self.region.scale(self.point.x)

    @property
    def search_failed(self) -> Array:
        return self.reason == Reason.SEARCH_FAILED.value

    @property
    def calls_for_check(self) -> Array:
        """Whether the steps stopped at a stall or a negligible step, and none of the user's tests holds."""
        return (self.reason >= Reason.SEARCH_FAILED.value) & (self.user_status == RUNNING)

    def saw(self, bits: Seen) -> Array:
        """Whether a failed search saw any of these."""
        return self.seen & bits.value != 0


class Move(NamedTuple):
    """From the step to the metric: the step just taken, in the directions that are free at its end."""

    grad: Tree  # The new gradient.
    grad_prev: Tree  # The previous one.
    d: Tree  # The direction.
    line: Line  # f and its slope before the step.
    trial: Trial  # α, and f and its slope after it.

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
    """From the check to the step: how to go on."""

    was_checked: Array  # Whether x was checked.
    rounding: Array  # If so, the rounding that was seen in f.
    is_hidden: Array  # Whether f stayed as it was where it should have changed, so that its rounding has no known size.
    has_move: Any = False  # Whether to go along `move`, and not along −Pg.
    # Newton's step, or a direction to search for a lower point. None if no check of this run can find one.
    move: Tree = None
    fall: Any = 0  # For such a direction, where φ′(0) may be zero, the fall in f to expect. Otherwise 0.
    keeps_metric: Any = False  # Whether what the metric has learnt still holds.
    # If the move is to be taken whole, the `Reason` for stopping at its end. Otherwise `NONE`.
    stop: Any = Reason.NONE.value

    @property
    def is_taken_whole(self) -> Any:
        """Whether the move is made with no search."""
        return self.stop != Reason.NONE.value
