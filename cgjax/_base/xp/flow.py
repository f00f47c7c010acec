"""Branches and loops: Python's own if their data is known, and otherwise those of `xla`, which explains each."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import Tracer

from cgjax._base import xla
from cgjax._base.xp.host import is_traced

T = TypeVar("T")


def one_of(index: Any, *cases: Callable[[], T], size: int = 0, always: bool = False) -> T:
    """`cases[index]()`."""
    return xla.one_of(index, *cases, size=size, always=always) if isinstance(index, Tracer) else cases[int(index)]()


def cond(flag: Any, if_so: Callable[[], T], if_not: Callable[[], T]) -> T:
    return lax.cond(flag, if_so, if_not) if isinstance(flag, Tracer) else if_so() if flag else if_not()


def branch(flag: Any, if_not: Callable[[], T], if_so: Callable[[], T], *, size: int) -> tuple[Any, T]:
    """The flag, and `one_of` the two cases."""
    if isinstance(flag, Tracer):
        return xla.branch(flag, if_not, if_so, size=size)
    return flag, if_so() if flag else if_not()


def either(flag: Any, if_so: T, if_not: T) -> T:
    """One of two trees. If the flag is not traced, the other costs nothing and may have any structure."""
    return xla.either(flag, if_so, if_not) if isinstance(flag, Tracer) else if_so if flag else if_not


def update_if(flag: Any, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `flag`. Compiled, it is always computed."""
    return xla.either(flag, update(tree), tree) if isinstance(flag, Tracer) else update(tree) if flag else tree


def in_place_if(flag: Any, update: Callable[[T], T], tree: T) -> T:
    """The same, where that would cost too much."""
    return xla.in_place_if(flag, update, tree) if isinstance(flag, Tracer) else update(tree) if flag else tree


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T, *, whole: bool = False) -> T:
    """With `whole`, XLA moves no formula out of the loop."""
    if is_traced(carry):
        return (xla.while_loop if whole else lax.while_loop)(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def repeat(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    """`body(k, carry)` for each k below `count`. It is a compiled loop only if that is traced."""
    if isinstance(count, Tracer):
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def call_back(flag: Any, function: Callable[[T], Any], argument: Callable[[], T]) -> None:
    """Call a Python function if `flag`, on JAX's arrays."""
    if isinstance(flag, Tracer):
        xla.call_back(flag, function, argument)
    elif flag:
        function(jax.device_put(argument()))


def _only_if_traced(hint: Callable[..., Any]) -> Callable[[T], T]:
    return lambda tree: hint(tree) if is_traced(tree) else tree


# Hints to the compiler, which change no value.
once = _only_if_traced(xla.once)
in_separate_kernels = _only_if_traced(xla.in_separate_kernels)


def in_one_kernel(update: Callable[[T], T], tree: T) -> T:
    return xla.in_one_kernel(update, tree) if is_traced(tree) else update(tree)
