"""Choosing the parameters of a rule or a search on some functions, and judging the choice on others."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from cgjax import line_search, rules
from cgjax._base import checks
from cgjax._base.pytree import Deferred
from cgjax.bench._reports.analysis import FEWEST_TO_JUDGE, Comparison, compare, cost_table, floored
from cgjax.bench._running.run import check_some_ran, checked_suite, run
from cgjax.bench._solvers import Solver
from cgjax.problems import Problem
from cgjax.rules._base import Opaque

_MOST_SETTINGS = 1000
_BASELINE = "baseline"
_COSTS = ("iterations", "evaluations", "gradient_evaluations", "cost")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What `tune` found. In each comparison, `a` is the chosen setting and `b` is the baseline.

    Attributes:
        best: The chosen parameters. If no setting beat the baseline, they are those given as `baseline`.
        held_out: The comparison on the functions that had no part in the choice. Report this one.
        training: The comparison on the functions that it was chosen on, which flatters it.
        results: The frame of `run` for every setting, with a further column `held_out`.
    """

    best: dict[str, float]
    held_out: Comparison
    training: Comparison
    results: Any = field(repr=False)

    def __str__(self) -> str:
        chosen = self.held_out.a
        if chosen == _BASELINE:
            return f"No setting beat the baseline on the {self.training.functions} training functions."
        lines = [f"Chosen: {chosen}"]
        for title, comparison, is_held_out in (("Training", self.training, False), ("Held out", self.held_out, True)):
            runs = self.results[self.results["held_out"] == is_held_out]
            solved, (low, high) = runs.groupby("solver")["success"].sum(), comparison.ratio_interval
            lines.append(
                f"{title}: {comparison.ratio:.3f} times the baseline's cost ({low:.3f} to {high:.3f}); solves "
                f"{solved[chosen]} of {runs['problem'].nunique()} problems against {solved[_BASELINE]}; "
                f"{comparison.functions} functions."
            )
        if self.held_out.functions < FEWEST_TO_JUDGE:
            lines.append(f"So few functions settle nothing: hold out {FEWEST_TO_JUDGE} functions or more.")
        else:
            low, high = self.held_out.ratio_interval
            fewer = solved[chosen] < solved[_BASELINE]
            verdict = "a loss" if low > 1 else "no clear gain" if fewer or not high < 1 else "a gain"
            lines.append(f"The held-out functions show {verdict}.")
        return "\n".join(lines)


def tune(
    make: Callable[..., Any],
    ranges: Mapping[str, Any],
    suite: Iterable[Problem] | None = None,
    *,
    baseline: Mapping[str, Any] | None = None,
    points: int = 9,
    held_out: float | Sequence[str] = 0.5,
    cost: str = "evaluations",
    seed: int = 0,
    **options: Any,
) -> Tuning:
    """Choose parameters on a grid by some functions of a suite, and report their gain on the others.

    The setting that solves the most training problems wins, and among those the one of least geometric mean cost.
    Parameters are traced floats, so one compilation a problem serves every setting.

    Args:
        make: `make(**parameters)` gives a rule, a search, or a dict with a `rule` and a `line_search`.
        ranges: For each parameter, a tuple `(low, high)` or a list of values.
        suite: As for `run`. It needs at least four functions.
        baseline: The parameters to compare with. None is the defaults of `make`.
        points: The values to try in each range: evenly spaced, on a log scale if `high` is at least 10 `low` > 0.
        held_out: The share of the functions to hold out, or their names.
        cost: `iterations`, `evaluations`, `gradient_evaluations` or `cost`.
        seed: Of the split, and of the bootstrap behind the 95% intervals.
        **options: As for `run`, but for `timed`. Unless they are given, `gtol` is 1e-6 and `rule` is ZA.
    """
    checks.function("make", make, "make(**parameters)")
    cost = checks.look_up("`cost`", cost, {name: name for name in _COSTS})
    if "timed" in options:
        raise TypeError("`tune` compares counts from one shared compilation, so it cannot take `timed`.")
    suite, grid, baseline = checked_suite(suite), _grid(ranges, points), dict(baseline or {})
    unseen = _held_out([problem.function for problem in suite], held_out, seed)
    try:
        inspect.signature(make).bind(**baseline)
    except TypeError as error:
        raise TypeError(f"Give the parameters to compare with as `baseline`, since `make` has {error}.") from None
    with jax.enable_x64(options.get("x64", True)):
        solvers = [Solver(_BASELINE, **_parts(make(**baseline))), *_settings(make, baseline, grid)]
    if clash := solvers[0].options.keys() & options.keys():
        raise TypeError(f"`make` gives the `{clash.pop()}`, so it cannot be an option too.")

    options = {"rule": "za", "gtol": 1e-6, **options}
    results = run(solvers, suite, timed=False, **options)
    check_some_ran(results)
    results["held_out"] = results["function"].isin(unseen)
    training, test = results[~results["held_out"]], results[results["held_out"]]
    chosen = _best(floored(cost_table(training, cost)))
    return Tuning(
        best=grid.get(chosen, baseline),
        held_out=compare(test, chosen, _BASELINE, cost=cost, seed=seed),
        training=compare(training, chosen, _BASELINE, cost=cost, seed=seed),
        results=results,
    )


def _grid(ranges: Mapping[str, Any], points: int) -> dict[str, dict[str, float]]:
    """Each setting, by its name."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError("`ranges` must give each parameter a tuple (low, high) or a list of values.")
    points = checks.size("points", points, 2, _MOST_SETTINGS)
    axes = [_values(name, given, points) for name, given in ranges.items()]
    if (count := math.prod(map(len, axes))) > _MOST_SETTINGS:
        raise ValueError(f"That is {count:,} settings, and the limit is {_MOST_SETTINGS:,}. Try fewer points.")
    settings = [dict(zip(ranges, values, strict=True)) for values in itertools.product(*axes)]
    return {", ".join(f"{name}={value:.15g}" for name, value in setting.items()): setting for setting in settings}


def _values(name: str, given: Any, points: int) -> list[float]:
    values = np.asarray(checks.require(name, given, np.isfinite, "finite", scalar=False), float)
    if not isinstance(given, tuple) and values.ndim == 1 and values.size:
        return values.tolist()
    if values.shape != (2,) or values[0] >= values[1]:
        raise ValueError(f"`{name}` needs a range (low, high) with low < high, or a list of values, not {given!r}.")
    low, high = values
    spaced = np.geomspace(low, high, points) if 0 < 10 * low <= high else np.linspace(low, high, points)
    # Rounded, so that the number in a paper is the number that ran.
    digits = 3 + max(0, int(np.log10(np.abs(values).max() / (high - low) * points / 10)))
    return [low.item(), *(float(f"{value:.{digits}g}") for value in spaced[1:-1]), high.item()]


def _held_out(functions: list[str], held_out: float | Sequence[str], seed: int) -> set[str]:
    names = sorted(set(functions))
    if isinstance(held_out, Iterable):
        listed = [held_out] if isinstance(held_out, str) else held_out
        unseen = {checks.look_up("function", name, {known: known for known in names}) for name in listed}
    else:
        count = round(checks.fraction("held_out", held_out) * len(names))
        unseen = {names[index] for index in np.random.default_rng(seed).permutation(len(names))[:count]}
    if min(len(unseen), len(names) - len(unseen)) < 2:
        raise ValueError(
            f"Tuning needs at least two functions to choose on and two to hold out, but this holds out {len(unseen)} "
            f"of {len(names)}. The sizes and starts of one function count as one."
        )
    return unseen


def _parts(made: Any) -> dict[str, Any]:
    if not isinstance(made, Mapping):
        return {"line_search" if hasattr(made, "start") else "rule": made}
    if not made or made.keys() - {"rule", "line_search"}:
        raise TypeError(f"A dict from `make` can hold a `rule` and a `line_search`, but it holds {list(made)}.")
    return dict(made)


def _settings(make: Callable[..., Any], baseline: dict[str, Any], grid: dict[str, dict[str, float]]) -> list[Solver]:
    """Solvers whose parts call `make` as they are traced, so that they differ only in their numbers."""
    for setting in grid.values():
        make(**baseline | setting)  # Once it is traced, a value that is out of range would pass unseen.
    example = next(reversed(grid.values()))

    def build(values: Iterable[Any]) -> dict[str, Any]:
        return _parts(make(**baseline | dict(zip(example, values, strict=True))))

    # Every setting shares these two functions, which is how it is known to differ only in its numbers.
    wrappers: dict[str, Callable[..., Any]] = {
        "rule": partial(Opaque, rebuild=lambda values: rules.get(build(values)["rule"])),
        "line_search": partial(Deferred, rebuild=lambda values: line_search.get(build(values)["line_search"])),
    }
    try:
        jax.eval_shape(lambda values: len(build(values)), list(example.values()))
    except TypeError as error:
        raise TypeError(
            "The parameters are traced floats, so `make` cannot branch on them or use them as sizes: "
            + str(error).partition("\n")[0]
        ) from error
    options = build(example.values()).keys()
    return [
        Solver(name, **{option: wrappers[option](list(setting.values())) for option in options})
        for name, setting in grid.items()
    ]


def _best(table: Any) -> str:
    solved = np.isfinite(table)
    if not solved.any(axis=None):
        raise ValueError("No setting solved any training problem, so there is nothing to choose by.")
    # A failure costs twice the costliest success, or a setting would gain by failing on the long runs.
    logs = np.log(table.where(solved, 2 * table.where(solved).max(axis=1), axis=0)).mean()
    return min(table, key=lambda name: (-solved[name].sum(), logs[name]))
