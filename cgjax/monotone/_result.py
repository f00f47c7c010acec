"""What the projection method returns."""

from collections import Counter

import numpy as np
from jax import Array

from cgjax._base import vectors
from cgjax._base.pytree import pytree
from cgjax._base.status import Status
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
class Result:
    """The outcome of `monotone.solve`. Under `vmap` each field has a row a run.

    Attributes:
        x: The iterate of least ‖F‖. It is in the set.
        residual_norm: ‖F(x)‖.
        status: A `cgjax.Status` code.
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

    @property
    def success(self) -> Array:
        """Whether `x` is finite and passes the convergence test."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """What happened and what to try next. A batch gets a line for each ending in it, with a count."""
        if vectors.is_traced(self.status):
            raise TypeError("`message` is text, so read it outside `jit` and `vmap`. Inside them use `status`.")
        codes = np.asarray(self.status)
        counts = sorted(Counter(codes.ravel().tolist()).items())
        return "\n".join(f"{n} of {codes.size}: " * bool(codes.ndim) + _MESSAGES[Status(code)] for code, n in counts)
