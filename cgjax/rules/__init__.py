"""Rules for the next search direction, and the parts to build others.

In the formulas g is the new gradient, p the previous one, d the previous direction, y = g − p and s = αd.
"""

import sys as _sys
from collections.abc import Callable as _Callable
from typing import Any as _Any

from cgjax._base import checks as _checks
from cgjax._base import vectors as _vectors
from cgjax._base.protocols import Direction, Info, RestartTest, RuleLike
from cgjax._base.protocols import RuleOption as _RuleOption
from cgjax.rules import _base, _compose, _conditions, _direction
from cgjax.rules._base import Rule, from_info
from cgjax.rules._beyond_beta import spectral, tths, ttprp
from cgjax.rules._classic import cd, dy, fr, hs, ls, none, prp, rmil
from cgjax.rules._conditions import dai_kou, every, powell
from cgjax.rules._dai_liao import dk_plus, dl, dl_plus, hz
from cgjax.rules._hybrid import gn, hprp, hs_dy, hs_plus, prp_plus, prp_star, rmil_plus, ts, za
from cgjax.rules._wyl import dprp, nprp, wyl

__all__ = [
    "Direction", "Info", "RestartTest", "Rule", "RuleLike", "cd", "clip", "dai_kou", "dk_plus", "dl", "dl_plus", "dprp",
    "dy", "every", "fr", "from_info", "get", "gn", "hprp", "hs", "hs_dy", "hs_plus", "hz", "ls", "names",
    "next_direction", "none", "nprp", "powell", "prp", "prp_plus", "prp_star", "restart", "rmil", "rmil_plus",
    "spectral", "switch", "ts", "tths", "ttprp", "wyl", "za",
]  # fmt: skip

# Where pickles from earlier releases look for the state of `next_direction`.
_sys.modules[f"{__name__}._own_loop"] = _direction

_FACTORIES: dict[str, _Callable[[], Rule]] = {
    "za": za, "hs": hs, "fr": fr, "prp": prp, "prp+": prp_plus, "hs+": hs_plus, "gn": gn, "ts": ts, "wyl": wyl,
    "nprp": nprp, "dprp": dprp, "hprp": hprp, "prp*": prp_star, "dl": dl,
    "hz": hz, "dk+": dk_plus, "dy": dy, "cd": cd, "ls": ls, "dl+": dl_plus, "hs-dy": hs_dy, "rmil": rmil,
    "rmil+": rmil_plus, "ttprp": ttprp, "tths": tths, "spectral": spectral, "none": none,
}  # fmt: skip


def names() -> tuple[str, ...]:
    """The names of the built-in rules, the paper's 14 first."""
    return tuple(name for name in _FACTORIES if name != "none")


def get(rule: _RuleOption = None) -> Rule:
    """The `Rule` that `solve` would use for `rule`: a name, a rule, a transform, a plain function or None."""
    return za() if rule is None else _resolve(rule)


def _resolve(rule: _Any) -> Rule:
    if not isinstance(rule, str):
        return _base.as_rule(rule)
    spelled = rule.lower().replace("_plus", "+").replace("_star", "*")
    return _checks.look_up("`rule`", spelled if spelled in _FACTORIES else rule, _FACTORIES)()


def clip(rule: _Any, *, lower: _Any = 0.0, upper: _Any = None) -> Rule:
    """`rule` with β clipped between two bounds, each a number, another rule or None.

    Examples:
        >>> from cgjax import rules
        >>> float(rules.clip(rules.prp())([1.0], [2.0], [-2.0]))
        0.0
    """

    def bound(name: str, value: _Any) -> _Any:
        if isinstance(value, str) or callable(value) or hasattr(value, "update"):
            return _resolve(value)
        if value is not None:
            _checks.concrete(name, value, scalar=False)
        return value

    return _compose.Clipped(_resolve(rule), bound("lower", lower), bound("upper", upper))


def restart(rule: _Any, test: _Any) -> Rule:
    """`rule`, restarted whenever `test` holds: `powell()`, `every(k)`, `dai_kou()`, `test(info)` or a `RestartTest`."""
    return _compose.Restarted(_resolve(rule), _conditions.as_test(test))


def switch(test: _Any, if_true: _Any, if_false: _Any) -> Rule:
    """One rule where `test` holds, and another where it does not. The states of both advance on every step."""
    return _compose.Switched(_conditions.as_test(test), _resolve(if_true), _resolve(if_false))


def next_direction(
    rule: _RuleOption,
    *,
    g: _Any,
    g_prev: _Any = None,
    d_prev: _Any = None,
    s: _Any = None,
    state: _Any = None,
    alpha: _Any = None,
    value: _Any = None,
    value_prev: _Any = None,
    safeguard: _Any = False,
) -> tuple[_Any, _Any]:
    """Any rule's whole direction, −θg + βd + extra, and its next state, for a loop that you write.

    With `g` alone it gives the first direction, −g, and the first state.

    Args:
        rule: Whatever `solve` takes as one.
        g: The new gradient, any pytree.
        g_prev: The previous gradient.
        d_prev: The previous direction.
        s: The change in x. It need not lie along `d_prev`.
        state: What the last call returned. None starts afresh.
        alpha: The step length. None is sᵀd/dᵀd.
        value: The new value, for a rule that reads it.
        value_prev: The previous one.
        safeguard: Give −g in place of a direction that is not finite or descends too little, as `solve` does.

    Examples:
        >>> import jax.numpy as jnp
        >>> from cgjax import rules
        >>> g, p = jnp.array([1.0, 2.0]), jnp.array([2.0, 0.0])
        >>> rules.next_direction("ttprp", g=g, g_prev=p, d_prev=-p, s=-p / 4)[0].tolist()
        [-3.0, -1.0]
    """
    chosen, g = get(rule), _vectors.as_inexact(g, "g")
    if state is not None and not isinstance(state, _direction.LoopState):
        raise TypeError("`state` must be None, or the one that `next_direction` last returned.")
    state = state or _direction.first_state(chosen, g)
    last = {"g_prev": g_prev, "d_prev": d_prev, "s": s}
    if all(vector is None for vector in last.values()):
        return _vectors.scale(-1, g), state
    for name, vector in last.items():
        if _vectors.layout(vector) != _vectors.layout(g):
            raise ValueError(f"`{name}` must be given, and shaped like `g`.")
    p, d, s = (_vectors.as_inexact(vector, name) for name, vector in last.items())
    known = {"alpha": alpha, "value": value, "value_prev": value_prev}
    return _direction.next_direction(chosen, g, p, d, s, known, state, safeguard)
