"""The base of every rule, and the ways to turn a formula into one."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import checks, vectors
from cgjax._base.protocols import Direction, Info, RuleLike, make_info
from cgjax._base.pytree import SelfContained, as_call, pytree, split_data, static
from cgjax._base.vectors import Tree


class Rule:
    """A rule of this module: a pytree with its parameters as leaves, with `init` and `update`, and callable."""

    def init(self, x0: Tree) -> Any:
        """The rule's first state."""
        return ()

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        """The next direction and state."""
        raise NotImplementedError

    def __call__(self, g: Tree, g_prev: Tree, d_prev: Tree, *, alpha: Any = None) -> Array:
        """β for these vectors or pytrees. Rules that read the step, such as `dl`, need `alpha`.

        A three-term or spectral rule has more to it than β, which `rules.next_direction` gives.
        """
        g, g_prev, d_prev = vectors.as_inexact((g, g_prev, d_prev), "g")
        direction, _ = self.update(_bare_info(g, g_prev, d_prev, alpha), self.init(g))
        return jnp.where(direction.restart, 0, direction.beta)


class BareInfo(Info):
    """An `Info` that lacks some fields, and says so when a rule reads one of them."""

    _dd = _metric = None

    def __init__(self, **known: Any) -> None:
        vars(self).update(known)

    def __getattr__(self, name: str) -> Any:
        if name in ("alpha", "s", "gs", "sy", "ss"):
            raise TypeError("This rule reads the step length: pass `alpha=`.")
        if name in ("value", "value_prev"):
            raise TypeError(
                "This rule reads the objective's values. So it works only inside a solve that has an objective, or "
                "in `rules.next_direction` with `value=` and `value_prev=`."
            )
        raise AttributeError(name)


def _bare_info(g: Tree, p: Tree, d: Tree, alpha: Any) -> Info:
    one = jnp.int32(1)
    info = make_info(g, p, d, alpha=alpha, value=None, value_prev=None, num_steps=one, steps_since_restart=one)
    return BareInfo(**{name: field for name, field in vars(info).items() if field is not None})


@pytree
class Formula(Rule):
    parameters: dict[str, Any]
    formula: Callable[..., Any] = static()
    name: str = static()

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        return as_direction(self.formula(info, **self.parameters)), state

    def __repr__(self) -> str:
        return as_call(self.name, **self.parameters)


@pytree
class _PureFormula(Formula, SelfContained):
    pass


def built_in(name: str, formula: Callable[..., Any], **parameters: Any) -> Rule:
    """As `from_info`, for a formula that reads nothing but its arguments."""
    return _PureFormula(parameters, formula, name)


@pytree
class Plain(Rule):
    beta: Callable[..., Any] = static()

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        flat = [vectors.flatten(tree) for tree in (info.g, info.g_prev, info.d_prev)]
        if info._metric is not None:
            flat = _in_metric(info, flat[0])
        direction = as_direction(self.beta(*flat))
        if direction.extra is not None:
            raise TypeError("A plain `rule` function cannot give an `extra` term. Write it with `rules.from_info`.")
        return direction, state


def _in_metric(info: Info, like: Array) -> list[Array]:
    """Stand-ins for g, p and d whose plain inner products are those of the metric that `memory` has learnt."""
    p = jnp.sqrt(vectors.dot(info.g_prev, info.precondition(info.g_prev)))
    g_along = info.gp / p
    g_across = jnp.sqrt(jnp.maximum(info.gg - g_along**2, 0))
    d_along = info.pd / p
    d_across = jnp.where(g_across > 0, (info.gd - g_along * d_along) / g_across, 0)
    pairs = ((g_along, g_across), (p, jnp.zeros_like(p)), (d_along, d_across))
    return [jnp.pad(jnp.stack(pair).astype(like.dtype), (0, max(like.size - 2, 0))) for pair in pairs]


@pytree
class Opaque(Rule):
    """A user's transform, which need not be a pytree of numbers."""

    data: list[Any]
    rebuild: Callable[[list[Any]], RuleLike] = static()

    def init(self, x0: Tree) -> Any:
        return self.rebuild(self.data).init(x0)

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        return checked_update(self.rebuild(self.data), info, state)


def from_info(formula: Callable[..., Any], **parameters: Any) -> Rule:
    """A rule from `formula(info, **parameters)`, which returns β or a `Direction`.

    The parameters become leaves, so they can be traced and swept. The rule can be preconditioned.

    Examples:
        >>> from cgjax import rules
        >>> damped = rules.from_info(lambda info, c: c * info.gg / info.pp, c=0.5)
        >>> float(damped([2.0], [1.0], [-1.0]))
        2.0
    """
    checks.function("formula", formula, "formula(info, **parameters)")
    return Formula(parameters, formula, getattr(formula, "__name__", "formula"))


def as_direction(answer: Any) -> Direction:
    """A rule's answer, checked. A bare number is β."""
    direction = answer if isinstance(answer, Direction) else Direction(answer)
    for name in ("beta", "theta", "restart"):
        part = getattr(direction, name)
        if isinstance(part, float | int | np.floating | np.bool_):  # As on every step of a stepped run.
            continue
        if not hasattr(part, "dtype") or jnp.iscomplexobj(part):
            found = getattr(part, "dtype", type(part).__name__)
            raise TypeError(f"`rule` must give a real scalar {name}, but it gave {found}.")
        if jnp.ndim(part):
            raise TypeError(
                f"`rule` must give a scalar {name}, but it gave an array of shape {jnp.shape(part)}. "
                "Use inner products such as `g @ g`, not `g * g`."
            )
    return direction


def kept_like(new: Any, old: Any, owner: str) -> Any:
    """What a user's code made of `old`, in its types, unless that would lose something."""
    if vectors.layout(new) != vectors.layout(old):
        shapes = [jax.tree.map(jnp.shape, state) for state in (new, old)]
        raise TypeError(f"{owner} must keep the shape that it started from, {shapes[1]}, but it became {shapes[0]}.")
    for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
        if jnp.issubdtype(jnp.result_type(after), jnp.inexact) and not jnp.issubdtype(before.dtype, jnp.inexact):
            raise TypeError(f"{owner} started as {before.dtype} and became a float. Start it at 0.0, not 0.")
    return vectors.cast_like(new, old)


def checked_update(rule: RuleLike, info: Info, state: Any) -> tuple[Direction, Any]:
    answer = rule.update(info, state)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise TypeError("`rule.update(info, state)` must return a pair (direction, state).")
    return as_direction(answer[0]), answer[1]


def as_rule(rule: Any) -> Rule:
    """A transform or a plain function, as a `Rule`."""
    if isinstance(rule, Rule) and not jax.tree_util.all_leaves([rule]):
        return rule
    if isinstance(rule, type):
        raise TypeError(f"`rule` is the class {rule.__name__}. Pass an instance: `{rule.__name__}()`.")
    if type(rule).__module__.partition(".")[0] == "optax":
        raise TypeError(
            "`rule` is an optax transform, which turns a gradient into an update. A rule gives β for the next "
            "direction: it is a name, a function `beta(g, g_prev, d_prev)`, or an object with `init(x0)` and "
            "`update(info, state)`. To use CG in an optax chain, see `cgjax.optax`."
        )
    if hasattr(rule, "init") and hasattr(rule, "update"):
        return Opaque(*split_data(rule))
    wanted = "`rule` must be a name, a function `beta(g, g_prev, d_prev)`, or an object with `init` and `update`"
    if not callable(rule):
        raise TypeError(f"{wanted}, not {type(rule).__name__}.")
    try:
        inspect.signature(rule).bind(0, 0, 0)
    except TypeError:
        raise TypeError(
            f"{wanted}, but this function does not take three vectors. Call a factory, as in `rules.za()`, and "
            "wrap a function of `info` in `rules.from_info`."
        ) from None
    except ValueError:
        pass  # Compiled callables may have no signature.
    return Plain(rule)
