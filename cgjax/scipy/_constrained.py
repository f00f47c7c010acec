"""The method of multipliers on SciPy's kind of functions, stepped."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cgjax._base import names
from cgjax._base.checks import NO_LIMIT
from cgjax._base.status import Status
from cgjax._core import inner
from cgjax._core.common.options import Options
from cgjax._drivers import stepped
from cgjax.constrained import _iteration
from cgjax.constrained._kkt import Jacobian
from cgjax.constrained._lagrangian import Slopes, Terms, Values, violations
from cgjax.constrained._method import Method, method_for
from cgjax.constrained._result import explanation
from cgjax.scipy import _runs
from cgjax.scipy._constraints import Constraints
from cgjax.scipy._objective import NumpyObjective
from cgjax.scipy._runs import Iterate
from cgjax.scipy._stepping import Evaluate, Untraced, in_float64, with_current_settings


class _Matrix(Jacobian):
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def times(self, v: np.ndarray) -> Any:
        return self.matrix @ v

    def transposed(self, y: Any) -> np.ndarray:
        return y @ self.matrix


class _Problem:
    """A `Problem` with its Jacobian at hand. The aux of each evaluation is ∇f."""

    has_products = False

    def __init__(self, objective: Evaluate, constraints: Constraints) -> None:
        self.functions = with_current_settings(lambda x: (*objective(x), *constraints(x)))
        self.values, self.equalities = with_current_settings(constraints.values), constraints.equalities
        # f, ∇f, c and J at the last two points. A round begins where one ended, and Newton's method compares two.
        self._cached = functools.lru_cache(2)(lambda key: self.functions(np.frombuffer(key)))
        # J is kept apart, since the differences in a Newton step push its point out of that cache.
        self._matrices = functools.lru_cache(2)(lambda key: _Matrix(self._cached(key)[3]))

    def _at(self, x: np.ndarray) -> Any:
        return self._cached(x.tobytes())

    def jacobian(self, x: np.ndarray) -> Jacobian:
        return self._matrices(x.tobytes())

    def lagrangian(self, terms: Terms) -> Untraced:
        def evaluate(x: np.ndarray) -> tuple[Any, Any, Values]:
            f, grad, c, jacobian = self._at(x)
            at, constraint_grad = Values(f, c, grad), terms.updated(c, self.equalities) @ jacobian
            return terms.value(at, self.equalities), terms.f_weight * grad - constraint_grad, at

        return Untraced(evaluate)

    def slopes(self, x: np.ndarray, multipliers: Any, sizes: list[Any], nearby: np.ndarray) -> Slopes:
        c, jacobian = self._at(x)[2:]
        row_norms = [np.sqrt(jacobian**2 @ size**2) for size in sizes]
        c_nearby = c if np.all(nearby == x) else self.values(nearby)
        return Slopes(multipliers @ jacobian, jacobian @ x, row_norms, c_nearby)


def iterates(
    called: NumpyObjective, constraints: Constraints, options: Options, x0: np.ndarray, max_rounds: float
) -> Iterator[Iterate]:
    """The end of each round, and last the answer. A round is the major iteration that SLSQP counts."""
    called.differences.keeps_step = True
    objective, error = _runs.by_best_gradient(called, x0)
    if options.max_evals != NO_LIMIT and objective is called and not called.has_gradient:
        options = replace(options, max_evals=options.max_evals // called.differences.calls(x0.size))
    options, x0 = in_float64(stepped.on_host, (options, x0))
    options = replace(
        options, value_eps=min(options.value_eps, error), gradient_eps=max(error, constraints.jacobian_eps)
    )
    method = method_for(_Problem(objective, constraints), options, x0, max(options.value_eps, constraints.eps), None)
    zeros: Any = np.zeros(constraints.rows.size)
    state = in_float64(_iteration.begin, method, x0, Values(zeros[0], zeros, np.zeros_like(x0)))
    while True:
        old, state = state, in_float64(_iteration.turn, method, state)
        if not _iteration.is_running(state) or state.progress.rounds > max_rounds:
            break
        if state.progress.rounds > old.progress.rounds:
            yield _iterate(method, constraints, state if state.progress.is_polished else _at_end_of(method, old, state))
    yield _iterate(method, constraints, state)


def _at_end_of(method: Method, old: _iteration.State, new: _iteration.State) -> _iteration.State:
    """The new state, with the end of the round in place of its best point."""
    x, _, grad, at = inner.summary(method.options, old.carry).at.point
    return new._replace(best=new.best._replace(x=x, at=at, grad=grad, multipliers=new.terms.multipliers))


def _iterate(method: Method, constraints: Constraints, state: _iteration.State) -> Iterate:
    end = in_float64(_iteration.outcome, method, state, Status.MAX_STEPS.value)
    best, status = end.best, Status(int(end.status))
    failing = [counts > 0 for counts in constraints.by_part(end.failing)]
    listed = names.listed([mask[0] if mask.size == 1 else mask for mask in failing], "constraints")
    return Iterate(
        np.array(best.x), np.float64(best.at.f), np.array(best.at.aux), int(end.rounds), int(end.counts.evals), status,
        explanation(status, int(end.cause), "scipy", listed), np.array(best.grad), np.array(best.multipliers),
        violations(best.at.c, constraints.equalities),
    )  # fmt: skip
