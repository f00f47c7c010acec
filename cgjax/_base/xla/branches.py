"""Branches that suit the device."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

T = TypeVar("T")

# On an accelerator, a pass over fewer numbers than this costs less than a branch round it.
_WORTH_WAITING = 2**20
# A copy of this many numbers costs next to nothing.
_SHORT = 1000

_Form = Literal["branch", "choose", "either"]
_form: ContextVar[_Form] = ContextVar("form", default="either")


@contextlib.contextmanager
def tracing_as(form: _Form) -> Iterator[None]:
    """Have `one_of` trace only one form, which halves its cost: "branch" for one CPU, and "choose" under `vmap`.

    `jit` does not know of this setting, so call no cached function that uses `one_of` inside it.
    """
    token = _form.set(form)
    try:
        yield
    finally:
        _form.reset(token)


def one_of(index: Array, *cases: Callable[[], T], always: bool = False) -> T:
    """`cases[index]()`. With `always` it is a true branch on any device, as for a case that runs a user's code.

    A CPU branches, since even a few roots and logarithms cost more than a small objective. On an accelerator a branch
    makes the host wait for its index, so every case is computed and one is chosen.
    """
    index = jnp.asarray(index, jnp.int32)
    # `vmap` would choose anyway. It also mistypes the operands of a branch that differs between devices.
    if _form.get() == "choose" or jax.typeof(index).manual_axis_type.varying:
        return _choose(index, cases)
    if _form.get() == "branch" or always:
        return lax.switch(index, cases)
    return _by_platform(index, cases)


def _by_platform(index: Array, cases: Sequence[Callable[[], T]]) -> T:
    """A branch where the code is lowered for a CPU, and elsewhere a choice. Each case is traced once, for both."""
    answers: list[Any] = []

    def noted(case: Callable[[], T]) -> T:
        answers.append(case())
        return answers[-1]

    traced = [jax.make_jaxpr(partial(noted, case))() for case in cases]
    columns = list(zip(*map(jax.tree.leaves, answers), strict=True))
    # What every case hands back as it found it goes round the branch.
    changed = [at for at, column in enumerate(columns) if any(leaf is not column[0] for leaf in column)]

    def replay(closed: Any) -> list[Array]:
        outputs = jaxpr_as_fun(closed)()
        return [outputs[at] for at in changed]

    replays = [jax.jit(partial(replay, closed)) for closed in traced]
    outputs = lax.platform_dependent(cpu=lambda: lax.switch(index, replays), default=lambda: _choose(index, replays))
    chosen = dict(zip(changed, outputs, strict=True))
    return jax.tree.unflatten(
        jax.tree.structure(answers[0]), [chosen.get(at, col[0]) for at, col in enumerate(columns)]
    )


def _choose(index: Array, cases: Sequence[Callable[[], T]]) -> T:
    chosen, *others = (case() for case in cases)
    for position, other in enumerate(others, start=1):
        here = index == position
        chosen = jax.tree.map(
            lambda new, old, here=here: old if new is old else jnp.where(here, new, old), other, chosen
        )
    return chosen


def update_if(flag: Array, update: Callable[[T], T], tree: T, otherwise: Callable[[T], T]) -> T:
    """One of two updates of a tree. `otherwise` is cheap.

    XLA copies an array that a branch both reads and replaces, so long ones are updated by `in_place_if`.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(tree))
    if size <= _SHORT or _form.get() == "choose" or jax.typeof(flag).manual_axis_type.varying:
        return one_of(flag, lambda: otherwise(tree), lambda: update(tree))
    if _form.get() == "branch" or size >= _WORTH_WAITING:
        new = in_place_if(flag, update, tree)
    else:
        update = jax.jit(update)  # So that it is traced once, for both.
        looped, chosen = partial(in_place_if, flag, update), lambda old: either(flag, update(old), old)
        new = lax.platform_dependent(tree, cpu=looped, default=chosen)

    def leaf(old: Array, updated: Array, other: Array) -> Array:
        return updated if other is old else jnp.where(flag, updated, other)

    return jax.tree.map(leaf, tree, new, otherwise(tree))


def either(flag: Any, if_so: T, if_not: T) -> T:
    """One of two trees, but for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_so, if_not)


def in_place_if(flag: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `flag`, by a loop of at most one iteration. Unlike a branch, that copies no array.

    Under `vmap` it is skipped if no lane needs it. XLA would move out of the loop whatever does not depend on `tree`.
    """
    return while_loop(lambda state: state[0], lambda state: (state[0] & False, update(state[1])), (flag, tree))[1]


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with no formula moved out of it. XLA would store a vector for each one."""

    def tied(carry: T) -> T:
        # The barrier takes what the body closes over too, which makes that seem to change on every iteration.
        closed, shapes = jax.make_jaxpr(body, return_shape=True)(carry)
        leaves = jax.tree.leaves(carry)
        passed = _through_barrier([*leaves, *closed.consts])
        inner = passed[: len(leaves)]
        new = jax.core.eval_jaxpr(closed.jaxpr, passed[len(leaves) :], *inner)
        kept = [old if result is given else result for old, given, result in zip(leaves, inner, new, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(shapes), kept)

    return lax.while_loop(going, tied, carry)


def _through_barrier(values: list[Any]) -> list[Any]:
    """The values, with their types unchanged, after one barrier for all that can pass it.

    A `jax.Ref` cannot. And inside `shard_map`, jax 0.10 would type each value as varying along the axes of them all.
    """
    types = [jax.typeof(value) for value in values]
    axes = [kind.manual_axis_type.varying if isinstance(kind, jax.core.ShapedArray) else None for kind in types]
    union = frozenset().union(*filter(None, axes))
    passed = lax.optimization_barrier(
        [value if its == union else None for value, its in zip(values, axes, strict=True)]
    )
    return [old if new is None else new for old, new in zip(values, passed, strict=True)]
