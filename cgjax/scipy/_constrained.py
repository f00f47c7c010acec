"""The method of multipliers on SciPy's kind of functions, stepped."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cgjax._base import names
from cgjax._base.checks import NO_LIMIT
from cgjax._base.status import Status
from cgjax._core import inner
from cgjax._core.common.options import Options
from cgjax._drivers import stepped
from cgjax.constrained._iteration import Rounds, State
from cgjax.constrained._kkt import Jacobian
from cgjax.constrained._lagrangian import Terms, Values
from cgjax.constrained._method import method_for
from cgjax.constrained._result import explanation
from cgjax.scipy._constraints import Constraints
from cgjax.scipy._objective import NumpyObjective, for_autodiff
from cgjax.scipy._runs import Iterate, Untraced, in_float64, with_current_settings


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

    def __init__(self, objective: Callable[..., Any], constraints: Constraints, x0: np.ndarray) -> None:
        self.functions = with_current_settings(lambda x: (*objective(x), *constraints(x)))
        self.values = with_current_settings(constraints.values)
        zeros: Any = np.zeros(constraints.rows.size)
        self.aux_like = Values(zeros[0], zeros, np.zeros_like(x0), constraints.equalities)
        # f, ∇f, c and J at the last two points. A round begins where one ended, and Newton's method compares two.
        self._cached = functools.lru_cache(2)(lambda key: self.functions(np.frombuffer(key)))
        # J is kept apart, since the differences in a Newton step push its point out of that cache.
        self._matrices = functools.lru_cache(2)(lambda key: _Matrix(self._cached(key)[3]))

    def jacobian(self, x: np.ndarray) -> Jacobian:
        return self._matrices(x.tobytes())

    def lagrangian(self, terms: Terms) -> Untraced:
        def evaluate(x: np.ndarray) -> tuple[Any, Any, Values]:
            f, grad, c, jacobian = self._cached(x.tobytes())
            at = Values(f, c, grad, self.aux_like.equalities)
            return terms.value(at), terms.f_weight * grad - terms.updated(at) @ jacobian, at

        return Untraced(evaluate)

    def slopes(self, x: np.ndarray, multipliers: Any, sizes: list[Any], nearby: np.ndarray) -> tuple[Any, ...]:
        c, jacobian = self._cached(x.tobytes())[2:]
        row_norms = [np.sqrt(jacobian**2 @ size**2) for size in sizes]
        c_nearby = c if np.all(nearby == x) else self.values(nearby)
        return multipliers @ jacobian, jacobian @ x, row_norms, c_nearby


def iterates(
    objective: NumpyObjective, constraints: Constraints, options: Options, x0: np.ndarray, max_rounds: float
) -> Iterator[Iterate]:
    """The end of each round, and last the answer. A round is the major iteration that SLSQP counts."""
    differences = objective.differences
    differences.keeps_step = True
    evaluate: Callable[..., Any] = objective
    if objective.has_gradient:
        error = differences.eps
    elif objective.jac is None and (traced := for_autodiff(objective, x0)) is not None:
        evaluate, error = traced, traced.eps
    else:
        differences.scheme = "cs" if objective.jac == "cs" else "3-point"
        error = differences.error
        if options.max_evals != NO_LIMIT:
            options = replace(options, max_evals=options.max_evals // differences.calls(x0.size))
    options, x0 = in_float64(stepped.on_host, (options, x0))
    gradient_eps = max(error, *(part.jacobian_eps for part in constraints.parts))
    options = replace(options, value_eps=min(options.value_eps, error), gradient_eps=gradient_eps)
    eps = max(options.value_eps, *(part.eps for part in constraints.parts))
    rounds = Rounds(method_for(_Problem(evaluate, constraints, x0), options, x0, eps, None), x0)
    state = in_float64(rounds.begin)
    while True:
        old, state = state, in_float64(rounds.turn, state)
        if not rounds.is_running(state) or state.progress.rounds > max_rounds:
            break
        if state.progress.rounds > old.progress.rounds:
            # Unless Newton's method has converged, what is shown is the end of the round, and not the best point.
            end = inner.summary(rounds.method.options, old.carry).at.point
            shown = state.best._replace(point=end, multipliers=state.terms.multipliers)
            yield _iterate(rounds, constraints, state if state.progress.is_polished else state._replace(best=shown))
    yield _iterate(rounds, constraints, state)


def _iterate(rounds: Rounds, constraints: Constraints, state: State) -> Iterate:
    end = in_float64(rounds.result, state, Status.MAX_STEPS.value)
    (x, _, lagrangian_grad, at), status = end.point, Status(int(end.status))
    failing = [counts > 0 for counts in constraints.by_part(end.failing)]
    listed = names.listed([mask[0] if mask.size == 1 else mask for mask in failing], "constraints")
    return Iterate(
        np.array(x), np.float64(at.f), np.array(at.aux), int(end.rounds), int(end.counts.evals), status,
        explanation(status, int(end.cause), "scipy", listed), np.array(lagrangian_grad), np.array(end.multipliers),
        at.violations,
    )  # fmt: skip
