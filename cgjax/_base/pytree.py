"""Frozen dataclasses that are pytrees, and the numbers inside users' pytrees."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it with JAX.

    `register_dataclass` is avoided: two of its classes with the same fields can share a jit cache entry.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if not field.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(node)
        return [values[name] for name in dynamic], (cls, *[values[name] for name in fixed])

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed, structure[1:], strict=True))
        vars(node).update(zip(dynamic, children, strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


class SelfContained:
    """Marks a rule, test or search whose structure and leaves say all that it computes, given those that it holds.

    Any other may close over values that change, so it is traced afresh on every call.
    """


def parts(whole: Any) -> Iterator[Any]:
    """A rule or a search, and the rules and tests that it is known to be composed of."""
    yield whole
    if isinstance(whole, SelfContained):
        for part in vars(whole).values():
            if hasattr(part, "init"):
                yield from parts(part)


def is_self_contained(whole: Any) -> bool:
    return all(isinstance(part, SelfContained) for part in parts(whole))


def as_call(name: str, /, *args: Any, **keywords: Any) -> str:
    """The text of a call, for describing a rule or a search by its public factory."""
    return f"{name}({', '.join([*map(str, args), *(f'{key}={value}' for key, value in keywords.items())])})"


@pytree
class Deferred:
    """Stands for the search or restart test `rebuild(data)`, which is built as it is traced, so need be no pytree."""

    data: list[Any]
    rebuild: Callable[[list[Any]], Any] = static()

    def init(self, example: Any) -> Any:
        return self.rebuild(self.data).init(example)

    def start(self, *args: Any) -> Any:
        return self.rebuild(self.data).start(*args)

    def update(self, *args: Any) -> Any:
        return self.rebuild(self.data).update(*args)


def split_data(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The tree's arrays and floats, which are worth tracing, and a function that puts new ones in their places.

    Python integers, flags and strings often set shapes or branches, so they stay concrete.
    """
    leaves, structure = jax.tree.flatten(tree)
    kept = [None if _is_data(leaf) else leaf for leaf in leaves]

    def rebuild(data: list[Any]) -> Any:
        rest = iter(data)
        return jax.tree.unflatten(structure, [next(rest) if leaf is None else leaf for leaf in kept])

    return [leaf for leaf in leaves if _is_data(leaf)], rebuild


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)
