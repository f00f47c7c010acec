"""Right answers, false successes and cost, beside those of a saved run. It records counts, so it uses every core.

python benchmarks/scores.py --nist FOLDER --save before.json
python benchmarks/scores.py --nist FOLDER --against before.json
"""

import argparse
import json
import multiprocessing
import os
import runpy
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import jax
import larger
import numpy as np
from jobs import fits, larger_known, raw_units, rough_starts, unseen_fits, verdicts
from jobs import manifolds as manifold_jobs
from timing import geometric_mean, report

import cgjax


class Settings(NamedTuple):
    """`jit` is True or False for every run, or None for the quicker way: stepped if alone, and compiled in a batch."""

    jit: bool | None
    nist: Path | None
    seed: int

    def solve(self, fun: Any, x0: Any, **options: Any) -> cgjax.Result:
        return cgjax.solve(fun, x0, jit=bool(self.jit), **options)

    def solve_all(self, fun: Any, starts: Any, *columns: Any) -> cgjax.Result:
        if self.jit is not False:
            return jax.vmap(lambda x0, *row: cgjax.solve(fun, x0, args=row))(starts, *columns)
        results = [self.solve(fun, x0, args=row) for x0, *row in zip(starts, *columns, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


# A run's set, its name, whether it is right and in success, whether it is a false success, and its evaluations.
Row = tuple[str, str, Any, Any, Any]
Task = Callable[[], list[Row]]


def _by_excess(title: str, name: str, result: cgjax.Result, excess: float) -> list[Row]:
    return [(title, name, result.success and excess <= 1, result.success and not excess <= 10, result.num_evals)]


def everyday(settings: Settings) -> Iterator[Task]:
    def run(title: str, jobs: Callable[[], list[fits.Job]]) -> list[Row]:
        rows = []
        for job in jobs():
            result = settings.solve(job.fun, job.x0, args=job.args)
            rows += _by_excess(title, job.name, result, job.excess(result.x))
        return rows

    yield partial(run, "The twelve fits", fits.jobs)
    yield partial(run, "Fits never tuned on", unseen_fits.jobs)


def larger_work(settings: Settings) -> Iterator[Task]:
    def run(make: Callable[[], larger_known.Job]) -> list[Row]:
        job = make()
        result = settings.solve(job.fun, job.x0, bounds=job.bounds)
        return _by_excess("Larger jobs", make.__name__, result, larger_known.excess(make, result.x))

    return (partial(run, make) for jobs in larger.SETS.values() for make in jobs)


def valleys(settings: Settings) -> Iterator[Task]:
    def run() -> list[Row]:
        starts, factors, units = verdicts.valleys(2000, settings.seed)
        result = jax.device_get(settings.solve_all(verdicts.valley, starts, factors, units))
        low = verdicts.valley(np.asarray(result.x, float).T, 1, units.T) <= 1e-3
        columns = zip(result.success & low, result.success & ~low, result.num_evals, strict=True)
        return [("Valleys", str(k), *row) for k, row in enumerate(columns)]

    yield run


def regressions(settings: Settings) -> Iterator[Task]:
    def run(fit: verdicts.Regression, starts: np.ndarray) -> list[Row]:
        result = settings.solve_all(fit.squares, starts)
        columns = zip(*fit.judge(result.x, result.success).T, result.num_evals, strict=True)
        return [("Regressions" + ", moved" * (k > 1), f"{fit.name} {k + 1}", *row) for k, row in enumerate(columns)]

    return (
        partial(run, *case) for case in (verdicts.with_starts(settings.nist, settings.seed) if settings.nist else ())
    )


def rough(settings: Settings) -> Iterator[Task]:
    def run(family: rough_starts.Family) -> list[Row]:
        result = settings.solve_all(family.squares, family.starts.copy(), family.times.copy(), family.data.copy())
        columns = zip(*family.judge(result.x, result.success).T, result.num_evals, strict=True)
        return [("Rough starts", f"{family.name} {k + 1}", *row) for k, row in enumerate(columns)]

    return (partial(run, family) for family in rough_starts.families(60, settings.seed))


def in_raw_units(settings: Settings) -> Iterator[Task]:
    def run(family: raw_units.Family) -> list[Row]:
        result = settings.solve_all(family.fun, family.starts.copy(), *(column.copy() for column in family.args))
        columns = zip(*family.judge(result.x, np.asarray(result.success)).T, result.num_evals, strict=True)
        return [("Raw units", f"{family.name} {k + 1}", *row) for k, row in enumerate(columns)]

    return (partial(run, family) for family in raw_units.families(seed=settings.seed))


def hard_cases(settings: Settings) -> Iterator[Task]:
    def run() -> list[Row]:
        rows = []
        for case in runpy.run_path(str(Path(__file__).parent.parent / "tests/hard_cases.py"))["CASES"]:
            if not case.poisoned:
                with jax.enable_x64(case.x64):
                    result = settings.solve(case.fun, case.x0)
                found, wanted = case.check(result.x), case.want == "minimum"
                right = found and (case.any_status or result.success == wanted)
                rows.append(("Hard cases", case.name, right, result.success and not right, result.num_evals))
        return rows

    yield run


def manifolds(settings: Settings) -> Iterator[Task]:
    def run(seed: int) -> list[Row]:
        rows = []
        for job in manifold_jobs.jobs(seed):
            result = settings.solve(job.fun, job.x0, manifold=getattr(cgjax.manifolds, job.manifold)())
            right = manifold_jobs.is_right(job, result.value)
            rows += _by_excess("Manifolds", f"{job.name} {seed}", result, 0 if right else np.inf)
        return rows

    return (partial(run, seed) for seed in range(3 * settings.seed, 3 * settings.seed + 3))


def _to_gtol(title: str, suite: Callable[[], list[Any]], settings: Settings, **options: Any) -> Iterator[Task]:
    def run(family: list[Any]) -> list[Row]:
        rows, gradient = [], jax.jit(jax.grad(family[0].fun))
        for problem in family:
            result = settings.solve(problem.fun, problem.x0, bounds=problem.bounds, gtol=1e-6, **options)
            x, grad = np.asarray(result.x), np.asarray(gradient(result.x))
            grad = grad if problem.bounds is None else np.clip(grad, x - problem.bounds[1], x - problem.bounds[0])
            solved = np.linalg.norm(grad, options.get("norm", np.inf)) <= 1e-6
            rows += _by_excess(title, problem.name, result, 0 if solved else np.inf)
        return rows

    return (partial(run, list(family)) for _, family in groupby(suite(), lambda problem: problem.function))


IN_BOTH_PRECISIONS = {
    "everyday": everyday,
    "larger": larger_work,
    "valleys": valleys,
    "regressions": regressions,
    "rough": rough,
    "raw": in_raw_units,
    "manifolds": manifolds,
}
USUAL = IN_BOTH_PRECISIONS | {"hard": hard_cases, "table1": partial(_to_gtol, "Table 1", cgjax.problems.table1, norm=2)}
PARTS: dict[str, Any] = USUAL | {
    "cutest": partial(_to_gtol, "CUTEst", cgjax.problems.cutest),
    "bounded": partial(_to_gtol, "CUTEst with bounds", partial(cgjax.problems.cutest, bounded=True), max_evals=10_000),
}


@cache
def _tasks(part: str, bits: int, settings: Settings) -> list[Task]:
    """Made afresh for each precision, since JAX remembers the dtype that it gave an array."""
    jax.config.update("jax_enable_x64", bits == 64)
    return list(PARTS[part](settings))


def _run(settings: Settings, part: str, bits: int, index: int) -> list[tuple[str, str, bool, bool, int]]:
    jax.config.update("jax_enable_x64", bits == 64)
    rows = _tasks(part, bits, settings)[index]()
    jax.clear_caches()
    suffix = f", float{bits}" * (part in IN_BOTH_PRECISIONS)
    return [(title + suffix, name, bool(right), bool(false), int(cost)) for title, name, right, false, cost in rows]


def _take_a_core(cores: Any) -> None:
    """Before JAX starts, so that its threads neither fight over the cores nor change the order of a sum."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def measure(parts: list[str], settings: Settings) -> dict[str, dict[str, Any]]:
    work = [
        (part, bits, index)
        for part in parts
        for bits in ((32, 64) if part in IN_BOTH_PRECISIONS else (64,))
        for index in range(len(_tasks(part, bits, settings)))
    ]
    context = multiprocessing.get_context("spawn")
    cores, free = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0), context.SimpleQueue()
    for core in cores:
        free.put(core)
    scores: dict[str, dict[str, Any]] = {}
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (free,)) as pool:
        for rows in pool.map(partial(_run, settings), *zip(*work, strict=True)):
            for title, name, *row in rows:
                scores.setdefault(title, {})[name] = row
    return scores


def _summary(title: str, runs: dict[str, Any], saved: dict[str, Any] | None) -> dict[str, Any]:
    right, false, cost = np.array(list(runs.values())).T
    row = {"Work": title, "Runs": len(runs), "Right": right.sum(), "False": false.sum()}
    row["Evaluations"] = geometric_mean(np.maximum(cost, 1))
    if saved:
        both = [name for name in runs if name in saved and runs[name][0] and saved[name][0]]
        lost = [name for name in runs if name in saved and saved[name][0] and not runs[name][0]]
        row |= dict(zip(("Right, saved", "False, saved"), np.sum(list(saved.values()), axis=0), strict=False))
        row["Cost / saved"] = geometric_mean(max(runs[name][2], 1) / max(saved[name][2], 1) for name in both)
        row["Lost"] = ", ".join(lost[:4]) + f" and {len(lost) - 4} more" * (len(lost) > 4)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=PARTS, help="default: all but cutest and bounded")
    parser.add_argument("--way", choices=("stepped", "compiled"), help="default: whichever is quicker")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files; without it, no regression runs")
    parser.add_argument("--seed", type=int, default=0, help="for the work that is drawn at random")
    parser.add_argument("--save", type=Path, help="a file for this run")
    parser.add_argument("--against", type=Path, help="a file that --save wrote")
    options = parser.parse_args()
    if options.nist and not any(options.nist.glob("*.dat")):
        parser.error(f"{options.nist} holds no .dat files")
    if options.only == ["regressions"] and not options.nist:
        parser.error("the regressions need --nist")
    saved = json.loads(options.against.read_text("utf-8")) if options.against else {}
    settings = Settings(options.way and options.way == "compiled", options.nist, options.seed)
    scores = measure(options.only or list(USUAL), settings)
    if options.save:
        options.save.write_text(json.dumps(scores), "utf-8")
    report("Scores", [_summary(title, runs, saved.get(title)) for title, runs in sorted(scores.items())])


if __name__ == "__main__":
    main()
