"""Users' functions, traced into pytrees that jit can cache safely.

Caching on a function's identity recompiles for each fresh lambda, and goes stale when a closed-over value changes.
So a function is traced on every call: what it closes over becomes leaves, and the cache key is its jaxpr's structure.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from cgjax._base import caching, vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._tracing import jaxprs, keys, lifting
from cgjax._tracing.keys import Key
from cgjax._tracing.snapshots import snapshot


class Hint(str):
    """A note that cgjax adds to an error from JAX."""


_USE_JAX = Hint(
    "cgjax traces your functions, so write them with `jax.numpy`: `jnp.where` for `if`, `jnp.maximum` for "
    "`max`, and no NumPy or `float` on their arguments."
)
_CLOSE_OVER_FLOATS = Hint(
    "A Python float in `args` is traced too. If it sets a branch, a shape or a static argument, take it out of "
    "`args` and bind it with a lambda or `functools.partial`."
)


class Program:
    """A jaxpr without its constants. Programs are equal when they compute the same values."""

    def __init__(self, jaxpr: Any, key: Key, out_shape: Any) -> None:
        self.jaxpr, self.key, self.out_shape = jaxpr, key, out_shape
        self.out_tree: Any = jax.tree.structure(out_shape)

    def __hash__(self) -> int:
        return self.key.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key and self.out_tree == other.out_tree

    def uses(self, *primitives: str) -> bool:
        return not self.key.primitives.isdisjoint(primitives)

    @property
    def has_custom_rules(self) -> bool:
        """The key cannot see custom derivatives, so cached code must never differentiate a program that has them."""
        return self.uses(*jaxprs.CUSTOM_CALLS, keys.POLICY)

    @property
    def may_lack_derivatives(self) -> bool:
        """Whether only an attempt can tell if JAX can differentiate it."""
        return self.has_custom_rules or self.uses(*jaxprs.OPAQUE)

    @cached_property
    def key_of_rules(self) -> Hashable:
        return keys.of_custom_rules(self.jaxpr)

    @cached_property
    def work(self) -> float:
        return jaxprs.work_of(self.jaxpr)

    @cached_property
    def length(self) -> int:
        return sum(1 for _ in jaxprs.equations(self.jaxpr))


@pytree
class Staged:
    """A traced function. Its leaves are the values that it closed over."""

    constants: list[Any]
    program: Program = static()

    @xp.by_jax
    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        inputs = [*self.constants, *jax.tree.leaves(args)]
        split = len(jaxpr.constvars)
        outputs = zip(jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:]), jaxpr.outvars, strict=True)
        # A constant output comes back as a Python or NumPy value.
        arrays = [out if isinstance(out, jax.Array) else jnp.asarray(out, var.aval.dtype) for out, var in outputs]
        return jax.tree.unflatten(self.program.out_tree, arrays)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function` afresh on arguments shaped like `examples`."""
    # The new lambda defeats JAX's trace cache, which would hand back old closed-over values.
    try:
        closed, out_shape = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
            error.add_note(_USE_JAX)
        has_floats = any(isinstance(leaf, float) for leaf in jax.tree.leaves(examples))
        if has_floats and "tracer" in f"{type(error)} {error}".lower():
            error.add_note(_CLOSE_OVER_FLOATS)
        raise
    # From jax 0.12 a jaxpr holds its constants, and a cache key must not keep users' data alive.
    jaxpr: Any = snapshot(closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr)
    form, written = keys.of_jaxpr(jaxpr)
    changing = lifting.changing(form, written)
    jaxpr, values = lifting.lifted(jaxpr, changing) if any(changing) else (jaxpr, [])
    kept = tuple([None if is_input else value for value, is_input in zip(written, changing, strict=True)])
    key = Key((form, kept), form.primitives)
    return Staged([*values, *closed.consts], Program(jaxpr, key, out_shape))


def stage_derivative(name: str, function: Staged, derivative: Callable[..., Any], *examples: Any) -> Staged:
    """`derivative(function, *args)`, staged once for each name and program, unless its custom rules have no key.

    So `derivative` must depend on nothing but its arguments, and on that name.
    """
    program, rules = function.program, function.program.key_of_rules
    cached = [] if rules is None else _cache_entry(name, program, rules, caching.signature(examples))
    if cached:
        staged = cached[0]
    else:
        staged = stage(lambda data, *args: derivative(Staged(data, program), *args), function.constants, *examples)
        if not vectors.is_traced(staged):
            cached.append(staged)
    return Staged([*staged.constants, *function.constants], staged.program)


@lru_cache(maxsize=caching.FUNCTIONS)
def _cache_entry(*key: Hashable) -> list[Staged]:
    return []


@pytree
class StagedWithJvp:
    """A traced function that cached code may differentiate once, in forward mode."""

    function: Staged
    jvp: Staged | None  # None if JAX can be left to derive it.

    def __call__(self, *args: Any) -> Any:
        return self.function(*args) if self.jvp is None else _call_with_jvp(self, args)


_call_with_jvp: Any = jax.custom_jvp(lambda staged, args: staged.function(*args))
_call_with_jvp.defjvp(lambda primals, tangents: primals[0].jvp(primals[1], tangents[1]))


def stage_with_jvp(function: Callable[..., Any], *examples: Any) -> StagedWithJvp:
    staged = stage(function, *examples)
    if not staged.program.may_lack_derivatives:
        return StagedWithJvp(staged, None)
    return StagedWithJvp(staged, stage(lambda at, along: jax.jvp(staged, at, along), examples, examples))
