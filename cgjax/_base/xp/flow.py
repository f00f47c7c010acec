"""Branches and loops: Python's own if their data is known, and otherwise those of `xla`, which explains each."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import Tracer

from cgjax._base import xla
from cgjax._base.xp.host import is_traced
from cgjax._base.xp.types import cast_like

T = TypeVar("T")


def one_of(index: Any, *cases: Callable[[], T], size: int = 0, always: bool = False) -> T:
    """`cases[index]()`."""
    return xla.one_of(index, *cases, size=size, always=always) if isinstance(index, Tracer) else cases[int(index)]()


def cond(flag: Any, if_so: Callable[[], T], if_not: Callable[[], T]) -> T:
    return lax.cond(flag, if_so, if_not) if isinstance(flag, Tracer) else if_so() if flag else if_not()


def branch(flag: Any, if_not: Callable[[T], T], if_so: Callable[[T], T], tree: T) -> T:
    """One of two updates of a tree, which keeps its types. Only `if_so` may be costly."""
    cases = _typed(if_not), _typed(if_so)
    return xla.branch(flag, *cases, tree) if isinstance(flag, Tracer) else cases[int(flag)](tree)


def _typed(update: Callable[[T], T]) -> Callable[[T], T]:
    return lambda tree: cast_like(update(tree), tree)


def either(flag: Any, if_so: T, if_not: T) -> T:
    """One of two trees. If the flag is not traced, the other costs nothing and may have any structure."""
    return xla.either(flag, if_so, if_not) if isinstance(flag, Tracer) else if_so if flag else if_not


def update_if(flag: Any, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `flag`."""
    return branch(flag, lambda same: same, update, tree) if isinstance(flag, Tracer) or flag else tree


def in_place_if(flag: Any, update: Callable[[T], T], tree: T) -> T:
    """The same for an update so costly that no device, and no batch of lanes, should compute it and then choose."""
    return xla.in_place_if(flag, _typed(update), tree) if isinstance(flag, Tracer) else update_if(flag, update, tree)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T, *, lean: bool = False) -> T:
    """If it is `lean`, the compiler saves memory and not work: it moves no formula out of the loop."""
    if is_traced(carry):
        return (xla.while_loop if lean else lax.while_loop)(going, _typed(body), carry)
    while going(carry):
        carry = _typed(body)(carry)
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


def once(tree: T) -> T:
    """A hint to the compiler, which changes no value."""
    return xla.once(tree) if is_traced(tree) else tree
