"""A test problem: an objective or an equation, and a start."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np

from cgjax._base import checks


@dataclass(frozen=True, eq=False, kw_only=True)
class Pictures:
    """What `plot.recovered` draws of a problem. Each is a grey image in [0, 255], or a signal.

    Attributes:
        original: The truth.
        damaged: What was observed.
        answer: `answer(x)` is what x makes of it.
    """

    original: Any
    damaged: Any
    answer: Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with a start. Problems that share one `fun` and the shape of `x0` share a compilation.

    Attributes:
        name: Unique within a suite.
        fun: The objective, `fun(x)`.
        x0: The start.
        function: The family that it belongs to, by default its name. The bootstrap resamples whole families.
        minimum: The least value of `fun`, where it is known.
        minimiser: A point with that value, where one is known.
        bounds: None, or `(lower, upper)` as `cgjax.solve` takes them.
        eq: None, or equalities as `cgjax.constrained.solve` takes them.
        ineq: The same for inequalities.
        manifold: None, or what `cgjax.solve` takes for one.
        equation: Whether the task is `fun(x) = 0`, for `monotone.solve`, and not the least `fun(x)`.
        project: For an equation, the projection onto its convex set, or None.
        measures: Functions of the answer x, by name. Each gives a number, and becomes a column of the results.
        pictures: What to draw of it, or None.
    """

    name: str
    fun: Callable[[Any], Any]
    x0: Any
    _: KW_ONLY
    function: str = ""
    minimum: float | None = None
    minimiser: Any = None
    bounds: tuple[Any, Any] | None = None
    eq: Callable[[Any], Any] | None = None
    ineq: Callable[[Any], Any] | None = None
    manifold: Any = None
    equation: bool = False
    project: Callable[[Any], Any] | None = None
    measures: Mapping[str, Callable[[Any], Any]] | None = None
    pictures: Pictures | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise TypeError(f"A problem's `name` must be some text, not {self.name!r}.")
        checks.function("fun", self.fun, "fun(x)")
        if self.bounds is not None:
            if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
                raise TypeError(f"A problem's `bounds` must be None or a pair (lower, upper), not {self.bounds!r}.")
            object.__setattr__(self, "bounds", tuple(self.bounds))
        if (self.bounds if self.equation else self.project) is not None:
            raise ValueError("An equation takes `project`, and an objective takes `bounds`. Is `equation` right?")
        if self.equation + self.is_constrained + (self.manifold is not None) > 1:
            raise ValueError("A problem can be an `equation`, or have a `manifold`, or have `eq` and `ineq`: only one.")
        for name in ("project", "eq", "ineq"):
            if getattr(self, name) is not None:
                checks.function(name, getattr(self, name), f"{name}(x)")
        if not isinstance(self.measures, Mapping | None):
            raise TypeError('A problem\'s `measures` must give each function a name, as in {"mse": function}.')
        for name, measure in (self.measures or {}).items():
            checks.function(f"measures[{name!r}]", measure, "measure(x)")
        object.__setattr__(self, "function", self.function or self.name)

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(self.x0))

    @property
    def is_constrained(self) -> bool:
        """Whether it has `eq` or `ineq`."""
        return self.eq is not None or self.ineq is not None

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n})"


def measured(problem: Problem, x: Any) -> dict[str, float]:
    """Each of the problem's measures, at `x`."""
    values = {name: np.asarray(measure(x)) for name, measure in (problem.measures or {}).items()}
    for name, value in values.items():
        if value.size != 1:
            raise TypeError(f"The measure `{name}` must give one number, but it gave an array of shape {value.shape}.")
    return {name: float(value.item()) for name, value in values.items()}
