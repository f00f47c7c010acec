"""Sums and maxima, in the forms that XLA's CPU code runs fastest.

It turns a plain reduction of over 32 numbers into several kernels, the first of which stores all the terms. And it adds
one number at a time, without vector instructions. Each function here is under `jit`, so that every trace of a user's
rule holds the same reductions, and finds its compiled code.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base.xla.arrays import once

_Combine = Callable[[Array, Array], Array]

# The most numbers that are combined by a plain reduction, and one by one in an accurate sum.
_PLAIN, _IN_ORDER = 32, 256
# The most for a written-out formula. Older XLA copies those into one another, and wide lanes run ten times slower.
_WRITTEN_OUT = 4 if jax.__version_info__ >= (0, 12) else 0
# A longer sum is first cut into this many rows.
_ROWS = 8
# XLA hands a sum of this many numbers to YNNPACK.
LONG = 2**12
# A product with this few rows is written out, so that XLA reads a slice of them in place and makes no copy.
_FEW_ROWS = 8


def _is_long(array: Array) -> bool:
    """Whether XLA would split its reduction, and it lies on one device."""
    return array.size > _PLAIN and jax.typeof(array).sharding.mesh.empty


def _in_order(combine: _Combine, arrays: list[Array], axes: range) -> list[Array]:
    """Reductions from zero, in one kernel. XLA leaves that of several arrays alone, so a lone one is given a second."""
    zero = jnp.zeros((), arrays[0].dtype)
    if len(arrays) == 1:
        return [combine(*_in_order(combine, [*arrays, jnp.broadcast_to(once(zero), arrays[0].shape)], axes))]
    return lax.reduce(arrays, [zero] * len(arrays), lambda a, b: list(map(combine, a, b)), axes)


@jax.custom_jvp
def _column_sums(terms: list[Array]) -> list[Array]:
    return _in_order(lax.add, terms, range(1))


@_column_sums.defjvp
def _summed_tangents(terms: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Any, Any]:
    # JAX's own rule fails if one of the arrays is a constant.
    return _column_sums(terms[0]), [jnp.sum(tangent, 0) for tangent in tangents[0]]


def _written_out(combine: _Combine, array: Array) -> Array:
    """The reduction of the last axis, as a formula. Each true one adds to the cost of calling the whole program."""
    return once(functools.reduce(combine, jnp.unstack(array, axis=-1)))


def _reduced(combine: _Combine, plain: Callable[[Array], Array], array: Array) -> Array:
    if 0 < array.size <= _WRITTEN_OUT and jax.typeof(array).sharding.mesh.empty:
        return _written_out(combine, array.ravel())
    if not _is_long(array):
        return plain(array)
    return lax.platform_dependent(array, cpu=lambda a: _in_order(combine, [a], range(a.ndim))[0], default=plain)


@jax.jit
def any_of(flags: Array) -> Array:
    return _reduced(lax.bitwise_or, jnp.any, flags)


@jax.jit
def totals(terms: list[Array]) -> list[Array]:
    """The sum of each of some arrays of one shape and dtype, in one pass. Long ones are summed in blocks."""
    apart = terms[0].size <= (_PLAIN if len(terms) == 1 else max(_WRITTEN_OUT, 1))
    if apart or not all(jax.typeof(array).sharding.mesh.empty for array in terms):
        return [_reduced(lax.add, jnp.sum, array) for array in terms]
    return lax.platform_dependent(terms, cpu=_in_stages, default=lambda arrays: list(map(jnp.sum, arrays)))


def _in_stages(terms: list[Array]) -> list[Array]:
    """No stage is a long `jnp.sum`, for the reason in `sums.py`."""
    terms = [array.ravel() for array in terms]
    if terms[0].size > _IN_ORDER:
        terms = _folded(terms)
    while terms[0].size >= LONG:
        terms = _folded(terms)
    return _column_sums(terms) if terms[0].size <= _IN_ORDER else list(map(jnp.sum, terms))


def _folded(terms: list[Array]) -> list[Array]:
    """Each vector cut into a few long rows, which vector instructions add; and then what the cut left over."""
    whole = terms[0].size // _ROWS * _ROWS
    sums = _column_sums([array[:whole].reshape(_ROWS, -1) for array in terms])
    return [
        jnp.append(part, array[whole:]) if whole < array.size else part for part, array in zip(sums, terms, strict=True)
    ]


@jax.jit
def largest(moduli: list[Array]) -> Array:
    """The largest entry of some arrays of one dtype and no negative entry, or NaN if they hold one."""
    if moduli[0].dtype.itemsize < 8:
        return _largest_bits(moduli)
    return lax.platform_dependent(moduli, tpu=_largest_value, default=_largest_bits)


def _largest_value(moduli: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.max, lax.stop_gradient(moduli)))


def _largest_bits(moduli: list[Array]) -> Array:
    """Such floats are ordered as their bits are, with NaN on top. A TPU cannot take the bits of a float64.

    On a CPU the integer maximum is faster, and the float maximum of jax 0.10 drops NaNs from large arrays.
    """
    dtype = moduli[0].dtype
    bits = [lax.bitcast_convert_type(modulus, f"uint{8 * dtype.itemsize}") for modulus in moduli]
    peaks = [_reduced(lax.max, jnp.max, array) for array in bits]
    return lax.bitcast_convert_type(functools.reduce(jnp.maximum, peaks), dtype)


def _product(a: Array, b: Array, axes: int) -> Array:
    """`tensordot` to every digit. A CPU keeps them unasked, and is ten times slower if it is asked."""
    plain = functools.partial(jnp.tensordot, axes=axes, precision="default")
    asked = functools.partial(jnp.tensordot, axes=axes, precision="highest")
    return lax.platform_dependent(a, b, cpu=plain, default=asked)


@jax.jit
def matrix_times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, to full precision on any device."""
    if vector.size > _PLAIN:
        return _product(matrix, vector, 1)
    terms = matrix * vector[None]
    if vector.size <= _WRITTEN_OUT:
        return _written_out(lax.add, terms)
    return jnp.sum(terms, axis=1)


@jax.jit
def outer_sum(a: Array, b: Array) -> Array:
    """aᵀb, as a sum of outer products. A call to YNNPACK would split the loop round it into many kernels."""
    return lax.fori_loop(1, len(a), lambda k, total: total + a[k][:, None] * b[k][None], a[0][:, None] * b[0][None])


@jax.jit
def rows_times(rows: Array, vector: Array) -> Array:
    """The sum of each row times `vector`, which may have any number of axes."""
    if not jax.typeof(rows).sharding.mesh.empty:  # JAX cannot choose a sharding for such a product.
        return jnp.sum(rows * vector[None], axis=range(1, rows.ndim))
    if len(rows) <= _FEW_ROWS:
        return jnp.stack(totals([row * vector for row in jnp.unstack(rows)]))
    return _product(rows, vector, vector.ndim)


@jax.jit
def times_rows(factors: Array, rows: Array) -> Array:
    """The sum of the rows, each times its factor."""
    if len(rows) <= _FEW_ROWS:
        return functools.reduce(lax.add, map(jnp.multiply, jnp.unstack(factors), jnp.unstack(rows)))
    return _product(factors, rows, 1)
