"""Functions of each entry, named as in `jax.numpy` and `jax.lax`."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from cgjax._base.xp.host import NOT_JAX, SCALARS, of_one, of_two

_NUMBERS = SCALARS | {bool, int, float}


def _joined(real: Any, imag: Any) -> Any:
    # Adding 1j times an infinite part would spoil the other.
    return np.stack([real, imag], axis=-1).view(np.result_type(real, np.complex64))[..., 0][()]


def _isfinite(a: Any) -> Any:
    return (np.True_ if math.isfinite(a) else np.False_) if type(a) in SCALARS else np.isfinite(a)


def _extreme(ufunc: np.ufunc, prefers: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`ufunc`, but a plain comparison for like scalars, on which that is ten times as fast. NaN is left to `ufunc`."""

    def chosen(a: Any, b: Any) -> Any:
        if type(a) is type(b) and type(a) in SCALARS:
            return a if prefers(a, b) else b if prefers(b, a) else ufunc(a, b)
        return ufunc(a, b)

    return chosen


abs = of_one(lambda a: operator.abs(a) if type(a) in SCALARS else np.abs(a), jnp.abs)
exp = of_one(np.exp, jnp.exp)
isfinite = of_one(_isfinite, jnp.isfinite)
isinf = of_one(np.isinf, jnp.isinf)
isnan = of_one(np.isnan, jnp.isnan)
log = of_one(np.log, jnp.log)
logical_not = of_one(np.logical_not, jnp.logical_not)
nan_to_num = of_one(np.nan_to_num, jnp.nan_to_num)
sign = of_one(np.sign, jnp.sign)
sqrt = of_one(np.sqrt, jnp.sqrt)
square = of_one(np.square, jnp.square)

complex = of_two(_joined, lax.complex)
fmax = of_two(_extreme(np.fmax, operator.ge), jnp.fmax)
fmin = of_two(_extreme(np.fmin, operator.le), jnp.fmin)
hypot = of_two(np.hypot, jnp.hypot)
isclose = of_two(np.isclose, jnp.isclose)
logical_or = of_two(np.logical_or, jnp.logical_or)
maximum = of_two(_extreme(np.maximum, operator.ge), jnp.maximum)
minimum = of_two(_extreme(np.minimum, operator.le), jnp.minimum)


def clip(a: Any, low: Any, high: Any) -> Any:
    return minimum(high, maximum(low, a))


def where(condition: Any, a: Any, b: Any) -> Any:
    if not (type(condition) in _NUMBERS and type(a) in _NUMBERS and type(b) in _NUMBERS):
        if isinstance(condition, NOT_JAX) and isinstance(a, NOT_JAX) and isinstance(b, NOT_JAX):
            return np.where(condition, a, b)[()]
        return jnp.where(condition, a, b)
    # Most calls choose between scalars, for which `np.where` takes ten times as long.
    chosen, other = (a, b) if condition else (b, a)
    if type(chosen) in SCALARS:
        return chosen
    if type(other) in SCALARS:
        return type(other)(chosen)
    # Of Python's numbers, a float stays weak. An integer must not, since `~` and `/` treat it in their own ways.
    return float(chosen) if type(a) is float or type(b) is float else np.int32(chosen)


def first_of(cases: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    """From pairs of a condition and a choice, the first choice whose condition holds."""
    chosen = otherwise
    for condition, choice in reversed(cases):
        if condition is not False:
            chosen = choice if condition is True else where(condition, choice, chosen)
    return chosen
