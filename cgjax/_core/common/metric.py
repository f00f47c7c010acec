"""The protocol of a metric: the positive definite map P in d = −Pg + βd.

A metric is a frozen object, and what it learns is a state that the carry keeps, as in optax. A new one subclasses
`LearntMetric` and writes `init`, `update` and `apply`. Every other method has a default.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.pytree import pytree
from cgjax._base.status import Restart
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.report import Move, Point, Report
from cgjax._tracing.staging import Staged


class Mode(NamedTuple):
    """How the steps should treat P just now. A field that never changes is a Python bool, and compiles to nothing.

    A fixed P, or one that has yet to escalate, is neither `learning` nor `changing`. BFGS and L-BFGS are both. L-BFGS
    that is frozen on a quadratic is only `learning`, so that it can tell when to thaw.
    """

    learning: Any = False  # Whether to call `update`.
    changing: Any = False  # Whether P changes on each step. It then stands for the inverse Hessian, so α = 1 is tried.
    has_learnt: Any = False  # Whether P has the units of the inverse Hessian, so that a check can precondition with it.
    restart: Any = Restart.NONE.value  # The `Restart` that the next direction must make, if any.
    prefers_unit_step: Any = False  # Whether a search that was chosen for plain CG should now favour α = 1.


@pytree
class Metric:
    """A fixed P: the user's preconditioner, or the identity if that is None."""

    preconditioner: Staged | None

    learns: ClassVar[bool] = False
    escalates: ClassVar[bool] = False  # Whether it begins as the identity, and learns only once a run proves slow.
    is_dense: ClassVar[bool] = False  # Whether it can learn all of the inverse Hessian.
    # The evaluations that may set no record where rounding hides the fall in f, before Newton's method takes over.
    patience_in_rounding: ClassVar[int] = 6

    def init(self, x: Tree, dtype: Any) -> Any:
        """The first state: any pytree of arrays. `dtype` is that of the run's real scalars."""
        return None

    def update(self, state: Any, move: Move) -> Any:
        """The state after an accepted step, with the same shapes. A step can be 0, or have sᵀy ≤ 0."""
        return state

    def apply(self, state: Any, vector: Tree) -> Tree:
        """P times a vector. BFGS may leave out its newest pair, since β d supplies that pair's correction."""
        return self.preconditioner(vector) if self.preconditioner else vector

    def mode(self, state: Any) -> Mode:
        return Mode()

    def update_if(self, flag: Any, state: Any, move: Callable[[], Move]) -> Any:
        """`update`, if `flag`. The move is computed only then."""
        return xp.update_if(flag, lambda state: self.update(state, move()), state)

    def numbers(self, n: int) -> int:
        """About how many numbers the state holds, by which drivers size their work."""
        return 0

    @property
    def is_identity(self) -> bool:
        return self.preconditioner is None and not self.learns

    # When the run restarts or is checked:

    def with_newest_pair(self, state: Any, vector: Tree, product: Tree) -> Tree:
        """The `product` from `apply`, for a restart, which has no β d. A metric may add what it left out."""
        return product

    def restarted(self, state: Any, at: Report, keep: Any) -> tuple[Any, Tree]:
        """The state to go on with after the steps have stopped, and P₀g. A restart by β = 0 does not call this.

        The state is reset unless `keep`. P₀ is the metric before any learning, even if the state is kept.
        """
        return state, Metric.apply(self, None, feasible.projected(at.region, at.point))

    def apply_whole(self, state: Any, vector: Tree) -> Tree:
        return self.with_newest_pair(state, vector, self.apply(state, vector))

    def from_inverse(self, inverse: Array) -> Any:
        """The state that holds this inverse Hessian, on x as one real vector. Only if the metric `is_dense`."""
        raise NotImplementedError

    # For a metric that watches the run, or evaluates f at probe points of its choice:

    def after_step(self, state: Any, at: Report, met_bound: Array) -> Any:
        """The state after any step, whether it is learning or not. The step may have `met_bound`."""
        return state

    def wants_probe(self, state: Any) -> Any:
        """Whether the steps should wait for an evaluation at `probe_point`."""
        return False

    def probe_point(self, state: Any, at: Report) -> Tree:
        raise NotImplementedError

    def probed(self, state: Any, at: Report, probe: Point) -> Any:
        raise NotImplementedError


@pytree
class LearntMetric(Metric):
    """A P that learns from every step."""

    learns: ClassVar[bool] = True
    patience_in_rounding: ClassVar[int] = 20  # Its steps still gain there, and the check of a large problem is long.

    def mode(self, state: Any) -> Mode:
        """Override `has_learnt`, as `Limited` does, if the first P lacks the size of the inverse Hessian."""
        return Mode(learning=True, changing=True, has_learnt=True)

    def restarted(self, state: Any, at: Report, keep: Any) -> tuple[Any, Tree]:
        blank = self.init(at.point.x, at.point.value.dtype)
        return xp.either(keep, state, blank), self.apply(blank, feasible.projected(at.region, at.point))


@pytree
class Preconditioner:
    """P as a function of a vector alone, which is what a rule finds behind `info.precondition`."""

    metric: Metric
    state: Any

    def __call__(self, vector: Tree) -> Tree:
        return self.metric.apply(self.state, vector)
