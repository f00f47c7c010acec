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
    """The options of `solve`, with every default settled.

    Attributes:
        rule: The rule for β.
        search: The line search.
        metric: The map P, with the user's preconditioner if there is one.
        region: The feasible set.
        stop: The user's predicate for `STOPPED`, if any.
        converged: That for `SUCCESS`.
        record: The user's function for the history.
        callback: The user's Python function.
        gtol: The absolute tolerance, if any.
        gtol_rel: The tolerance as a part of ‖g₀‖, if any.
        checked: Neither `gtol` nor `converged` was given, so success is for the check to decide.
        stops_short: Whether a negligible step calls for that check. If not, only a stall does.
        stops_early: Whether they may leave the last digits of x to Newton's step, or out where f cannot show them.
        interpolate: Whether a step may end at an interpolated point.
        watched: Whether a user's function needs true values, so that none does after all.
        keeps_best: Whether the lowest point is kept beside the iterate.
        max_steps: This call's budget of steps.
        max_evals: Its budget of evaluations.
        safeguard: Whether the solver may restart and retry unasked.
        max_move: The cap on max|x_new − x|, if any.
        norm: The order of the gradient's norm.
        names_search: Whether the search is the user's choice.
        small: Whether copies of x cost nothing.
        few: Whether the check can afford a product with the Hessian for each unknown.
        history: The rows of the history.
        dtype: The type of every real scalar in the carry.
        value_eps: The rounding unit of f.
        gradient_eps: That of its gradient, which is larger if it comes from differences.
        max_trials: The most trials in one search. 60 can bisect a bracket down to the last digit of a float64.
        resumable: Whether the result holds the state.
        may_jump: Whether a run may leave its end for another start, and come back. If not, it moves only by steps.
        inherits_metric: Whether the metric's first state may come from a run on a like objective.
    """

    rule: RuleLike
    search: Search
    metric: Metric
    region: FeasibleSet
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
    checked: bool = static()
    stops_short: bool = static()
    interpolate: bool = static()
    watched: bool = static()
    keeps_best: bool = static()
    norm: float = static()
    names_search: bool = static()
    small: bool = static()
    few: bool = static()
    may_jump: bool = static()
    history: int = static()
    dtype: np.dtype = static()
    value_eps: float = static()
    gradient_eps: float = static()
    max_trials: int = static(default=60)
    stops_early: bool = static(default=True)
    resumable: bool = static(default=True)
    inherits_metric: bool = static(default=False)

    @property
    def may_interpolate(self) -> bool:
        return self.interpolate and not self.watched
