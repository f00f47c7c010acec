"""Running SciPy's kind of objective: by autodiff where JAX can trace it, and otherwise as it is."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.checks import NO_LIMIT
from cgjax._base.modes import full_precision
from cgjax._base.result import Result
from cgjax._base.status import Status, explain
from cgjax._core.common.options import Options
from cgjax._drivers import eager
from cgjax._drivers.compiled import Task
from cgjax._drivers.placement import Placement, new_array
from cgjax._drivers.solving import Solving
from cgjax._tracing.jaxprs import reads_a_key
from cgjax._tracing.objective import Objective, stage_objective
from cgjax.scipy import _stepping
from cgjax.scipy._objective import NumpyObjective, scalar

# For a `jac`, the difference schemes to try in turn, where None is autodiff.
_FALLBACKS = {None: (None, "2-point", "3-point"), "2-point": ("2-point", "3-point")}
# Endings that another gradient may mend. Differences cannot mend a stall of an exact one.
_NON_FINITE = Status.NON_FINITE, Status.NON_FINITE_START
_STALLS = Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED
# A value in float32 is taken to be within the effect of this relative change in f and in x.
_AGREEMENT = 2.0**-14


class Iterate(NamedTuple):
    """A point of a run, in NumPy's terms.

    Attributes:
        x: The point.
        fun: f there.
        grad: ∇f.
        nit: The iterations so far.
        njev: The gradients so far.
        status: The ending, if this is the answer.
        advice: Its message.
        lagrangian_grad: ∇f − Σλ∇c.
        multipliers: λ.
        violations: Those of the constraints.
        result: The core's, if there are no constraints.
    """

    x: np.ndarray
    fun: np.float64
    grad: np.ndarray
    nit: int
    njev: int
    status: Status
    advice: str
    lagrangian_grad: np.ndarray
    multipliers: np.ndarray
    violations: Any
    result: Result | None = None


def iterates(called: NumpyObjective, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Iterate]:
    """The answer, and before it, if the run is `watched`, the end of each step."""
    for result in _results(called, options, x0, watched):
        status, grad = Status(int(result.status)), np.array(result.grad)
        status = Status.SUCCESS if status == Status.STOPPED else status
        yield Iterate(
            np.array(result.x), np.float64(result.value), grad, int(result.num_steps), int(result.num_evals), status,
            explain(status, int(result._cause), "scipy"), grad, np.zeros(0), np.zeros(0), result,
        )  # fmt: skip


def _results(called: NumpyObjective, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Result]:
    """The run by the best gradient at hand. If that fails it goes on by the next: autodiff, then differences."""
    if called.has_gradient:
        yield from _stepping.results(called, options, x0, watched)
        return
    steps = evals = 0
    for scheme in _FALLBACKS.get(called.jac, [called.jac]):
        # The budget of evaluations is SciPy's `maxfun`, which counts the calls to `fun`.
        called.differences.scheme = scheme or "2-point"
        cost = called.differences.calls(x0.size) if scheme else 1
        spent = max(called.calls - 1, evals)
        max_evals = options.max_evals if options.max_evals == NO_LIMIT else max(0, options.max_evals - spent) // cost
        remaining = replace(options, max_steps=np.int32(options.max_steps - steps), max_evals=np.int32(max_evals))
        if scheme is None:
            results = _by_autodiff(called, remaining, x0, watched)
        else:
            results = _stepping.results(called, replace(remaining, gradient_eps=called.differences.error), x0, watched)
        last = None
        for last in results:
            yield replace(last, num_steps=last.num_steps + steps, num_evals=last.num_evals + evals) if evals else last
        if last is None:
            continue
        mendable = _NON_FINITE if scheme is None else _NON_FINITE + _STALLS
        if int(last.status) not in mendable or not np.isfinite(np.asarray(last.value)):
            return
        x0, steps, evals = np.array(last.x), steps + int(last.num_steps), evals + int(last.num_evals)


def _by_autodiff(called: NumpyObjective, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Result]:
    """The run on JAX's gradient. It is empty if JAX cannot give one."""
    if (traced := _by_jax(called, x0)) is None:
        return
    objective, x64, eps = traced
    options = replace(options, value_eps=eps, gradient_eps=eps)
    if x64 and not watched:
        with jax.enable_x64(True):
            task = Task(objective.ready_for_products(x0) if options.checked else objective, options, x0)
            result = eager.run(Solving(task), Placement.of(task), None)  # type: ignore[arg-type]
        yield jax.device_get(result)
    else:
        yield from _stepping.results(_in_precision(objective, x64), options, x0, watched)


def by_best_gradient(called: NumpyObjective, x0: np.ndarray) -> tuple[_stepping.Evaluate, float]:
    """`x -> (value, gradient)` by the user's `jac`, or autodiff, or central differences; and that gradient's error."""
    if called.has_gradient:
        return called, float(jnp.finfo(called.dtype).eps)
    if called.jac is None and (traced := _by_jax(called, x0)) is not None:
        objective, x64, eps = traced
        return _in_precision(objective, x64), eps
    called.differences.scheme = "cs" if called.jac == "cs" else "3-point"
    return called, called.differences.error


def _by_jax(called: NumpyObjective, x0: np.ndarray) -> tuple[Objective, bool, float] | None:
    """The objective as JAX traces it, whether that is in float64, and its rounding unit; or None if JAX cannot.

    Float64 is tried first, and is kept if it leaves the objective as it is.
    """
    if vectors.is_traced((called.first, new_array())):
        raise TypeError("`cgjax.scipy` returns NumPy arrays, so it cannot be traced. Use `cgjax.solve`.")
    if isinstance(called.first, jax.Array):
        for x64 in dict.fromkeys((True, jax.config.jax_enable_x64)):  # type: ignore[attr-defined]
            if (objective := _staged(called, x0, x64)) is not None:
                return objective, x64, float(jnp.finfo(objective.output_shapes[0].dtype).eps)
    return None


@full_precision
def _staged(called: NumpyObjective, x0: np.ndarray, x64: bool) -> Objective | None:
    def fun(x: Any, *args: Any) -> Any:
        return jnp.reshape(called.fun.fun(x, *args), ())

    try:
        with jax.enable_x64(x64):
            objective = stage_objective(fun, jnp.asarray(x0), called.fun.args, has_aux=False, value_and_grad=False)
    except (TypeError, IndexError, ValueError):  # It mixes JAX with NumPy, with Python's `if`, or with float32.
        return None
    return objective if x64 == jax.config.jax_enable_x64 or _is_unchanged(called, objective, x0) else None  # type: ignore[attr-defined]


def _is_unchanged(called: NumpyObjective, objective: Objective, x0: np.ndarray) -> bool:
    """Whether the objective in float64 is the user's own: its value at the start agrees to float32's rounding.

    Random draws differ between precisions, but may have no effect on that value. So nothing may read a key.
    """
    if reads_a_key(objective.function.program.jaxpr):
        return False
    evaluate, signs = _in_precision(objective, True), np.random.default_rng(0).choice([-1, 1], x0.size)
    (value, grad), (nearby, _) = evaluate(x0), evaluate(x0 * (1 + _AGREEMENT * signs))
    allowed = _AGREEMENT * (abs(value) + np.nansum(np.abs(grad * x0))) + np.nan_to_num(abs(nearby - value))
    return not abs(scalar(called.first) - value) > allowed


def _in_precision(objective: Objective, x64: bool) -> Callable[[np.ndarray], tuple[Any, Any]]:
    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        with jax.enable_x64(x64):
            value, grad, _ = objective(x)
        return np.float64(value), np.array(grad, float)

    return evaluate
