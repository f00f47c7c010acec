"""What `least_squares` and `uncertainty` return."""

import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import names, vectors
from cgjax._base.pytree import pytree
from cgjax._base.result import Result
from cgjax._base.vectors import Tree

# The limits of a dense covariance: its unknowns, and the entries of a Jacobian.
MOST_UNKNOWNS, MOST_ENTRIES = 2000, 2**27
# The least correlation that a table shows, and its most rows of each kind.
_STRONG, _MOST_ROWS = 0.8, 40


class Entry(enum.IntEnum):
    """What is known of one entry's error."""

    MEASURED = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3


class Fault(enum.IntEnum):
    """Why no error is given."""

    NONE = 0
    NOT_SOLVED = 1
    TOO_LARGE = 2
    TOO_FEW = 3
    NO_FREEDOM = 4
    NOT_FINITE = 5
    NOT_CONVEX = 6
    ON_MANIFOLD = 7
    BAD_START = 8
    UNDERFLOW = 9


_FAULTS = {
    Fault.NOT_SOLVED: "The errors are NaN, since x is no solution.",
    Fault.TOO_LARGE: (
        f"The errors are NaN: there are too many unknowns for a dense covariance, which takes up to {MOST_UNKNOWNS:,}, "
        f"and a Jacobian of up to {MOST_ENTRIES:,} entries."
    ),
    Fault.TOO_FEW: "The errors are NaN, since there are fewer residuals than unknowns. Add data, or fix some unknowns.",
    Fault.NO_FREEDOM: (
        "The errors are NaN, since no degree of freedom is left to measure the scatter. If each residual is divided by "
        "its own error, pass `absolute_sigma=True`."
    ),
    Fault.NOT_FINITE: "The errors are NaN, since x or the derivatives there are not finite.",
    Fault.NOT_CONVEX: "The errors are NaN, since x is no minimum: `fun` curves downward there. Check its sign.",
    Fault.ON_MANIFOLD: "The errors are NaN, since they are not measured on a manifold.",
    Fault.UNDERFLOW: (
        "The errors are NaN, and x is no solution, since the squares of the residuals underflow. Divide them by their "
        "sigma, or by any number of their size."
    ),
    Fault.BAD_START: "Some residuals are not finite at the start. Look for a NaN in the data, or a zero sigma.",
}
_NOTES = {Entry.FIXED: "fixed", Entry.ON_BOUND: "on a bound", Entry.UNDETERMINED: "not determined"}


@pytree
class Uncertainty:
    """Standard errors, as a frozen pytree. Under `vmap` each field has a row for each fit.

    Attributes:
        x: The point that they belong to.
        errors: The standard errors, shaped like `x`. A fixed entry has 0. One on a bound, or not determined, has NaN.
            A complex entry holds those of its two parts.
        covariance: The matrix over all entries, in the order of `jax.tree.leaves(x)`, with each complex leaf as its
            real parts and then its imaginary ones. It is None if there are too many.
    """

    x: Tree
    errors: Tree
    covariance: Array | None
    _entries: Tree
    _fault: Array

    @property
    def message(self) -> str:
        """Which errors are NaN, and why."""
        return " ".join(_remarks(self)) or "Every error was measured."

    def __repr__(self) -> str:
        return _report(self, self, {})


@pytree
class Fit:
    """A least-squares fit, as a frozen pytree. Under `vmap` each field has a row for each fit.

    Attributes:
        result: The `Result` of the solve, which minimised the sum of squares.
        dof: The degrees of freedom: the residuals that are not masked, less the free unknowns that are not redundant.
    """

    result: Result
    dof: Array
    _uncertainty: Uncertainty

    @property
    def x(self) -> Tree:
        """The fitted parameters, shaped like `x0`."""
        return self.result.x

    @property
    def errors(self) -> Tree:
        """Their standard errors, as in `Uncertainty`."""
        return self._uncertainty.errors

    @property
    def covariance(self) -> Array | None:
        """Their covariance, as in `Uncertainty`."""
        return self._uncertainty.covariance

    @property
    def chi_square(self) -> Array:
        """The sum of the squared residuals."""
        return self.result.value

    @property
    def success(self) -> Array:
        """Whether the solve succeeded. Some errors may still be NaN."""
        return self.result.success

    @property
    def status(self) -> Array:
        """The solve's `Status`."""
        return self.result.status

    @property
    def message(self) -> str:
        """What happened in the solve, and which errors are NaN."""
        return ("\n" if np.ndim(self.status) else " ").join([self.result.message, *_remarks(self._uncertainty)])

    def __repr__(self) -> str:
        return _report(self, self._uncertainty, {"chi_square": self.chi_square, "dof": self.dof})


def _remarks(uncertainty: Uncertainty) -> list[str]:
    if vectors.is_traced(uncertainty._fault):
        raise TypeError("`message` is text, so read it outside `jit`, `vmap` and `grad`.")
    faults, remarks = np.asarray(uncertainty._fault), []

    def among(rows: Any) -> str:
        return f"{np.sum(rows)} of {faults.size}: " * bool(faults.ndim)

    for fault in np.unique(faults[faults != Fault.NONE]):
        remarks.append(among(faults == fault) + _FAULTS[Fault(fault)])
    for entry in (Entry.ON_BOUND, Entry.UNDETERMINED):
        masks = jax.tree.map(lambda codes, entry=entry: np.asarray(codes) == entry, uncertainty._entries)
        rows = np.any([mask.any(tuple(range(faults.ndim, mask.ndim))) for mask in jax.tree.leaves(masks)], axis=0)
        if rows.any():
            listed = names.listed(masks, "x", faults.ndim)
            remarks.append(f"{among(rows)}The error is NaN for what is {_NOTES[entry]}: {listed}.")
    return remarks


def _report(whole: Fit | Uncertainty, uncertainty: Uncertainty, figures: dict[str, Any]) -> str:
    title = type(whole).__name__
    if not isinstance(uncertainty._fault, jax.Array | np.ndarray | np.generic) or not vectors.is_readable(whole):
        return f"{title}(x={whole.x!r}, errors={uncertainty.errors!r}, ...)"
    if uncertainty._fault.ndim:
        return f"{title}, a batch of shape {uncertainty._fault.shape}\n{whole.message}"
    heading = ", ".join([title, *(f"{name} = {np.asarray(value):.6g}" for name, value in figures.items())])
    return "\n".join([heading, *(f"  {line}" for line in _table(uncertainty)), whole.message])


def _table(uncertainty: Uncertainty) -> list[str]:
    """Names, values and errors, and then the strong correlations."""
    errors = uncertainty.errors
    x = jax.tree.map(lambda e, leaf: None if e is None else leaf, errors, uncertainty.x, is_leaf=lambda e: e is None)
    if uncertainty.covariance is None:
        return [f"{vectors.size(x):,} unknowns"]
    labels = names.of_real_entries(x, "x")
    values, errors = (vectors.flatten(jax.device_get(tree)) for tree in (x, errors))
    entries = vectors.flatten_real(jax.device_get(uncertainty._entries), x)
    width = max(map(len, labels[:_MOST_ROWS]))
    lines = [f"{'':{width}}  {'value':>14}  {'error':>10}"]
    for label, value, error, entry in list(zip(labels, values, errors, entries, strict=True))[:_MOST_ROWS]:
        lines.append(f"{label:{width}}  {value:14.7g}  {error:10.3g}  {_NOTES.get(entry, '')}".rstrip())
    lines += [f"and {len(labels) - _MOST_ROWS:,} more"] * (len(labels) > _MOST_ROWS)
    with np.errstate(all="ignore"):
        correlations = np.triu(np.nan_to_num(np.asarray(uncertainty.covariance) / errors / errors[:, None]), 1)
    strong = np.argwhere(np.abs(correlations) >= _STRONG)
    strong = strong[np.argsort(-np.abs(correlations[tuple(strong.T)]), kind="stable")][:_MOST_ROWS]
    return lines + [f"correlation of {labels[i]} and {labels[j]}: {correlations[i, j]:+.4f}" for i, j in strong]
