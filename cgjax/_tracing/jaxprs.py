"""What can be read off a jaxpr: the code inside its equations, its size, and whether it draws random numbers."""

import inspect
import math
import weakref
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core

JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# Primitives that run code of unknown length, for which JAX may have no reverse mode, or no derivative at all.
OPAQUE = ("while", "pure_callback", "io_callback", "ffi_call")
# Under `jax_custom_jvp3` and its like, one primitive stands for several, and wraps an object of one of these classes.
_BY_CLASS = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call", "RematTraced": "remat2"}
_expansions: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def operation(eqn: Any) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of what an equation computes.

    Custom derivative rules are fresh closures on each trace, so they are left out. See `Program.has_custom_rules`.
    """
    name, parameters = eqn.primitive.name, eqn.params
    if name != "call_hi_primitive":
        return name, {"call_jaxpr": parameters["call_jaxpr"]} if name in CUSTOM_CALLS else parameters
    inner = parameters["_prim"]
    if kind := _BY_CLASS.get(type(inner).__name__):
        return kind, inner.params if kind == "remat2" else {"call_jaxpr": inner.traced.jaxpr, "inputs": inner.in_tree}
    if not any(map(inspect.isfunction, inner.params.values())):
        return name, parameters
    # It holds closures, as `lax.custom_root` does, so it counts as a function with custom rules.
    if inner not in _expansions:
        _expansions[inner] = jax.make_jaxpr(lambda *inputs: inner.expand(*inputs))(*inner.in_avals)
    return "custom_jvp_call", {"call_jaxpr": _expansions[inner], "inputs": inner.in_tree}


def _inside(eqn: Any) -> Iterator[Any]:
    return core.jaxprs_in_params(operation(eqn)[1])


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of the jaxpr, and of all the code inside it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _inside(eqn):
            yield from equations(inner)


def widest_from(jaxpr: Any, inputs: list[Any]) -> int:
    """The size of the largest array that the jaxpr computes from those of its inputs."""
    reached, widest = set(inputs), 1
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in reached for atom in eqn.invars):
            reached.update(eqn.outvars)
            inner = [widest_from(inner, inner.invars) for inner in _inside(eqn)]
            widest = max([widest, *inner, *(getattr(var.aval, "size", 0) for var in eqn.outvars)])
    return widest


def work_of(jaxpr: Any) -> float:
    """About how many numbers the jaxpr reads and writes. A loop or a call of unknown length counts as endless."""
    total = 0.0
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in OPAQUE:
            return math.inf
        inner = [work_of(inner) for inner in _inside(eqn)]
        widest = max((getattr(var.aval, "size", 0) for var in (*eqn.invars, *eqn.outvars)), default=0)
        total += max(inner) * max(eqn.params.get("length", 1), 1) if inner else widest
    return total


def runs_a_loop(jaxpr: Any) -> bool:
    """Whether it has a loop of unknown length that no custom rule covers."""
    bare = (eqn for eqn in jaxpr.eqns if operation(eqn)[0] not in CUSTOM_CALLS)
    return any(eqn.primitive.name == "while" or any(map(runs_a_loop, _inside(eqn))) for eqn in bare)


def reads_a_key(jaxpr: Any) -> bool:
    """Whether any value in it is a random key. Every sampler wraps a raw key as one."""
    avals = (atom.aval for eqn in equations(jaxpr) for atom in eqn.invars)
    return any(hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key) for aval in avals)
