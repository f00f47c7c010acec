"""The method of multipliers on SciPy's kind of functions, stepped."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cgjax._base import names
from cgjax._base.checks import NO_LIMIT
from cgjax._base.status import Status
from cgjax._core.common.options import Options
from cgjax._drivers import stepped
from cgjax.constrained import _iteration
from cgjax.constrained._lagrangian import Slopes, Terms, Values, violations
from cgjax.constrained._result import explanation
from cgjax.scipy import _runs
from cgjax.scipy._constraints import Constraints
from cgjax.scipy._objective import NumpyObjective
from cgjax.scipy._stepping import Evaluate, Untraced, in_float64, with_present_settings


class _Problem:
    """A `Problem` with its Jacobian at hand. The aux of each evaluation is ∇f."""

    def __init__(self, objective: Evaluate, constraints: Constraints) -> None:
        self.functions = with_present_settings(lambda x: (*objective(x), *constraints(x)))
        self.values = with_present_settings(constraints.values)
        self.equalities, self.last = constraints.equalities, (None, None)

    def _at(self, x: np.ndarray) -> Any:
        """f, ∇f, c and J. A round begins where the last one ended, so those are kept."""
        if not np.array_equal(self.last[0], x):  # type: ignore[arg-type]
            self.last = x.copy(), self.functions(x)  # type: ignore[assignment]
        return self.last[1]

    def lagrangian(self, terms: Terms) -> Untraced:
        def evaluate(x: np.ndarray) -> tuple[Any, Any, Values]:
            f, grad, c, jacobian = self._at(x)
            at, pull = Values(f, c, grad), terms.multipliers(c, self.equalities) @ jacobian
            return terms.value(at, self.equalities), terms.share * grad - pull, at

        return Untraced(evaluate)

    def slopes(self, x: np.ndarray, multipliers: Any, sizes: list[Any], nearby: np.ndarray) -> Slopes:
        c, jacobian = self._at(x)[2:]
        spreads = [np.sqrt(jacobian**2 @ size**2) for size in sizes]
        return Slopes(multipliers @ jacobian, jacobian @ x, spreads, c if np.all(nearby == x) else self.values(nearby))


class _Found(NamedTuple):
    """The fields of a `Result` that SciPy's needs, and the rest of the outcome."""

    x: Any
    value: Any
    grad: np.ndarray
    num_steps: Any
    num_evals: Any
    status: Any
    outcome: _iteration.Outcome


def minimise(
    called: NumpyObjective, given: list[Any], options: Options, x0: np.ndarray, callback: Any, path: Any
) -> tuple[Any, bool, dict[str, Any]]:
    """The result, whether the callback ended the run, and the further fields of SciPy's."""
    constraints = Constraints(given, x0, called.differences)
    if not constraints.rows.size:  # Every side is infinite.
        return *_runs.minimise(called, options, x0, callback, path), {}
    objective, error = _runs.by_best_gradient(called, x0)
    if options.max_evals != NO_LIMIT and objective is called and not (called.jac is True or callable(called.jac)):
        options = replace(options, max_evals=options.max_evals // called.differences.calls(x0.size))
    options, x0 = in_float64(stepped.on_host, (options, x0))
    options = replace(
        options, value_eps=min(options.value_eps, error), gradient_eps=max(error, constraints.jacobian_eps)
    )
    method = _iteration.method_for(
        _Problem(objective, constraints), options, x0, max(options.value_eps, constraints.eps), None
    )
    zeros: Any = np.zeros(constraints.rows.size)
    like = Values(zeros[0], zeros, np.zeros_like(x0))
    found, halted = _runs.follow(_each_step(method, in_float64(_iteration.begin, method, x0, like)), callback, path)

    best, failing = found.outcome.best, [own > 0 for own in constraints.by_part(found.outcome.failing)]
    fields = {
        "maxcv": float(np.max(violations(found.outcome.best.at.c, constraints.equalities))),
        "multipliers": constraints.by_part(constraints.signs * best.multipliers),
    }
    if not halted:
        listed = names.listed([mask[0] if mask.size == 1 else mask for mask in failing], "constraints")
        fields["advice"] = explanation(Status(int(found.status)), int(found.outcome.cause), "scipy", listed)
    return found, halted, fields


def _each_step(method: _iteration.Method, state: _iteration.State) -> Iterator[Any]:
    """The iterate after each step, and then the answer."""

    def found(state: _iteration.State) -> _Found:
        end = in_float64(_iteration.outcome, method, state)
        return _Found(end.best.x, end.best.at.f, end.best.at.aux, end.counts.steps, end.counts.evals, end.status, end)

    while _iteration.is_running(state):
        steps, state = state.carry.step.counts.steps, in_float64(_iteration.turn, method, state)
        if (step := state.carry.step).counts.steps > steps:
            here = state.best._replace(x=step.x, at=step.aux)
            yield found(state._replace(best=here, status=np.int32(Status.STOPPED)))
    yield found(state)
