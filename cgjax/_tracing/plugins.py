"""Users' rules, searches, preconditioners and stop tests, checked and staged like the objective."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import checks
from cgjax._base.protocols import Direction, Info, Line, RuleLike, Search, Trial, make_info
from cgjax._base.pytree import is_self_contained, pytree, split_data
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree
from cgjax._tracing.layout import Layout
from cgjax._tracing.staging import Staged, stage
from cgjax.rules import _base

_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


@pytree
class StagedPlugin:
    """A user's rule or search. Each method is staged as a function of its `data` too. A rule has no `start`."""

    data: list[Any]
    staged_init: Staged
    staged_start: Staged | None
    staged_update: Staged

    def init(self, example: Any) -> Any:
        return self.staged_init(self.data, example)

    def start(self, *args: Any) -> Any:
        return self.staged_start(self.data, *args)  # type: ignore[misc]

    def update(self, *args: Any) -> Any:
        return self.staged_update(self.data, *args)


def stage_rule(rule: _base.Rule, x: Tree, real: Any, metric_like: Callable[[Tree], Any]) -> RuleLike:
    """`metric_like(x)` is an example of the map that the rule will find behind `info.precondition`, or None."""
    if is_self_contained(rule):
        return rule
    data, rebuild = split_data(rule)

    def update(data: list[Any], info: Info, state: Any) -> tuple[Direction, Any]:
        direction, new = _base.checked_update(rebuild(data), info, state)
        if direction.extra is not None:
            direction = direction._replace(extra=_base.kept_like(direction.extra, info.g, "The `extra` term of `rule`"))
        return direction, _base.kept_like(new, state, "The state of `rule`")

    init = stage(lambda data, x: _first_state(rebuild(data).init(x), real), data, x)
    metric = jax.eval_shape(metric_like, x)
    reals = ["alpha", "value", "value_prev", "gg", "gy", "pp", "gd", "pd", *["dd"] * (metric is not None)]
    scalars = dict.fromkeys(reals, real) | {"num_steps": _COUNT, "steps_since_restart": _COUNT}
    info = jax.eval_shape(lambda x, metric, scalars: make_info(x, x, x, metric=metric, **scalars), x, metric, scalars)
    return StagedPlugin(data, init, None, stage(update, data, info, init.program.out_shape))


def stage_search(search: Search, real: Any) -> Search:
    if is_self_contained(search):
        return search
    data, rebuild = split_data(search)
    line, trial = Line(real, real, real, real, real, _COUNT, real, real, real), Trial(real, real, real)  # type: ignore[arg-type]

    def checked(method: str, fields: dict[str, Any]) -> Callable[..., Any]:
        def call(data: list[Any], *args: Any) -> Any:
            answer = getattr(rebuild(data), method)(*args)
            if not isinstance(answer, tuple) or len(answer) != len(fields) + 1:
                raise TypeError(f"`line_search.{method}` must return ({', '.join(fields)}, state).")
            scalars = [
                _scalar(value, dtype, f"The {name} from `line_search.{method}`")
                for value, (name, dtype) in zip(answer, fields.items(), strict=False)
            ]
            return *scalars, _base.kept_like(answer[-1], args[-1], "The state of `line_search`")

        return call

    init = stage(lambda data, line: _first_state(rebuild(data).init(line), real), data, line)
    state = init.program.out_shape
    start = stage(checked("start", {"step": real.dtype}), data, line, state)
    update = stage(checked("update", {"verdict": jnp.int32, "step": real.dtype}), data, line, trial, state)
    return StagedPlugin(data, init, start, update)


def stage_preconditioner(preconditioner: Any, x: Tree, layout: Layout) -> Staged | None:
    if preconditioner is None:
        return None
    checks.function("preconditioner", preconditioner, "v -> Pv")

    def apply(packed: Tree) -> Tree:
        vector = layout.unpack(packed)
        return layout.pack(_base.kept_like(preconditioner(vector), vector, "The vector given to `preconditioner`"))

    return stage(apply, x)


def example_iterate(x: Tree, aux_like: Any, real: Any) -> Iterate:
    return Iterate(x, real, x, _COUNT, aux_like, real, real, _COUNT)  # type: ignore[arg-type]


def stage_predicate(name: str, predicate: Any, example: Iterate, layout: Layout) -> Staged | None:
    if predicate is None:
        return None
    return stage(lambda at: _scalar(predicate(layout.shown(at)), bool, f"The answer of `{name}`"), example)


def stage_record(record: Any, example: Iterate, layout: Layout) -> Staged | None:
    def arrays(at: Iterate) -> Any:
        answer = record(layout.shown(at))
        try:
            return jax.tree.map(jnp.asarray, answer)
        except TypeError as error:
            raise TypeError(
                "`record` must return arrays or numbers, in any pytree. For a model, pick its arrays."
            ) from error

    return None if record is None else stage(arrays, example)


def _first_state(state: Any, real: Any) -> Any:
    """Python numbers become arrays, floats in the solver's precision."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(real.dtype if array.weak_type and array.dtype.kind == "f" else array.dtype)

    return jax.tree.map(convert, state)


def _scalar(value: Any, dtype: Any, what: str) -> Array:
    if not (isinstance(value, float | int) or hasattr(value, "dtype")) or jnp.ndim(value):
        found = f"an array of shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise TypeError(f"{what} must be a scalar, not {found}.")
    return jnp.asarray(value).astype(dtype)


class Callback:
    """A user's Python function as part of a cache key. It is never traced, so its identity is all there is to it."""

    def __init__(self, function: Callable[[Iterate], Any], layout: Layout) -> None:
        self.function, self.layout = function, layout

    def __call__(self, at: Iterate) -> None:
        self.function(self.layout.shown(at))

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Callback) and (self.function is other.function or self.function == other.function)
        return same and self.layout.same_as(other.layout)  # type: ignore[attr-defined]


class _Relay:
    """A function that calls whichever it was last given."""

    target: Any = None

    def __call__(self, at: Iterate) -> None:
        self.target(at)


_idle_relays: list[_Relay] = []


@contextlib.contextmanager
def relayed(callback: Callback | None) -> Iterator[Any]:
    """The callback for one eager call. Every such call gets the same one, so a fresh function compiles nothing."""
    if callback is None:
        yield None
        return
    try:
        relay = _idle_relays.pop()
    except IndexError:  # Another call is using it, or this is the first.
        relay = _Relay()
    # A stepped run ignores NumPy's errors, but the callback keeps the user's settings.
    relay.target = np.errstate(**np.geterr())(callback)
    try:
        yield relay
        jax.effects_barrier()
    finally:
        relay.target = None
        _idle_relays.append(relay)
