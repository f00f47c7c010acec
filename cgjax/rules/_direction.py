"""The search direction that a rule gives outside `solve`: in a user's loop, or in the projection method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Info, RuleLike, asks_for_restart
from cgjax._base.safeguard import descends, keeps_theta
from cgjax._base.vectors import Tree
from cgjax.rules._base import BareInfo, checked_update, kept_like


class LoopState(NamedTuple):
    """A rule's state, and the counts that `solve` would keep for it."""

    own: Any  # The rule's state. Users' checkpoints may be keyed by this name.
    num_steps: Array
    steps_since_restart: Array


@jax.tree_util.register_pytree_node_class
class _InfoWithStep(BareInfo):
    """An `Info` whose s is given, and need not be αd."""

    _s: Tree

    s = property(lambda self: self._s)
    gs = property(lambda self: vectors.dot(self.g, self._s))
    sy = property(lambda self: vectors.dot(self._s, self.y))
    ss = property(lambda self: vectors.dot(self._s, self._s))

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], None]:
        return (dict(vars(self)),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Info:
        return cls(**children[0])


def first_state(rule: RuleLike, like: Tree) -> LoopState:
    real = vectors.real_dtype(like)
    rule_state = jax.tree.map(
        lambda leaf: xp.asarray(leaf, real if isinstance(leaf, float) else jnp.result_type(leaf)), rule.init(like)
    )
    return LoopState(rule_state, xp.int32(0), xp.int32(0))


def _info_of(g: Tree, p: Tree, d: Tree, s: Tree, known: dict[str, Any], state: LoopState) -> Info:
    known = {name: xp.asarray(number, vectors.real_dtype(g)) for name, number in known.items() if number is not None}
    pairs = {"gg": (g, g), "gy": (g, vectors.subtract(g, p)), "gd": (g, d), "pp": (p, p), "pd": (p, d)}
    known |= {name: vectors.dot(*pair) for name, pair in pairs.items() if name not in known}
    if "alpha" not in known:
        ds, dd = vectors.dots(d, s, d)
        known["alpha"] = ds / dd
    known |= {"num_steps": state.num_steps + 1, "steps_since_restart": state.steps_since_restart + 1}
    return _InfoWithStep(g=g, g_prev=p, d_prev=d, _s=s, **known)


def next_direction(
    rule: RuleLike, g: Tree, p: Tree, d_prev: Tree, s: Tree, known: dict[str, Any], state: LoopState, safeguard: Any
) -> tuple[Tree, LoopState]:
    """d = −θg + βd + extra. After a restart `steps_since_restart` is 0.

    `known` may hold `alpha`, `value`, `value_prev` and the products `gg`, `gy`, `gd`, `pp` and `pd`.
    """
    info = _info_of(g, p, d_prev, s, known, state)
    answer, rule_state = checked_update(rule, info, state.own)
    beta, theta, asked = answer.beta, answer.theta, asks_for_restart(answer)
    slope = beta * info.gd - theta * info.gg
    if answer.extra is not None:
        slope += vectors.dot(info.g, kept_like(answer.extra, info.g, "The `extra` term of `rule`"))
    is_sound = descends(slope, theta, info.gg) & xp.isfinite(slope)
    restart = asked | (safeguard & ~is_sound)
    theta = xp.where(restart & ~keeps_theta(theta, asked), 1, theta)
    rest = vectors.scale(beta, info.d_prev)
    rest = rest if answer.extra is None else vectors.add_scaled(rest, 1, answer.extra)
    d = jax.tree.map(lambda g, rest: (xp.where(restart, 0, rest) - theta * g).astype(g.dtype), info.g, rest)
    age = xp.where(restart, 0, info.steps_since_restart)
    return d, LoopState(kept_like(rule_state, state.own, "The state of `rule`"), info.num_steps, age)
