"""SciPy's kind of objective with its gradient: the user's, JAX's, or by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import checks, vectors, xp
from cgjax._base.modes import full_precision
from cgjax._drivers.placement import new_array
from cgjax._tracing.jaxprs import reads_a_key
from cgjax._tracing.objective import Objective, stage_objective
from cgjax.scipy._differences import SCHEMES, Differences

# A value in float32 is taken to be within the effect of this relative change in f and in x.
_AGREEMENT = 2.0**-14


class WithArgs:
    """`fun(x, *args)`, in a form that can be sent to other processes."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.fun, self.args = fun, args

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)


def _scalar(value: Any) -> Any:
    if isinstance(value, tuple) or np.size(value) != 1 or np.asarray(value).dtype.kind not in "biufcV":
        raise ValueError("The objective must return one number. If it returns its gradient too, pass `jac=True`.")
    return np.asarray(value).item()


class NumpyObjective:
    """`x -> (value, gradient)`, by calls to the user's functions. `calls` counts those to `fun`."""

    def __init__(
        self, fun: Any, jac: Any, args: Any, x0: np.ndarray, eps: Any, relative_step: Any, map_function: Any, box: Any
    ) -> None:
        self.fun = WithArgs(checks.function("fun", fun, "fun(x, *args)"), args if isinstance(args, tuple) else (args,))
        if isinstance(jac, str) and jac not in SCHEMES:
            schemes = ", ".join(map(repr, SCHEMES))
            raise ValueError(f"`jac` must be a function, True, None or one of {schemes}, not {jac!r}.")
        # The user's gradient, True if `fun` returns it, the name of a difference scheme, or None.
        self.jac: Any = jac if callable(jac) or isinstance(jac, str) else bool(jac) or None
        self.has_gradient = self.jac is True or callable(jac)
        self.map_function, self.calls = map_function, 1
        self.convert: Callable[[np.ndarray], Any] = np.copy
        try:
            self.first = self.fun(x0.copy())
        except (AttributeError, jax.errors.TracerArrayConversionError):  # It needs a JAX array, as for `at`.
            self.convert = jnp.asarray
            self.first = self.fun(jnp.asarray(x0))
        self.unused = [(x0.copy(), self.first)]  # That call serves as the first evaluation.
        dtype = getattr(self._split(self.first)[0], "dtype", np.dtype(float))
        self.dtype = dtype if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8 else np.dtype(float)
        # With no `jac`, SciPy's step is absolute.
        self.differences = Differences(x0, xp.finfo(self.dtype).eps, eps, relative_step, self.jac is None, box)

    def _split(self, answer: Any) -> tuple[Any, Any]:
        if self.jac is not True:
            return answer, None
        if not isinstance(answer, tuple | list | np.ndarray) or np.isscalar(answer) or len(answer) < 2:
            raise ValueError("With `jac=True` the objective must return a pair (value, gradient).")
        return answer[0], answer[1]

    def __call__(self, x: np.ndarray) -> tuple[np.float64, np.ndarray]:
        at, answer = self.unused.pop() if self.unused else (None, None)
        if not np.array_equal(at, x, equal_nan=at is not None):  # type: ignore[arg-type]
            answer, self.calls = self.fun(self.convert(x)), self.calls + 1
        value, grad = self._split(answer)
        value = _scalar(value)
        if isinstance(value, complex):
            raise ValueError("The objective must return a real number, not a complex one.")
        if callable(self.jac):
            grad = self.jac(self.convert(x), *self.fun.args)
        elif self.jac is not True:
            grad = self.differences.gradient(x, value, partial(self._values_at, x, value))
        grad = np.array(grad, float).ravel()
        if grad.shape != x.shape:
            raise ValueError(f"The gradient must have {x.size} entries, as `x0` has, but it has {grad.size}.")
        return np.float64(value), grad

    def _values_at(self, x: np.ndarray, value: float, entries: np.ndarray) -> np.ndarray:
        def moved(index: np.intp) -> np.ndarray:
            point = x.astype(entries.dtype)
            point[index] = entries[index]
            return self.convert(point)

        values, indices = np.full_like(entries, value), np.flatnonzero(entries != x)
        values[indices] = [_scalar(answer) for answer in self.map_function(self.fun, map(moved, indices))]
        self.calls += len(indices)
        return values


@dataclass
class JaxObjective:
    """`x -> (value, gradient)` by autodiff, of an objective that was traced with JAX's setting `x64`."""

    objective: Objective
    x64: bool

    def __call__(self, x: np.ndarray) -> tuple[np.float64, np.ndarray]:
        with jax.enable_x64(self.x64):
            value, grad, _ = self.objective(x)
        return np.float64(value), np.array(grad, float)

    @property
    def eps(self) -> float:
        return xp.finfo(self.objective.output_shapes[0].dtype).eps


@full_precision
def for_autodiff(given: NumpyObjective, x0: np.ndarray) -> JaxObjective | None:
    """The objective as JAX traces it, or None if it cannot. Float64 is kept if it leaves the objective as it is."""
    if vectors.is_traced((given.first, new_array())):
        raise TypeError("`cgjax.scipy` returns NumPy arrays, so it cannot be traced. Use `cgjax.solve`.")
    if not isinstance(given.first, jax.Array):
        return None

    def fun(x: Any, *args: Any) -> Any:
        return jnp.reshape(given.fun.fun(x, *args), ())

    users_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    for x64 in dict.fromkeys((True, users_x64)):
        try:
            with jax.enable_x64(x64):
                objective = stage_objective(fun, jnp.asarray(x0), given.fun.args, has_aux=False, value_and_grad=False)
        except (TypeError, IndexError, ValueError):  # It mixes JAX with NumPy, with Python's `if`, or with float32.
            continue
        traced = JaxObjective(objective, x64)
        if x64 == users_x64 or _is_unchanged(given, traced, x0):
            return traced
    return None


def _is_unchanged(given: NumpyObjective, traced: JaxObjective, x0: np.ndarray) -> bool:
    """Whether the objective in float64 is still the user's: its value at the start agrees to float32's rounding.

    Random draws differ between precisions, but may have no effect on that value. So nothing may read a key.
    """
    if reads_a_key(traced.objective.function.program.jaxpr):
        return False
    signs = np.random.default_rng(0).choice([-1, 1], x0.size)
    (value, grad), (nearby, _) = traced(x0), traced(x0 * (1 + _AGREEMENT * signs))
    allowed = _AGREEMENT * (abs(value) + np.nansum(np.abs(grad * x0))) + np.nan_to_num(abs(nearby - value))
    return not abs(_scalar(given.first) - value) > allowed
