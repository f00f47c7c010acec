"""Warm time and compile time on Table 1 at n = 2, 300 and 1,000, beside the peers."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
import peers
from timing import geometric_mean, once, race, report

import cgjax

# CG_DESCENT and SciPy can be named too. They call back to Python, which is most of their time.
PEERS = ("optax_lbfgs", "optimistix", "jaxopt")


def ours(fun: peers.Function, x0: Any, **options: Any) -> Any:
    """cgjax, answering as the peers do."""
    result = cgjax.solve(fun, x0, gtol=peers.TOL, **options)
    return result.x, result.num_evals, result.num_evals


def _entrants(fun: peers.Function, rivals: Sequence[str]) -> dict[str, peers.Function]:
    return {"cgjax": jax.jit(partial(ours, fun))} | {name: peers.make(name, fun) for name in rivals}


def measure(rivals: Sequence[str]) -> pd.DataFrame:
    rows = []
    for (fun, n), family in groupby(cgjax.problems.table1(sizes=(2, 300, 1000)), lambda p: (p.fun, p.n)):
        grad = jax.jit(jax.grad(fun))
        starts = {p.name: jnp.asarray(p.x0) for p in family if jnp.abs(grad(p.x0)).max() > peers.TOL}
        runs, example = _entrants(fun, rivals), next(iter(starts.values()))
        compiling = {
            name: once(lambda run=run, x0=example: run.lower(x0).compile())[1]
            for name, run in runs.items()
            if hasattr(run, "lower")
        }
        for problem, x0 in starts.items():
            answers = {name: run(x0) for name, run in runs.items()}
            solved = [name for name, answer in answers.items() if jnp.abs(grad(answer[0])).max() <= peers.TOL]
            for name, seconds in race({name: partial(runs[name], x0) for name in solved}).items():
                figures = {"time": seconds, "evaluations": int(answers[name][1]), "compile": compiling.get(name)}
                rows.append({"problem": problem, "n": n, "solver": name} | figures)
    return pd.DataFrame(rows)


def main(rivals: Sequence[str] = PEERS) -> pd.DataFrame:
    frame = measure(rivals)
    base = frame[frame.solver == "cgjax"].set_index("problem")
    rows = []
    for name, own in frame.set_index("problem").groupby("solver", sort=False):
        ratio = (own[["time", "evaluations", "compile"]] / base[["time", "evaluations", "compile"]]).dropna(how="all")
        small = base.n[ratio.index] == 2
        columns = {"Warm time": ratio.time, "at n = 2": ratio.time[small], "above": ratio.time[~small]}
        columns |= {"Evaluations": ratio.evaluations, "Compile": ratio["compile"]}
        rows.append({"Ratio to cgjax": name, "Solved": len(own)} | {k: geometric_mean(v) for k, v in columns.items()})
    report("Table 1 at n = 2, 300 and 1,000", rows)
    small, large = (1e6 * base.time[rows].median() for rows in (base.n == 2, base.n > 2))
    print(f"\nMedians: {small:.0f} µs at n = 2, {large:.0f} µs above, {base['compile'].median():.2f} s to compile.")
    return frame
