"""The user's `bounds` and `fixed`, checked and made into a `Box`."""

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
from cgjax._tracing.layout import Layout


def checked_box(bounds: Any, fixed: Any, unknowns: Tree, layout: Layout) -> Box | None:
    """None if nothing is bounded or fixed."""
    flags = [] if fixed is None else [_flags(*part) for part in prefixes.spread(fixed, unknowns, "x0", "`fixed`")]
    may_fix = not vectors.is_readable(flags) or any(map(np.any, flags))
    bounds = (None, None) if bounds is None else bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's `Bounds`, which holds a single number as an array.
        bounds = tuple(side.item() if side.size == 1 else side for side in map(np.asarray, (bounds.lb, bounds.ub)))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("`bounds` must be a pair (lower, upper), each None, a number, or arrays shaped like `x0`.")
    is_list_of_pairs = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    if is_list_of_pairs and jax.tree_util.all_leaves([unknowns]):
        raise TypeError("`bounds` is (lower, upper), not SciPy's list of pairs. Pass `tuple(zip(*bounds))`.")
    if bounds[0] is None and bounds[1] is None and not may_fix:
        return None
    if vectors.size(unknowns) == 2 and _reads_as_pairs(*bounds):
        warnings.warn(
            f"`bounds={bounds}` is read as (lower, upper), not as SciPy's pair (min, max) for each unknown. "
            "Write it as `(np.array(lower), np.array(upper))`, which has one meaning and gets no warning.",
            stacklevel=7,
        )
    leaves, structure = jax.tree.flatten_with_path(unknowns)

    def pack(parts: Any) -> Tree:
        return layout.pack(jax.tree.unflatten(structure, parts))

    lower, upper = zip(*map(_interval, leaves, *_sides(bounds, unknowns)), strict=True)
    return Box(pack(lower), pack(upper), pack(flags) if may_fix else None)


def in_full(bounds: Any, x0: Tree) -> tuple[Tree, Tree]:
    """The lower and upper bounds, each shaped like `x0`, so that all problems of that shape share a compilation."""
    sides = tuple(jax.tree.unflatten(jax.tree.structure(x0), side) for side in _sides(bounds, x0))
    return jax.tree.map(lambda bound, leaf: jnp.broadcast_to(bound, leaf.shape), sides, (x0, x0))


def _reads_as_pairs(*sides: Any) -> bool:
    """Whether the sides, taken as (min, max) for each of two unknowns, would be another box that is not empty."""
    if not all(type(side) in (tuple, list) and len(side) == 2 for side in sides):
        return False
    (a, b), (c, d) = sides
    if not all(end is None or isinstance(end, numbers.Real) for end in (a, b, c, d)):
        return False
    return all(low is None or high is None or low < high for low, high in sides) and b != c


def _interval(path_and_leaf: tuple[Any, Any], lower: Any, upper: Any) -> tuple[Any, Any]:
    """One leaf's bounds in its dtype, checked not to cross."""
    path, leaf = path_and_leaf
    rounded = _rounded(lower, upper, jnp.finfo(leaf.dtype).dtype)
    if vectors.is_readable((lower, upper)) and np.any(empty := is_empty(*map(np.asarray, rounded))):
        at = np.unravel_index(np.argmax(empty), np.shape(empty))
        low, high = (np.broadcast_to(side, np.shape(empty))[at] for side in (lower, upper))
        entry = f"x0{jax.tree_util.keystr(path)}{list(map(int, at)) or ''}"
        raise ValueError(f"`bounds` allow no value for `{entry}`: its lower bound is {low} and its upper {high}.")
    return rounded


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
        library, value = (jnp, lax.stop_gradient(nearest)) if on_device else (np, nearest)
        outside = library.isfinite(value) & (sign * value.astype(float) < sign * bound.astype(float))
        inner = library.where(outside, library.nextafter(value, library.asarray(sign * np.inf, dtype)), value)
        # XLA takes a subnormal number for zero.
        tiny = library.asarray(jnp.finfo(dtype).tiny, dtype)
        inner = library.where(library.abs(inner) < tiny, sign * tiny * (sign * bound > 0), inner).astype(dtype)
    # The last term is zero, but carries the bound's derivative.
    return nearest, inner + library.where(library.isfinite(value), nearest - value, 0) if on_device else inner


def _sides(bounds: Any, x: Tree) -> list[list[Any]]:
    """The lower bounds and the upper ones. Each is a list of arrays that broadcast against the leaves of `x`."""
    return [
        [_bound(side, *part) for part in prefixes.spread(given, x, "x0", f"The {side} side of `bounds`")]
        for side, given in zip(("lower", "upper"), bounds, strict=True)
    ]


def _bound(side: str, name: str, leaf: Any, bound: Any) -> Any:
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
    _check_shape(array, leaf, f"The {side} side of `bounds` for `{name}`")
    if not traced and np.any(array != array):
        raise ValueError(f"The {side} `bounds` of `{name}` hold a NaN. Use None or an infinity for no bound.")
    if jnp.iscomplexobj(leaf) and (traced or np.any(array != unbounded)):
        raise TypeError(f"`{name}` is complex, so it cannot have `bounds`. Give it None, or split it into real parts.")
    return bound if isinstance(bound, jax.Array) else array


def _flags(name: str, leaf: Any, given: Any) -> Any:
    flags = (np if vectors.is_readable(given) else jnp).asarray(False if given is None else given)
    if flags.dtype != bool:
        raise TypeError(
            f"`fixed` must hold True or False for `{name}`, not {given!r}. To fix an entry at a value, start it there."
        )
    _check_shape(flags, leaf, f"`fixed` for `{name}`")
    return flags


def _check_shape(array: Any, leaf: Any, what: str) -> None:
    """Refuse an array that does not broadcast to the shape of `leaf`."""
    pairs = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.ndim > leaf.ndim or any(length not in (1, wanted) for length, wanted in pairs):
        raise ValueError(f"{what} has shape {array.shape}, which does not fit its {leaf.shape}.")
