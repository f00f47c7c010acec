"""The state that a solve can be resumed from, and the reading of states that other releases saved.

In every version the leaves are x, the gradient, aux, the history, and then packed arrays. From version 1 the first
of those is int32, and begins with the version and the four counts. The rest is private to a version.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors
from cgjax._base.vectors import Tree

# Raise this whenever the packed arrays change their meaning. A state marked 0 holds only a point and counts.
VERSION = 6
# A run with no `gtol` has more arrays. They come last, after one of this dtype, so a resumed call may drop them.
CHECK_MARK = np.dtype("int8")

_MEND = (
    "Use the same shapes, dtypes, `has_aux`, `history`, `memory`, `rule` and `line_search` as the solve that made it, "
    "or start afresh from `result.x`."
)


class State(NamedTuple):
    """What `resume=` takes: a pytree of arrays, to save whole. Its fields are private."""

    point: tuple[Tree, Tree]
    extras: tuple[Any, Any]
    packed: tuple[Array, ...]


def _layout(tree: Any) -> list[Any]:
    return [(np.shape(leaf), leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _at_mark(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    """The leaves before the mark of a run with no `gtol`, and the rest."""
    pairs = enumerate(pairwise(leaves))
    at = max((at for at, (a, b) in pairs if (a.dtype, b.dtype) == (CHECK_MARK, np.int32)), default=len(leaves))
    return leaves[:at], leaves[at:]


def version_of(header: Any, name: str) -> int:
    """The version of the state whose first packed array this is, if it can be read here. A later one is refused."""
    hidden = vectors.is_traced(header) or not getattr(header, "is_fully_addressable", True)
    version = VERSION if hidden else int(np.max(np.asarray(header)[..., 0], initial=0))
    if version > VERSION:
        raise ValueError(f"{name} was saved by a later release of cgjax. Upgrade cgjax.")
    return version


def in_layout_of(leaves: list[Any], like: State, name: str, *, any_method: bool = False) -> State:
    """A state with the layout of `like`, from the leaves of one that this release or an earlier one made.

    With `any_method`, one that another method made keeps its point and counts too.
    """
    (common, check), (wanted, wanted_check) = _at_mark(leaves), _at_mark(jax.tree.leaves(like))
    if _layout(common) == _layout(wanted) and (_layout(check) == _layout(wanted_check) or not (check and wanted_check)):
        check = check if check and wanted_check else [jnp.zeros(array.shape, array.dtype) for array in wanted_check]
        state = jax.tree.unflatten(jax.tree.structure(like), [*common, *check])
        version_of(state.packed[0], name)
        return state
    shared, structure = jax.tree.flatten((like.point, like.extras))
    if (history := like.extras[1]) is not None:
        # The first release's history had no `interpolated`, so its packed floats begin at that place.
        at = len(shared) - len(jax.tree.leaves(history.recorded)) - 1
        if at < len(leaves) and leaves[at].dtype != bool:
            leaves = [*leaves[:at], np.zeros(history.interpolated.shape, bool), *leaves[at:]]
    kept, packed = leaves[: len(shared)], leaves[len(shared) :]
    integers = [array for array in packed if array.dtype == np.int32 and array.ndim]
    if _layout(kept) != _layout(shared) or not integers:
        raise ValueError(f"{name} does not fit this call. {_MEND}")
    if integers[0] is packed[0]:
        fits = version_of(packed[0], name) != VERSION or any_method
        counts = packed[0][..., 1:5]
    else:  # The unversioned layout: floats first, and the counts followed by four other integers.
        fits = integers[0].shape[-1] >= 13 and integers[0].shape[:-1] == like.packed[0].shape[:-1]
        counts = integers[0][..., -8:-4]
    if not fits:
        raise ValueError(f"{name} does not fit this call. {_MEND}")
    header, *rest = (jnp.zeros(array.shape, array.dtype) for array in like.packed)
    point, extras = jax.tree.unflatten(structure, kept)
    return State(point, extras, (header.at[..., 1:5].set(counts), *rest))


def restore_state(leaves: Iterable[Any] | Mapping[str, Any], like: State) -> State:
    """A state from its saved arrays, whichever release of cgjax wrote them.

    A state from an earlier release keeps its point, history and counts, and its direction restarts.

    Args:
        leaves: The arrays of `jax.tree.leaves(state)` in order, or a mapping of them such as `np.load` gives.
        like: The state of the same call with `max_steps=0`.

    Raises:
        ValueError: The arrays are not those of such a call.

    Examples:
        >>> import cgjax, jax, jax.numpy as jnp
        >>> f, x0 = cgjax.problems.rosenbrock, jnp.array([-1.2, 1.0])
        >>> saved = jax.tree.leaves(cgjax.solve(f, x0, max_steps=10).state)
        >>> state = cgjax.restore_state(saved, cgjax.solve(f, x0, max_steps=0).state)
        >>> int(cgjax.solve(f, x0, resume=state, max_steps=2).num_steps)
        12
    """
    if not isinstance(like, State):
        raise TypeError(f"`like` must be the `state` of a call with `max_steps=0`, not {type(like).__name__}.")
    arrays = jax.tree.leaves(list(leaves.values() if isinstance(leaves, Mapping) else leaves))
    if not all(isinstance(array, jax.Array | np.ndarray | np.generic) for array in arrays):
        raise TypeError("`leaves` must be the saved arrays themselves, as from `np.load(path).values()`.")
    return in_layout_of(arrays, like, "The saved state")
