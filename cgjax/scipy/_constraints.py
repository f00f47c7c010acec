"""SciPy's three forms of a constraint, as one vector of equalities and then inequalities."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from cgjax._base import checks, xp
from cgjax.scipy._differences import Differences
from cgjax.scipy._objective import WithArgs

_FORMS = "a dict with `type` and `fun`, a `LinearConstraint` or a `NonlinearConstraint`"


def listed(constraints: Any) -> list[Any]:
    if isinstance(constraints, Mapping):
        return [constraints] if constraints else []
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, Iterable) else [constraints]


def _parts(given: Any, name: str) -> tuple[Callable[..., Any], Any, Any, Any]:
    """Its function, its Jacobian or None, and the two sides of lower ≤ function ≤ upper."""
    if isinstance(given, LinearConstraint | NonlinearConstraint):
        if np.any(given.keep_feasible):
            warnings.warn(
                f"`keep_feasible` of {name} is ignored. Only `bounds` are kept.", OptimizeWarning, stacklevel=2
            )
        if isinstance(given, NonlinearConstraint):
            return given.fun, given.jac, given.lb, given.ub
        return lambda x: given.A @ x, lambda x: given.A, given.lb, given.ub
    if not isinstance(given, Mapping) or not {"type", "fun"} <= given.keys():
        raise TypeError(f"{name} must be {_FORMS}, not {given!r}.")
    upper = checks.look_up(f"`type` of {name}", str(given["type"]), {"eq": 0, "ineq": np.inf})
    args = given.get("args", ())
    jac = WithArgs(given["jac"], args) if callable(given.get("jac")) else None
    return WithArgs(checks.function(f"{name}['fun']", given["fun"], "fun(x)"), args), jac, 0, upper


class _Constraint:
    """One of the user's, with its sides spread over its rows. `eps` is the rounding unit of its values."""

    def __init__(self, given: Any, name: str, x0: np.ndarray, differences: Differences) -> None:
        self.fun, self.jac, *sides = _parts(given, name)
        self.name, self.differences = name, differences
        self.relative_step = getattr(given, "finite_diff_rel_step", None)
        self.calls, self.jacobian_calls = 1, 0
        first = np.asarray(self.fun(x0.copy()))
        if first.dtype.kind not in "iuf":
            raise TypeError(f"{name} must return real numbers, but it returned {first.dtype}. For a <= b, write b - a.")
        self.size = first.size
        self.eps = xp.finfo(first.dtype if first.dtype.kind == "f" else float).eps
        try:
            self.lower, self.upper = (np.broadcast_to(np.asarray(side, float).ravel(), first.size) for side in sides)
        except ValueError as error:
            raise ValueError(f"{name} has {first.size} value(s), and its `lb` and `ub` do not fit them.") from error
        if not np.all(self.lower <= self.upper):
            raise ValueError(f"{name} has an `lb` that is above its `ub`, or is NaN.")

    def values(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        return np.asarray(self.fun(x.copy()), float).ravel()

    @property
    def jacobian_eps(self) -> float:
        return self.eps if callable(self.jac) else self.differences.central_error(self.eps, self.relative_step)

    def jacobian(self, x: np.ndarray) -> Any:
        if not callable(self.jac):
            return self.differences.jacobian(x, self.values, self.eps, self.relative_step)
        self.jacobian_calls += 1
        matrix = self.jac(x.copy())
        matrix = matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))
        if matrix.shape != (self.size, x.size):
            raise ValueError(f"The Jacobian of {self.name} must have shape {self.size, x.size}, not {matrix.shape}.")
        return matrix


class Constraints:
    """c = signs · (the user's values at `rows` − sides), where the sign of an upper side is −1.

    The rows are in the order of SLSQP's multipliers, so the first of them are the `equalities`.
    """

    def __init__(self, given: list[Any], x0: np.ndarray, differences: Differences) -> None:
        self.parts = [_Constraint(part, f"constraints[{i}]", x0, differences) for i, part in enumerate(given)]
        lower = np.concatenate([[], *(part.lower for part in self.parts)])
        upper = np.concatenate([[], *(part.upper for part in self.parts)])
        equal, part_of = lower == upper, np.repeat(np.arange(len(self.parts)), [part.size for part in self.parts])
        kinds = [np.flatnonzero(mask) for mask in (equal, ~equal & (lower > -np.inf), ~equal & (upper < np.inf))]
        rows, self.equalities = np.concatenate(kinds), len(kinds[0])
        # SLSQP splits a constraint that has both kinds of row, and puts its inequalities after all the others.
        is_inequality = np.arange(rows.size) >= self.equalities
        order = np.lexsort((part_of[rows], is_inequality & np.isin(part_of[rows], part_of[equal]), is_inequality))
        self.rows, self.signs = rows[order], np.repeat([1.0, 1.0, -1.0], list(map(len, kinds)))[order]
        self.sides = np.where(self.signs > 0, lower[self.rows], upper[self.rows])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.signs * (np.concatenate([part.values(x) for part in self.parts])[self.rows] - self.sides)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """c, and its Jacobian. That is sparse if any of the user's is."""
        values, blocks = self.values(x), [part.jacobian(x) for part in self.parts]
        if any(map(sparse.issparse, blocks)):
            jacobian = sparse.csr_array(sparse.vstack(list(map(sparse.csr_array, blocks))))[self.rows]
            return values, sparse.diags_array(self.signs) @ jacobian
        return values, self.signs[:, None] * np.vstack(blocks)[self.rows]

    def by_part(self, vector: np.ndarray) -> list[np.ndarray]:
        """A vector like c, summed into an array for each of the user's constraints."""
        ends = np.cumsum([0, *(part.size for part in self.parts)])
        return np.split(np.bincount(self.rows, vector, minlength=ends[-1]).astype(float), ends[1:])[:-1]
