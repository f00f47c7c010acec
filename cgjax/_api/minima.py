"""The distinct minima among many results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._api.clusters import leaders_of
from cgjax._base import checks, vectors
from cgjax._base.result import Result, is_stationary, unknowns_of
from cgjax._base.vectors import Tree


class Minima(NamedTuple):
    """Distinct minima, a row each, best first.

    Attributes:
        x: The best point found for each, as a pytree like the starts.
        value: Its value.
        count: How many starts reached it.
    """

    x: Tree
    value: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


def minima(result: Result, *, by: str = "x", tol: float | None = None) -> Minima:
    """The distinct minima in a batched result, best first. Starts that reached none are left out.

    The best point not yet counted takes all the others within `tol` of it, and so on down. It runs on the host.

    Args:
        result: From `multistart`, or from `solve` under `vmap`.
        by: "x" compares points, in the maximum norm. "value" compares values, for problems with symmetries.
        tol: An absolute distance. None follows the problem's units: for each entry of x it is 1e-3 of the lesser of
            the typical distance from a start and max(|x|, 1). For values it is 1e-6. Below float64, 1e-2 and 1e-4.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, jnp.array([-1.5, -0.9, 1.2]))
        >>> cgjax.minima(result).count.tolist()
        [2, 1]
    """
    if not isinstance(result, Result):
        raise TypeError(f"`minima` takes the `Result` of `multistart`, not {type(result).__name__}.")
    if vectors.is_traced(result):
        raise TypeError("The number of minima depends on the data, so call `minima` outside `jit`, `vmap` and `grad`.")
    defaults = checks.look_up("`by`", by, {"x": (1e-3, 1e-2), "value": (1e-6, 1e-4)})
    if tol is not None:
        checks.non_negative("tol", tol)

    values, depth = np.asarray(result.value).ravel(), np.ndim(result.value)
    solved = np.flatnonzero(np.asarray(is_stationary(result)).ravel())
    order = solved[np.argsort(values[solved], kind="stable")]

    def rows(tree: Tree, chosen: np.ndarray) -> Tree:
        def take(leaf: Any) -> Any:
            if not hasattr(leaf, "shape") or leaf.ndim < depth:
                return leaf
            return vectors.on_host(leaf).reshape(len(values), *leaf.shape[depth:])[chosen]

        return jax.tree.map(take, tree)

    if not len(order):
        return Minima(rows(result.x, order), values[order], np.zeros(0, int))
    by_value = by.strip().lower() == "value"
    points = _coordinates(values[order] if by_value else rows(unknowns_of(result), order))
    eps = vectors.coarsest_eps(unknowns_of(result))
    relative = 16 * eps
    if tol is None:
        tol = fraction = defaults[eps > 1e-10]
        has_moved = rows(result.num_steps, order) > 0
        knows_starts = result._start is not None and np.shape(result._start)[:-1] == np.shape(result.value)
        if knows_starts and has_moved.any():
            starts = rows(result._start, order)[has_moved]  # f(x₀), and then x₀.
            tol = fraction * _units(points[has_moved], starts[:, :1] if by_value else starts[:, 1:], by_value, eps)
            relative += 0 if by_value else fraction * fraction
    leaders, counts = leaders_of(_in_tolerances(points, tol, relative))
    return Minima(rows(result.x, order[leaders]), values[order[leaders]], counts)


def _units(ends: np.ndarray, starts: np.ndarray, by_value: bool, eps: float) -> Any:
    """A length for each coordinate, from the runs that moved. Their accuracy follows how far they came."""
    # Of a large problem's start only the size is known.
    distances = np.abs(starts - ends) if starts.shape == ends.shape else np.maximum(starts[:, :1], np.abs(ends))
    # Far starts must not merge minima that are plainly apart, nor near ones split a minimum by its rounding.
    if by_value:
        distance, size = np.median(distances, axis=0), np.ptp(ends, axis=0)
        return np.clip(np.maximum(size, 1), distance * (100 * eps), distance)
    distance, size = np.minimum(distances, _upper_decile(distances)).mean(axis=0), _upper_decile(np.abs(ends))
    units = np.clip(np.maximum(size, 1), distance * 1e-3, distance)
    return np.maximum(units, size * (1e-3 if eps < 1e-10 else 1e-2))


def _upper_decile(sizes: np.ndarray) -> np.ndarray:
    """The largest in each column but for its top tenth, so that a few runs that jump far set no tolerance."""
    return np.quantile(sizes, 0.9, axis=0, method="lower")


def _in_tolerances(points: np.ndarray, absolute: Any, relative: float) -> np.ndarray:
    """Coordinates u with du = dx / (absolute + relative |x|), in which points are alike if they are within 1."""
    absolute = np.maximum(absolute, np.finfo(float).tiny ** 0.5)
    with np.errstate(over="ignore"):
        ratio = np.minimum(relative * np.abs(points) / absolute, np.finfo(float).max)
        return np.sign(points) * np.log1p(ratio) / relative


def _coordinates(tree: Any) -> np.ndarray:
    columns = []
    for leaf in jax.tree.leaves(tree):
        flat = leaf.reshape(len(leaf), leaf.size // len(leaf))
        columns += [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
    return np.concatenate([column.astype(float) for column in columns], axis=1)
