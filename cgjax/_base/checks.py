"""Checks of users' arguments. Traced values pass unseen."""

import difflib
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

NO_LIMIT = np.iinfo(np.int32).max


def concrete(name: str, value: Any, *, scalar: bool = True) -> np.ndarray | None:
    """`value` as a real array, or None if it is traced."""
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if array.dtype.kind not in "iuf" and not (isinstance(value, int) and not isinstance(value, bool)):
        raise TypeError(f"`{name}` must be a real number, not {value!r}.")
    if scalar and array.ndim:
        raise TypeError(f"`{name}` must be one number, not an array of shape {array.shape}. Sweep it with `jax.vmap`.")
    return None if traced else array


def require(name: str, value: T, holds: Callable[[Any], Any], wanted: str, *, scalar: bool = True) -> T:
    array = concrete(name, value, scalar=scalar)
    if array is not None and not np.all(holds(array)):
        raise ValueError(f"`{name}` must be {wanted}, but it is {value}.")
    return value


def non_negative(name: str, value: T, *, scalar: bool = True) -> T:
    return require(name, value, lambda v: v >= 0, "zero or more", scalar=scalar)


def positive(name: str, value: T, *, scalar: bool = True) -> T:
    return require(name, value, lambda v: v > 0, "more than zero", scalar=scalar)


def fraction(name: str, value: T) -> T:
    return require(name, value, lambda v: (v > 0) & (v < 1), "between 0 and 1", scalar=False)


def wolfe_constants(delta: Any, sigma: Any) -> None:
    low = concrete("delta", fraction("delta", delta), scalar=False)
    high = concrete("sigma", fraction("sigma", sigma), scalar=False)
    if low is not None and high is not None and np.any(low > high):
        raise ValueError(f"`delta` ({delta}) must not exceed `sigma` ({sigma}). Lower `delta` or raise `sigma`.")


def budget(name: str, value: Any) -> Any:
    """A most of steps or evaluations, as an int32. None is no limit."""
    if value is None:
        return np.int32(NO_LIMIT)
    if (known := concrete(name, non_negative(name, value))) is None:
        return jnp.clip(value, 0, 2**30).astype(jnp.int32)
    return np.int32(min(float(known), NO_LIMIT))


def size(name: str, value: Any, least: int = 0, most: int = 2**31 - 1) -> int:
    """A whole number that sets an array's shape, and so cannot be traced."""
    if isinstance(value, bool | jax.core.Tracer) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` sets a size, so it must be a Python integer, not {value!r}.")
    if operator.index(value) < least:
        raise ValueError(f"`{name}` must be {least} or more, but it is {value}.")
    if operator.index(value) > most:
        raise ValueError(f"`{name}` sets the size of arrays, so it must be at most {most:,}, but it is {value:,}.")
    return operator.index(value)


def flag(name: str, value: T) -> T:
    if np.ndim(value) or getattr(value, "dtype", type(value)) not in (bool, np.dtype(bool)):  # type: ignore[arg-type]
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return value


def function(name: str, value: T, form: str) -> T:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function `{form}`, not {type(value).__name__}.")
    return value


def look_up(argument: str, name: str, known: Mapping[str, T]) -> T:
    """The entry called `name`, in any letter case and with any of `-`, `_` or a space between words."""

    def plain(text: str) -> str:
        return text.strip().lower().replace("-", "_").replace(" ", "_")

    spelled = {plain(key): key for key in known}
    if plain(name) in spelled:
        return known[spelled[plain(name)]]
    near = [repr(spelled[key]) for key in difflib.get_close_matches(plain(name), spelled, cutoff=0.5)]
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    listing = f" The names are: {', '.join(known)}." if len(known) <= 40 else ""
    raise ValueError(f"Unknown {argument} {name!r}.{hint}{listing}")
