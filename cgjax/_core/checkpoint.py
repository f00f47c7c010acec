"""A carry as the few arrays of a `State`, and back. Each output of compiled code has a cost, and it has dozens."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.state import CHECK_MARK, VERSION, State, in_layout_of
from cgjax._core.carry import Carry
from cgjax._core.common.options import Options


def _parts(options: Options, carry: Carry) -> tuple[Any, Any, Any]:
    """What the result itself does not hold: the direction, what only a run with no `gtol` has, and the rest."""
    cg, outcome = carry.cg, carry.outcome
    d = cg.direction.d
    iterate = None
    if cg.best is None:
        # The result holds the iterate, but for an interpolated gradient, and but for an escape that is not the lowest.
        iterate = (cg.x, cg.grad, cg.aux) if options.may_perturb else None
        cg = cg._replace(x=None, aux=None, grad=cg.interpolation and cg.grad)
    check = (cg.largest, outcome.end.in_doubt, outcome.escapes, iterate) if options.default_test else None
    cg = cg._replace(direction=cg.direction._replace(d=None), largest=None)
    outcome = outcome._replace(end=outcome.end._replace(in_doubt=None), escapes=None)
    return d, check, Carry(cg, carry.metric, outcome, None)


# NumPy takes microseconds to name a dtype.
_name = functools.cache(operator.attrgetter("name"))


def _stack_of(options: Options, leaf: Array) -> str | None:
    """The dtype of the stack that a leaf joins, or None if it stays apart."""
    if (leaf.ndim and not options.small) or vectors.is_key(leaf):
        return None
    return "int32" if leaf.dtype == np.dtype(bool) else _name(leaf.dtype)


def _stacks(options: Options, leaves: list[Array]) -> list[str]:
    return ["int32", *sorted({name for leaf in leaves if (name := _stack_of(options, leaf))} - {"int32"})]


def _joined(options: Options, tree: Any) -> list[Array]:
    """The leaves: stacked by dtype, with the int32 first, and then those that stay apart."""
    leaves = jax.tree.leaves(tree)
    named = [(_stack_of(options, leaf), leaf) for leaf in leaves]
    stacks = [
        xp.concatenate([leaf.astype(stack).ravel() for name, leaf in named if name == stack])
        for stack in _stacks(options, leaves)
    ]
    return [*stacks, *(leaf for name, leaf in named if not name)]


def _split(options: Options, arrays: Iterator[Array], model: Any) -> Any:
    """The inverse of `_joined`."""
    stacks = {name: next(arrays) for name in _stacks(options, jax.tree.leaves(model))}
    used = dict.fromkeys(stacks, 0)

    def take(like: Array) -> Array:
        if not (name := _stack_of(options, like)):
            return next(arrays)
        used[name] += like.size
        return xp.asarray(stacks[name][used[name] - like.size : used[name]].reshape(like.shape).astype(like.dtype))

    return jax.tree.map(take, model)


def pack(options: Options, carry: Carry) -> State:
    """The state. With a `gtol` its last arrays are the leaves of the direction."""
    d, check, rest = _parts(options, carry)
    check = [] if check is None else [np.zeros((), CHECK_MARK), *_joined(options, check)]
    packed = *_joined(options, (xp.int32(VERSION), rest)), *jax.tree.leaves(d), *check
    return State((carry.cg.x, carry.cg.grad), (carry.cg.aux, carry.history), packed)


def unpack(options: Options, state: State, blank: Carry) -> tuple[Carry, Array]:
    """The carry that `state` holds, in the layout of `blank`, and whether it holds more than a point and counts."""
    like = jax.eval_shape(lambda: pack(options, blank))
    state = in_layout_of(jax.tree.leaves(state), like, "`resume`", any_method=True)
    state = xp.to_numpy(state) if xp.is_numpy(blank.cg.x) else state
    (x, grad), (aux, history) = state.point, state.extras
    d, check, model = _parts(options, blank)
    arrays = iter(state.packed)
    version, (cg, metric_state, outcome, _) = _split(options, arrays, (xp.int32(0), model))
    d = jax.tree.map(lambda _: next(arrays), d)
    if options.default_test:
        next(arrays)  # The mark.
        largest, in_doubt, escapes, iterate = _split(options, arrays, check)
        outcome = outcome._replace(end=outcome.end._replace(in_doubt=in_doubt), escapes=escapes)
        cg = cg._replace(largest=largest)
        if iterate is not None:
            iterate = xp.either(escapes.made > 0, iterate, (x, grad if cg.grad is None else cg.grad, aux))
            cg = cg._replace(x=iterate[0], grad=iterate[1], aux=iterate[2])
    whole = version == VERSION

    def chosen(stored: Any, returned: Any) -> Any:
        return returned if stored is None else xp.either(whole, stored, returned)

    cg = cg._replace(x=chosen(cg.x, x), grad=chosen(cg.grad, grad), aux=chosen(cg.aux, aux))
    return Carry(cg._replace(direction=cg.direction._replace(d=d)), metric_state, outcome, history), whole
