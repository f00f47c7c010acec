"""A cache key for a jaxpr, in two parts: its form, and the values written into it.

The values are its numbers, and those and the constants of the loops, branches and calls inside it, in order.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from cgjax._base import vectors
from cgjax._tracing.jaxprs import CUSTOM_CALLS, JAXPRS, operation
from cgjax._tracing.snapshots import can_change

# The operations that `lifting` can rebuild, and the parameters that hold their code.
_BODIES = {
    "jit": ("jaxpr",), "scan": ("jaxpr",), "remat2": ("jaxpr",), "cond": ("branches",),
    "while": ("cond_jaxpr", "body_jaxpr"),
}  # fmt: skip
# Stands among the primitives of a key for a `jax.checkpoint` with a policy.
POLICY = "checkpoint_policy"
Values = tuple[Hashable, ...]
# Jitted library functions give the same inner jaxpr each time, so its key is worth keeping.
_inner_keys: "weakref.WeakKeyDictionary[Any, tuple[Key, Values]]" = weakref.WeakKeyDictionary()


class Key:
    """A nested tuple, hashed once, with the names of the primitives met inside it."""

    def __init__(self, parts: Hashable, primitives: frozenset[str]) -> None:
        self.parts, self.primitives, self.hash = parts, primitives, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key) or self.hash != other.hash:
            return False
        if self.parts is not other.parts and self.parts == other.parts:
            # A stepped run compares its keys on every evaluation, so equal ones come to share their parts.
            self.parts = other.parts
        return self.parts is other.parts


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def of_jaxpr(jaxpr: Any) -> tuple[Key, Values]:
    """A key for all of the jaxpr but its values, and a key for each of those."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    positions = {var: position for position, var in enumerate(inputs)}
    primitives: set[str] = set()
    values: list[Hashable] = []

    def operand(atom: Any) -> Hashable:
        if is_number(atom):
            values.append(_array_key(atom.val))
            return atom.aval
        return (atom.aval, _array_key(atom.val)) if isinstance(atom, core.Literal) else positions[atom]

    parts: list[Hashable] = [tuple([var.aval for var in inputs])]
    for eqn in jaxpr.eqns:
        name, parameters = operation(eqn)
        primitives.add(name)
        operands, inner = tuple(map(operand, eqn.invars)), bodies(name, parameters)
        values += [value for body in inner for value in of_inner(body)[1]]
        if name == "remat2" and parameters["policy"] is not None:
            # A policy is a fresh closure too, and has no effect but on derivatives.
            primitives.add(POLICY)
            parameters = parameters | {"policy": POLICY}
        settings = tuple([(part, _parameter_key(value, primitives, not inner)) for part, value in parameters.items()])
        # The context holds settings that change what an equation computes, such as the kind of random stream.
        parts.append((eqn.primitive, name, operands, settings, eqn.ctx))
        for var in eqn.outvars:
            positions[var] = len(positions)
    form = Key((*parts, tuple(map(operand, jaxpr.outvars))), frozenset(primitives))
    return form, tuple(values)


def of_inner(inner: Any) -> tuple[Key, Values]:
    """As `of_jaxpr`, with its constants as the first values."""
    if inner not in _inner_keys:
        form, values = of_jaxpr(getattr(inner, "jaxpr", inner))
        _inner_keys[inner] = form, (*map(_array_key, getattr(inner, "consts", ())), *values)
    return _inner_keys[inner]


def of_custom_rules(jaxpr: Any) -> tuple[Hashable, ...] | None:
    """A key for the custom rules in a jaxpr, if each is inside a jitted function. Otherwise None.

    JAX keeps the trace of such a function, and its derivatives, by identity. So the same trace has the same rules.
    """
    found: list[Hashable] = []
    for eqn in jaxpr.eqns:
        name, parameters = operation(eqn)
        if name in CUSTOM_CALLS or (name == "remat2" and parameters["policy"] is not None):
            return None
        if name == "jit":
            if not of_inner(parameters["jaxpr"])[0].primitives.isdisjoint((*CUSTOM_CALLS, POLICY)):
                found.append(_ByIdentity(parameters["jaxpr"]))
            continue
        for inner in core.jaxprs_in_params(parameters):
            if (rules := of_custom_rules(inner)) is None:
                return None
            found += rules
    return tuple(found)


def is_number(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, core.Literal) and not aval.shape and jnp.issubdtype(aval.dtype, jnp.number)


def bodies(name: str, parameters: dict[str, Any]) -> list[Any]:
    """The inner jaxprs of an operation whose values count as those of the jaxpr round it."""
    if name == "jit":
        shardings = *parameters["in_shardings"], *parameters["out_shardings"]
        if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
            return []
    return list(parameters["branches"]) if name == "cond" else [parameters[part] for part in _BODIES.get(name, ())]


def _parameter_key(value: Any, primitives: set[str], with_values: bool) -> Hashable:
    if isinstance(value, JAXPRS):
        form, values = of_inner(value)
        primitives |= form.primitives
        return (form, values) if with_values else form
    if isinstance(value, tuple | list):
        return tuple([_parameter_key(item, primitives, with_values) for item in value])
    try:
        hash(value)
    except TypeError:
        return _array_key(value) if isinstance(value, np.ndarray | jax.Array) else _ByIdentity(value)
    return value


def _array_key(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and (
        isinstance(value, jax.core.Tracer) or not value.is_fully_addressable or vectors.is_key(value)
    ):
        return _ByIdentity(value)
    array = np.asarray(value)
    # A snapshot cannot reach into every primitive. What it has left must never stand for another array.
    if array.dtype == object or (array.ndim and can_change(value)):
        return _ByIdentity(value)
    content = array.tobytes()
    return array.dtype, array.shape, content if len(content) <= 64 else hashlib.blake2b(content).digest()
