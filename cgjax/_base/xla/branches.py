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

from cgjax._base.xla.arrays import once

T = TypeVar("T")

# On an accelerator, a pass over fewer numbers than this costs less than a branch round it.
_WORTH_WAITING = 2**20
# Longer arrays than this, or more of them, make a solve so long that waking XLA's thread pool no longer shows.
_SHORT, _FEW_ARRAYS = 2**17, 32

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


def one_of(index: Array, *cases: Callable[[], T], size: int = 0, always: bool = False) -> T:
    """`cases[index]()`, where the cases work on `size` numbers. `always` is for a case that runs a user's code.

    A CPU branches, since even a few roots and logarithms cost more than a small objective. On an accelerator a branch
    makes the host wait for its index, so unless the work is large, every case is computed and one is chosen.
    """
    index = jnp.asarray(index, jnp.int32)
    # `vmap` would choose anyway. It also mistypes the operands of a branch that differs between devices.
    if _form.get() == "choose" or jax.typeof(index).manual_axis_type.varying:
        return _choose(index, cases)
    if _form.get() == "branch" or always or size >= _WORTH_WAITING:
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


def branch(flag: Array, if_not: Callable[[], T], if_so: Callable[[], T], *, size: int) -> tuple[Array, T]:
    """The flag, and `one_of` the two cases.

    XLA copies, on every trip, an array that a branch both reads and replaces. So the cases leave the large ones out,
    and the caller updates those in place. An array whose old value the cases read must be updated by the flag
    returned here, which has been through the branch, so that XLA knows that the update comes last.
    """
    return one_of(flag, lambda: (once(jnp.bool_(False)), if_not()), lambda: (once(jnp.bool_(True)), if_so()), size=size)


def either(flag: Any, if_so: T, if_not: T) -> T:
    """One of two trees, but for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_so, if_not)


def in_place_if(flag: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `flag`, by a loop of at most one trip. Unlike a branch, that copies no array."""
    return lax.while_loop(lambda state: state[0], lambda state: (state[0] & False, update(state[1])), (flag, tree))[1]


def set_together(carry: T) -> T:
    """The same carry, with its scalars set by one operation.

    Set apart they are dozens of independent copies, for which XLA's CPU runtime wakes its thread pool. That can take
    longer than a whole solve in a thousand unknowns.
    """
    leaves, structure = jax.tree.flatten(carry)
    scalars = [leaf for leaf in leaves if not leaf.ndim]
    grouped = iter(one_of(once(jnp.bool_(True)), lambda: once(scalars), lambda: once(scalars)))
    return jax.tree.unflatten(structure, [leaf if leaf.ndim else next(grouped) for leaf in leaves])


def set_in_turn(carry: T) -> T:
    """The same carry, with each short array set after the last. More than eight at once would also wake the pool."""
    leaves, structure = jax.tree.flatten(carry)
    short = [
        at for at, leaf in enumerate(leaves)
        if 1 < leaf.size <= _SHORT and jnp.issubdtype(leaf.dtype, jnp.inexact) and jax.typeof(leaf).sharding.mesh.empty
    ]  # fmt: skip
    if len(short) > _FEW_ARRAYS:
        return carry
    true = once(jnp.bool_(True))
    for at in short:
        leaves[at] = once(jnp.where(true, leaves[at], jnp.nan))
        true |= jnp.isnan(leaves[at].ravel()[0])
    return jax.tree.unflatten(structure, leaves)


def in_one_kernel(update: Callable[[T], T], tree: T) -> T:
    """`update(tree)`, as a loop. XLA's CPU compiler makes one kernel of a loop with up to 64 passes over arrays."""
    return in_place_if(once(jnp.bool_(True)), update, tree)


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with no formula moved out of it. XLA would make a kernel, and store a vector, for each one."""

    def tied(carry: T) -> T:
        (leaves, structure), (inner, _) = jax.tree.flatten(carry), jax.tree.flatten(once(carry))
        after = jax.tree.leaves(body(jax.tree.unflatten(structure, inner)))
        return jax.tree.unflatten(
            structure, [old if new is own else new for old, own, new in zip(leaves, inner, after, strict=True)]
        )

    return lax.while_loop(going, tied, carry)
