"""Problems solved and their cost on CUTEst, beside the peers. It records counts, so it runs on every core.

python benchmarks/cutest.py --out results/cutest
"""

import argparse
import multiprocessing
import os
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import peers
from timing import report

import cgjax
from cgjax import bench, plot
from cgjax.problems import Problem

OURS: dict[str, dict[str, Any]] = {
    "cgjax": {"gtol": peers.TOL},
    "cgjax, memory 11": {"gtol": peers.TOL, "memory": 11},
    "cgjax, rule za": {"gtol": peers.TOL, "rule": "za"},
    "cgjax, no gtol": {},
    "cgjax, stepped": {"gtol": peers.TOL, "jit": False},
}
PEERS = {
    "CG_DESCENT": "cg_descent",
    "CG_DESCENT, memory 11": "cg_descent_m11",
    "optax L-BFGS": "optax_lbfgs",
    "SciPy CG": "scipy_cg",
    "Optimistix": "optimistix",
    "JAXopt": "jaxopt",
}
DEFAULT = {"standard": [*OURS, *list(PEERS)[:3]], "perturbed": [*list(OURS)[:2], *list(PEERS)[:2]]}
PARTS = 2


def ours(options: dict[str, Any], fun: peers.Function) -> Callable[[Any], dict[str, Any]]:
    """cgjax as an outsider, so that its claim of success is checked by a fresh gradient like anyone's."""
    solve = partial(cgjax.solve, fun, **options)
    solve = solve if "jit" in options else jax.jit(solve)

    def run(x0: Any) -> dict[str, Any]:
        result = solve(x0)
        counts = {"iterations": result.num_steps, "evaluations": result.num_evals}
        status = cgjax.Status(int(result.status)).name
        return {"x": result.x, "gradient_evaluations": result.num_evals, "status": status} | counts

    return run


def peer(name: str, fun: peers.Function) -> Callable[[Any], dict[str, Any]]:
    run = peers.make(name, fun)

    def answer(x0: Any) -> dict[str, Any]:
        x, values, gradients = run(x0)
        return {"x": x, "evaluations": values, "gradient_evaluations": gradients if gradients >= 0 else None}

    return answer


def perturbed(problem: Problem) -> Problem:
    """Each entry of the start moved by up to 5%, or by up to 0.05 if it is zero."""
    shift = np.random.default_rng(zlib.crc32(problem.name.encode())).uniform(-0.05, 0.05, problem.n)
    return replace(problem, x0=problem.x0 + shift * np.where(problem.x0 == 0, 1, problem.x0))


def keep_to_one_core(part: int) -> None:
    """Before JAX starts, so that the workers' thread pools do not fight over the cores."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[part % len(cores)]})


def race(starts: str, names: list[str], out: Path, part: int) -> pd.DataFrame:
    keep_to_one_core(part)
    suite = cgjax.problems.cutest()[part::PARTS]
    if starts == "perturbed":
        # Problems that nobody solves take most of the time, and tell the solvers apart least.
        standard = bench.load(out / f"standard-{part}.csv")
        suite = [perturbed(p) for p in suite if p.name in set(standard.problem[standard.success])]
    field = [bench.External(n, partial(ours, OURS[n]) if n in OURS else partial(peer, PEERS[n])) for n in names]
    return bench.run(field, suite, out=out / f"{starts}-{part}.csv", timed=False, progress=part == 0)


def in_float32(part: int) -> list[dict[str, Any]]:
    keep_to_one_core(part)
    rows = []
    for problem in cgjax.problems.cutest()[part::PARTS]:
        result = jax.jit(partial(cgjax.solve, problem.fun))(problem.x0)
        fresh = np.abs(jax.jit(jax.grad(problem.fun))(result.x)).max()
        status = cgjax.Status(int(result.status)).name
        rows.append({"problem": problem.name, "status": status, "confirmed": bool(fresh <= 1e-4)})
        jax.clear_caches()
    return rows


def show_race(title: str, results: pd.DataFrame) -> None:
    rows = []
    for name, own in results.groupby("solver", sort=False):
        row = {"Solver": name, "Solved": int(own.success.sum())}
        for rival in ("CG_DESCENT", "CG_DESCENT, memory 11"):
            if rival in set(results.solver):
                row[f"Cost / {rival}"] = bench.compare(results, str(name), rival, cost="cost").ratio
        rows.append(row)
    report(title, rows)
    # With no `gtol`, success also covers a gradient at its rounding floor, which may be above the peers' tolerance.
    given_gtol = results[results.solver != "cgjax, no gtol"]
    print(f"\nFalse successes of cgjax: {(given_gtol.status == 'FALSE_SUCCESS').sum()}.")
    for pair in [(name, "CG_DESCENT, memory 11") for name in list(OURS)[:2]]:
        if set(pair) <= set(results.solver):
            both = results[results.solver.isin(pair)]
            apart = bench.different_minima(both)
            higher, same = (apart[pair[0]] > apart[pair[1]]).sum(), both[~both.problem.isin(apart.index)]
            print(bench.compare(both, *pair, cost="cost"))
            print(f"  Different minima on {len(apart)}, cgjax's the higher on {higher}.", end=" ")
            print(f"Without those the cost ratio is {bench.compare(same, *pair, cost='cost').ratio:.2f}.")


def show_float32(rows: pd.DataFrame) -> None:
    columns = {"Runs": ("problem", "size"), "With max|g| ≤ 1e-4": ("confirmed", "sum")}
    report("float32", rows.groupby("status").agg(**columns).reset_index().to_dict("records"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for the results; a killed run resumes")
    parser.add_argument("--only", action="append", choices=("standard", "perturbed", "float32"))
    parser.add_argument(
        "--solver", action="append", choices=[*OURS, *PEERS], help="default: cgjax, CG_DESCENT and L-BFGS"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(PARTS, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for starts in options.only or ("standard", "perturbed", "float32"):
            if starts == "float32":
                rows = pd.DataFrame([row for part in pool.map(in_float32, range(PARTS)) for row in part])
                rows.to_csv(options.out / "float32.csv", index=False)
                show_float32(rows)
                continue
            run = partial(race, starts, options.solver or DEFAULT[starts], options.out)
            results = pd.concat(pool.map(run, range(PARTS)), ignore_index=True)
            show_race(f"CUTEst, {starts} starts", results)
            plot.profile(results, cost="cost").figure.savefig(options.out / f"{starts}.png", dpi=130)


if __name__ == "__main__":
    main()
