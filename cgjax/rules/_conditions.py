"""Tests that tell a rule when to restart or to switch. Each is a stateless or stateful function of `info`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.dai_kou import CYCLES, RUN, TOLERANCE, restart_is_due
from cgjax._base.protocols import Info, RestartTest
from cgjax._base.pytree import Deferred, SelfContained, as_call, is_self_contained, pytree, split_data, static
from cgjax._base.vectors import Tree


@pytree
class _Condition:
    parameters: dict[str, Any]
    formula: Callable[..., Any] = static()
    name: str = static()

    def init(self, x0: Tree) -> Any:
        return ()

    def update(self, info: Info, state: Any) -> tuple[Array, Any]:
        return self.formula(info, **self.parameters), state

    def __repr__(self) -> str:
        return as_call(self.name, **self.parameters) if self.parameters else self.name


@pytree
class _PureCondition(_Condition, SelfContained):
    pass


def built_in_test(name: str, formula: Callable[..., Any], **parameters: Any) -> RestartTest:
    """A test from `formula(info, **parameters)`, which reads nothing but its arguments."""
    return _PureCondition(parameters, formula, name)


@pytree
class _DaiKou(SelfContained):
    """Its state is the number of quadratic steps in a row since the last restart."""

    tolerance: Any
    run: Any
    cycles: Any

    def init(self, x0: Tree) -> Array:
        return xp.int32(0)

    def update(self, info: Info, streak: Array) -> tuple[Array, Array]:
        r = 2 * (info.value - info.value_prev) / (info.alpha * (info.pd + info.gd))
        age = info.steps_since_restart
        streak = xp.where(xp.abs(r - 1) <= self.tolerance, xp.where(age == 1, 0, streak) + 1, 0)
        return restart_is_due(streak, age, float(vectors.size(info.g)), self.run, self.cycles), streak

    def __repr__(self) -> str:
        return as_call("dai_kou", **vars(self))


def _powell(info: Info, nu: Any) -> Array:
    return xp.abs(info.gp) >= nu * info.gg


def powell(*, nu: Any = 0.2) -> RestartTest:
    """Powell's restart test, |gᵀp| ≥ ν‖g‖²: successive gradients are far from orthogonal.

    Source: Powell, Math. Program. 12 (1977).
    """
    return built_in_test("powell", _powell, nu=checks.positive("nu", nu, scalar=False))


def _every(info: Info, k: Any) -> Array:
    return info.steps_since_restart >= k


def every(k: Any) -> RestartTest:
    """A restart test that holds `k` steps after the last restart."""
    return built_in_test("every", _every, k=checks.positive("k", k, scalar=False))


def dai_kou(*, tolerance: Any = TOLERANCE, run: Any = RUN, cycles: Any = CYCLES) -> RestartTest:
    """Dai and Kou's restart test: f has begun to look quadratic, or `cycles` times n steps have passed.

    r = 2(f − f_prev)/(α(pᵀd + gᵀd)) is 1 on a quadratic. The test holds once |r − 1| ≤ `tolerance` for `run` steps
    in a row, unless that has been so ever since the last restart.

    Source: Dai and Kou, SIAM J. Optim. 23 (2013).
    """
    named = {"tolerance": tolerance, "run": run, "cycles": cycles}
    return _DaiKou(*(checks.positive(name, value, scalar=False) for name, value in named.items()))


def as_test(test: Any) -> RestartTest:
    if isinstance(test, type):
        raise TypeError(f"`test` is the class {test.__name__}. Pass an instance: `{test.__name__}()`.")
    if hasattr(test, "init") and hasattr(test, "update"):
        return test if is_self_contained(test) else Deferred(*split_data(test))
    checks.function("test", test, "test(info)")
    return _Condition({}, test, getattr(test, "__name__", "test"))


def checked_test(test: RestartTest, info: Info, state: Any) -> tuple[Any, Any]:
    answer = test.update(info, state)
    if not isinstance(answer, tuple) or len(answer) != 2 or isinstance(answer[0], tuple) or np.ndim(answer[0]):
        raise TypeError("`test` must give one true or false, and one with a state must return (holds, state).")
    return answer
