"""The call: check the input, trace the functions, run the rounds, and make the answer differentiable."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.protocols import RuleOption, SearchOption
from cgjax._base.vectors import Tree
from cgjax._core.configure import configure, laid_out
from cgjax._drivers import batching, eager
from cgjax._drivers.placement import Placement, checked_jit
from cgjax.constrained import _derivatives, _staging
from cgjax.constrained._iteration import Outcome, Rounds
from cgjax.constrained._method import method_for
from cgjax.constrained._result import Multipliers, Result


@standard_modes
@full_precision
def solve(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    eq: Callable[..., Tree] | None = None,
    ineq: Callable[..., Tree] | None = None,
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: RuleOption = None,
    line_search: SearchOption = None,
    ctol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    norm: float = math.inf,
    max_steps: ArrayLike | None = 100_000,
    max_evals: ArrayLike | None = None,
    safeguard: ArrayLike = True,
    memory: int | None = None,
    jit: bool | None = None,
) -> Result:
    """Minimise `fun(x, *args)` where `eq(x) = 0` and `ineq(x) ≥ 0`, within `bounds`.

    It works eagerly and under `jit`, `vmap` and `grad`. The options that are not described are those of `cgjax.solve`.

    Args:
        fun: A JAX function that returns a real scalar. It is evaluated where `eq` and `ineq` do not hold, too.
        x0: The start, which need not be feasible: any pytree, as for `cgjax.solve`.
        eq: A smooth JAX function that returns a number, an array or a pytree of them, each to be zero.
        ineq: The same, each to be zero or more.
        bounds: `(lower, upper)`. No function is evaluated outside them.
        args: Further arguments of `fun`. `eq` and `ineq` get them too if they need more than x, or take `*args`.
        ctol: A constraint holds if it is violated by at most this part of the size of its terms. None is four
            rounding units.
        gtol: With the constraints holding, succeed once ‖∇f − Σλ∇c‖ ≤ `gtol`. None is the test of `cgjax.solve`.
        max_steps: The most accepted moves, over all rounds.
        max_evals: The most evaluations, over all rounds.

    Returns:
        A `Result`. Its `x`, `value`, `multipliers` and `aux` are differentiable in `args`, in closed-over values and in
            the bounds. Those derivatives are NaN if the solve failed, or if they are in doubt.

    Raises:
        TypeError: An argument has the wrong type, or a function returns the wrong kind of value.
        ValueError: An argument is out of range, or a name is unknown.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.constrained.solve(lambda x: -x[0] * x[1], jnp.ones(2), ineq=lambda x: 8 - x @ x)
        >>> print(result.x.round(3), result.multipliers.ineq.round(3))
        [2. 2.] 0.5
    """
    x0, layout = laid_out(x0, rule, None)
    functions, shapes = _staging.functions(fun, eq, ineq, x0, args, has_aux, layout)
    problem = _staging.traced(vectors.frozen(functions), vectors.size(shapes[0]), vectors.frozen(x0))
    value, like = problem.objective.output_shapes
    options = configure(
        x0, value.dtype, like, layout, problem.objective.work, rule=rule, line_search=line_search, gtol=gtol, norm=norm,
        max_steps=max_steps, max_evals=max_evals, safeguard=safeguard, memory=memory, bounds=bounds, fixed=fixed,
    )  # fmt: skip
    eps = vectors.coarsest_eps((x0, functions.f.program.out_shape[0], shapes))
    outcome = _run(vectors.frozen(Rounds(method_for(problem, options, x0, eps, ctol), x0)), jit)
    x, value, aux, multipliers = _derivatives.attached(functions, problem, options, outcome, x0)
    failing = jax.tree.map(lambda flags: flags != 0, _shaped(outcome.failing, shapes))
    return Result(
        x=layout.whole(x), value=value, status=outcome.status, violation=outcome.violation,
        multipliers=Multipliers(*_shaped(multipliers, shapes)), grad_norm=outcome.grad_norm,
        num_steps=outcome.counts.steps, num_evals=outcome.counts.evals, num_restarts=outcome.counts.restarts,
        num_uphill=outcome.counts.uphill, num_rounds=outcome.rounds, aux=aux, _cause=outcome.cause,
        _failing=tuple(failing),
    )  # fmt: skip


def _run(rounds: Rounds, jit: bool | None) -> Outcome:
    place = Placement.of(rounds)
    jit = checked_jit(jit, place)
    if place is not None:
        return eager.run(rounds, place, jit)
    is_one_cpu = jax.default_backend() == "cpu" and not vectors.is_spread(rounds)
    return (_sequential if is_one_cpu and not batching.must_move_in_step(rounds) else _compiled)(rounds)


@jit_loop
@standard_modes
def _compiled(rounds: Rounds) -> Outcome:
    first = vectors.varying_over(rounds.begin(), vectors.varying_axes(rounds.x0))
    return rounds.result(rounds.advanced(first, None), 0)


# On a CPU, one run after another with real branches beats many at once with masks.
_sequential = jit_loop(sequential_vmap(lambda rounds: _compiled(rounds)))


def _shaped(rows: Any, shapes: Any) -> Any:
    """A vector as `eq(x)` and `ineq(x)` are shaped. Called eagerly, NumPy does that with nothing to compile."""
    if not vectors.is_readable(rows) or rows.dtype != jax.dtypes.canonicalize_dtype(rows.dtype):
        return vectors.unflatten(rows.astype(vectors.real_dtype(rows)), shapes)
    on_host: Any = np.asarray(rows, float)
    return jax.device_put(vectors.unflatten(on_host, shapes), rows.device if rows.committed else None)
