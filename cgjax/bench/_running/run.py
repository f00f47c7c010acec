"""Running solvers over a suite."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cgjax import line_search, problems
from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.bench._reading.columns import is_measure_name
from cgjax.bench._reading.load import parse
from cgjax.bench._reports.analysis import explain_endings
from cgjax.bench._results import fingerprint, resume, store
from cgjax.bench._running import kinds, slopes
from cgjax.bench._running.runner import Runner, Timing
from cgjax.bench._solvers import Solver, as_solvers, check_distinct, checked_name
from cgjax.problems import Problem

# JAX keeps what it has traced, so its caches are emptied after about this many compilations.
_COMPILATIONS_KEPT = 40


def run(
    solvers: Any,
    suite: Iterable[Problem] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    replace: bool | Iterable[str] = False,
    timed: Timing = True,
    time_limit: float = 500.0,
    x64: bool = True,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Run each solver on each problem, and return a pandas frame with a row a run.

    Args:
        solvers: A list of rule names, plain rule functions, `Solver`s or `External`s; or a dict of names and rules.
        suite: `Problem`s, of any kind. None is Table 1.
        out: A `.csv` file, or a folder for `results.csv`. Rows are saved as they finish. The same call again resumes
            it, and may add solvers. A call with other settings, or without one of its solvers, is refused.
        replace: True runs again each solver in `out` whose settings or code have changed, and keeps the others. Names
            run those solvers again in any case. The old rows move to a file beside it, `results.replaced.csv`.
        timed: Compile each solver as a user would, and time it. With "shared", one compilation a problem serves all
            rules, searches and numeric settings, so the times are rougher. False records counts alone, from that
            compilation, or from none if the runs are short.
        time_limit: Seconds allowed to one run.
        x64: Compute in float64. JAX's setting is left as it was.
        progress: Show a progress bar on standard error.
        **options: Options of `cgjax.solve` for every solver that does not set them itself.

    Raises:
        FileExistsError: `out` holds something other than results of this same run, or another run is using it.
    """
    need("pandas")
    tqdm = need("tqdm").tqdm
    checks.positive("time_limit", time_limit)
    solvers = as_solvers(solvers, options)
    suite = checked_suite(suite)
    kinds.check_options(solvers, suite)
    columns = _columns(suite)
    path = None if out is None else Path(out) if Path(out).suffix.lower() == ".csv" else Path(out) / "results.csv"

    with store.locked(path) if path else contextlib.nullcontext(), jax.enable_x64(x64):
        settings = {solver.name: fingerprint.settings_of(solver, suite[0]) for solver in solvers}
        conditions = fingerprint.suite_digest(suite), timed == "shared" or timed, float(time_limit), x64
        common: dict[str, Any] = {"format_version": store.FORMAT_VERSION, "versions": fingerprint.versions()}
        common["run"] = fingerprint.digest(conditions)
        done = resume.reopen(path, columns, conditions, settings, replace) if path else set()
        total = len(solvers) * len(suite)
        if done:
            store.notice(f"{path} already holds {len(done)} of the {total} runs; keeping them.")

        reads_slopes = slopes.SlopeTest()
        lines, compilations, reported = [store.line_of(columns)], 0, set()
        save = partial(store.append, path) if path else lines.append
        with tqdm(total=total, initial=len(done), unit="run", disable=not progress, mininterval=1) as bar:
            for family in _families(suite):
                runner = Runner(family, solvers, timed, time_limit, reads_slopes)
                left = [(s, problem) for s in solvers for problem in family if (problem.name, s.name) not in done]
                runner.compile_ahead(dict.fromkeys(solver for solver, _ in left))
                for solver, problem in left:
                    row = runner.row(solver, problem) | common
                    row |= {"problem": problem.name, "function": problem.function, "n": problem.n}
                    row |= {"solver": solver.name, "settings": settings[solver.name]}
                    if "evaluations" in row and "gradient_evaluations" in row:
                        row["cost"] = row["evaluations"] + 2 * row["gradient_evaluations"]
                    save(store.line_of(store.guard(row.get(name)) for name in columns))
                    if "error" in row and solver.name not in reported:
                        reported.add(solver.name)
                        store.notice(f"{solver.name} raised on {problem.name}: {row['error']}")
                    bar.update()
                compilations += runner.compilations
                if compilations >= _COMPILATIONS_KEPT:
                    jax.clear_caches()
                    compilations = 0
    results = parse(path.read_text("utf-8", "replace") if path else "".join(lines))
    explain_endings(results)
    return results


def check_some_ran(results: Any) -> None:
    if (results["status"] == "ERROR").all():
        raise ValueError(f"Every run raised. The first said: {results['error'].iloc[0]}")


def _columns(suite: list[Problem]) -> tuple[str, ...]:
    """The header, with the suite's measures. `run` stays last, since it shows that a row is whole."""
    names = {name for problem in suite for name in problem.measures or ()}
    for name in names:
        if not is_measure_name(name):
            raise ValueError(f"{name!r} cannot name a measure. Use a word in lower case that is no column's already.")
    at = store.COLUMNS.index("error")
    return (*store.COLUMNS[:at], *sorted(names), *store.COLUMNS[at:])


def checked_suite(suite: Problem | Iterable[Problem] | None) -> list[Problem]:
    listed = problems.table1() if suite is None else [suite] if isinstance(suite, Problem) else list(suite)
    for problem in listed:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"`suite` must hold `cgjax.problems.Problem(name, fun, x0)`s, not {type(problem).__name__}."
            )
        checked_name(problem.function)
    check_distinct("problem", [checked_name(problem.name) for problem in listed])
    return listed


def _families(suite: list[Problem]) -> list[list[Problem]]:
    """The problems, grouped by what they can share a compilation over."""
    groups: dict[Any, list[Problem]] = {}
    for problem in suite:
        leaves, structure = jax.tree.flatten(problem.x0)
        layout = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        code = map(id, (problem.fun, problem.project, problem.eq, problem.ineq, problem.manifold))
        groups.setdefault((*code, structure, layout, problem.equation, problem.bounds is None), []).append(problem)
    return list(groups.values())


def sigma_sweep(
    solvers: Any,
    suite: Iterable[Problem] | None = None,
    *,
    sigmas: Sequence[float] = (0.01, 0.05, 0.1, 0.2, 0.4, 0.9),
    search: Any = line_search.strong_wolfe,
    **options: Any,
) -> Any:
    """Run each solver at each σ, with one compilation a problem. Rankings of rules depend on σ.

    Args:
        solvers: As for `run`.
        suite: As for `run`.
        sigmas: The values of σ. δ is 0.01, or σ/10 if that is less.
        search: A factory that takes `delta` and `sigma`.
        **options: As for `run`.

    Returns:
        The frame of `run`, with the further columns `rule` and `sigma`.
    """
    swept, labels = [], {}
    for solver in as_solvers(solvers, {}):
        if not isinstance(solver, Solver):
            raise TypeError(f"{solver.name!r} is external, so its σ cannot be set.")
        for sigma in sigmas:
            name = f"{solver.name} σ={sigma:g}"
            wolfe = search(delta=min(0.01, sigma / 10), sigma=float(sigma))
            swept.append(Solver(name, **solver.options | {"line_search": wolfe}))
            labels[name] = solver.name, sigma
    frame = run(swept, suite, timed=options.pop("timed", False), **options)
    frame["rule"], frame["sigma"] = zip(*(labels[name] for name in frame["solver"]), strict=True)
    return frame
