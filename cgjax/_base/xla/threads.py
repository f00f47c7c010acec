"""Keeping XLA's CPU thread pool asleep. It wakes for more than eight operations that are ready at once."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from cgjax._base.xla.arrays import once
from cgjax._base.xla.branches import one_of

T = TypeVar("T")

# Longer arrays than this, or more of them, make a solve so long that waking the pool no longer shows.
_SHORT, _FEW_ARRAYS = 2**17, 32


def set_quietly(carry: T) -> T:
    """The same carry, with few operations ready at once. Waking the pool costs a fifth of a short solve."""
    return _set_together(_set_in_turn(carry))


def _set_together(carry: T) -> T:
    """The same carry, with its scalars set by one operation. Set apart they are dozens of independent copies."""
    leaves, structure = jax.tree.flatten(carry)
    scalars = [leaf for leaf in leaves if not leaf.ndim]
    grouped = iter(one_of(once(jnp.bool_(True)), lambda: once(scalars), lambda: once(scalars)))
    return jax.tree.unflatten(structure, [leaf if leaf.ndim else next(grouped) for leaf in leaves])


def _set_in_turn(carry: T) -> T:
    """The same carry, with each short array set after the last."""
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
