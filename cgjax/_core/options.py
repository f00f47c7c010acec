"""The options of a solve, checked and gathered into one pytree."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cgjax import line_search as searches
from cgjax import rules
from cgjax._base import checks, vectors
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.protocols import RuleLike, RuleOption, Search, SearchOption
from cgjax._base.pytree import is_self_contained, parts, pytree, static
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree
from cgjax._core import dense_bfgs, limited_bfgs, method
from cgjax._sets import feasible_set
from cgjax._tracing import plugins
from cgjax._tracing.layout import AS_IT_IS, Layout, split_model
from cgjax._tracing.staging import Staged
from cgjax.line_search._cubic_wolfe import CubicWolfe
from cgjax.line_search._nonmonotone_wolfe import NonmonotoneWolfe
from cgjax.line_search._strong_wolfe import TunedWolfe
from cgjax.rules._base import Plain

# The most unknowns of a small problem, for which copies of x cost nothing.
SMALL = 200
# Enough to bisect a bracket down to the last digit of a float64.
_MOST_TRIALS = 60
# Limits that refuse a slip of the finger before it exhausts the machine.
_MOST_HISTORY, _MOST_MEMORY, _MOST_BYTES = 10**8, 10**6, 2**38


@pytree
class Options:
    """The options of `solve`, with every default settled.

    Attributes:
        rule: The rule for β.
        search: The line search.
        preconditioner: The user's map v -> Pv, if any.
        region: The feasible set.
        stop: The user's predicate for `STOPPED`, if any.
        converged: That for `SUCCESS`.
        record: The user's function for the history.
        callback: The user's Python function.
        gtol: The absolute tolerance, if any.
        gtol_rel: The tolerance as a part of ‖g₀‖, if any.
        checked: Neither `gtol` nor `converged` was given, so success is for the review to decide.
        stops_short: Whether a negligible step calls for that review. If not, only a stall does.
        interpolate: Whether a step may end at an interpolated point.
        watched: Whether a user's function needs true values, so that none does after all.
        keeps_best: Whether the lowest point is kept beside the iterate.
        max_steps: This call's budget of steps.
        max_evals: Its budget of evaluations.
        safeguard: Whether the solver may restart and retry unasked.
        max_move: The cap on max|x_new − x|, if any.
        norm: The order of the gradient's norm.
        metric: The kind of metric that is learnt, if any.
        memory: The pairs that a limited metric keeps.
        urgency: If that metric waits until the run has proved slow, how soon it does. See `method.Method`.
        names_search: Whether the search is the user's choice.
        small: Whether copies of x cost nothing.
        history: The rows of the history.
        dtype: The type of every real scalar in the carry.
        value_eps: The rounding unit of f.
        gradient_eps: That of its gradient, which is larger if it comes from differences.
        max_trials: The most trials in one search.
    """

    rule: RuleLike
    search: Search
    preconditioner: Staged | None
    region: FeasibleSet
    stop: Staged | None
    converged: Staged | None
    record: Staged | None
    gtol: Any
    gtol_rel: Any
    max_steps: Any
    max_evals: Any
    safeguard: Any
    max_move: Any
    callback: plugins.Callback | None = static()
    checked: bool = static()
    stops_short: bool = static()
    interpolate: bool = static()
    watched: bool = static()
    keeps_best: bool = static()
    norm: float = static()
    metric: Literal["dense", "limited"] | None = static()
    memory: int = static()
    urgency: float | None = static()
    names_search: bool = static()
    small: bool = static()
    history: int = static()
    dtype: np.dtype = static()
    value_eps: float = static()
    gradient_eps: float = static()
    max_trials: int = static()

    @property
    def escalates(self) -> bool:
        """Whether the metric waits until the run proves slow. While it then changes, the steps are BFGS's own."""
        return self.urgency is not None

    @property
    def may_interpolate(self) -> bool:
        return self.interpolate and not self.watched


def checked_start(x0: Any, name: str = "x0") -> Tree:
    x0 = vectors.as_inexact(x0, name)
    if not vectors.size(x0):
        raise ValueError(f"`{name}` holds no numbers, so there is nothing to optimise.")
    return x0


def laid_out(x0: Tree, rule: RuleOption, manifold: Any) -> tuple[Tree, Layout]:
    """The unknowns of the loop, and their relation to `x0`."""
    unknowns, fixed = split_model(x0)
    unknowns = checked_start(unknowns)
    layout = Layout.of(unknowns, fixed, join=takes_any_layout(rule, manifold))
    return layout.pack(unknowns), layout


def takes_any_layout(rule: RuleOption, manifold: Any) -> bool:
    """A user's rule may read the leaves of `info.g`, and a manifold its own, so they must be as they are in `x0`."""
    return is_self_contained(rules.get(rule)) and manifold is None


def configure(
    x: Tree,
    value_dtype: Any,
    aux_like: Any = None,
    layout: Layout = AS_IT_IS,
    work: float | None = None,
    /,
    *,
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
    manifold: Any = None,
) -> Options:
    """Check the options of a solve from a start shaped like `x`. `work` is `Objective.work`, if that is known."""
    dtype = np.dtype(jnp.promote_types(vectors.real_dtype(x), value_dtype))
    real, n = jax.ShapeDtypeStruct((), dtype), vectors.size(x)
    if np.ndim(safeguard) or getattr(safeguard, "dtype", type(safeguard)) not in (bool, np.dtype(bool)):
        raise TypeError(f"`safeguard` must be True or False, not {safeguard!r}.")
    for name, function in {"stop": stop, "converged": converged, "record": record, "callback": callback}.items():
        if function is not None:
            checks.function(name, function, f"{name}(iterate)")
    history = checks.size("history", history, most=_MOST_HISTORY)
    if record is not None and not history:
        raise ValueError("`record` needs room: pass `history=k` to keep what it returns on the first k steps.")

    region = feasible_set(bounds, manifold, x, layout)
    work = None if work is None else work + region.work(x)
    small = n <= SMALL and not vectors.is_sharded(x)
    # A traced `safeguard` may be False, and then the method must be the published one.
    unnamed = all(option is None for option in (rule, line_search, preconditioner, memory))
    unnamed = unnamed and not vectors.is_traced(safeguard) and bool(safeguard)
    memory, urgency = method.default(n, work, small) if unnamed else (0 if memory is None else memory, None)
    memory = checks.size("memory", memory, most=_MOST_MEMORY)
    # With room for n pairs, the whole matrix is the smaller and the faster way to keep them.
    dense = memory >= n and preconditioner is None and not vectors.is_sharded(x) and urgency is None
    if (size := (n if dense else 2 * memory) * n * dtype.itemsize) > _MOST_BYTES:
        raise ValueError(f"`memory={memory}` needs {size / 1e9:,.0f} GB for {n:,} unknowns. 11 suits most problems.")
    search = _search(line_search, n, memory if urgency is None else 0, unnamed)
    # A user's test must see true values, and aux cannot be interpolated.
    watched = stop is not None or converged is not None or (aux_like is not None and (record or callback) is not None)

    chosen = rules.get(rule)
    if preconditioner is not None and any(isinstance(part, Plain) for part in parts(chosen)):
        raise ValueError(
            "A plain `rule` function cannot take a `preconditioner`, since its inner products would leave P out. "
            "Write it with `cgjax.rules.from_info`, as in `from_info(lambda info: info.gy / info.dy)`."
        )
    staged = plugins.stage_preconditioner(preconditioner, x, layout)
    iterate = plugins.example_iterate(x, aux_like, real)

    def metric_like(x: Tree) -> Any:
        if dense:
            matrix = dense_bfgs.initial(vectors.flatten(x)).matrix
            return dense_bfgs.Metric(matrix, matrix[0, 0])
        if memory:
            return limited_bfgs.Metric(limited_bfgs.initial(x, memory + 1, dtype, staged), staged, jnp.bool_(False))
        return staged

    eps = max(float(jnp.finfo(value_dtype).eps), float(jnp.finfo(vectors.real_dtype(x)).eps))
    return Options(
        rule=plugins.stage_rule(chosen, x, real, metric_like),
        search=plugins.stage_search(search, real),
        preconditioner=staged,
        region=region,
        stop=plugins.stage_predicate("stop", stop, iterate, layout),
        converged=plugins.stage_predicate("converged", converged, iterate, layout),
        record=plugins.stage_record(record, iterate, layout),
        callback=None if callback is None else plugins.Callback(callback, layout),
        gtol=None if gtol is None else _as_float(checks.non_negative("gtol", gtol)),
        gtol_rel=_as_float(gtol_rel)
        if vectors.is_traced(checks.non_negative("gtol_rel", gtol_rel)) or gtol_rel
        else None,
        max_steps=_budget("max_steps", max_steps),
        max_evals=_budget("max_evals", max_evals),
        safeguard=safeguard,
        max_move=None if max_move is None else _as_float(checks.positive("max_move", max_move)),
        checked=gtol is None and converged is None,
        stops_short=gtol is None and converged is None,
        interpolate=isinstance(search, TunedWolfe) and search.interpolate,
        watched=watched,
        # A user's search may let f rise too.
        keeps_best=small
        or not is_self_contained(search)
        or any(isinstance(p, NonmonotoneWolfe) for p in parts(search)),
        norm=_norm_order(norm),
        metric="dense" if dense else "limited" if memory else None,
        memory=0 if dense else memory,
        urgency=urgency,
        names_search=line_search is not None,
        small=small,
        history=history,
        dtype=dtype,
        value_eps=eps,
        gradient_eps=eps,
        max_trials=_MOST_TRIALS,
    )


def _search(line_search: SearchOption, n: int, memory: int, interpolate: bool) -> Search:
    if line_search is not None:
        return searches.get(line_search)
    if memory >= n:
        return CubicWolfe()
    return searches.metric_wolfe(interpolate=n > SMALL) if memory else searches.strong_wolfe(interpolate=interpolate)


def _as_float(value: Any) -> Any:
    """One type for every spelling of a number, so that 0 and 1e-3 share their compiled code."""
    return value if isinstance(value, jax.core.Tracer) else float(value)


def _budget(name: str, value: Any) -> Any:
    most = checks.budget(name, value)
    if isinstance(most, np.int32) and most < checks.NO_LIMIT and most != float(value):
        raise ValueError(f"`{name}` must be a whole number, but it is {value}.")
    return most


def _norm_order(norm: Any) -> float:
    if isinstance(norm, jax.core.Tracer):
        raise TypeError("`norm` cannot be traced. Pass a Python number, such as 2 or `math.inf`.")
    return float(checks.require("norm", norm, lambda v: v >= 1, "1 or more, such as 2 or `math.inf`"))
