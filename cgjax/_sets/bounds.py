"""The user's `bounds`, checked and spread over the leaves of x."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cgjax._base import vectors
from cgjax._base.vectors import Tree
from cgjax._sets import prefixes
from cgjax._sets.box import Box, is_empty
from cgjax._sets.fixed import checked_flags
from cgjax._tracing.layout import Layout


def checked_box(bounds: Any, fixed: Any, unknowns: Tree, layout: Layout) -> Box | None:
    flags, bounds = checked_flags(fixed, unknowns), (None, None) if bounds is None else bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's `Bounds`, which holds a single number as an array.
        bounds = tuple(side.item() if side.size == 1 else side for side in map(np.asarray, (bounds.lb, bounds.ub)))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("`bounds` must be a pair (lower, upper), each None, a number, or arrays shaped like `x0`.")
    if (
        isinstance(bounds, list)
        and all(isinstance(side, tuple) for side in bounds)
        and jax.tree_util.all_leaves([unknowns])
    ):
        raise TypeError("`bounds` is (lower, upper), not SciPy's list of pairs. Pass `tuple(zip(*bounds))`.")
    if bounds[0] is None and bounds[1] is None and flags is None:
        return None
    if vectors.size(unknowns) == 2 and _reads_as_pairs(*bounds):
        warnings.warn(
            f"`bounds={bounds}` is read as (lower, upper), not as SciPy's pair (min, max) for each unknown. "
            "Write it as `(np.array(lower), np.array(upper))`, which has one meaning and gets no warning.",
            stacklevel=7,
        )
    lower, upper = _spread(bounds[0], unknowns, "lower"), _spread(bounds[1], unknowns, "upper")
    leaves, structure = jax.tree.flatten(unknowns)
    pairs = []
    for (name, low), (_, high), leaf in zip(lower, upper, leaves, strict=True):
        pairs.append(_rounded(low, high, jnp.finfo(leaf.dtype).dtype))
        if vectors.is_readable((low, high)) and np.any(empty := is_empty(*map(np.asarray, pairs[-1]))):
            at = np.unravel_index(np.argmax(empty), np.shape(empty))
            low, high = (np.broadcast_to(side, np.shape(empty))[at] for side in (low, high))
            entry = f"{name}{list(map(int, at)) or ''}"
            raise ValueError(f"`bounds` leave no room for `{entry}`: its lower bound is {low} and its upper {high}.")
    lower, upper = (layout.pack(jax.tree.unflatten(structure, side)) for side in zip(*pairs, strict=True))
    return Box(lower, upper, None if flags is None else layout.pack(flags))


def in_full(bounds: Any, x0: Tree) -> tuple[Tree, Tree]:
    """The lower and upper bounds, each shaped like `x0`, so that all problems of that shape share a compilation."""
    leaves, structure = jax.tree.flatten(x0)

    def side(bound: Any, name: str) -> Tree:
        parts = zip(_spread(bound, x0, name), leaves, strict=True)
        return jax.tree.unflatten(structure, [jnp.broadcast_to(part, leaf.shape) for (_, part), leaf in parts])

    return side(bounds[0], "lower"), side(bounds[1], "upper")


def _reads_as_pairs(*sides: Any) -> bool:
    """Whether the sides, taken as (min, max) for each of two unknowns, would be another box that is not empty."""
    if not all(type(side) in (tuple, list) and len(side) == 2 for side in sides):
        return False
    (a, b), (c, d) = sides
    if not all(end is None or isinstance(end, numbers.Real) for end in (a, b, c, d)):
        return False
    return all(low is None or high is None or low < high for low, high in sides) and b != c


def _rounded(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """The bounds in `dtype`, rounded inward. A box that holds no such number becomes the nearest one."""
    (low, inner_low), (high, inner_high) = _inward(lower, dtype, 1), _inward(upper, dtype, -1)
    if low is inner_low and high is inner_high:
        return low, high
    library = np if vectors.is_readable((lower, upper)) else jnp
    crossed = library.greater(inner_low, inner_high)
    if library is np and not np.any(crossed):
        return inner_low, inner_high
    return library.where(crossed, low, inner_low), library.where(crossed, high, inner_high)


def _inward(bound: Any, dtype: Any, sign: int) -> tuple[Any, Any]:
    """The nearest number to `bound`, and the nearest on the side that `sign` gives."""
    if bound.dtype == dtype and not getattr(bound, "weak_type", False):
        return bound, bound
    on_device = not vectors.is_readable(bound)
    bound = bound if on_device else np.asarray(bound)
    with np.errstate(all="ignore"):
        nearest = bound.astype(dtype)
        if bound.dtype == dtype:
            return nearest, nearest
        library, fixed = (jnp, lax.stop_gradient(nearest)) if on_device else (np, nearest)
        outside = library.isfinite(fixed) & (sign * fixed.astype(float) < sign * bound.astype(float))
        inner = library.where(outside, library.nextafter(fixed, library.asarray(sign * np.inf, dtype)), fixed)
        # XLA takes a subnormal number for zero.
        tiny = library.asarray(jnp.finfo(dtype).tiny, dtype)
        inner = library.where(library.abs(inner) < tiny, sign * tiny * (sign * bound > 0), inner).astype(dtype)
    # The last term is zero, but carries the bound's derivative.
    return nearest, inner + library.where(library.isfinite(fixed), nearest - fixed, 0) if on_device else inner


def _spread(bound: Any, x: Tree, side: str) -> list[tuple[str, Any]]:
    """The name of each leaf of `x`, and its part of `bound`."""
    parts = prefixes.spread(bound, x, "x0", f"The {side} side of `bounds`")
    return [(name, _for_leaf(part, leaf, name, side)) for name, leaf, part in parts]


def _for_leaf(bound: Any, leaf: Any, name: str, side: str) -> Any:
    unbounded = -np.inf if side == "lower" else np.inf
    if isinstance(bound, list | tuple):
        bound = [unbounded if entry is None else entry for entry in bound]
    # Under `jit`, JAX's functions give tracers even of concrete arrays. So whatever can be checked goes to NumPy.
    traced = not vectors.is_readable(bound)
    try:
        array = (jnp if traced else np).asarray(unbounded if bound is None else bound)
    except ValueError as error:
        raise ValueError(f"The {side} `bounds` of `{name}` do not form an array.") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"The {side} `bounds` of `{name}` must be real numbers, not {bound!r}.")
    if not prefixes.fits(array, leaf):
        raise ValueError(
            f"The {side} `bounds` of `{name}` have shape {array.shape}, which does not fit its {leaf.shape}."
        )
    if not traced and np.any(array != array):
        raise ValueError(f"The {side} `bounds` of `{name}` hold a NaN. Use None or an infinity for no bound.")
    if jnp.iscomplexobj(leaf) and (traced or np.any(array != unbounded)):
        raise TypeError(f"`{name}` is complex, so it cannot have `bounds`. Give it None, or split it into real parts.")
    return bound if isinstance(bound, jax.Array) else array
