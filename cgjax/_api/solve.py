"""`solve`: check the input, stage the objective, run the loop, and make the answer differentiable."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax.typing import ArrayLike

from cgjax._api import derivatives
from cgjax._base import checks, vectors
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.protocols import RuleOption, SearchOption
from cgjax._base.result import Iterate, Result
from cgjax._base.state import State
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core import resuming
from cgjax._core.configure import OPTION_NAMES, configure, laid_out
from cgjax._drivers import batching, eager
from cgjax._drivers.compiled import Task
from cgjax._drivers.placement import Placement, checked_jit
from cgjax._drivers.solving import Solving
from cgjax._sets.product import Product
from cgjax._tracing.layout import Layout
from cgjax._tracing.objective import stage_objective, with_start_like_value
from cgjax._tracing.plugins import relayed


@standard_modes
@full_precision
def solve(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    value_and_grad: bool = False,
    rule: RuleOption = None,
    line_search: SearchOption = None,
    gtol: ArrayLike | None = None,
    gtol_rel: ArrayLike = 0.0,
    norm: float = math.inf,
    max_steps: ArrayLike | None = 10_000,
    max_evals: ArrayLike | None = None,
    safeguard: ArrayLike = True,
    max_move: ArrayLike | None = None,
    preconditioner: Callable[[Tree], Tree] | None = None,
    memory: int | None = None,
    history: int = 0,
    stop: Callable[[Iterate], ArrayLike] | None = None,
    converged: Callable[[Iterate], ArrayLike] | None = None,
    record: Callable[[Iterate], Any] | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    manifold: Any = None,
    resume: State | None = None,
    resumable: bool = True,
    time_limit: float | None = None,
    progress: bool = False,
    jit: bool | None = None,
) -> Result:
    """Minimise `fun(x, *args)` from `x0` by nonlinear conjugate gradients.

    It works eagerly and under `jit`, `vmap` and `grad`. Tolerances, budgets and the numeric parameters of rules and
    searches may be traced. Numerical trouble never raises: it ends in a `Status`.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: any pytree of real or complex arrays, or a model. Integers become floats. Functions, strings,
            flags and random keys are held fixed.
        args: Further arguments of `fun`. Arrays and floats are traced; Python integers and strings are not.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns what `jax.value_and_grad` would.
        rule: A name, a rule, or a plain function `beta(g, g_prev, d_prev)`. None is ZA.
        line_search: A name or a search. None is a tuned strong Wolfe search.
        gtol: Succeed once ‖g‖ ≤ `gtol`. None asks that Newton's step be negligible, in x and in f, and that no
            direction of negative or unmeasured curvature lead to a lower point.
        gtol_rel: Succeed also once ‖g‖ ≤ `gtol_rel` · ‖g₀‖.
        norm: The order of that norm.
        max_steps: The most accepted moves in this call.
        max_evals: The most evaluations of value and gradient in this call. The start is always evaluated.
        safeguard: Restart when a direction descends too little or is not finite, and retry after a failed search.
            False runs the rule as published.
        max_move: A cap on max|x_new − x| in one step. A capped step need only decrease the value.
        preconditioner: A fixed positive definite map `v -> Pv` on pytrees like `x0`, near the inverse Hessian.
        memory: The number of past steps to learn a preconditioner from. None learns from none if there is a `rule`,
            `line_search`, `preconditioner` or `safeguard=False`, or a million unknowns. Otherwise it chooses: a small
            problem learns from the first step, and a larger one once it proves slow.
        history: The number of steps to record in `result.history`.
        stop: A pure predicate on an `Iterate`. When it holds, the status is `STOPPED`.
        converged: The same for `SUCCESS`. It replaces the default test, and adds to a `gtol` that is given.
        record: A pure function of an `Iterate`. `result.history.recorded` stacks what it returns after each step.
        callback: A Python function, called with an `Iterate` after each step, also under `jit`.
        bounds: `(lower, upper)`, each None, a number, or a pytree prefix of `x0`. f is evaluated only between them.
        fixed: Flags, as a pytree prefix of `x0`. Those entries keep their start. Here and in `bounds` and `manifold`, a
            dict may leave keys out.
        manifold: One of `cgjax.manifolds`, your own, or a pytree prefix of `x0` with None for the other leaves. The
            start is projected onto it, and g is then the Riemannian gradient.
        resume: A `result.state` to go on from, to the same iterates as an unbroken run if the problem is
            unchanged. `x0` then gives only shapes.
        resumable: Whether the result holds that state. False saves its memory, which under `vmap` can be hundreds of
            times that of `x`.
        time_limit: Seconds to run, not counting compilation. Eager calls only.
        progress: Show a progress line on standard error. Eager calls only.
        jit: Whether an eager call compiles the whole loop, which takes seconds, or steps it on NumPy, which costs about
            a millisecond an evaluation. None steps until compiling pays. `fun` is compiled either way.

    Returns:
        A `Result`. Its `x`, `value` and `aux` are differentiable in `args`, in closed-over values and in the
            constraints. Those derivatives are NaN if the solve failed, or if rounding leaves them in doubt.

    Raises:
        TypeError: An argument has the wrong type, or `fun` does not return a real scalar.
        ValueError: An argument is out of range, or a name is unknown.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.solve(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(3))
        >>> bool(result.success), result.x.round(3).tolist()
        (True, [2.0, 2.0, 2.0])
    """
    given = {name: value for name, value in locals().items() if name in OPTION_NAMES}
    x0, layout = laid_out(x0, rule, manifold)
    if resume is not None and not isinstance(resume, State):
        raise TypeError(f"`resume` must be the `state` of an earlier result, not {type(resume).__name__}.")
    if time_limit is not None:
        checks.positive("time_limit", time_limit)
    stage = partial(stage_objective, fun, args=args, has_aux=has_aux, value_and_grad=value_and_grad, layout=layout)
    objective, x0 = with_start_like_value(stage, x0)
    value_like, aux_like = objective.output_shapes
    options = configure(x0, value_like.dtype, aux_like, layout, objective.work, **given)
    options = replace(options, resumable=bool(resumable), inherits_metric=resume is not None)
    if resume is not None:
        resume = _in_layout(resume, layout, x0)
        resuming.check(options, resume, x0, aux_like)
    task = Task(objective.ready_for_products(x0) if options.default_test else objective, options, x0, resume)
    result = _run(vectors.frozen(task), jit, time_limit, progress)
    return layout.shown(derivatives.attach(objective, options, result, x0))


def _in_layout(state: State, layout: Layout, x0: Tree) -> State:
    """The state with its leaves joined as those of `x0` have been."""
    if not layout.joining:
        return state
    x, grad = state.point
    if vectors.layout(x) != vectors.layout(jax.eval_shape(layout.unpack, x0)):
        raise ValueError("`resume` does not fit this call: its point is not shaped like `x0`.")
    return state._replace(point=(layout.pack(x), layout.pack(grad)))


def _run(task: Task, jit: bool | None, time_limit: float | None, progress: bool) -> Result:
    """Hand the task to a driver. It has no placement if it is traced."""
    place = Placement.of(task)
    jit = checked_jit(jit, place)
    needs_clock = progress or time_limit is not None
    if needs_clock and place is None:
        raise ValueError(
            "`time_limit` and `progress` need an eager call in one process, outside `jit` and `vmap`. "
            "Bound the work with `max_evals` instead, and go on with `resume`."
        )
    if place is None or (place.is_spread and not needs_clock and jit is not False):
        return batching.run(task)
    with relayed(task.options.callback) as relay:
        task = task._replace(options=replace(task.options, callback=relay)) if relay else task
        result = eager.run(Solving(task), place, jit, time_limit, progress)
    if isinstance(task.options.region, Product) and int(result.status) == Status.INFEASIBLE:
        task.options.region.explain_start(result.x)
    return result
