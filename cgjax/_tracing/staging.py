"""Users' functions, traced into pytrees that jit can cache safely.

Caching on a function's identity recompiles for each fresh lambda, and goes stale when a closed-over value changes.
So a function is traced on every call: what it closes over becomes leaves, and the cache key is its jaxpr's structure.
"""

import weakref
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cgjax._base import caching, vectors, xp
from cgjax._base.pytree import pytree, split_data, static
from cgjax._tracing import jaxprs, keys, lifting
from cgjax._tracing.keys import Key
from cgjax._tracing.snapshots import snapshot

_last_staged: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()

T = TypeVar("T")


class Program:
    """A jaxpr without its constants. Programs are equal when they compute the same values."""

    def __init__(self, jaxpr: Any, key: Key, out_shape: Any) -> None:
        self.jaxpr, self.key, self.out_shape = jaxpr, key, out_shape
        self.out_tree: Any = jax.tree.structure(out_shape)

    def uses(self, *primitives: str) -> bool:
        return not self.key.primitives.isdisjoint(primitives)

    @property
    def is_whole(self) -> bool:
        """Whether equal programs have equal derivatives too. If not, never differentiate inside cached code."""
        return not self.uses(*jaxprs.CUSTOM_CALLS, keys.POLICY)

    @cached_property
    def rules(self) -> Hashable:
        """What the key lacks to tell derivatives apart too, or None if that cannot be known."""
        return keys.of_rules(self.jaxpr)

    @cached_property
    def work(self) -> float:
        return jaxprs.work_of(self.jaxpr)

    @cached_property
    def length(self) -> int:
        return jaxprs.length_of(self.jaxpr)

    def __hash__(self) -> int:
        return self.key.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key and self.out_tree == other.out_tree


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
        outputs = jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])
        # A constant output comes back as a Python or NumPy value.
        return jax.tree.unflatten(
            self.program.out_tree,
            [
                out if isinstance(out, jax.Array) else jnp.asarray(out, var.aval.dtype)
                for out, var in zip(outputs, jaxpr.outvars, strict=True)
            ],
        )


class Advice(str):
    """A note that cgjax adds to an error from JAX."""


_USE_JAX = Advice(
    "cgjax traces your functions, so write them with `jax.numpy`: `jnp.where` for `if`, `jnp.maximum` for "
    "`max`, and no NumPy or `float` on their arguments."
)
_CLOSE_OVER_FLOATS = Advice(
    "A Python float in `args` is traced too. If it sets a branch, a shape or a static argument, take it out of "
    "`args` and bind it with a lambda or `functools.partial`."
)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function` afresh on arguments shaped like `examples`."""
    # The new lambda defeats JAX's own trace cache, which would hand back old closed-over values.
    try:
        closed, out_shape = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
            error.add_note(_USE_JAX)
        if "Tracer" in f"{type(error)} {error}" and any(isinstance(leaf, float) for leaf in jax.tree.leaves(examples)):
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


def once_for_trace(jitted: Any, args: tuple[Any, ...], settings: Hashable, make: Callable[[], T]) -> T:
    """`make()`, which stages `jitted(*args)`; or its last answer, if JAX still gives that call the same trace.

    So it goes stale no sooner than the user's own `jax.jit` does.
    """
    data, rebuild = split_data(args)
    # Python's integers and the like are written into the staged function.
    constants, structure = jax.tree.flatten(rebuild([0.0] * len(data)))
    key = settings, caching.signature(data), structure, [(type(leaf), leaf) for leaf in constants]
    last_key, last_trace, answer = _last_staged.get(jitted, (None, None, None))
    if key != last_key or jitted.trace(*args).jaxpr is not last_trace:
        answer = make()
        if not vectors.is_traced(answer):
            _last_staged[jitted] = key, jitted.trace(*args).jaxpr, answer
    return answer


def derived(name: str, function: Staged, transformed: Callable[..., Any], *examples: Any) -> Staged:
    """`transformed(function, *args)`, staged. It is traced only once for each program and name, if the rules are known.

    So `transformed` must depend on nothing but its arguments, and on that name.
    """
    program = function.program
    kept = [] if program.rules is None else _derived(name, program, program.rules, caching.signature(examples))
    if kept:
        staged = kept[0]
    else:
        staged = stage(
            lambda constants, *args: transformed(Staged(constants, program), *args), function.constants, *examples
        )
        if not vectors.is_traced(staged):
            kept.append(staged)
    return Staged([*staged.constants, *function.constants], staged.program)


@lru_cache(maxsize=caching.FUNCTIONS)
def _derived(*key: Hashable) -> list[Staged]:
    return []


@pytree
class StagedWithJvp:
    """A traced function that cached code may differentiate once, in forward mode.

    Attributes:
        function: The function.
        jvp: Its JVP, if it has custom rules, which the key cannot see, or parts that may have no derivative.
    """

    function: Staged
    jvp: Staged | None

    def __call__(self, *args: Any) -> Any:
        return self.function(*args) if self.jvp is None else _by_staged_rule(self, args)


@jax.custom_jvp
def _by_staged_rule(staged: StagedWithJvp, args: Any) -> Any:
    return staged.function(*args)


_by_staged_rule.defjvp(lambda primals, tangents: primals[0].jvp(primals[1], tangents[1]))


def stage_with_jvp(function: Callable[..., Any], *examples: Any) -> StagedWithJvp:
    staged = stage(function, *examples)
    if staged.program.is_whole and not staged.program.uses(*jaxprs.OPAQUE):
        return StagedWithJvp(staged, None)
    return StagedWithJvp(staged, stage(lambda at, along: jax.jvp(staged, at, along), examples, examples))
