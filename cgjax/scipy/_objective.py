"""A NumPy objective with its gradient, given or by finite differences, as SciPy defines them."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.scipy._differences import Differences


class WithArgs:
    """`fun(x, *args)`, in a form that can be sent to other processes."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.fun, self.args = fun, args

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)


def scalar(value: Any) -> Any:
    if isinstance(value, tuple) or np.size(value) != 1 or np.asarray(value).dtype.kind not in "biufcV":
        raise ValueError("The objective must return one number. If it returns its gradient too, pass `jac=True`.")
    return np.asarray(value).item()


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if workers is None or workers == 1 or callable(workers):
        yield workers if callable(workers) else map
    else:
        with multiprocessing.get_context("spawn").Pool(None if workers == -1 else workers) as pool:
            yield pool.map


class NumpyObjective:
    """`x -> (value, gradient)`, by calls to the user's functions.

    Attributes:
        has_gradient: Whether the user gives one.
        first: What `fun` returned at the start.
        dtype: The precision of its value.
        differences: Those to take, if there is no gradient.
        calls: The calls to `fun` so far.
    """

    def __init__(
        self, fun: WithArgs, jac: Any, x0: np.ndarray, eps: Any, relative_step: Any, map_function: Any, box: Any
    ) -> None:
        self.fun, self.jac, self.map_function, self.calls = fun, jac, map_function, 1
        self.has_gradient = jac is True or callable(jac)
        self.convert: Callable[[np.ndarray], Any] = np.copy
        try:
            self.first = fun(x0.copy())
        except (AttributeError, jax.errors.TracerArrayConversionError):  # It needs a JAX array, as for `at`.
            self.convert = jnp.asarray
            self.first = fun(jnp.asarray(x0))
        self.unused = [(x0.copy(), self.first)]
        dtype = getattr(self._split(self.first)[0], "dtype", np.dtype(float))
        self.dtype = dtype if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8 else np.dtype(float)
        # With no `jac`, SciPy's step is absolute.
        self.differences = Differences(x0, float(jnp.finfo(self.dtype).eps), eps, relative_step, jac is None, box)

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
        value = scalar(value)
        if isinstance(value, complex):
            raise ValueError("The objective must return a real number, not a complex one.")
        if callable(self.jac):
            grad = self.jac(self.convert(x))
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
        values[indices] = [scalar(answer) for answer in self.map_function(self.fun, map(moved, indices))]
        self.calls += len(indices)
        return values
