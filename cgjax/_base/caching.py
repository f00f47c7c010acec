"""`jax.jit` with a bound on what it keeps.

JAX keeps thousands of executables for a function that lives for ever, and each takes megabytes and dozens of memory
maps. It frees them with the function. So each kind of input gets a function of its own, and only the latest are kept.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

# The most kinds of input that are kept: for a function such as an objective, and for a whole loop.
FUNCTIONS, LOOPS = 128, 32


def signature(tree: Any) -> Any:
    """The structure of a pytree, and the shapes and dtypes of its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        [(getattr(leaf, "shape", ()), leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves]
    )


class Jitted:
    """`jax.jit(function, **settings)`, which keeps its work for the latest `most` signatures."""

    def __init__(self, function: Callable[..., Any], most: int = FUNCTIONS, **settings: Any) -> None:
        def fresh(_: Hashable) -> Any:
            return jax.jit(functools.wraps(function)(lambda *args, **named: function(*args, **named)), **settings)

        self._kept = functools.lru_cache(most)(fresh)

    def of(self, *args: Any, **named: Any) -> Any:
        """The `jax.jit` function that serves these arguments."""
        return self._kept(signature((args, named)))

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.of(*args, **named)(*args, **named)


def jit_loop(function: Callable[..., Any], **settings: Any) -> Jitted:
    return Jitted(function, LOOPS, **settings)
