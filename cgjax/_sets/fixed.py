"""The user's `fixed`, checked and spread over the leaves of x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.vectors import Tree
from cgjax._sets import prefixes


def checked_flags(fixed: Any, unknowns: Tree) -> Tree:
    """A tree like the unknowns, whose leaves of flags broadcast against theirs; or None if none can be true."""
    if fixed is None:
        return None
    flags = [_for_leaf(*part) for part in prefixes.spread(fixed, unknowns, "x0", "`fixed`")]
    if vectors.is_readable(flags) and not any(map(np.any, flags)):
        return None
    return jax.tree.unflatten(jax.tree.structure(unknowns), flags)


def _for_leaf(name: str, leaf: Any, given: Any) -> Any:
    flags = (np if vectors.is_readable(given) else jnp).asarray(False if given is None else given)
    if flags.dtype != bool:
        raise TypeError(
            f"`fixed` must hold True or False for `{name}`, not {given!r}. To fix an entry at a value, start it there."
        )
    if not prefixes.fits(flags, leaf):
        raise ValueError(f"`fixed` has shape {flags.shape} for `{name}`, which does not fit its {leaf.shape}.")
    return flags
