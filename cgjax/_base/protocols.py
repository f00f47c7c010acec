"""What a rule and a search are given, and what they answer."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree


@pytree
class Info:
    """The step just taken, as a rule sees it. Only the solver builds one.

    In the names of products, `g` is the new gradient, `p` the previous one, `d` the previous direction,
    `y = g - p` and `s = alpha * d`. Under a preconditioner P, a product of two gradients (`g`, `p`, `y`) gains P,
    and one of two directions (`d`, `s`) gains its inverse. A product that a rule does not read costs nothing.

    Attributes:
        g: The new gradient, shaped like x.
        g_prev: The previous gradient.
        d_prev: The previous direction.
        alpha: The length of the step along `d_prev`.
        value: The new value.
        value_prev: The previous value.
        num_steps: Steps taken, this one included.
        steps_since_restart: Steps taken since the last restart: 1 after a steepest-descent step.
        gg: gᵀg.
        gy: gᵀy.
        pp: pᵀp.
        gd: gᵀd.
        pd: pᵀd.
    """

    g: Tree
    g_prev: Tree
    d_prev: Tree
    alpha: Array
    value: Array
    value_prev: Array
    num_steps: Array
    steps_since_restart: Array
    gg: Array
    gy: Array
    pp: Array
    gd: Array
    pd: Array
    _dd: Array | None
    _metric: Callable[[Tree], Tree] | None

    def precondition(self, vector: Tree) -> Tree:
        """P times a gradient-like vector; the vector itself with no preconditioner."""
        return vector if self._metric is None else self._metric(vector)

    @property
    def y(self) -> Tree:
        """The change in the gradient."""
        return vectors.subtract(self.g, self.g_prev)

    @property
    def s(self) -> Tree:
        """The change in x."""
        return vectors.scale(self.alpha, self.d_prev)

    @property
    def gp(self) -> Array:
        """gᵀp."""
        return self.gg - self.gy

    @property
    def yy(self) -> Array:
        """yᵀy."""
        return vectors.dot(self.y, self.precondition(self.y))

    @property
    def dy(self) -> Array:
        """dᵀy."""
        return self.gd - self.pd

    @property
    def dd(self) -> Array:
        """dᵀd."""
        return vectors.dot(self.d_prev, self.d_prev) if self._dd is None else self._dd

    @property
    def gs(self) -> Array:
        """gᵀs."""
        return self.alpha * self.gd

    @property
    def sy(self) -> Array:
        """sᵀy."""
        return self.alpha * self.dy

    @property
    def ss(self) -> Array:
        """sᵀs."""
        return self.alpha * (self.alpha * self.dd)


def make_info(
    g: Tree, g_prev: Tree, d_prev: Tree, *, metric: Any = None, preconditioned_grad: Tree = None, **known: Any
) -> Info:
    """The `Info` of a step. `known` holds its scalars by name; products that are not among them are computed."""
    pg = g if preconditioned_grad is None else preconditioned_grad
    gg, gy = vectors.dots(pg, g, vectors.subtract(g, g_prev))
    pairs = {"pp": (g_prev, g_prev), "gd": (g, d_prev), "pd": (g_prev, d_prev)}
    products = {"gg": gg, "gy": gy} | {name: vectors.dot(*pair) for name, pair in pairs.items() if name not in known}
    dtype = np.promote_types(vectors.real_dtype(g), getattr(known["value"], "dtype", np.float32))
    known = {name: xp.astype(product, dtype) for name, product in products.items()} | known
    return Info(g, g_prev, d_prev, _dd=known.pop("dd", None), _metric=metric, **known)


class Direction(NamedTuple):
    """A rule's answer: the next direction is `-theta * P g + beta * d_prev + extra`.

    Attributes:
        beta: The weight of the previous direction.
        theta: The weight of the gradient.
        extra: A further term shaped like x, or None.
        restart: If true, `beta` and `extra` are dropped.
    """

    beta: Any
    theta: Any = 1.0
    extra: Tree = None
    restart: Any = False


def asks_for_restart(direction: Direction) -> Array:
    """Whether the rule drops the previous direction: it says so, or it gives β = 0 and no further term."""
    return xp.logical_or(direction.restart, (direction.beta == 0) & (direction.extra is None))


class RestartTest(Protocol):
    """A test with a state, for `restart` and `switch`. One with no state can be a plain function of `info`."""

    def init(self, x0: Tree, /) -> Any:
        """The test's first state: any pytree of arrays."""

    def update(self, info: Info, state: Any, /) -> tuple[ArrayLike, Any]:
        """Whether the test holds, and the next state. Called once after each accepted step."""


class RuleLike(Protocol):
    """Anything with these two methods is a rule."""

    def init(self, x0: Tree, /) -> Any:
        """The rule's first state: any pytree of arrays."""

    def update(self, info: Info, state: Any, /) -> tuple[Direction, Any]:
        """The next direction and state. Called once after each accepted step."""


class Line(NamedTuple):
    """What a search knows of φ(t) = f(x + t d) before its first trial. Only the solver builds one.

    Attributes:
        value: φ(0).
        slope: φ′(0), which is negative.
        guess: The solver's estimate of the best step. It is free of the scales of f and x.
        max_step: The longest step allowed. The solver cuts longer trials down to it.
        noise: Differences in φ up to this size may be rounding.
        steps_since_restart: Steps since the last restart: 0 when d is the steepest descent.
        size: The number of real unknowns.
        dd: ‖d‖². It costs a pass over d, so it is None for the built-in searches, which do not read it.
        gg: ‖g‖² at t = 0, or None in the same way.
    """

    value: Array
    slope: Array
    guess: Array
    max_step: Array
    noise: Array
    steps_since_restart: Array
    size: Array
    dd: Any = None
    gg: Any = None

    @property
    def origin(self) -> "Trial":
        """The point t = 0, for the interpolants."""
        return Trial(xp.zeros_like(self.slope), self.value, self.slope)


class Trial(NamedTuple):
    """A point on the line. Its value and slope may be NaN or infinite.

    Attributes:
        step: t.
        value: φ(t).
        slope: φ′(t).
    """

    step: Array
    value: Array
    slope: Array


def departure_from_parabola(a: tuple[Array, Array, Array], b: tuple[Array, Array, Array]) -> Array:
    """|φ(b) − φ(a) − (b − a)(φ′(a) + φ′(b))/2| for two trials. It is zero if φ is a parabola."""
    (step_a, value_a, slope_a), (step_b, value_b, slope_b) = a, b
    return xp.abs(value_b - value_a - (step_b - step_a) * (slope_a + slope_b) / 2)


class Verdict(enum.IntEnum):
    """A search's answer to a trial. `RESTART` accepts it, and asks for a steepest-descent step next."""

    TRY = 0
    ACCEPT = 1
    FAIL = 2
    RESTART = 3


class Search(Protocol):
    """Anything with these three methods is a line search. Its state lasts from line to line."""

    def init(self, line: Line, /) -> Any:
        """The first state: any pytree of arrays. `line` is a placeholder that shows the dtypes."""

    def start(self, line: Line, state: Any, /) -> tuple[ArrayLike, Any]:
        """The first trial step on a new line, and the state."""

    def update(self, line: Line, trial: Trial, state: Any, /) -> tuple[ArrayLike, ArrayLike, Any]:
        """A `Verdict` on the trial, the step to try next if that is `TRY`, and the state."""


# What `rule=` and `line_search=` take.
RuleOption = str | RuleLike | Callable[[Array, Array, Array], ArrayLike] | None
SearchOption = str | Search | None
