"""Jaxprs with private copies of their NumPy arrays.

A trace holds the user's array itself. If the user wrote to it later, a cached program would no longer match its key.
"""

import weakref
from typing import Any

import numpy as np
from jax.extend import core

from cgjax._tracing.jaxprs import JAXPRS

# JAX hands out the same inner jaxpr each time, and caches on its identity. None stands for one that needs no copy.
_copies: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def snapshot(jaxpr: Any) -> Any:
    """The jaxpr, with a read-only copy of each NumPy array in it. It is the same object if it holds none."""
    old = [jaxpr.eqns, jaxpr.outvars]
    new = _copied(old)
    return jaxpr if new is old else jaxpr.replace(eqns=new[0], outvars=new[1])


def can_change(value: Any) -> bool:
    return isinstance(value, np.ndarray) and (value.flags.writeable or not value.flags.owndata)


def _copied(value: Any) -> Any:
    """The same for any part of a jaxpr."""
    if isinstance(value, core.JaxprEqn):
        old = [value.invars, *value.params.values()]
        if (new := _copied(old)) is not old:
            return value.replace(invars=new[0], params=dict(zip(value.params, new[1:], strict=True)))
    elif isinstance(value, tuple | list):
        new = [_copied(item) for item in value]
        if any(a is not b for a, b in zip(new, value, strict=True)):
            return value._make(new) if hasattr(value, "_make") else type(value)(new)
    elif isinstance(value, JAXPRS):
        return _inner_copied(value)
    elif isinstance(value, core.Literal) and can_change(value.val):
        return core.Literal(_copied(value.val), value.aval)
    elif can_change(value):
        value = value.copy()
        value.flags.writeable = False
    return value


def _inner_copied(inner: Any) -> Any:
    if inner not in _copies:
        jaxpr, constants = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
        new, copies = snapshot(jaxpr), _copied(constants)
        if new is jaxpr and copies is constants:
            _copies[inner] = None
        else:
            _copies[inner] = inner.replace(jaxpr=new, consts=copies) if hasattr(inner, "consts") else new
    return _copies[inner] or inner
