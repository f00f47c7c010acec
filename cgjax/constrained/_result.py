"""What a constrained solve returns."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cgjax._base import names
from cgjax._base.pytree import pytree
from cgjax._base.result import BaseResult, as_table
from cgjax._base.status import Cause, InForce, Status, cause_of, explain
from cgjax._base.vectors import Tree


class Multipliers(NamedTuple):
    """The λ of ∇f = Σλ∇c, which holds in each entry that no bound stops. λ is the rate at which f rises with c's floor.

    Attributes:
        eq: Shaped like `eq(x)`, or None.
        ineq: Shaped like `ineq(x)`, or None. None of them is negative, and that of a slack constraint is 0.

    After a success, a multiplier is NaN if rounding leaves it unknown, as where two constraints all but coincide.
    """

    eq: Tree
    ineq: Tree


@pytree
class Result(BaseResult):
    """The outcome of `constrained.solve`, as a frozen pytree. Under `vmap` each field has a row a run.

    Attributes:
        x: The solution, shaped like `x0`. After a failure it is the least infeasible point that a round ended on, or
            the lowest of those that were nearly feasible.
        value: The objective at `x`.
        status: A `cgjax.Status`, as an integer array.
        success: Whether `x` is finite, every constraint holds there, and it passes the convergence test with λ.
        message: What happened and what to try next. It names the constraints that do not hold.
        violation: The worst violation at `x`, as a part of its constraint's size. It is at most 1, or NaN.
        multipliers: The `Multipliers`.
        grad_norm: The norm of ∇f − Σλ∇c, without the entries whose bounds are binding.
        num_steps: Accepted moves.
        num_evals: Evaluations of f and the constraints, each with one gradient or one product with the Hessian.
        num_restarts: Steps that dropped the previous direction.
        num_uphill: Directions from the rule that did not descend.
        num_rounds: Updates of the multipliers. The products with the Jacobian between them are not counted.
        aux: What `fun` returned beside the value at `x`, with `has_aux=True`.
    """

    x: Tree
    value: Array
    status: Array
    violation: Array
    multipliers: Multipliers
    grad_norm: Array
    num_steps: Array
    num_evals: Array
    num_restarts: Array
    num_uphill: Array
    num_rounds: Array
    aux: Any
    _cause: Array
    # Masks of the equalities and the inequalities that do not hold, or are not finite.
    _failing: tuple[Tree, Tree]

    def _explanation(self, status: Status, cause: int, rows: np.ndarray) -> str:
        eq, ineq = jax.tree.map(lambda mask: np.asarray(mask)[rows], self._failing)
        failing = names.listed(eq, "eq(x)", 1), names.listed(ineq, "ineq(x)", 1)
        return explanation(status, cause, "afresh", "; ".join(filter(None, failing)))

    def __repr__(self) -> str:
        return as_table(self, self.x, ("value", "violation", "num_steps", "num_evals", "num_rounds"))


def explanation(status: Status, cause: int, caller: str, failing: str) -> str:
    """The message for an ending, where `failing` names the constraints that do not hold."""
    if status == Status.UNBOUNDED:
        return (
            "f kept falling however long the step: either where the constraints hold, or outside them and faster than "
            "any penalty. Check its sign and theirs, or set `bounds`."
        )
    if not failing:
        return explain(status, cause, caller)
    if status == Status.INFEASIBLE:
        return (
            f"The constraints cannot all hold near x, which is the least infeasible point. These fail: {failing}. "
            "Check their signs, loosen them or the bounds, or if they are not linear, try another start."
        )
    if status == Status.NON_FINITE_START:
        return (
            f"At the start these constraints, or their gradients, are not finite: {failing}. Try a start inside their "
            "domain, and check for a sqrt, log or norm at zero."
        )
    if status == Status.PRECISION_LIMIT and cause_of(cause) == Cause.NONE:
        return (
            f"Rounding or a kink keeps these constraints from holding to the tolerance: {failing}. Smooth each abs or "
            f"max, loosen the tolerance{'' if cause & InForce.FLOAT64 else ', or use float64'}."
        )
    return f"{explain(status, cause, caller)} These constraints do not hold at x: {failing}."
