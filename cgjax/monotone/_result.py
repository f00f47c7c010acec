"""What the projection method returns."""

import numpy as np
from jax import Array

from cgjax._base.pytree import pytree
from cgjax._base.result import BaseResult
from cgjax._base.status import Cause, Status
from cgjax._base.vectors import Tree

_MESSAGES = {
    Status.SUCCESS: Status.SUCCESS.message,
    Status.MAX_STEPS: (
        "The step budget ran out, as it does on a stiff map, whose slopes differ widely. If F is the gradient of a "
        "function, minimise that with `cgjax.solve`. Otherwise rescale x, raise `max_steps`, or check that F has a "
        "root in the set."
    ),
    Status.MAX_EVALS: "The evaluation budget ran out. Raise `max_evals`, or start again from `result.x`.",
    Status.NON_FINITE_START: "The projected start, or F there, is not finite. Try a start inside the domain of F.",
    Status.NON_FINITE: "A step led where F is not finite. Give a `project` that keeps x inside the domain of F.",
    Status.LINE_SEARCH_FAILED: "No step was short enough for the search. Check that F is continuous.",
    Status.PRECISION_LIMIT: (
        "The steps are down to the rounding in x. Give a looser `tol`, use float64, or look for a jump in F."
    ),
    Status.BAD_DIRECTION: "The rule's direction was not finite, or did not have Fᵀd < 0. Use `safeguard=True`.",
    Status.INTERRUPTED: "Interrupted from the keyboard. To finish, start again from `result.x`.",
    Status.INFEASIBLE: "The projection undoes every step, so F seems to have no root in the set.",
    Status.NOT_MONOTONE: Status.NOT_MONOTONE.message,
}


@pytree
class Result(BaseResult):
    """The outcome of `monotone.solve`. Under `vmap` each field has a row a run.

    Attributes:
        x: The iterate of least ‖F‖. It is in the set.
        residual_norm: ‖F(x)‖.
        status: A `cgjax.Status` code.
        success: Whether `x` is finite and passes the convergence test.
        message: What happened and what to try next.
        num_steps: Steps taken.
        num_evals: Evaluations of F.
        num_restarts: Directions after the first that dropped the previous one.
    """

    x: Tree
    residual_norm: Array
    status: Array
    num_steps: Array
    num_evals: Array
    num_restarts: Array

    # The status alone chooses the message, so this is a constant and not a field.
    _cause = Cause.NONE.value

    def _explanation(self, status: Status, cause: int, rows: np.ndarray) -> str:
        return _MESSAGES[status]
