"""A run with no constraints, as a sequence of iterates. It is stepped, unless JAX can trace the objective."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from cgjax._base.checks import NO_LIMIT
from cgjax._base.result import Result
from cgjax._base.status import Status, explain
from cgjax._core import finishing, loops
from cgjax._core.carry import Limits, begin
from cgjax._core.common.options import Options
from cgjax._drivers import eager, stepped
from cgjax._drivers.compiled import Task
from cgjax._drivers.placement import Placement
from cgjax._drivers.solving import Solving
from cgjax.scipy._objective import JaxObjective, NumpyObjective, for_autodiff

# For a `jac`, the difference schemes to try in turn, where None is autodiff.
_FALLBACKS = {None: (None, "2-point", "3-point"), "2-point": ("2-point", "3-point")}
# Endings that another gradient may mend. Differences cannot mend a stall of an exact one.
_NON_FINITE = Status.NON_FINITE, Status.NON_FINITE_START
_STALLS = Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED


class Iterate(NamedTuple):
    """A point of a run, in the terms of SciPy's result. `status` and `advice` apply only if it is the answer."""

    x: np.ndarray
    fun: np.float64
    grad: np.ndarray
    nit: int  # The steps so far, or under constraints the rounds.
    njev: int
    status: Status
    advice: str
    lagrangian_grad: np.ndarray  # ∇f − Σλ∇c.
    multipliers: np.ndarray
    violations: Any
    result: Result | None = None  # The core's, if there are no constraints.


class Untraced(partial):
    """A function `x -> (value, gradient, aux)`, as the core calls an `Objective`."""

    def with_product(self, x: np.ndarray, v: np.ndarray) -> tuple[Any, ...]:
        return *self(x)[:2], None


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """Call a part of the solver. It works in float64, whatever the objective does."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return function(*args)


def with_current_settings(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """A user's function, to be called on a copy of x under the settings of JAX and NumPy that hold now."""
    x64, errors = jax.config.jax_enable_x64, np.geterr()  # type: ignore[attr-defined]

    def called(x: np.ndarray) -> Any:
        with jax.enable_x64(x64), np.errstate(**errors):
            return function(x.copy())

    return called


def iterates(objective: NumpyObjective, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Iterate]:
    """The answer, and before it, if the run is `watched`, the end of each step.

    Without the user's gradient it runs by the best at hand, and if that fails it goes on by the next.
    """
    if objective.has_gradient:
        yield from map(_iterate, _stepped(objective, options, x0, watched))
        return
    steps = evals = 0
    for scheme in _FALLBACKS.get(objective.jac, [objective.jac]):
        # The budget of evaluations is SciPy's `maxfun`, which counts the calls to `fun`.
        objective.differences.scheme = scheme or "2-point"
        cost = objective.differences.calls(x0.size) if scheme else 1
        spent = max(objective.calls - 1, evals)
        max_evals = options.max_evals if options.max_evals == NO_LIMIT else max(0, options.max_evals - spent) // cost
        remaining = replace(options, max_steps=np.int32(options.max_steps - steps), max_evals=np.int32(max_evals))
        if scheme is not None:
            results = _stepped(objective, replace(remaining, gradient_eps=objective.differences.error), x0, watched)
        elif (traced := for_autodiff(objective, x0)) is not None:
            results = _by_autodiff(traced, remaining, x0, watched)
        else:
            continue
        for result in results:
            last = _iterate(result, steps, evals)
            yield last
        mendable = _NON_FINITE if scheme is None else _NON_FINITE + _STALLS
        if last.status not in mendable or not np.isfinite(last.fun):
            return
        x0, steps, evals = last.x, last.nit, last.njev


def _iterate(result: Result, earlier_steps: int = 0, earlier_evals: int = 0) -> Iterate:
    status, grad = Status(int(result.status)), np.array(result.grad)
    status = Status.SUCCESS if status == Status.STOPPED else status
    return Iterate(
        np.array(result.x), np.float64(result.value), grad, earlier_steps + int(result.num_steps),
        earlier_evals + int(result.num_evals), status, explain(status, int(result._cause), "scipy"), grad, np.zeros(0),
        np.zeros(0), result,
    )  # fmt: skip


def _stepped(evaluate: Callable[..., Any], options: Options, x0: np.ndarray, watched: bool) -> Iterator[Result]:
    options, x0 = in_float64(stepped.on_host, (options, x0))
    carry = in_float64(begin, options, x0)
    limits = Limits.after(options, carry)
    objective = Untraced(with_current_settings(lambda x: (*evaluate(x), None)))
    while in_float64(loops.is_running, options, carry, limits):
        old, carry = carry, in_float64(loops.one_pass, objective, options, carry, limits)
        if watched and carry.cg.counts.steps > old.cg.counts.steps:
            yield in_float64(finishing.finish, None, options, carry, limits)
    yield in_float64(finishing.finish, None, options, carry, limits)


def _by_autodiff(traced: JaxObjective, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Result]:
    options = replace(options, value_eps=traced.eps, gradient_eps=traced.eps)
    if traced.x64 and not watched:
        with jax.enable_x64(True):
            task = Task(
                traced.objective.ready_for_products(x0) if options.default_test else traced.objective, options, x0
            )
            result = eager.run(Solving(task), Placement.of(task), None)  # type: ignore[arg-type]
        yield jax.device_get(result)
    else:
        yield from _stepped(traced, options, x0, watched)
