"""What programs rely on in each of SciPy's methods: its tolerances, callback, status codes and fields."""

import inspect
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, OptimizeWarning

from cgjax._base.status import Status
from cgjax._core.common.options import Options
from cgjax.scipy._constraints import Constraints
from cgjax.scipy._inverse_hessian import inverse_hessian
from cgjax.scipy._objective import NumpyObjective
from cgjax.scipy._runs import Iterate

_HALTED = "`callback` raised `StopIteration`."


@dataclass
class Cg:
    """A run as SciPy's CG would report it. Each subclass holds what another method does differently."""

    objective: NumpyObjective
    constraints: Constraints
    box: Any  # The two sides of the bounds, or None.
    options: Options  # Those of the core.
    tolerance: float | None  # That of SciPy's test, if one was given. It can pass a run that cgjax's test does not.
    began: float = field(default_factory=time.time)

    name: ClassVar[str] = "CG"
    # Options of SciPy's algorithm that have no counterpart here.
    unused_options: ClassVar[tuple[str, ...]] = ()
    # The default c2 of its line search, and the least default budget of steps.
    c2: ClassVar[float] = 0.4
    least_steps: ClassVar[int] = 0
    # Whether `disp` reports a failure as a warning.
    warns: ClassVar[bool] = True
    # The code and message of each ending, where `STOPPED` is by the callback and None stands for any other.
    endings: ClassVar[dict[Status | None, tuple[int, str]]] = {
        Status.SUCCESS: (0, "Optimization terminated successfully."),
        Status.MAX_STEPS: (1, "Maximum number of iterations has been exceeded."),
        Status.MAX_EVALS: (1, "Maximum number of function evaluations has been exceeded."),
        Status.NON_FINITE_START: (3, "NaN result encountered."),
        Status.STOPPED: (99, _HALTED),
        None: (2, "Desired error not necessarily achieved due to precision loss."),
    }

    @staticmethod
    def tolerances(tol: Any, gtol: Any, ftol: Any) -> tuple[Any, Any, Any]:
        """The core's `gtol`, L-BFGS-B's `ftol`, and the `tolerance`."""
        return tol if gtol is None else gtol, ftol, None

    def passes(self, at: Iterate, before: Iterate | None) -> bool:
        """Whether SciPy's test holds, to the `tolerance`."""
        return False

    def fields(self, at: Iterate) -> OptimizeResult:
        return OptimizeResult(
            x=at.x, fun=at.fun, jac=at.grad, nit=at.nit, nfev=max(self.objective.calls, at.njev), njev=at.njev
        )

    def call_back(self, callback: Any, at: Iterate) -> None:
        """It raises `StopIteration` to end the run."""
        if _takes_result(callback):
            callback(intermediate_result=OptimizeResult(x=at.x.copy(), fun=float(at.fun)))
        else:
            callback(at.x.copy())

    def follow(self, iterates: Iterator[Iterate], callback: Any, path: list[np.ndarray] | None) -> OptimizeResult:
        """The result, after each new iterate has gone to the callback and onto the path."""
        before = last = None
        for at in iterates:
            is_new = at.nit > (last.nit if last else 0)
            before, last = last if is_new else before, at
            if is_new and path is not None:
                path.append(at.x.copy())
            try:
                if is_new and callback is not None:
                    self.call_back(callback, at)
            except StopIteration:
                at = at._replace(status=Status.STOPPED, advice=_HALTED)
                break
        if at.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if at.status in (Status.PRECISION_LIMIT, Status.MAX_STEPS) and self.tolerance and self.passes(at, before):
            at = at._replace(status=Status.SUCCESS)
        found, (code, message) = self.fields(at), self.ending(at)
        is_success = at.status == Status.SUCCESS
        found.update(status=code, success=is_success, message=message, advice=message if is_success else at.advice)
        return found if path is None else OptimizeResult(found, allvecs=path)

    def ending(self, at: Iterate) -> tuple[int, str]:
        return self.endings.get(at.status, self.endings[None])

    def show(self, found: OptimizeResult) -> None:
        if self.warns and not found.success and found.message != _HALTED:
            warnings.warn(found.message, OptimizeWarning, stacklevel=4)
        else:
            print(found.message)
        print(f"         Current function value: {found.fun:f}\n         Iterations: {found.nit}")
        print(f"         Function evaluations: {found.nfev}\n         Gradient evaluations: {found.njev}")


def _takes_result(callback: Any) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        return False


class LbfgsB(Cg):
    name, least_steps = "L-BFGS-B", 15_000

    def fields(self, at: Iterate) -> OptimizeResult:
        assert at.result is not None
        return OptimizeResult(super().fields(at), hess_inv=inverse_hessian(self.options, at.result))


class Bfgs(LbfgsB):
    name, unused_options, c2, least_steps = "BFGS", ("xrtol", "hess_inv0"), 0.9, 0

    def fields(self, at: Iterate) -> OptimizeResult:
        found = super().fields(at)
        return OptimizeResult(found, hess_inv=found.hess_inv.todense())


class Slsqp(Cg):
    name, unused_options, least_steps = "SLSQP", ("iprint",), 15_000
    warns = False
    endings = {
        Status.SUCCESS: (0, "Optimization terminated successfully"),
        Status.INFEASIBLE: (4, "Inequality constraints incompatible"),
        Status.MAX_STEPS: (9, "Iteration limit reached"),
        Status.MAX_EVALS: (9, "Iteration limit reached"),
        Status.STOPPED: (99, _HALTED),
        None: (8, "Positive directional derivative for linesearch"),
    }

    @staticmethod
    def tolerances(tol: Any, gtol: Any, ftol: Any) -> tuple[Any, Any, Any]:
        return gtol, None, tol if ftol is None else ftol

    def passes(self, at: Iterate, before: Iterate | None) -> bool:
        # A run that is cut short returns its best point, which may be the very iterate before.
        if before is None or (at.status == Status.MAX_STEPS and np.array_equal(at.x, before.x)):
            return False
        return bool(max(abs(at.fun - before.fun), at.violations.sum()) < (self.tolerance or 0))

    def fields(self, at: Iterate) -> OptimizeResult:
        return OptimizeResult(super().fields(at), multipliers=at.multipliers, maxcv=float(at.violations.max(initial=0)))


class TrustConstr(Cg):
    name, least_steps = "trust-constr", 15_000
    warns = False
    unused_options = (
        "xtol", "barrier_tol", "sparse_jacobian", "verbose", "initial_constr_penalty", "initial_tr_radius",
        "initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method",
    )  # fmt: skip
    endings = {
        Status.SUCCESS: (1, "`gtol` termination condition is satisfied."),
        Status.MAX_STEPS: (0, "The maximum number of function evaluations is exceeded."),
        Status.MAX_EVALS: (0, "The maximum number of function evaluations is exceeded."),
        Status.STOPPED: (3, _HALTED),
        Status.INFEASIBLE: (4, "Constraint violation exceeds 'gtol'"),
        # SciPy has no code for this, since it counts any stall as a success.
        None: (-1, "The run stalled at a point that is not a solution."),
    }

    @staticmethod
    def tolerances(tol: Any, gtol: Any, ftol: Any) -> tuple[Any, Any, Any]:
        return None, None, tol if gtol is None else gtol

    def _by_bounds(self, at: Iterate) -> np.ndarray:
        """The part of the Lagrangian's gradient that the bounds take up."""
        region, grad = self.options.region, at.lagrangian_grad
        return np.where(region.binding(at.x, grad), grad, 0) if region.has_boundary else np.zeros_like(grad)

    def passes(self, at: Iterate, before: Iterate | None) -> bool:
        errors = np.r_[at.lagrangian_grad - self._by_bounds(at), at.violations]
        return bool(np.abs(errors).max() < (self.tolerance or 1e-8))

    def ending(self, at: Iterate) -> tuple[int, str]:
        # cgjax's test is that Newton's step is negligible.
        is_by_step = at.status == Status.SUCCESS and not self.passes(at, None)
        return (2, "`xtol` termination condition is satisfied.") if is_by_step else super().ending(at)

    def fields(self, at: Iterate) -> OptimizeResult:
        """Each list has an item for each constraint, and then one for the bounds. v has the sign of ∇f + Σv∇c = 0."""
        parts, by_bounds, violation = self.constraints.parts, self._by_bounds(at), float(at.violations.max(initial=0))
        multipliers = self.constraints.by_part(self.constraints.signs * at.multipliers)
        rows = [
            (p.values(at.x), p.jacobian(at.x), -m, p.calls, p.jacobian_calls, 0)
            for p, m in zip(parts, multipliers, strict=True)
        ]
        if self.box is not None:
            rows.append((at.x.copy(), sparse.eye_array(at.x.size, format="csr"), -by_bounds, 0, 0, 0))
        found, residual = super().fields(at), at.lagrangian_grad - by_bounds
        for column, key in enumerate(("constr", "jac", "v", "constr_nfev", "constr_njev", "constr_nhev")):
            found[key] = [row[column] for row in rows]
        found.update(grad=at.grad, lagrangian_grad=residual, optimality=np.abs(residual).max())
        found.update(constr_violation=violation, maxcv=violation, multipliers=multipliers)
        found.update(niter=at.nit, execution_time=time.time() - self.began)
        # The rest describe SciPy's algorithm.
        found.update(nhev=0, cg_niter=0, cg_stop_cond=0, method="augmented_lagrangian")
        found.update(dict.fromkeys(("tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"), np.nan))
        return found

    def call_back(self, callback: Any, at: Iterate) -> None:
        state = OptimizeResult(self.fields(at), x=at.x.copy(), status=None)
        if callback(intermediate_result=state) if _takes_result(callback) else callback(at.x.copy(), state):
            raise StopIteration


BY_NAME: dict[str, type[Cg]] = {kind.name.lower(): kind for kind in (Cg, Bfgs, LbfgsB, Slsqp, TrustConstr)}


def of(name: str, has_constraints: bool, has_bounds: bool) -> type[Cg]:
    """The method that was named. If that cannot take what it was given, it is the one that SciPy would choose."""
    kind = BY_NAME[name]
    if has_constraints and kind is not TrustConstr:
        return Slsqp
    return LbfgsB if has_bounds and kind is Cg else kind
