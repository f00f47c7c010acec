"""Rules made from other rules."""

from typing import Any

from cgjax._base import vectors, xp
from cgjax._base.protocols import Direction, Info, RestartTest
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax._base.vectors import Tree
from cgjax.rules._base import Rule, checked_update
from cgjax.rules._conditions import checked_test


@pytree
class Clipped(Rule, SelfContained):
    rule: Rule
    lower: Any = None
    upper: Any = None

    def init(self, x0: Tree) -> Any:
        return tuple(part.init(x0) if isinstance(part, Rule) else () for part in (self.rule, self.lower, self.upper))

    def update(self, info: Info, state: Any) -> tuple[Direction, Any]:
        direction, rule_state = checked_update(self.rule, info, state[0])
        beta, states = direction.beta, [rule_state]
        for bound, extreme, bound_state in ((self.lower, xp.maximum, state[1]), (self.upper, xp.minimum, state[2])):
            if isinstance(bound, Rule):
                limit, bound_state = checked_update(bound, info, bound_state)
                bound = xp.where(limit.restart, 0, limit.beta)
            beta = beta if bound is None else extreme(beta, bound)
            states.append(bound_state)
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
        direction, rule_state = checked_update(self.rule, info, state[0])
        due, test_state = checked_test(self.test, info, state[1])
        return direction._replace(restart=xp.logical_or(direction.restart, due)), (rule_state, test_state)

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
        chosen, test_state = checked_test(self.test, info, state[0])
        a, a_state = checked_update(self.if_true, info, state[1])
        b, b_state = checked_update(self.if_false, info, state[2])
        if a.extra is not None or b.extra is not None:
            zero = vectors.zeros_like(info.g)
            a, b = (side._replace(extra=zero) if side.extra is None else side for side in (a, b))
        return xp.either(chosen, a, b), (test_state, a_state, b_state)

    def __repr__(self) -> str:
        return as_call("switch", self.test, self.if_true, self.if_false)
