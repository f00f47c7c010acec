"""How a loop is cut into CPU kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from cgjax._base.caching import LOOPS, Jitted

# On a CPU, XLA hands sums of more than a few thousand numbers to the YNNPACK library. Each call to it costs more than
# such a sum, and leaks memory, as `sums.py` explains. So the library is left only its matrix products.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@functools.cache
def _cpu_options() -> dict[str, Any] | None:
    """The option is private to XLA, so it is tried on an empty program, and left out if XLA no longer knows it."""
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


@functools.cache
def jit_at_top(function: Callable[..., Any], platform: str, most: int = LOOPS, **settings: Any) -> Jitted:
    """`jax.jit(function)` for an eager call, the only kind for which JAX takes compiler options."""
    return Jitted(function, most, compiler_options=_cpu_options() if platform == "cpu" else None, **settings)
