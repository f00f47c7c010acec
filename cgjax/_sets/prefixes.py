"""An option that is a pytree prefix of `x0`, spread over its parts."""

from typing import Any

import jax
from jax.tree_util import keystr

from cgjax._base.vectors import Tree


def flatten_once(x: Tree) -> tuple[list[tuple[Any, Tree]], Any]:
    """The children of one node, each with its key path; and the node's structure."""
    return jax.tree.flatten_with_path(x, is_leaf=lambda node: node is not x)


def parts_of(given: Any, x: Tree, name: str, option: str) -> list[Any]:
    """The part of `given` for each child of the node `x`, called `name`. A dict may leave some out, as None."""
    children, structure = flatten_once(x)
    keys = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in children]
    if isinstance(given, dict) and None not in keys:
        for key in given.keys() - keys:
            raise ValueError(f"{option} names {key!r}, which `{name}` lacks. It has {', '.join(map(repr, keys))}.")
        return [given.get(key) for key in keys]
    if type(given) in (list, tuple) and isinstance(x, list | tuple) and len(given) == len(x):
        return list(given)
    parts, found = flatten_once(given)
    if found != structure:
        raise ValueError(f"{option} does not fit `{name}`, which is {structure}, but it is {found}. Use None if free.")
    return [part for _, part in parts]


def spread(given: Any, x: Tree, name: str, option: str) -> list[tuple[str, Any, Any]]:
    """For each leaf of `x`: its name, the leaf, and its part of `given`."""
    if x is None:
        return []
    if jax.tree_util.all_leaves([x]):
        return [(name, x, given)]
    children, _ = flatten_once(x)
    if given is not None and not jax.tree_util.all_leaves([given]):
        parts = parts_of(given, x, name, option)
    elif getattr(given, "ndim", 0) and _is_list_of_scalars(x):
        parts = parts_of(list(given), x, name, option)
    else:
        parts = [given] * len(children)
    pairs = zip(children, parts, strict=True)
    return [leaf for (path, child), part in pairs for leaf in spread(part, child, name + keystr(path), option)]


def _is_list_of_scalars(x: Tree) -> bool:
    return isinstance(x, list | tuple) and all(getattr(child, "ndim", None) == 0 for child in x)
