"""The call: its arguments are checked, and the user's functions are traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from cgjax import rules
from cgjax._base import checks, vectors, xla, xp
from cgjax._base.caching import jit_loop
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.protocols import RuleOption
from cgjax._base.pytree import is_self_contained, pytree
from cgjax._base.vectors import Tree
from cgjax._drivers import costs, eager
from cgjax._drivers.loop import Loop
from cgjax._drivers.placement import Placement, checked_jit
from cgjax._tracing.staging import Program, Staged, stage
from cgjax.monotone import _iteration
from cgjax.monotone._iteration import Carry, Method
from cgjax.monotone._result import Result
from cgjax.rules import _direction

# This loop compiles in a third of the time of that of `cgjax.solve`, and a step makes two evaluations or more. So
# each counts as this many of its turns.
_TURNS_AN_EVALUATION = 1.5


@standard_modes
@full_precision
def solve(
    F: Callable[..., Tree],
    x0: Tree,
    *,
    args: tuple[Any, ...] = (),
    project: Callable[[Tree], Tree] | None = None,
    rule: RuleOption = None,
    tol: Any = None,
    norm: float = 2,
    max_steps: Any = 10_000,
    max_evals: Any = None,
    first_step: Any = None,
    rho: Any = 0.5,
    sigma: Any = 1e-4,
    gamma: Any = 1.8,
    safeguard: Any = True,
    jit: bool | None = None,
) -> Result:
    """Find x in a convex set with F(x) = 0, where (F(x) − F(y))ᵀ(x − y) ≥ 0. No derivative of F is taken.

    Args:
        F: `F(x, *args)`, a JAX function whose value is shaped like x.
        x0: The start, any pytree. It is projected first.
        args: Further arguments of `F`.
        project: The nearest point of the set, as from `optax.projections`. None is the whole space.
        rule: As for `cgjax.solve`, with F in the place of the gradient. None is ZA.
        tol: Success is ‖F(x)‖ ≤ `tol`. None has no units: by the slopes that the run has seen, a negligible change
            in x must account for F.
        norm: The order of that norm.
        max_steps: The most steps. None is no limit.
        max_evals: The most evaluations of F. None is no limit.
        first_step: The first trial of every search. None takes it from the last step's curvature.
        rho: The factor by which the search shortens a step.
        sigma: The search's constant, in −F(z)ᵀd ≥ σt‖d‖².
        gamma: The relaxation of the step to the hyperplane, between 0 and 2.
        safeguard: Replace a direction that descends too little, or is not finite, by −F. False runs the rule as
            published.
        jit: As for `cgjax.solve`.

    Raises:
        TypeError: An argument has the wrong type, or the rule reads the values of an objective.
        ValueError: An argument is out of range, or `F` or `project` changes the shape of x.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.monotone.solve(lambda x: jnp.exp(x) - 2, jnp.ones(2), project=lambda x: jnp.maximum(x, 0))
        >>> bool(result.success), f"{result.x[0]:.3f}"
        (True, '0.693')
    """
    x0, chosen = vectors.as_inexact(x0, "x0"), rules.get(rule)
    if not vectors.size(x0):
        raise ValueError("`x0` holds no numbers, so there is nothing to solve for.")
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple. For one argument write `args=(value,)`.")
    real = vectors.real_dtype(x0)
    checks.require("gamma", gamma, lambda v: (v > 0) & (v < 2), "between 0 and 2")
    checks.require("rho", rho, lambda v: (v > 0) & (v < 1), "between 0 and 1")
    numbers = {
        "rho": rho,
        "sigma": checks.positive("sigma", sigma),
        "gamma": gamma,
        "tol": tol if tol is None else checks.non_negative("tol", tol),
        "first_step": first_step if first_step is None else checks.positive("first_step", first_step),
    }

    first_state: Any = Partial(_direction.first_state, chosen)
    direction: Any = Partial(_direction.next_direction, chosen)
    if not is_self_contained(chosen):
        known = dict.fromkeys(("alpha", "gg", "gy", "gd", "pp", "pd"), jax.ShapeDtypeStruct((), real))
        first_state = stage(first_state, x0)
        direction = stage(direction, x0, x0, x0, x0, known, first_state.program.out_shape, np.True_)
    method = Method(
        F=_keeping_shape("F", F, x0, *args),
        project=Partial(_identity) if project is None else _keeping_shape("project", project, x0),
        first_state=first_state,
        next_direction=direction,
        safeguard=xp.bool_(checks.flag("safeguard", safeguard)),
        max_steps=checks.budget("max_steps", max_steps),
        max_evals=checks.budget("max_evals", max_evals),
        norm=float(checks.require("norm", norm, lambda v: v >= 1, "1 or more")),
        **jax.tree.map(lambda number: number.astype(real) if hasattr(number, "astype") else real.type(number), numbers),
    )
    place = Placement.of((method, x0))
    jit = checked_jit(jit, place)
    if place is None:
        return _with_no_derivative(method, x0)
    return eager.run(_Projecting(method, x0), place, jit)


@pytree
class _Projecting(Loop):
    method: Method
    x0: Tree

    @property
    def program(self) -> Program:
        return self.method.F.program

    def begin(self) -> Carry:
        return _iteration.begin(self.method, self.x0)

    def is_running(self, state: Carry) -> Array:
        return _iteration.is_running(state)

    def evals(self, state: Carry) -> Array:
        return state.best.num_evals

    def result(self, state: Carry, halt: Any) -> Result:
        return _iteration.result(state, halt)

    def turn(self, state: Carry) -> Carry:
        return _iteration.step(self.method, state)

    def cost(self, state: Carry) -> float:
        return _TURNS_AN_EVALUATION * costs.plain_turn(vectors.size(self.x0))


def _identity(x: Tree) -> Tree:
    return x


def _keeping_shape(name: str, function: Callable[..., Tree], x0: Tree, *args: Any) -> Staged:
    def checked(x: Tree) -> Tree:
        answer = function(xla.once(x), *args)
        if vectors.layout(answer) != vectors.layout(x):
            wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (x, answer))
            raise ValueError(f"`{name}` must keep the shape of `x0`, {wanted}, but it gave {found}.")
        if any(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.iscomplexobj(a) > jnp.iscomplexobj(b), answer, x))):
            raise TypeError(f"`{name}` gave complex numbers for a real `x0`.")
        return xla.once(vectors.cast_like(answer, x))

    checks.function(name, function, f"{name}(x)")
    return stage(checked, x0)


_compiled = jit_loop(_iteration.iterate)


@jax.custom_jvp
def _with_no_derivative(method: Method, x0: Tree) -> Result:
    return _compiled(method, x0)


@_with_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("`monotone.solve` has no derivative. For that of a root, call it inside `jax.lax.custom_root`.")
