"""Functions of each entry, named as in `jax.numpy` and `jax.lax`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from cgjax._base.xp.host import NOT_JAX, SCALARS, of_one, of_two


def _joined(real: Any, imag: Any) -> Any:
    # Adding 1j times an infinite part would spoil the other.
    return np.stack([real, imag], axis=-1).view(np.result_type(real, np.complex64))[..., 0][()]


abs = of_one(np.abs, jnp.abs)
exp = of_one(np.exp, jnp.exp)
isfinite = of_one(np.isfinite, jnp.isfinite)
isinf = of_one(np.isinf, jnp.isinf)
isnan = of_one(np.isnan, jnp.isnan)
log = of_one(np.log, jnp.log)
logical_not = of_one(np.logical_not, jnp.logical_not)
nan_to_num = of_one(np.nan_to_num, jnp.nan_to_num)
sign = of_one(np.sign, jnp.sign)
sqrt = of_one(np.sqrt, jnp.sqrt)
square = of_one(np.square, jnp.square)

complex = of_two(_joined, lax.complex)
fmax = of_two(np.fmax, jnp.fmax)
fmin = of_two(np.fmin, jnp.fmin)
hypot = of_two(np.hypot, jnp.hypot)
isclose = of_two(np.isclose, jnp.isclose)
logical_or = of_two(np.logical_or, jnp.logical_or)
maximum = of_two(np.maximum, jnp.maximum)
minimum = of_two(np.minimum, jnp.minimum)


def clip(a: Any, low: Any, high: Any) -> Any:
    return minimum(high, maximum(low, a))


def where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is np.bool_ and type(a) in SCALARS and type(b) in SCALARS:
        return a if condition else b
    if not (isinstance(condition, NOT_JAX) and isinstance(a, NOT_JAX) and isinstance(b, NOT_JAX)):
        return jnp.where(condition, a, b)
    if isinstance(condition, np.ndarray) or isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.where(condition, a, b)[()]
    # Most calls choose between scalars, for which `np.where` takes ten times as long.
    chosen, other = (a, b) if condition else (b, a)
    if isinstance(chosen, np.generic):
        return chosen
    if isinstance(other, np.generic):
        return type(other)(chosen)
    # Of Python's numbers, a float stays weak. An integer must not, since `~` and `/` treat it in their own ways.
    return float(chosen) if isinstance(a, float) or isinstance(b, float) else np.int32(chosen)


def select(conditions: Sequence[Any], choices: Sequence[Any], otherwise: Any) -> Any:
    """The first choice whose condition holds."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        otherwise = (
            choice if condition is True else otherwise if condition is False else where(condition, choice, otherwise)
        )
    return otherwise


def first_of(cases: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    """The same, from pairs of a condition and a choice."""
    return select([holds for holds, _ in cases], [choice for _, choice in cases], otherwise)
