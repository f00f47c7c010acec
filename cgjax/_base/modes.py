"""JAX's settings, as the solver needs them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def standard_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with JAX's usual promotion and no checks for NaN or infinity.

    The solver mixes flags, counts and floats on purpose. It treats a trial that is not finite as a step too long, and
    pads the history with NaN.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> T:
        promotion = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
        with promotion[0], promotion[1], jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **keywords)

    return wrapped


def product_precision() -> str | None:
    """The `precision` at which a matrix product keeps every digit.

    By default an accelerator keeps three digits of float32 factors. A CPU keeps them all, and asking it to selects a
    matrix-vector product that is ten times slower.
    """
    return None if jax.default_backend() == "cpu" else "highest"


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with float32 matrix products in float32, unless the user has chosen their precision.

    Under `vmap` even a matrix times a vector would lose digits, and no search can work on such values.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or product_precision()):  # type: ignore[attr-defined]
            return function(*args, **keywords)

    return wrapped
