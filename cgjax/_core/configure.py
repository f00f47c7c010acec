"""Checking the options of a solve, and settling their defaults."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cgjax import line_search as searches
from cgjax import rules
from cgjax._base import checks, vectors
from cgjax._base.protocols import RuleOption, Search, SearchOption
from cgjax._base.pytree import is_self_contained, parts
from cgjax._base.result import Iterate
from cgjax._base.vectors import Tree
from cgjax._core.common.metric import Metric, Preconditioner
from cgjax._core.common.options import FEW, SMALL, Options
from cgjax._core.metric import choice
from cgjax._sets import feasible_set
from cgjax._tracing import plugins
from cgjax._tracing.layout import AS_IT_IS, Layout, split_model
from cgjax.line_search._cubic_wolfe import CubicWolfe
from cgjax.line_search._nonmonotone_wolfe import NonmonotoneWolfe
from cgjax.line_search._strong_wolfe import TunedWolfe
from cgjax.rules._base import Plain

# Limits that refuse a slip of the finger before it exhausts the machine.
_MOST_HISTORY, _MOST_MEMORY, _MOST_BYTES = 10**8, 10**6, 2**38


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
    fixed: Any = None,
    manifold: Any = None,
) -> Options:
    """Check the options of a solve from a start shaped like `x`. `work` is `Objective.work`, if that is known."""
    n = vectors.size(x)
    dtype = np.dtype(jnp.promote_types(vectors.real_dtype(x), value_dtype))
    real = jax.ShapeDtypeStruct((), dtype)
    checks.flag("safeguard", safeguard)
    for name, function in {"stop": stop, "converged": converged, "record": record, "callback": callback}.items():
        if function is not None:
            checks.function(name, function, f"{name}(iterate)")
    history = checks.size("history", history, most=_MOST_HISTORY)
    if record is not None and not history:
        raise ValueError("`record` needs a history: pass `history=k` to keep what it returns on the first k steps.")

    region = feasible_set(bounds, fixed, manifold, x, layout)
    work = None if work is None else work + region.work(x)
    small = n <= SMALL and not vectors.is_sharded(x)
    names_nothing = all(option is None for option in (rule, line_search, preconditioner, memory))
    # A traced `safeguard` may be False, and then the method must be the published one.
    is_default = names_nothing and not vectors.is_traced(safeguard) and bool(safeguard)
    staged = plugins.stage_preconditioner(preconditioner, x, layout)
    gtol = None if gtol is None else _as_float(checks.non_negative("gtol", gtol))
    if is_default:
        metric = choice.default(x, work, small, gtol)
    else:
        memory = checks.size("memory", 0 if memory is None else memory, most=_MOST_MEMORY)
        metric = choice.with_memory(x, memory, staged)
    if (size := metric.numbers(n) * dtype.itemsize) > _MOST_BYTES:
        raise ValueError(
            f"`memory={memory}` needs {size / 1e9:,.0f} GB for {n:,} unknowns. "
            f"{choice.SHORT_MEMORY} suits most problems."
        )
    search = _search(line_search, metric, n, memory, is_default)
    # A user's test must see true values, and aux cannot be interpolated.
    shows_aux = aux_like is not None and (record or callback) is not None
    # A user's search may let f rise too.
    may_rise = not is_self_contained(search) or any(isinstance(part, NonmonotoneWolfe) for part in parts(search))
    has_gtol_rel = vectors.is_traced(checks.non_negative("gtol_rel", gtol_rel)) or gtol_rel

    chosen = rules.get(rule)
    if preconditioner is not None and any(isinstance(part, Plain) for part in parts(chosen)):
        raise ValueError(
            "A plain `rule` function cannot take a `preconditioner`, since its inner products would leave P out. "
            "Write it with `cgjax.rules.from_info`, as in `from_info(lambda info: info.gy / info.dy)`."
        )
    iterate = plugins.example_iterate(x, aux_like, real)

    def metric_like(x: Tree) -> Preconditioner | None:
        return None if metric.is_identity else Preconditioner(metric, metric.init(x, dtype))

    eps = max(float(jnp.finfo(value_dtype).eps), float(jnp.finfo(vectors.real_dtype(x)).eps))
    return Options(
        rule=plugins.stage_rule(chosen, x, real, metric_like),
        search=plugins.stage_search(search, real),
        metric=metric,
        region=region,
        stop=plugins.stage_predicate("stop", stop, iterate, layout),
        converged=plugins.stage_predicate("converged", converged, iterate, layout),
        record=plugins.stage_record(record, iterate, layout),
        callback=None if callback is None else plugins.Callback(callback, layout),
        gtol=gtol,
        gtol_rel=_as_float(gtol_rel) if has_gtol_rel else None,
        max_steps=_budget("max_steps", max_steps),
        max_evals=_budget("max_evals", max_evals),
        safeguard=safeguard,
        max_move=None if max_move is None else _as_float(checks.positive("max_move", max_move)),
        default_test=gtol is None and converged is None,
        interpolate=isinstance(search, TunedWolfe) and search.interpolate,
        needs_true_values=stop is not None or converged is not None or shows_aux,
        keeps_best=small or may_rise,
        norm=_norm_order(norm),
        has_user_search=line_search is not None,
        small=small,
        few_unknowns=small and n <= FEW,
        may_perturb=n < vectors.HUGE,
        history=history,
        dtype=dtype,
        value_eps=eps,
        gradient_eps=eps,
    )


# The options of `solve` that `configure` takes. Front ends pass them on by these names.
OPTION_NAMES = tuple(configure.__kwdefaults__ or ())


def _search(line_search: SearchOption, metric: Metric, n: int, memory: int | None, is_default: bool) -> Search:
    """The user's search, or the strong Wolfe search that suits the metric."""
    if line_search is not None:
        return searches.get(line_search)
    if metric.is_dense or (memory or 0) >= n:  # BFGS makes α = 1 good enough, so the search is loose.
        return CubicWolfe()
    if metric.learns and not metric.escalates:  # L-BFGS makes it a good guess.
        return searches.metric_wolfe(interpolate=n > SMALL)
    return searches.strong_wolfe(interpolate=is_default)  # Plain CG needs accurate steps.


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
