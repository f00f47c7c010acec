"""Rules made from other rules."""

from typing import Any

from cgjax._base import checks, vectors, xp
from cgjax._base.protocols import Direction, Info, RestartTest
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax._base.vectors import Tree
from cgjax.rules._base import Rule, advise, wrap
from cgjax.rules._conditions import as_test, holds


@pytree
class Clipped(Rule, SelfContained):
    rule: Rule
    lower: Any
    upper: Any

    def init(self, x0: Tree) -> Any:
        return tuple(part.init(x0) if isinstance(part, Rule) else () for part in (self.rule, self.lower, self.upper))

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        direction, own = advise(self.rule, info, state[0])
        beta, states = direction.beta, [own]
        for bound, keep, carried in ((self.lower, xp.maximum, state[1]), (self.upper, xp.minimum, state[2])):
            if isinstance(bound, Rule):
                limit, carried = advise(bound, info, carried)
                bound = xp.where(limit.restart, 0, limit.beta)
            beta = beta if bound is None else keep(beta, bound)
            states.append(carried)
        return direction._replace(beta=beta), tuple(states)

    def __repr__(self) -> str:
        return as_call("clip", self.rule, lower=self.lower, upper=self.upper)


@pytree
class Restarted(Rule, SelfContained):
    rule: Rule
    test: RestartTest

    def init(self, x0: Tree) -> Any:
        return self.rule.init(x0), self.test.init(x0)

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        direction, own = advise(self.rule, info, state[0])
        due, tested = holds(self.test, info, state[1])
        return direction._replace(restart=xp.logical_or(direction.restart, due)), (own, tested)

    def __repr__(self) -> str:
        return as_call("restart", self.rule, self.test)


@pytree
class Switched(Rule, SelfContained):
    test: RestartTest
    if_true: Rule
    if_false: Rule

    def init(self, x0: Tree) -> Any:
        return self.test.init(x0), self.if_true.init(x0), self.if_false.init(x0)

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        chosen, tested = holds(self.test, info, state[0])
        (a, a_state), (b, b_state) = advise(self.if_true, info, state[1]), advise(self.if_false, info, state[2])
        if a.extra is not None or b.extra is not None:
            zero = vectors.zeros_like(info.g)
            a, b = (side._replace(extra=zero) if side.extra is None else side for side in (a, b))
        return vectors.where(chosen, a, b), (tested, a_state, b_state)

    def __repr__(self) -> str:
        return as_call("switch", self.test, self.if_true, self.if_false)


def clip(rule: Any, *, lower: Any = 0.0, upper: Any = None) -> Rule:
    """`rule` with β held between two bounds, each a number, another rule or None.

    Examples:
        >>> from cgjax import rules
        >>> float(rules.clip(rules.prp())([1.0], [2.0], [-2.0]))
        0.0
    """

    def bound(name: str, value: Any) -> Any:
        if isinstance(value, str) or callable(value) or hasattr(value, "update"):
            return wrap(value)
        if value is not None:
            checks.concrete(name, value, scalar=False)
        return value

    return Clipped(wrap(rule), bound("lower", lower), bound("upper", upper))


def restart(rule: Any, test: Any) -> Rule:
    """`rule`, restarted whenever `test` holds: `powell()`, `every(k)`, `dai_kou()`, `test(info)` or a `RestartTest`."""
    return Restarted(wrap(rule), as_test(test))


def switch(test: Any, if_true: Any, if_false: Any) -> Rule:
    """One rule where `test` holds, and another where it does not. The states of both advance on every step."""
    return Switched(as_test(test), wrap(if_true), wrap(if_false))
