"""A stepped run on an objective that JAX cannot trace."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cgjax._base.result import Result
from cgjax._core import beginning, finishing
from cgjax._core.carry import Limits
from cgjax._core.common.options import Options
from cgjax._drivers import stepped

Evaluate = Callable[[np.ndarray], tuple[Any, Any]]


def with_current_settings(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """A user's function, to be called on a copy of x under the settings of JAX and NumPy that hold now."""
    x64, errors = jax.config.jax_enable_x64, np.geterr()  # type: ignore[attr-defined]

    def called(x: np.ndarray) -> Any:
        with jax.enable_x64(x64), np.errstate(**errors):
            return function(x.copy())

    return called


class Untraced:
    """`x -> (value, gradient, aux)` as the core calls an `Objective`."""

    def __init__(self, evaluate: Callable[[np.ndarray], tuple[Any, Any, Any]]) -> None:
        self.evaluate = evaluate

    def __call__(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        return self.evaluate(x)

    def with_product(self, x: np.ndarray, v: np.ndarray) -> tuple[Any, Any, None]:
        return *self(x)[:2], None


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """Call a part of the solver. It works in float64, whatever the objective does."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return function(*args)


def results(evaluate: Evaluate, options: Options, x0: np.ndarray, watched: bool) -> Iterator[Result]:
    """The result at the end, and if it is `watched`, after each step."""
    options, x0 = in_float64(stepped.on_host, (options, x0))
    carry = in_float64(beginning.begin, options, x0)
    limits = Limits.after(options, carry)
    turns = stepped.carries(Untraced(with_current_settings(lambda x: (*evaluate(x), None))), options, carry, limits)
    while new := in_float64(next, turns, None):
        if watched and new.step.counts.steps > carry.step.counts.steps:
            yield in_float64(finishing.finish, None, options, new, limits)
        carry = new
    yield in_float64(finishing.finish, None, options, carry, limits)
