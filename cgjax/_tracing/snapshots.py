"""Jaxprs that own their NumPy arrays.

A trace holds the user's array itself. If the user wrote to it later, a cached program would no longer match its key.
"""

import weakref
from typing import Any

import numpy as np
from jax.extend import core

from cgjax._tracing.jaxprs import JAXPRS

# JAX hands out the same inner jaxpr each time, and caches on its identity. None stands for one that needs no copy.
_copies: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def can_change(value: Any) -> bool:
    return isinstance(value, np.ndarray) and (value.flags.writeable or not value.flags.owndata)


def snapshot(jaxpr: Any) -> Any:
    """The jaxpr, with a read-only copy of each NumPy array in it. It is the same object if it holds none."""
    eqns, outputs = _each(_equation, jaxpr.eqns), _each(_owned, jaxpr.outvars)
    return jaxpr if eqns is jaxpr.eqns and outputs is jaxpr.outvars else jaxpr.replace(eqns=eqns, outvars=outputs)


def _equation(eqn: Any) -> Any:
    old = [eqn.invars, *eqn.params.values()]
    if (new := _each(_owned, old)) is old:
        return eqn
    return eqn.replace(invars=new[0], params=dict(zip(eqn.params, new[1:], strict=True)))


def _inner(inner: Any) -> Any:
    if inner not in _copies:
        jaxpr, constants = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
        new, copies = snapshot(jaxpr), _each(_owned, constants)
        if new is jaxpr and copies is constants:
            _copies[inner] = None
        else:
            _copies[inner] = inner.replace(jaxpr=new, consts=copies) if hasattr(inner, "consts") else new
    return _copies[inner] or inner


def _owned(value: Any) -> Any:
    if isinstance(value, core.Literal):
        return core.Literal(_owned(value.val), value.aval) if can_change(value.val) else value
    if isinstance(value, JAXPRS):
        return _inner(value)
    if isinstance(value, tuple | list):
        return _each(_owned, value)
    if can_change(value):
        value = value.copy()
        value.flags.writeable = False
    return value


def _each(function: Any, items: Any) -> Any:
    """`function` of each item, in a sequence of the same kind. It is the same object if no item changes."""
    new = [function(item) for item in items]
    if all(a is b for a, b in zip(new, items, strict=True)):
        return items
    return items._make(new) if hasattr(items, "_make") else type(items)(new)
