"""A stand-in for `scipy.optimize.minimize(..., method="CG")`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from cgjax import line_search
from cgjax._base import checks
from cgjax._base.result import Result
from cgjax._base.status import Status, explain
from cgjax._core.common.options import SMALL
from cgjax._core.configure import configure
from cgjax._sets.bounds import checked_box
from cgjax._tracing.layout import Layout
from cgjax.scipy import _constrained, _runs
from cgjax.scipy._constraints import listed
from cgjax.scipy._differences import SCHEMES
from cgjax.scipy._inverse_hessian import inverse_hessian
from cgjax.scipy._objective import Bound, NumpyObjective, mapper

_GTOL = 1e-5
_OWN_OPTIONS = ("rule", "line_search", "memory", "max_move", "preconditioner", "safeguard")
# SciPy's codes and messages, which programs compare against.
_CODES = {Status.SUCCESS: 0, Status.MAX_STEPS: 1, Status.MAX_EVALS: 1, Status.NON_FINITE_START: 3, Status.INFEASIBLE: 4}
_MESSAGES = {
    0: "Optimization terminated successfully.",
    1: "Maximum number of iterations has been exceeded.",
    2: "Desired error not necessarily achieved due to precision loss.",
    3: "NaN result encountered.",
    4: "Inequality constraints incompatible",
    99: "`callback` raised `StopIteration`.",
}
# L-BFGS-B has one code for both of its budgets, too.
_OWN_MESSAGES = {Status.MAX_EVALS: "Maximum number of function evaluations has been exceeded."}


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
    """`scipy.optimize.minimize` with `method="CG"`: the same arguments, options, status codes and result.

    It takes `bounds` too, in both of SciPy's forms, and the options `maxcor`, `maxfun`, `maxls` and `ftol` of
    L-BFGS-B. With that `method`, or with bounds, the result has `hess_inv`.

    It takes `constraints` as dicts, `LinearConstraint`s and `NonlinearConstraint`s, by the method of
    `cgjax.constrained.solve`. `method` may then be "SLSQP" or "trust-constr", and the result has `maxcv` and
    `multipliers`, an array for each constraint.

    With a `jac`, your functions are called from Python, as SciPy calls them. Without one, an objective that returns a
    JAX array is compiled and differentiated by JAX where it can be, and any other gets finite differences. With no
    `tol` or `gtol`, the convergence test is that of `cgjax.solve`, with curvature by differences under a `jac`.

    `options` also takes `rule`, `line_search`, `memory`, `max_move`, `preconditioner` and `safeguard`, as `solve`
    does. The result has one further field, `advice`: cgjax's own message.

    Raises:
        ValueError: `method` is another one.

    Examples:
        >>> import cgjax.scipy, scipy.optimize
        >>> found = cgjax.scipy.minimize(scipy.optimize.rosen, [-1.2, 1.0], jac=scipy.optimize.rosen_der)
        >>> found.success, found.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    name, constraints = method.lower() if isinstance(method, str) else method, listed(constraints)
    if name not in (None, _method, "cg", "l-bfgs-b", *(("slsqp", "trust-constr") if constraints else ())):
        raise ValueError(f'`method` must be "CG", "L-BFGS-B" or None, not {method!r}. Use SciPy for other methods.')
    given: dict[str, Any] = {
        "jac": jac,
        "hess": hess,
        "hessp": hessp,
        "bounds": bounds,
        "constraints": constraints,
        "tol": tol,
    }
    if name == "l-bfgs-b":
        given |= {"_as_lbfgsb": True} | ({"memory": 10} if np.size(x0) > SMALL else {})  # As L-BFGS-B has.
    return _method(fun, x0, args, callback=callback, **(given | (options or {})))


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
    _as_lbfgsb: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to SciPy's own `minimize`, or in `basinhopping`'s `minimizer_kwargs`.

    It works as `cgjax.scipy.minimize` does. Unless `c1` or `c2` is given, the search is that of `cgjax.solve`.
    """
    constraints = listed(constraints)
    if hess is not None or hessp is not None:
        warnings.warn("Method CG does not use Hessian information (hess, hessp).", RuntimeWarning, stacklevel=3)
    if unknown := [name for name in options if name not in _OWN_OPTIONS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    x0, args = _checked_start(x0), args if isinstance(args, tuple) else (args,)
    bound, jac = _functions(fun, jac, args)
    gtol = tol if gtol is None else gtol

    own = {name: value for name, value in options.items() if name in _OWN_OPTIONS}
    own["max_steps"] = 200 * x0.size if maxiter is None else np.ceil(checks.non_negative("maxiter", maxiter))
    box = None if bounds is None else _checked_bounds(bounds, x0)
    if box is not None:
        x0, own["bounds"] = np.clip(x0, *box), box
    as_lbfgsb = _as_lbfgsb or box is not None
    if (as_lbfgsb or constraints) and maxiter is None:
        own["max_steps"] = max(own["max_steps"], 15_000)
    if maxcor is not None:
        own["memory"] = maxcor
    if maxfun is not None:
        own["max_evals"] = np.floor(checks.non_negative("maxfun", maxfun))
    limits: dict[str, Any] = {} if maxls is None else {"max_trials": checks.size("maxls", maxls, 1)}
    if constraints:  # SLSQP's `ftol` is its one tolerance, which the default test here has no need of.
        ftol = None
        if norm < 1:
            raise ValueError(f"With `constraints`, `norm` must be at least 1, not {norm}.")
    if ftol:
        own["converged"] = lambda at: (
            jnp.isfinite(at.value_prev)
            & (at.value_prev - at.value <= ftol * jnp.maximum(jnp.maximum(abs(at.value), abs(at.value_prev)), 1))
        )
    if c1 is not None or c2 is not None:
        c1, c2 = 1e-4 if c1 is None else c1, 0.4 if c2 is None else c2
        if not 0 < c1 < c2 < 1 or "line_search" in own:
            raise ValueError("`c1` and `c2` must satisfy 0 < c1 < c2 < 1, and cannot be given with `line_search`.")
        own["line_search"] = line_search.strong_wolfe(delta=c1, sigma=c2)
    limit = _GTOL if gtol is None else checks.non_negative("gtol", gtol)
    # SciPy allows orders below 1 too, which are no norms.
    other_test = {"gtol": 0, "stop": lambda at: jnp.linalg.norm(at.grad, norm) <= limit}
    own |= {"gtol": limit if ftol else gtol, "norm": norm} if norm >= 1 else other_test

    path: list[np.ndarray] | None = [x0.copy()] if return_all else None
    with mapper(workers) as spread:
        called = NumpyObjective(bound, jac, x0, eps, finite_diff_rel_step, spread, box)
        with jax.enable_x64(True):
            checked = replace(configure(x0, called.dtype, **own), interpolate=False, **limits)
        if constraints:
            result, halted, fields = _constrained.minimise(called, constraints, checked, x0, callback, path)
        else:
            (result, halted), fields = _runs.minimise(called, checked, x0, callback, path), {}
    found = _report(result, halted, called.calls, path, disp, fields)
    if as_lbfgsb and not constraints:
        found["hess_inv"] = inverse_hessian(checked, result)
    return found


_method = method


def _checked_bounds(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sides, from a `Bounds` or from a (min, max) for each entry, where None is no bound."""
    try:
        if not isinstance(bounds, Bounds):
            pairs = [
                (
                    -np.inf if low is None else np.asarray(low).item(),
                    np.inf if high is None else np.asarray(high).item(),
                )
                for low, high in bounds
            ]
            bounds = Bounds(*np.array(pairs, float).T)
        lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in (bounds.lb, bounds.ub))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `Bounds`, or a pair (min, max) for each of the {x0.size} entries of `x0`."
        ) from error
    checked_box((lower, upper), None, x0, Layout())
    return lower, upper


def _checked_start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"`x0` must only have one dimension, and not be empty, but its shape is {x0.shape}.")
    if x0.dtype.kind == "c":
        raise ValueError("`x0` must be real. `cgjax.solve` takes complex unknowns.")
    return x0.astype(float)


def _functions(fun: Any, jac: Any, args: tuple[Any, ...]) -> tuple[Bound, Any]:
    """The objective, and its gradient as a function, True, the name of a difference scheme or None."""
    checks.function("fun", fun, "fun(x, *args)")
    if isinstance(jac, str) and jac not in SCHEMES:
        raise ValueError(
            f"`jac` must be a function, True, None or one of {', '.join(map(repr, SCHEMES))}, not {jac!r}."
        )
    return Bound(fun, args), Bound(jac, args) if callable(jac) else jac if isinstance(jac, str) else bool(jac) or None


def _report(
    result: Result, halted: bool, calls: int, path: list[np.ndarray] | None, disp: bool, fields: dict[str, Any]
) -> OptimizeResult:
    status = Status(int(result.status))
    if status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    status = Status.SUCCESS if status == Status.STOPPED else status
    code = 99 if halted else _CODES.get(status, 2)
    found = OptimizeResult(x=np.array(result.x), fun=np.float64(result.value), jac=np.array(result.grad))
    found.update(nit=int(result.num_steps), nfev=max(calls, int(result.num_evals)), njev=int(result.num_evals))
    found.update(
        status=code,
        success=code == 0,
        message=_MESSAGES[code] if halted else _OWN_MESSAGES.get(status, _MESSAGES[code]),
    )
    advice = fields.get("advice") or explain(status, int(getattr(result, "_cause", 0)), "scipy")
    found["advice"] = advice if code in (1, 2, 3) else _MESSAGES[code]
    found.update(fields)
    if path is not None:
        found["allvecs"] = path
    if disp:
        if code not in (0, 99):
            warnings.warn(found.message, OptimizeWarning, stacklevel=4)
        else:
            print(found.message)
        print(f"         Current function value: {found.fun:f}\n         Iterations: {found.nit}")
        print(f"         Function evaluations: {found.nfev}\n         Gradient evaluations: {found.njev}")
    return found
