"""What a solve returns."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cgjax._base import names, vectors
from cgjax._base.pytree import pytree
from cgjax._base.state import State
from cgjax._base.status import Cause, Status, cause_of, explain
from cgjax._base.vectors import Tree


class Iterate(NamedTuple):
    """What `stop`, `converged`, `record` and `callback` see.

    Attributes:
        x: The point, shaped like `x0`.
        value: The objective there.
        grad: Its gradient.
        num_steps: The steps taken to reach it.
        aux: What `fun` returned beside the value, with `has_aux=True`.
        grad_norm: The gradient's norm, as in the result.
        value_prev: The value one step before. It is infinite at the start.
        num_evals: The evaluations so far.
    """

    x: Tree
    value: Array
    grad: Tree
    num_steps: Array
    aux: Any = None
    grad_norm: Any = None
    value_prev: Any = None
    num_evals: Any = None


@pytree
class History:
    """A row for each of the first steps. Rows from `length` on hold NaN, or 0 in the integer columns.

    Attributes:
        value: The value that the step reached.
        grad_norm: The gradient's norm there.
        alpha: The step's length along its direction.
        beta: The β that made that direction: 0 on the first step and after a restart.
        descent: gᵀd/gᵀPg at the start of the step: −1 for the steepest descent.
        num_evals: Evaluations so far.
        restart: Why the direction was a restart, as a `Restart`.
        length: The number of rows filled.
        overflowed: Whether there were more steps than rows.
        interpolated: Whether the row's value and gradient were interpolated, and not evaluated.
        recorded: What `record` returned after each step, stacked; or None.
    """

    value: Array
    grad_norm: Array
    alpha: Array
    beta: Array
    descent: Array
    num_evals: Array
    restart: Array
    length: Array
    overflowed: Array
    interpolated: Any = None
    recorded: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # The first release had neither.
        vars(self).update({"interpolated": np.zeros(np.shape(fields["value"]), bool), "recorded": None} | fields)


class BaseResult:
    """What the results of `solve`, `constrained.solve` and `monotone.solve` share. It has no fields of its own."""

    status: Array
    _cause: Any

    @property
    def success(self) -> Array:
        """Whether `x` is finite and passes the convergence test."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """What happened and what to try next. A batch gets a line for each ending in it, with a count."""
        if vectors.is_traced(self.status):
            raise TypeError("`message` is text, so read it outside `jit`, `vmap` and `grad`. Inside them use `status`.")
        statuses = np.asarray(self.status)
        causes = np.broadcast_to(self._cause, statuses.shape)
        lines = []
        for status, cause in sorted(set(zip(statuses.ravel().tolist(), causes.ravel().tolist(), strict=True))):
            rows = (statuses == status) & (causes == cause)
            count = f"{rows.sum()} of {rows.size}: " if rows.ndim else ""
            lines.append(count + self._explanation(Status(status), cause, rows))
        return "\n".join(lines)

    def _explanation(self, status: Status, cause: int, rows: np.ndarray) -> str:
        """The message for one ending. `rows` is a mask of the runs in the batch that ended so."""
        raise NotImplementedError


@pytree
class Result(BaseResult):
    """The outcome of a solve, as a frozen pytree. Under `vmap` and from `multistart`, each field has a row a start.

    Attributes:
        x: The solution, shaped like `x0`; after a failure, the best point reached.
        value: The objective at `x`.
        grad: The uphill direction at `x`. For complex `x` it is the conjugate of `jax.grad`'s. It is None for
            a model's fixed leaves.
        grad_norm: Its norm, of the order `norm`. With bounds, entries that a bound holds are left out.
        status: A `Status`, as an integer array.
        success: Whether `x` is finite and passes the convergence test.
        message: What happened and what to try next. A batch gets a line for each ending in it, with a count.
        num_steps: Accepted moves.
        num_evals: Evaluations of value and gradient, the start's included.
        num_restarts: Steps after the first that dropped the previous direction.
        num_uphill: Directions from the rule that did not descend.
        aux: What `fun` returned beside the value at `x`, with `has_aux=True`.
        history: A `History`, or None with `history=0`.
        gap: The fall in f that a Newton step from `x` predicts. NaN where it was not measured, as under a `gtol`.
    """

    x: Tree
    value: Array
    grad: Tree
    grad_norm: Array
    status: Array
    num_steps: Array
    num_evals: Array
    num_restarts: Array
    num_uphill: Array
    aux: Any
    history: History | None
    _cause: Array
    _packed: tuple[Array, ...] | None
    # f(x₀) and then x₀, or for a large problem only its largest entry: the scales by which `minima` judges.
    _start: Array | None = None
    gap: Any = None
    # A mask of the unknowns that a flat minimum does not determine.
    _undetermined: Tree = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_crawling" in fields:  # The first release knew this one cause.
            fields["_cause"] = (fields.pop("_crawling") * Cause.SLOW.value).astype(np.int32)
        unmeasured = np.full(np.shape(fields["value"]), np.nan, getattr(fields["value"], "dtype", float))
        vars(self).update({"_start": None, "_undetermined": None, "gap": unmeasured} | fields)

    @property
    def state(self) -> State | None:
        """What `resume=` takes. It is None from `multistart`, or with `resumable=False`."""
        point = unknowns_of(self), self.grad
        return None if self._packed is None else State(point, (self.aux, self.history), self._packed)

    @property
    def flat(self) -> Array:
        """Whether f has no measurable curvature along some free direction, so that `x` is not determined.

        It is False where that was not looked for: after a failure, and under a `gtol` or `converged`.
        """
        return cause_of(self._cause) == Cause.FLAT.value

    def _explanation(self, status: Status, cause: int, rows: np.ndarray) -> str:
        caller = "afresh" if self._packed is None else "solve"
        return explain(status, cause, caller, names.listed(self._undetermined, "x", rows.ndim))

    def __repr__(self) -> str:
        return as_table(self, unknowns_of(self), ("value", "grad_norm", "num_steps", "num_evals", "num_restarts"))


def as_table(result: Any, x: Tree, fields: tuple[str, ...]) -> str:
    """A result as a short table of its status, those fields, x and its message."""
    columns = {name: getattr(result, name) for name in fields}
    readable = all(map(_is_readable, (result.status, *columns.values())))
    if not readable or not np.isin(result.status, list(Status)).all() or not np.size(result.status):
        return f"Result(x={result.x!r}, status={result.status!r}, ...)"
    statuses = np.asarray(result.status)
    tally = zip(*np.unique(statuses, return_counts=True), strict=True)
    rows = {"status": ", ".join(f"{n} " * bool(statuses.ndim) + Status(code).name for code, n in tally)}
    for name, column in columns.items():
        values = np.asarray(column)
        values = values[np.isfinite(values)] if statuses.ndim else values
        style = "d" if values.dtype.kind == "i" else ".6g"
        ends = dict.fromkeys(format(end, style) for end in (values.min(), values.max())) if values.size else ["nan"]
        rows[name] = " to ".join(ends)
    rows["x"] = str(jax.tree.map(_brief, x)).replace("'", "")
    rows["message"] = result.message.replace("\n", "\n" + " " * 16)
    title = f"Result, a batch of shape {statuses.shape}" if statuses.ndim else "Result"
    return "\n".join([title, *(f"  {name:<14}{text}" for name, text in rows.items())])


def _is_readable(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and vectors.is_readable(leaf)


def _brief(leaf: Any) -> str:
    if not hasattr(leaf, "dtype"):
        return type(leaf).__name__
    if not _is_readable(leaf) or leaf.ndim > 1:
        return f"{leaf.dtype}{list(leaf.shape)}"
    return np.array2string(np.asarray(leaf), precision=6, threshold=6, edgeitems=2, max_line_width=200)


def is_stationary(result: Result) -> Array:
    """Whether `x` is a solution: the run succeeded, or only a `gtol` below the rounding floor kept it from that."""
    at_floor = cause_of(result._cause) == Cause.FLOOR.value
    return result.success | ((result.status == Status.PRECISION_LIMIT.value) & at_floor)


def unknowns_of(result: Result) -> Tree:
    """`result.x`, with None for the leaves of a model that were held fixed."""
    if len(jax.tree.leaves(result.x)) == len(jax.tree.leaves(result.grad)):
        return result.x
    return jax.tree.map(lambda g, x: None if g is None else x, result.grad, result.x, is_leaf=lambda g: g is None)
