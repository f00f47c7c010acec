"""Profiles, summaries and comparisons of a frame of results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.bench._reading.columns import cost_columns, measure_columns
from cgjax.bench._reading.flags import CHECKED, is_flag_name
from cgjax.bench._reading.grid import column_name
from cgjax.bench._reports import aids
from cgjax.bench._results.store import notice

NO_RULE = "none"
# Fewer functions all favour one side by chance more than 5% of the time, and the bootstrap then sees a clear lead.
FEWEST_TO_JUDGE = 6


def choose_cost(results: Any, cost: str | None) -> str:
    candidates = cost_columns(results)
    if cost is not None:
        columns = {name: name for name in results.select_dtypes("number").columns}
        return cost if cost in columns else checks.look_up("cost column", column_name(cost), columns)
    if "format_version" in results:
        return "evaluations"
    if len(candidates) != 1:
        raise ValueError(f"Say which column is the cost (`cost=`, or --cost): {', '.join(candidates) or 'none fits'}.")
    return candidates[0]


def explain_endings(results: Any) -> None:
    """Give notice, once for a frame, of exit flags that are not used and of stopped runs that count as failures."""
    if "success" not in results and not results.attrs.get(CHECKED):
        results.attrs[CHECKED] = True
        for name in (name for name in results if is_flag_name(str(name).lower())):
            notice(f"the column `{name}` is not used. Failed runs are told by a column `success`, of True and False.")
    stopped = int((results["status"] == "STOPPED").sum()) if {"status", "success"} <= set(results) else 0
    if stopped and not results.attrs.get("stops_explained"):
        results.attrs["stops_explained"] = True
        notice(
            f"{stopped} of {len(results)} runs ended as STOPPED, which never counts as solved: `stop` only halts a "
            "run. Pass a test of convergence as `converged=`."
        )


def _succeeded(results: Any) -> np.ndarray:
    """Whether each run succeeded. A missing flag is a failure, but with no column of flags every run counts."""
    if "success" not in results:
        return np.ones(len(results), bool)
    return results["success"].to_numpy(dtype=bool, na_value=False)


def cost_table(results: Any, cost: str | None) -> Any:
    """A row a problem and a column a solver. A failed or missing run costs infinity."""
    for name in ("problem", "solver"):
        if name not in results:
            raise ValueError(f"The results have no `{name}` column.")
    cost = choose_cost(results, cost)
    explain_endings(results)
    values = results[cost].to_numpy(dtype=float, na_value=np.nan)
    faults = {"is repeated": results.duplicated(["problem", "solver"]).to_numpy(), "has a negative cost": values < 0}
    for fault, rows in faults.items():
        if rows.any():
            row = results[rows].iloc[0]
            raise ValueError(f"Problem {row['problem']!r} with solver {row['solver']!r} {fault}.")
    if np.isnan(values).all():
        raise ValueError(f"The column `{cost}` is empty. Times are recorded only by a timed run.")
    values = np.where(_succeeded(results), values, np.inf)
    table = results[["problem", "solver"]].assign(cost=values).pivot(index="problem", columns="solver", values="cost")
    return table.loc[results["problem"].unique(), results["solver"].unique()].fillna(np.inf)


def floored(table: Any) -> Any:
    """Zero costs become half the least positive one: they tie with each other, and beat the rest by a finite ratio."""
    values = table.to_numpy()
    positive = values[(values > 0) & np.isfinite(values)]
    return table.clip(lower=positive.min() / 2 if positive.size else 1.0)


def _ratios(table: Any) -> Any:
    table = floored(table)
    return table.div(table.min(axis=1), axis=0).fillna(np.inf)


def _cumulative(table: Any, start: float, name: str) -> Any:
    values = table.to_numpy()
    points = np.unique(np.append(values[np.isfinite(values)], start))
    shares = {s: np.searchsorted(np.sort(table[s].to_numpy()), points, side="right") / len(table) for s in table}
    return need("pandas").DataFrame(shares, index=need("pandas").Index(points, name=name))


def profile(results: Any, *, cost: str | None = None) -> Any:
    """Dolan and Moré's performance profile: the share of problems solved within a factor τ of the least cost.

    Ties count for every solver in them. Failed and missing runs never count, and a problem that nobody solved stays
    in the denominator. A zero cost counts as half the least positive one.

    Returns:
        A frame with a column a solver, and a row for each τ at which some curve steps up.
    """
    return _cumulative(_ratios(cost_table(results, cost)), 1.0, "tau")


def data_profile(results: Any, *, cost: str | None = None, per_unknown: bool = False) -> Any:
    """Moré and Wild's data profile: the share of problems solved within a budget, whatever the others do.

    Args:
        results: A frame from `run` or `load`.
        cost: The cost column.
        per_unknown: Divide costs by n + 1, as is usual without gradients. It needs a column `n`.
    """
    table = cost_table(results, cost)
    if per_unknown:
        if "n" not in results:
            raise ValueError("`per_unknown` needs a column `n`.")
        table = table.div(results.groupby("problem")["n"].first().astype(float) + 1, axis=0)
    return _cumulative(table, 0.0, "budget")


def _geometric_mean(values: Any) -> float:
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.exp(np.log(finite).mean())) if finite.size else np.nan


def summary(results: Any, *, cost: str | None = None) -> Any:
    """A row a solver: problems `solved`, the share on which it was `best`, and two geometric means.

    `ratio` is its cost over the least cost, on the problems that it solved. `mean` is its cost on the problems that
    every solver solved. Each measure of the answer follows, as its mean over the problems where all solvers have one.
    A solver called "none" is a baseline, which does not narrow those problems. It has a `mean` only if it solved them.

    Results from `run` end with `own steps`, the share of steps that followed the rule's formula and were no restart,
    and `aids in force`.
    """
    table = cost_table(results, cost)
    ratios, judged = _ratios(table), [s for s in table if s != NO_RULE] or list(table)
    common = floored(table)[np.isfinite(table[judged]).all(axis=1)]
    frame = need("pandas").DataFrame({"solver": list(table), "solved": np.isfinite(table).sum().to_numpy()})
    frame["problems"] = len(table)
    frame["best"] = (ratios == 1).mean().to_numpy()
    frame["ratio"] = [_geometric_mean(ratios[s]) for s in table]
    frame["mean"] = [_geometric_mean(common[s]) if np.isfinite(common[s]).all() else np.nan for s in table]
    for name in measure_columns(results):
        means = results.pivot(index="problem", columns="solver", values=name).dropna().mean()
        frame[f"mean {name}" if name in frame else name] = means[frame["solver"]].to_numpy(dtype=float)
    if {"format_version", "iterations", "restarts", "settings"} <= set(results) and results["restarts"].notna().any():
        runs = [results[results["solver"] == solver] for solver in table]
        frame["own steps"] = list(map(aids.formula_share, runs))
        frame["aids in force"] = list(map(aids.in_force, runs))
    return frame


_HEADINGS = {"iterations": "NI", "evaluations": "NF", "gradient_evaluations": "NG", "time": "Time"}


def by_problem(results: Any, *, columns: Sequence[str] | None = None) -> Any:
    """A paper's table: a row a problem, and some columns for each solver. A failed or missing run has no costs.

    Args:
        results: A frame from `run` or `load`.
        columns: Those of `results` to show. None is the iterations, the evaluations of f and of the gradient, and the
            time, headed NI, NF, NG and Time, as far as they were recorded, and then each measure of the answer. In
            anyone else's table it is each cost.
    """
    measures = measure_columns(results)
    if columns is None:
        usual = list(_HEADINGS) if "format_version" in results else cost_columns(results)
        columns = [name for name in (*usual, *measures) if name in results and results[name].notna().any()]
        # Equations have no gradients.
        columns = [name for name in columns if name != "gradient_evaluations" or results[name].any()]
    names = [choose_cost(results, name) for name in ([columns] if isinstance(columns, str) else columns)]
    if not names:
        raise ValueError("There is no column of numbers to show.")
    explain_endings(results)
    shown, succeeded = {}, _succeeded(results)
    for name in names:
        if name in measures:
            shown[name] = results[name]
        else:
            costs = results[name].astype(float).replace(np.inf, np.nan)
            kind = "Int64" if (costs.dropna() % 1 == 0).all() else float
            shown[_HEADINGS.get(name, name)] = costs.where(succeeded).astype(kind)
    pandas = need("pandas")
    runs = pandas.DataFrame(shown).set_index(results["problem"]).groupby(results["solver"].to_numpy(), sort=False)
    return pandas.concat({solver: rows.reindex(results["problem"].unique()) for solver, rows in runs}, axis=1)


class Comparison(NamedTuple):
    """How solver `a` fares against `b`, with bootstrap intervals.

    Attributes:
        a: The first solver.
        b: The second.
        share: The share of problems on which `a` beats `b`, by solving it alone or for less. A tie counts a half.
        share_interval: Its interval. `a` beats `b` if it lies above 1/2, on six functions or more.
        ratio: The geometric mean of a's cost over b's, on the problems that both solved.
        ratio_interval: Its interval.
        functions: The number of families that were resampled.
    """

    a: str
    b: str
    share: float
    share_interval: tuple[float, float]
    ratio: float
    ratio_interval: tuple[float, float]
    functions: int

    def __str__(self) -> str:
        (low, high), (least, most) = self.share_interval, self.ratio_interval
        verdict, caution = f"No clear lead between {self.a} and {self.b}", ""
        if self.functions < FEWEST_TO_JUDGE:
            caution = f" Fewer than {FEWEST_TO_JUDGE} functions settle nothing."
        elif low > 0.5 or high < 0.5:
            verdict = f"{self.a} beats {self.b}" if low > 0.5 else f"{self.b} beats {self.a}"
        return (
            f"{verdict}: {self.a} wins {self.share:.0%} of problems ({low:.0%} to {high:.0%}), at {self.ratio:.2f} "
            f"times the cost ({least:.2f} to {most:.2f}), over {self.functions} function(s).{caution}"
        )


def compare(
    results: Any, a: str, b: str, *, cost: str | None = None, level: float = 0.95, resamples: int = 2000, seed: int = 0
) -> Comparison:
    """Does `a` beat `b`? Whole functions are resampled, since the sizes and starts of one are not independent."""
    checks.fraction("level", level)
    table = floored(cost_table(results, cost))
    ours, theirs = (table[s if s in table else checks.look_up("solver", s, {c: c for c in table})] for s in (a, b))
    family = results.groupby("problem")["function" if "function" in results else "problem"].first()[table.index]
    both = np.isfinite(ours) & np.isfinite(theirs)
    parts = {"score": (ours < theirs) + (ours == theirs) / 2, "size": 1, "both": both}
    parts["log"] = np.log(ours.where(both, 1) / theirs.where(both, 1))
    sums = need("pandas").DataFrame(parts).groupby(family.to_numpy()).sum().to_numpy(dtype=float)

    random, count = np.random.default_rng(seed), len(sums)
    draws = random.multinomial(count, np.full(count, 1 / count), checks.size("resamples", resamples, 1)) @ sums
    score, size, solved, logs = np.array([sums.sum(axis=0), *draws]).T
    shares, ratios = score / size, np.exp(logs / np.where(solved > 0, solved, np.nan))

    # Plain percentiles are too narrow on few functions, so they are widened as Student's t is (Hesterberg, 2015).
    tail, freedom = (1 - level) / 2, max(count - 1, 1)
    special = need("scipy.special")
    tail = special.ndtr(np.sqrt(count / freedom) * special.stdtrit(freedom, tail))

    def interval(samples: np.ndarray) -> tuple[float, float]:
        samples = samples[~np.isnan(samples)]
        low, high = np.quantile(samples, [tail, 1 - tail]) if samples.size else (np.nan, np.nan)
        return float(low), float(high)

    return Comparison(a, b, float(shares[0]), interval(shares[1:]), float(ratios[0]), interval(ratios[1:]), count)


def different_minima(results: Any, *, rtol: float = 1e-4, atol: float = 1e-4) -> Any:
    """The problems on which successful runs ended at different values, so that their costs are not comparable.

    Returns:
        A frame with a row for each such problem, and each successful solver's final value.
    """
    if "value" not in results:
        raise ValueError("The results have no `value` column.")
    values = results[_succeeded(results)].pivot(index="problem", columns="solver", values="value")
    return values[values.max(axis=1) - values.min(axis=1) > atol + rtol * values.abs().max(axis=1)]
