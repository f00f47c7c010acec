"""Branches and loops: Python's own if their data is known, and otherwise those of `xla`, which explains each.

either        Chooses between two values that are computed already.
one_of        Computes only the value that is chosen.
update_if     The same for a change to a tree, whose long arrays are then written in place.
in_place_if   The same for a change so costly that no device, and no batch, may compute it and then choose.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import Tracer

from cgjax._base import xla
from cgjax._base.xp.host import is_traced
from cgjax._base.xp.types import cast_like

T = TypeVar("T")


def one_of(index: Any, *cases: Callable[[], T], always: bool = False) -> T:
    """`cases[index]()`."""
    return xla.one_of(index, *cases, always=always) if isinstance(index, Tracer) else cases[int(index)]()


def _typed(update: Callable[[T], T]) -> Callable[[T], T]:
    return lambda tree: cast_like(update(tree), tree)


def either(flag: Any, if_so: T, if_not: T) -> T:
    """One of two trees. If the flag is not traced, the other costs nothing and may have any structure."""
    return xla.either(flag, if_so, if_not) if isinstance(flag, Tracer) else if_so if flag else if_not


def update_if(flag: Any, update: Callable[[T], T], tree: T, otherwise: Callable[[T], T] | None = None) -> T:
    """`update(tree)` if `flag`. If not, the tree as it is, or after a cheap update `otherwise`. It keeps its types."""
    if isinstance(flag, Tracer):
        return xla.update_if(flag, _typed(update), tree, _typed(otherwise or (lambda same: same)))
    chosen = update if flag else otherwise
    return cast_like(chosen(tree), tree) if chosen else tree


def in_place_if(flag: Any, update: Callable[[T], T], tree: T) -> T:
    """As `update_if`, but it copies no array, and under `vmap` it is skipped if no lane needs it."""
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
