"""A stand-in for `scipy.optimize.minimize`."""

import contextlib
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from cgjax import line_search
from cgjax._base import checks
from cgjax._core.common.options import SMALL
from cgjax._core.configure import configure
from cgjax._sets.bounds import checked_box
from cgjax._tracing.layout import Layout
from cgjax.scipy import _constrained, _conventions, _runs
from cgjax.scipy._constraints import Constraints, listed
from cgjax.scipy._objective import NumpyObjective

_GTOL = 1e-5
_CORE_OPTIONS = ("rule", "line_search", "memory", "max_move", "preconditioner", "safeguard")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`, with the arguments, options, status codes and result of the `method` that is named.

    That is "CG", "BFGS", "L-BFGS-B", "SLSQP" or "trust-constr". None is "CG", or "SLSQP" if there are constraints.
    Whichever it is, the work is done by `cgjax.solve` or by the method of `cgjax.constrained.solve`.

    Each takes `bounds`, in both of SciPy's forms, and `constraints` as dicts, `LinearConstraint`s and
    `NonlinearConstraint`s.

    With a `jac`, your functions are called from Python, as SciPy calls them. Without one, an objective that returns a
    JAX array is compiled and differentiated by JAX where it can be, and any other gets finite differences. With no
    `tol` or `gtol`, the convergence test is that of `cgjax.solve`, with curvature by differences under a `jac`.

    `options` also takes `rule`, `line_search`, `memory`, `max_move`, `preconditioner` and `safeguard`, as `solve`
    does. The result has one further field, `advice`: cgjax's message.

    Raises:
        ValueError: `method` is another one.

    Examples:
        >>> import cgjax.scipy, scipy.optimize
        >>> found = cgjax.scipy.minimize(scipy.optimize.rosen, [-1.2, 1.0], jac=scipy.optimize.rosen_der)
        >>> found.success, found.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    name = method.lower() if isinstance(method, str) else "cg" if method in (None, _method) else method
    if name not in _conventions.BY_NAME:
        raise ValueError(
            f'`method` must be "CG", "BFGS", "L-BFGS-B", "SLSQP", "trust-constr" or None, not {method!r}. Use SciPy '
            "for other methods."
        )
    given = {"jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds, "constraints": constraints, "tol": tol}
    if name == "l-bfgs-b" and np.size(x0) > SMALL:  # As L-BFGS-B has.
        given["memory"] = 10
    return _method(fun, x0, args, callback=callback, _name=name, **(given | (options or {})))


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    maxiter: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    return_all: bool = False,
    disp: bool = False,
    maxcor: int | None = None,
    maxfun: float | None = None,
    maxls: int | None = None,
    ftol: float | None = None,
    _name: str = "cg",
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to SciPy's `minimize`, or in `basinhopping`'s `minimizer_kwargs`.

    It works as `cgjax.scipy.minimize` does. Unless `c1` or `c2` is given, the search is that of `cgjax.solve`.
    """
    given = listed(constraints)
    kind = _conventions.of(_name, bool(given), bounds is not None)
    if (hess is not None or hessp is not None) and kind is not _conventions.TrustConstr:
        warnings.warn(
            f"Method {kind.name} does not use Hessian information (hess, hessp).", RuntimeWarning, stacklevel=3
        )
    if unknown := [name for name in options if name not in _CORE_OPTIONS + kind.unused_options]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    x0 = _checked_start(x0)
    gtol, ftol, tolerance = kind.tolerances(tol, gtol, ftol)

    core_options = {name: value for name, value in options.items() if name in _CORE_OPTIONS}
    max_iterations = np.inf if maxiter is None else np.ceil(checks.non_negative("maxiter", maxiter))
    box = None if bounds is None else _checked_bounds(bounds, x0)
    if box is not None:
        x0, core_options["bounds"] = np.clip(x0, *box), box
    if maxcor is not None:
        core_options["memory"] = maxcor
    if maxfun is not None:
        core_options["max_evals"] = np.floor(checks.non_negative("maxfun", maxfun))
    limits: dict[str, Any] = {} if maxls is None else {"max_trials": checks.size("maxls", maxls, 1)}
    if given and norm < 1:
        raise ValueError(f"With `constraints`, `norm` must be at least 1, not {norm}.")
    if c1 is not None or c2 is not None:
        c1, c2 = 1e-4 if c1 is None else c1, kind.c2 if c2 is None else c2
        if not 0 < c1 < c2 < 1 or "line_search" in core_options:
            raise ValueError("`c1` and `c2` must satisfy 0 < c1 < c2 < 1, and cannot be given with `line_search`.")
        core_options["line_search"] = line_search.strong_wolfe(delta=c1, sigma=c2)
    core_options |= _convergence_tests(gtol, ftol, norm)

    with _mapper(workers) as map_function:
        objective = NumpyObjective(fun, jac, args, x0, eps, finite_diff_rel_step, map_function, box)
        objective.differences.absolute &= kind is not _conventions.TrustConstr
        stacked = Constraints(given, x0, objective.differences)
        # Under constraints `maxiter` counts rounds. If every side is infinite, there are none.
        steps = max(200 * x0.size, kind.least_steps) if stacked.rows.size or maxiter is None else max_iterations
        with jax.enable_x64(True):
            configured = configure(x0, objective.dtype, max_steps=steps, **core_options)
        configured = replace(configured, interpolate=False, **limits)
        convention = kind(objective, stacked, box, configured, tolerance)
        if stacked.rows.size:
            iterates = _constrained.iterates(objective, stacked, configured, x0, max_iterations)
        else:
            watched = callback is not None or return_all or tolerance is not None
            iterates = _runs.iterates(objective, configured, x0, watched)
        found = convention.follow(iterates, callback, [x0.copy()] if return_all else None)
    if disp or options.get("verbose"):
        convention.show(found)
    return found


_method = method


def _convergence_tests(gtol: Any, ftol: Any, norm: float) -> dict[str, Any]:
    """The options of the core for SciPy's tests of the gradient, and of the relative fall in f."""
    limit = _GTOL if gtol is None else checks.non_negative("gtol", gtol)

    def meets_ftol(at: Any) -> Any:
        size = jnp.maximum(jnp.maximum(abs(at.value), abs(at.value_prev)), 1)
        return jnp.isfinite(at.value_prev) & (at.value_prev - at.value <= ftol * size)

    tests: dict[str, Any] = {"converged": meets_ftol} if ftol else {}
    if norm >= 1:
        return tests | {"gtol": limit if ftol else gtol, "norm": norm}
    # SciPy allows orders below 1 too, which are no norms.
    return tests | {"gtol": 0, "stop": lambda at: jnp.linalg.norm(at.grad, norm) <= limit}


def _checked_bounds(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sides, from a `Bounds` or from a (min, max) for each entry, where None is no bound."""
    try:
        if not isinstance(bounds, Bounds):
            pairs = [(_side(low, -np.inf), _side(high, np.inf)) for low, high in bounds]
            bounds = Bounds(*np.array(pairs, float).T)
        lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in (bounds.lb, bounds.ub))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `Bounds`, or a pair (min, max) for each of the {x0.size} entries of `x0`."
        ) from error
    checked_box((lower, upper), None, x0, Layout())
    return lower, upper


def _side(given: Any, default: float) -> Any:
    return default if given is None else np.asarray(given).item()


def _checked_start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"`x0` must only have one dimension, and not be empty, but its shape is {x0.shape}.")
    if x0.dtype.kind == "c":
        raise ValueError("`x0` must be real. `cgjax.solve` takes complex unknowns.")
    return x0.astype(float)


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if workers is None or workers == 1 or callable(workers):
        yield workers if callable(workers) else map
    else:
        with multiprocessing.get_context("spawn").Pool(None if workers == -1 else workers) as pool:
            yield pool.map
