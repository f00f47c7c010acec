"""Turning values that are written into a jaxpr into its inputs, so that one compilation serves a sweep over them."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from cgjax._tracing import keys
from cgjax._tracing.jaxprs import operation

# For each form of trace: its values when first seen, and the positions of those that have changed since.
_values_seen: dict[Hashable, tuple[tuple[int, ...], set[int]]] = {}
_MOST_FORMS = 4096


def changing(form: keys.Key, values: keys.Values) -> list[bool]:
    """Whether each value has differed between traces of this form, as a swept penalty does.

    Those become inputs. The rest stay constants, which XLA can fold.
    """
    hashes = tuple(map(hash, values))  # These keep no array alive.
    first, changed = _values_seen.setdefault((form.hash, len(values)), (hashes, set()))
    if len(_values_seen) > _MOST_FORMS:
        _values_seen.clear()
    if hashes == first:
        return [False] * len(values)
    changed.update(position for position, value in enumerate(hashes) if value != first[position])
    return [position in changed for position in range(len(values))]


def lifted(jaxpr: Any, is_wanted: list[bool]) -> tuple[Any, list[Any]]:
    """A jaxpr that first takes the wanted values of its key, and then the constants; and those values."""
    flags, inputs, values = iter(is_wanted), [], []

    def new_input(aval: Any, value: Any) -> Any:
        inputs.append(core.Var(aval))
        values.append(value)
        return inputs[-1]

    def operand(atom: Any) -> Any:
        wanted = keys.is_number(atom) and next(flags)
        return new_input(atom.aval, np.asarray(atom.val, atom.aval.dtype)) if wanted else atom

    def equation(eqn: Any) -> Any:
        operands, (name, parameters) = [operand(atom) for atom in eqn.invars], operation(eqn)
        bodies = keys.bodies(name, parameters)
        wanted = [[next(flags) for _ in keys.of_inner(body)[1]] for body in bodies]
        if not any(map(any, wanted)):
            return eqn.replace(invars=operands)
        opened = [_opened(body, inside) for body, inside in zip(bodies, wanted, strict=True)]
        extras = [[new_input(*pair) for pair in pairs] for _, pairs in opened]

        def rebuilt(extras: list[list[Any]], operands: list[Any]) -> Any:
            functions = [partial(function, given) for (function, _), given in zip(opened, extras, strict=True)]
            return _apply(name, parameters, functions, operands)

        with eqn.ctx.manager:
            call = jax.make_jaxpr(rebuilt)(*jax.tree.map(lambda atom: atom.aval, (extras, operands)))
        return eqn.replace(
            primitive=core.primitives.closed_call_p, params={"call_jaxpr": call},
            invars=[*itertools.chain(*extras), *operands],
        )  # fmt: skip

    eqns, outputs = [equation(eqn) for eqn in jaxpr.eqns], [operand(atom) for atom in jaxpr.outvars]
    every = [*inputs, *jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    bare = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr
    return bare.replace(constvars=[], invars=every, eqns=eqns, outvars=outputs, debug_info=names), values


def _opened(body: Any, is_wanted: list[bool]) -> tuple[Callable[..., Any], list[tuple[Any, Any]]]:
    """An inner jaxpr as a function of those values and its other inputs, and the type and value of each."""
    inner, constants = getattr(body, "jaxpr", body), list(getattr(body, "consts", ()))
    jaxpr, values = lifted(inner, is_wanted[len(constants) :])
    values += constants
    # Only a jitted function has constants. If anything in it has changed, they all become inputs.
    pairs = [(var.aval, value) for var, value in zip(jaxpr.invars, values, strict=False)]
    return lambda extras, *args: jax.core.eval_jaxpr(jaxpr, [], *extras, *args), pairs


def _apply(name: str, parameters: dict[str, Any], bodies: Sequence[Callable[..., Any]], operands: list[Any]) -> Any:
    """The operation on other bodies, by JAX's public functions, which pass in whatever those close over."""
    body = bodies[-1]
    if name == "jit":
        return body(*operands)
    if name == "remat2":
        return jax.checkpoint(body, policy=parameters["policy"], prevent_cse=bool(parameters["prevent_cse"]))(*operands)
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        a, b = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        return _while(lambda c: bodies[0](*operands[:a], *c)[0], lambda c: body(*operands[a:b], *c), operands[b:])
    older = "num_carry" in parameters
    a, count = (
        (parameters["num_consts"], parameters["num_carry"])
        if older
        else map(len, list(parameters["ft_in"].unpack())[:2])
    )

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        out = body(*operands[:a], *carry, *row)
        return out[:count], out[count:]

    settings = {part: parameters[part] for part in ("length", "reverse", "unroll")}
    return lax.scan(step, operands[a : a + count], operands[a + count :], **settings)


def _while(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: list[Any]) -> list[Any]:
    """After `vmap`, a loop's test has an axis for each batch, and so does the front of each array in its carry."""
    if not jax.eval_shape(going, carry).ndim:
        return lax.while_loop(going, body, carry)

    def masked(old: list[Any]) -> list[Any]:
        mask = going(old)
        spread = [lax.broadcast_in_dim(mask, leaf.shape, range(mask.ndim)) for leaf in old]
        return list(map(lax.select, spread, body(old), old))

    return lax.while_loop(lambda old: going(old).any(), masked, carry)
