"""Keeping the long sums of a user's function away from YNNPACK.

From jax 0.12, each call that XLA makes to that library queues work for its other threads. While none is free, the queue
grows for as long as the loop runs: by 130 kB for a sum of 10⁵ numbers. Only an eager call can turn the library off.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from cgjax._base.xla.reductions import LONG, totals


def with_vectorised_sums(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with each long sum or inner product made by `totals`, unless it is in a loop or a branch."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluated(closed, *jax.tree.leaves(args)))


def _evaluated(closed: Any, *args: Any) -> list[Any]:
    jaxpr = closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr
    inputs, split = [*closed.consts, *args], len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr.replace(eqns=list(map(_replaced, jaxpr.eqns))), inputs[:split], *inputs[split:])


def _is_long_sum(eqn: Any) -> bool:
    if eqn.primitive.name == "jit":
        return any(map(_is_long_sum, eqn.params["jaxpr"].eqns))
    if eqn.primitive.name not in ("reduce_sum", "dot_general") or eqn.outvars[0].aval.ndim:
        return False
    terms, total = [atom.aval for atom in eqn.invars], eqn.outvars[0].aval
    is_plain = all(term.dtype == total.dtype and term.sharding.mesh.empty for term in terms)
    is_plain &= total.dtype.char in "fd"
    return is_plain and terms[0].size >= LONG and (len(terms) == 1 or terms[0].ndim == 1)


def _replaced(eqn: Any) -> Any:
    if not _is_long_sum(eqn):
        return eqn

    def summed(*operands: Any) -> list[Any]:
        if eqn.primitive.name == "jit":
            return _evaluated(eqn.params["jaxpr"], *operands)
        return totals([functools.reduce(operator.mul, operands)])

    call = jax.make_jaxpr(summed)(*(atom.aval for atom in eqn.invars))
    return eqn.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": call})
