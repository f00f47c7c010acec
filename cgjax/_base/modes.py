"""JAX's settings, as the solver needs them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.backend import backends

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


def _is_on_cpu(inputs: Any) -> bool:
    """Whether a call is sure to run on a CPU: its arrays are committed to one, or JAX has no other device."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    committed = [array for array in arrays if not isinstance(array, jax.core.Tracer) and array.committed]
    platforms = {device.platform for array in committed for device in array.devices()}
    return (platforms or {jax.default_backend(), *backends()}) == {"cpu"}


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with float32 matrix products in float32, unless the user has chosen their precision.

    By default an accelerator keeps three digits of float32 factors, and no search can work on such values. A CPU keeps
    them all, and asking it to selects a matrix-vector product that is ten times slower.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> T:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or (None if _is_on_cpu(args) else "highest")):
            return function(*args, **keywords)

    return wrapped
