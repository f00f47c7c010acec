"""A solver's options on each kind of problem: a minimum, one under general constraints, or a monotone equation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cgjax import constrained, monotone
from cgjax._api.solve import solve as minimise
from cgjax.bench._solvers import OF_OTHER_KINDS, External, Solver
from cgjax.problems import Problem

_SHARED = ("rule", "gtol", "norm", "max_steps", "max_evals", "safeguard")
_OF_EQUATION = (*_SHARED, "first_step", "rho", "sigma", "gamma")
_OF_CONSTRAINED = (*_SHARED, "line_search", "memory", "fixed", "ctol")


def solve(problem: Problem, x0: Any, bounds: Any, options: Mapping[str, Any]) -> Any:
    if problem.equation:
        keywords = {"tol" if name == "gtol" else name: options[name] for name in _OF_EQUATION if name in options}
        return monotone.solve(problem.fun, x0, project=problem.project, **keywords)
    if problem.is_constrained:
        keywords = {name: options[name] for name in (*_OF_CONSTRAINED, "jit") if name in options}
        return constrained.solve(problem.fun, x0, eq=problem.eq, ineq=problem.ineq, bounds=bounds, **keywords)
    keywords = {name: value for name, value in options.items() if name not in OF_OTHER_KINDS}
    result = minimise(problem.fun, x0, bounds=bounds, manifold=problem.manifold, **keywords)
    # Nothing resumes, and the state's outputs would cost as much as a small solve.
    return replace(result, _packed=None)


def check_options(solvers: Sequence[Solver | External], suite: Sequence[Problem]) -> None:
    """Refuse an option that some problem would ignore, since its rows would pass for a test of that option."""
    for problem in {(p.equation, p.is_constrained, p.manifold is None): p for p in suite}.values():
        taken = _OF_EQUATION if problem.equation else _OF_CONSTRAINED if problem.is_constrained else None
        for solver in solvers:
            if isinstance(solver, External):
                if problem.is_constrained or problem.manifold is not None:
                    raise ValueError(
                        f"{solver.name!r} is external, and {problem.name!r} has constraints or a manifold, under which "
                        "a fresh gradient cannot judge its answer."
                    )
                continue
            given = [name for name, value in solver.options.items() if value is not None]
            if unfit := [name for name in given if (name not in taken if taken else name in OF_OTHER_KINDS)]:
                kind = "an equation" if problem.equation else "constrained"
                why = f"{kind}, which takes only {', '.join(taken)}" if taken else "not an equation, nor constrained"
                raise ValueError(f"The solver {solver.name!r} sets `{unfit[0]}`, but {problem.name!r} is {why}.")
