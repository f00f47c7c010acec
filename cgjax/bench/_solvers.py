"""The solvers of a comparison."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from cgjax import line_search, rules
from cgjax._api.solve import solve
from cgjax._base import checks

_NOT_SETTINGS = {
    "fun", "x0", "args", "has_aux", "value_and_grad", "bounds", "resume", "time_limit", "progress", "record",
    "callback", "manifold", "jit", "resumable",
}  # fmt: skip
# The options that only `monotone.solve` or `constrained.solve` takes.
OF_OTHER_KINDS = ("first_step", "rho", "sigma", "gamma", "ctol")
_SETTINGS = {
    name: name for name in (*inspect.signature(solve).parameters, *OF_OTHER_KINDS) if name not in _NOT_SETTINGS
}


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or name != name.strip() or not name.isprintable():
        raise ValueError(f"A name must be one line of text with no space at its ends, not {name!r}.")
    return name


class Solver:
    """A named set of options for `cgjax.solve`, as in `Solver("loose", rule="za", line_search="armijo")`.

    On an equation they go to `monotone.solve`, with `gtol` as its `tol`. Under general constraints they go to
    `constrained.solve`.
    """

    def __init__(self, name: str, **options: Any) -> None:
        self.name = checked_name(name)
        self.options = {checks.look_up("option", key, _SETTINGS): value for key, value in options.items()}
        for option in ("gtol", "gtol_rel", "max_steps", "max_evals", "max_move"):
            if self.options.get(option) is not None:
                checks.non_negative(option, self.options[option])
        for option in ("stop", "converged"):
            if self.options.get(option) is not None:
                checks.function(option, self.options[option], f"{option}(iterate)")
        rules.get(self.options.get("rule"))
        line_search.get(self.options.get("line_search"))

    def __repr__(self) -> str:
        return f"Solver({self.name!r}{''.join(f', {key}={value!r}' for key, value in self.options.items())})"


class External:
    """Any other optimiser. Its answer is judged by a fresh gradient.

    Args:
        name: Its name in the results.
        prepare: `prepare(fun)` gives `run(x0)`, which returns a dict with `x` and, where known, `iterations`,
            `evaluations`, `gradient_evaluations` and `status`. It cannot be stopped at the time limit; a run that
            overshoots is marked afterwards. For a problem with bounds, and only then, the call is `run(x0, bounds)`.
        gtol: A run is solved if the norm of the gradient at `x`, projected onto any bounds, is at most this. For an
            equation it is the norm of F, at the projection of `x`.
        norm: The order of that norm. None is as for a `Solver`: infinity, or 2 for an equation.
    """

    _equation_norm: float = 2  # Older pickles lack the attribute.

    def __init__(
        self, name: str, prepare: Callable[..., Any], *, gtol: float = 1e-6, norm: float | None = None
    ) -> None:
        self.name, self.prepare = checked_name(name), checks.function("prepare", prepare, "prepare(fun)")
        self.options: dict[str, Any] = {"gtol": checks.non_negative("gtol", gtol), "norm": norm or math.inf}
        self._equation_norm = norm or 2


def as_solvers(solvers: Any, shared: Mapping[str, Any]) -> list[Solver | External]:
    """Solvers from any of the forms that `run` takes, each with the `shared` options that it does not set itself."""
    if isinstance(solvers, Mapping):
        solvers = [Solver(name, **_options_of(item)) for name, item in solvers.items()]
    elif isinstance(solvers, str) or not isinstance(solvers, Iterable):
        solvers = [solvers]
    found = [item if isinstance(item, Solver | External) else Solver(_name_of(item), rule=item) for item in solvers]
    check_distinct("solver", [solver.name for solver in found])
    return [Solver(s.name, **{**shared, **s.options}) if isinstance(s, Solver) else s for s in found]


def _options_of(item: Any) -> Mapping[str, Any]:
    return item.options if isinstance(item, Solver) else item if isinstance(item, Mapping) else {"rule": item}


def _name_of(rule: Any) -> str:
    if not isinstance(rule, str) and not hasattr(rule, "__name__"):
        raise TypeError("A rule object needs a name. Pass `Solver(name, rule=...)`, or a dict of names and rules.")
    return getattr(rule, "__name__", rule)


def check_distinct(kind: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"There is no {kind} to run.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The {kind} name {twice!r} is used twice. Give each a different one.")
