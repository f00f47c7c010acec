"""Profiles of a comparison, and the progress of single runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cgjax._base import checks
from cgjax._base.result import Result
from cgjax.bench._reports import analysis
from cgjax.plot._style import GRID_COLOUR, axes_or_new, curve_style, finish


def _steps(ax: Any, table: Any, left: float, right: float, base: int) -> dict[Any, Any]:
    """Step curves on a log axis, with markers staggered so that equal curves stay visible."""
    curves, points = {}, table.index.to_numpy()
    for index, name in enumerate(table):
        marks = left * (right / left) ** ((np.arange(6) + (index + 0.5) / table.shape[1]) / 6)
        x = np.unique(np.concatenate([[left, right], points[(points > left) & (points < right)], marks]))
        y = table[name].to_numpy()[np.searchsorted(points, x, side="right") - 1]
        every = np.searchsorted(x, marks).tolist()
        (curves[name],) = ax.plot(x, y, drawstyle="steps-post", markevery=every, **curve_style(index))
    ax.set_xscale("log", base=base)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if right < 10 * left else "")
    ax.set(xlim=(left, right), ylim=(0, 1.02))
    ax.grid(color=GRID_COLOUR)
    return curves


def profile(
    results: Any, *, cost: str | None = None, max_ratio: float | None = None, math: bool = False, ax: Any = None
) -> Any:
    """Dolan-Moré performance profiles of a frame of results, out to `max_ratio` or to the last step."""
    ax, table = axes_or_new(ax), analysis.profile(results, cost=cost)
    right = max(2.0, 1.15 * table.index.max()) if max_ratio is None else max_ratio
    curves = _steps(ax, table, 1.0, checks.require("max_ratio", right, lambda v: v > 1, "more than 1"), 2)
    name = analysis.choose_cost(results, cost)
    label = f"τ: {name} as a multiple of the best solver's"
    return finish(ax, label, "Share of problems solved within τ", curves, math)


def data_profile(
    results: Any, *, cost: str | None = None, per_unknown: bool = False, math: bool = False, ax: Any = None
) -> Any:
    """Data profiles of a frame of results: the share of problems solved within a budget."""
    ax, table = axes_or_new(ax), analysis.data_profile(results, cost=cost, per_unknown=per_unknown)
    budgets = table.index[1:] if len(table) > 1 else np.ones(1)
    curves = _steps(ax, table, budgets.min() / 1.5, budgets.max() * 1.5, 10)
    name = analysis.choose_cost(results, cost) + " / (n + 1)" * per_unknown
    return finish(ax, f"Budget: {name}", "Share of problems solved", curves, math)


def sigma_sweep(results: Any, *, cost: str | None = None, math: bool = False, ax: Any = None) -> Any:
    """Each rule's mean cost against σ, from `bench.sigma_sweep`, over the problems that every run solved."""
    if not {"rule", "sigma"} <= set(results.columns):
        raise ValueError("The results have no `rule` and `sigma` columns. Make them with `bench.sigma_sweep`.")
    labels = results[["solver", "rule", "sigma"]].drop_duplicates()
    table = analysis.summary(results, cost=cost).merge(labels).sort_values("sigma", kind="stable")
    ax, curves = axes_or_new(ax), {}
    for index, (name, rows) in enumerate(table.groupby("rule", sort=False)):
        (curves[name],) = ax.semilogx(rows["sigma"], rows["mean"], **curve_style(index))
    ax.set_xticks(table["sigma"].unique(), [f"{sigma:g}" for sigma in table["sigma"].unique()])
    ax.grid(color=GRID_COLOUR)
    return finish(ax, "σ", f"Geometric mean of {analysis.choose_cost(results, cost)}", curves, math)


def convergence(
    results: Result | Mapping[str, Result], *, y: str = "grad_norm", math: bool = False, ax: Any = None
) -> Any:
    """The gradient norm, or the `value`, against evaluations, with a marker on each step that was a restart.

    Args:
        results: One result, or several by name, each solved with `history=`.
        y: "grad_norm" or "value".
        math: Set what stands between two `$` in a name as mathematics.
        ax: The axes to draw on.
    """
    label = checks.look_up("`y`", y, {"grad_norm": "Gradient norm", "value": "Value"})
    named = results if isinstance(results, Mapping) else {"restarts marked": results}
    ax, curves, positive = axes_or_new(ax), {}, True
    for index, (name, result) in enumerate(named.items()):
        history = result.history
        if history is None or np.ndim(history.length):
            raise ValueError("A convergence plot needs single results that were solved with `history=N`.")
        rows = slice(int(history.length))
        heights = np.asarray(history.value if label == "Value" else history.grad_norm)[rows]
        style = curve_style(index) | {"markevery": np.flatnonzero(history.restart[rows]).tolist()}
        name = f"{name} (first {rows.stop} steps)" if history.overflowed else name
        (curves[name],) = ax.plot(history.num_evals[rows], heights, **style)
        positive &= bool((heights >= 0).all() and heights.any())
    ax.set_yscale("log" if positive else "linear")
    ax.grid(color=GRID_COLOUR)
    return finish(ax, "Evaluations (markers are restarts)", label, curves, math)
