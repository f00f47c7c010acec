"""What each command does. Tables go to standard output, and notices to standard error."""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

import cgjax
from cgjax._base import checks
from cgjax._base.extras import need
from cgjax._cli import _loading, _paper, _specs
from cgjax.bench._reading.load import results_file
from cgjax.bench._reports.analysis import NO_RULE, choose_cost
from cgjax.bench._results.store import notice
from cgjax.bench._running.run import check_some_ran, checked_suite
from cgjax.plot._style import FIGURE_SIZE, figure_class

# A `tabular` cannot run over a page, which holds about this many rows.
_ROWS_PER_PAGE = 40
# At most this many problems and solvers are run again for their pictures.
_MOST_PICTURES = 9


def _save(figure: Any, *paths: Path) -> None:
    for path in paths:
        existed = path.exists()
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=200)
        notice(f"{'replaced' if existed else 'wrote'} {path}")


def _write(text: str, path: Path) -> None:
    if path.exists() and path.read_bytes() != text.encode():
        notice(f"replaced {path}")
    path.write_bytes(text.encode())


def _write_tables(summary: Any, results: Any, folder: Path) -> None:
    problems = cgjax.bench.by_problem(results)
    latex = "latex" if len(problems) <= _ROWS_PER_PAGE else "longtable"
    for name, table, style in (("summary", summary, "latex"), ("problems", problems, latex)):
        _write(cgjax.bench.format_table(table, style="markdown") + "\n", folder / f"{name}.md")
        _write(cgjax.bench.format_table(table, style=style) + "\n", folder / f"{name}.tex")


def _draw(draw: Any, results: Any, cost: str, *paths: Path) -> None:
    figure = figure_class()(figsize=FIGURE_SIZE, layout="constrained")
    draw(results, cost=cost, ax=figure.add_subplot())
    _save(figure, *paths)


def _print_summary(results: Any, cost: str, style: str = "text", math: bool = False) -> Any:
    summary = cgjax.bench.summary(results, cost=cost)
    notice(f"the cost is `{cost}`. best: share at the least cost; ratio: to the least; mean: where all succeeded.")
    if "own steps" in summary:
        notice("own steps: the share that followed the rule's formula, and were no restart.")
    print(cgjax.bench.format_table(summary, style=style, math=math))
    if "value" in results.select_dtypes("number") and len(apart := cgjax.bench.different_minima(results)):
        notice(f"solvers reached different minima on {len(apart)} problem(s), such as {', '.join(apart.index[:3])}.")
    return summary


def _run(options: Namespace, solvers: Any, suite: Any, timed: Any = True, **settings: Any) -> Any:
    need("matplotlib")
    limits = {"timed": not options.no_times and timed, "time_limit": options.time_limit}
    return cgjax.bench.run(solvers, suite, out=options.out / "results.csv", **limits, **settings)


def reproduce(options: Namespace) -> None:
    suite, timed = _loading.suite("table1", options.quick), "shared" if options.quick else True
    results = _run(options, _paper.METHODS, suite, timed, **_paper.settings(options.tuned))
    out = options.out
    _save(_paper.figure1(), out / "figure1.png", out / "figure1.pdf")
    _draw(cgjax.plot.profile, results, "iterations", out / "figure2.png", out / "figure2.pdf")
    if not options.no_times:
        _draw(cgjax.plot.profile, results, "time", out / "figure3.png", out / "figure3.pdf")
    _write_tables(_print_summary(results, "iterations"), results, out)
    table = _paper.table2(options.tuned)
    _write(table.to_csv(index=False, lineterminator="\n"), out / "table2.csv")
    _write(cgjax.bench.format_table(table, style="markdown") + "\n", out / "table2.md")
    print(f"\nTable 2\n{cgjax.bench.format_table(table)}")


def _settings(options: Namespace, suite: list[Any]) -> dict[str, Any]:
    """The options of `solve` that every solver shares."""
    euclidean = options.suite.lower() == "table1" or all(problem.equation for problem in suite)
    norm = options.norm if options.norm is not None else 2 if euclidean else float("inf")
    converged = {"converged": _loading.from_file(options.converged)} if options.converged else {}
    return converged | {
        "gtol": checks.non_negative("--gtol", options.gtol),
        "norm": checks.require("--norm", float(norm), lambda v: v >= 1, "1 or more"),
        "max_steps": checks.non_negative("--max-steps", options.max_steps),
        "safeguard": not options.as_published,
    }


def _solvers(options: Namespace) -> list[Any]:
    """Each --rule under each --line-search, then each --solver."""
    searches = options.line_search or [None]
    entries = [(rule, search, len(searches) > 1) for rule in options.rule for search in searches]
    entries += [(rule, search, True) for rule, search in options.solver]
    if not entries or (options.line_search and not options.rule):
        raise ValueError("Name a rule with --rule, or a rule and its search with --solver.")
    load = functools.cache(_specs.part)

    def name(spec: str, specs: set[str]) -> str:
        # A part from a file goes by its name alone, unless another has that name too.
        short = _specs.short_name(spec)
        return short if list(map(_specs.short_name, specs)).count(short) == 1 else spec

    rules, named_searches = {rule for rule, _, _ in entries}, {search for _, search, _ in entries if search}
    return [
        cgjax.bench.Solver(
            f"{name(rule, rules)} / {name(search, named_searches)}" if both else name(rule, rules),
            rule=load("rule", rule),
            line_search=search and load("line_search", search),
        )
        for rule, search, both in entries
    ]


def _with_baseline(options: Namespace, results: Any, solvers: list[Any], suite: Any, settings: dict[str, Any]) -> Any:
    """The results, and those of no rule under the first solver's search. The latter go in baseline.csv."""
    if options.no_baseline or NO_RULE in set(results["solver"]):
        return results
    solver = cgjax.bench.Solver(NO_RULE, **solvers[0].options | {"rule": NO_RULE})
    limits = {"out": options.out / "baseline.csv", "replace": True, "timed": False, "time_limit": options.time_limit}
    return need("pandas").concat([results, cgjax.bench.run(solver, suite, **limits, **settings)], ignore_index=True)


def bench(options: Namespace) -> int:
    solvers, out = _solvers(options), options.out
    suite = checked_suite(_loading.suite(options.suite, options.quick, options.image))
    settings = _settings(options, suite)
    replace = True if options.replace == [] else options.replace or False  # A bare --replace names no solver.
    results = _run(options, solvers, suite, replace=replace, **settings)
    check_some_ran(results)
    summary = _print_summary(_with_baseline(options, results, solvers, suite, settings), "evaluations")
    _write_tables(summary, results, out)
    for rival in solvers[1:]:
        print(cgjax.bench.compare(results, solvers[0].name, rival.name))
    _draw(cgjax.plot.profile, results, "evaluations", out / "profile.png", out / "profile.pdf")
    finished = results["status"].isin(["ERROR", "TIME_LIMIT"]).groupby(results["problem"]).sum() == 0
    if shown := [problem for problem in suite if problem.pictures and finished[problem.name]][:_MOST_PICTURES]:
        figure = cgjax.plot.recovered(solvers[:_MOST_PICTURES], shown, **settings)
        _save(figure, out / "recovered.png", out / "recovered.pdf")
    return int((results["status"] == "ERROR").any())


def tune(options: Namespace) -> int:
    specs = {option: getattr(options, option) for option in ("rule", "line_search") if getattr(options, option)}
    if any(len(given) > 1 for given in specs.values()):
        raise ValueError("tune takes one --rule and one --line-search.")
    ranges = _specs.ranges(options.vary)
    make = _specs.maker({option: _specs.parse(option, spec) for option, (spec,) in specs.items()}, list(ranges))
    suite = checked_suite(_loading.suite(options.suite, options.quick, options.image))
    tuning = cgjax.bench.tune(
        make, ranges, suite, points=options.points, held_out=options.held_out, cost=options.cost, seed=options.seed,
        out=options.out, time_limit=options.time_limit, **_settings(options, suite),
    )  # fmt: skip
    results = tuning.results
    training = cgjax.bench.summary(results[~results["held_out"]], cost=options.cost)
    print(f"On the training functions, by {options.cost}:\n{cgjax.bench.format_table(training)}\n")
    print(f"Held out: {', '.join(results.loc[results['held_out'], 'function'].unique())}\n\n{tuning}")
    return int((results["status"] == "ERROR").any())


def profile(options: Namespace) -> None:
    need("matplotlib")
    source = results_file(options.results[0])
    out = options.out or source.with_name(f"{source.stem}-{'data-profile' if options.data else 'profile'}.png")
    if out.suffix.lower() not in (".png", ".pdf", ".eps", ".svg"):
        if out.suffix and not out.is_dir():
            raise ValueError(f"--out must be a folder, or end in .png, .pdf, .eps or .svg, but it is {out}.")
        out /= "profile.png"
    layout = {name: getattr(options, name) for name in ("cost", "success", "success_values", "solvers", "sheet")}
    results = cgjax.bench.load(options.results, **layout)
    cost = choose_cost(results, options.cost)
    if missing := results["problem"].nunique() * results["solver"].nunique() - len(results):
        notice(f"{missing} (problem, solver) pair(s) have no row, and count as failures.")
    comparison = options.compare and cgjax.bench.compare(results, *options.compare, cost=cost)
    if options.by_problem:
        print(cgjax.bench.format_table(cgjax.bench.by_problem(results), style=options.format, math=options.math))
    else:
        _print_summary(results, cost, options.format, options.math)
    if comparison:
        print(comparison)
    draw = cgjax.plot.data_profile if options.data else cgjax.plot.profile
    _draw(functools.partial(draw, math=options.math), results, cost, out)


def audit(options: Namespace) -> None:
    print(cgjax.audit.run(_specs.part("rule", options.rule), sigma=options.sigma, seed=options.seed))
