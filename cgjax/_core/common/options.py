"""The options of a solve, as one pytree."""

from typing import Any

import numpy as np

from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.protocols import RuleLike, Search
from cgjax._base.pytree import pytree, static
from cgjax._core.common.metric import Metric
from cgjax._tracing import plugins
from cgjax._tracing.staging import Staged

# The most unknowns of a small problem, for which copies of x cost nothing.
SMALL = 200
# The most for which the check measures the curvature along every axis.
FEW = 50


@pytree
class Options:
    """The options of `solve`, checked and with every default settled, and what follows from them and the problem."""

    # As `solve` describes them. The user's functions have been traced.
    rule: RuleLike
    search: Search
    metric: Metric  # From `preconditioner` and `memory`.
    region: FeasibleSet  # From `bounds`, `fixed` and `manifold`.
    stop: Staged | None
    converged: Staged | None
    record: Staged | None
    gtol: Any
    gtol_rel: Any
    max_steps: Any
    max_evals: Any
    safeguard: Any
    max_move: Any
    callback: plugins.Callback | None = static()
    norm: float = static()
    history: int = static()

    default_test: bool = static()  # Neither `gtol` nor `converged` was given, so the check decides on success.
    interpolate: bool = static()  # Whether the search lets a step end at an interpolated point.
    needs_true_values: bool = static()  # Whether a function of the user's rules that out.
    keeps_best: bool = static()  # Whether the lowest point is kept beside the iterate.
    has_user_search: bool = static()  # Whether the search is the user's choice.
    small: bool = static()  # Whether copies of x cost nothing: n ≤ `SMALL`.
    few_unknowns: bool = static()  # Whether the check can afford a product with the Hessian for each: n ≤ `FEW`.
    may_perturb: bool = static()  # Whether an escape may go on from another point. If not, it is a line search.
    dtype: np.dtype = static()  # The type of every real scalar in the carry.
    value_eps: float = static()  # The rounding unit of f.
    gradient_eps: float = static()  # That of its gradient, which is larger if it comes from differences.

    # Front ends change these.
    max_trials: int = static(default=60)  # In one search. 60 can bisect a bracket to the last digit of a float64.
    stops_at_short_step: bool = static(default=True)  # Whether a negligible step calls for the check, as a stall does.
    newton_finishes: bool = static(default=True)  # Whether the steps may leave the last digits of x to Newton's step.
    resumable: bool = static(default=True)  # Whether the result holds the state.
    inherits_metric: bool = static(default=False)  # Whether the metric may begin as a run on a like objective left it.

    @property
    def may_interpolate(self) -> bool:
        return self.interpolate and not self.needs_true_values

    @property
    def renews_metric(self) -> bool:
        """Whether a check follows each stop of the steps, and gives the metric a better beginning than a restart."""
        return self.default_test and self.metric.is_dense
