"""Monotone equations beside SciPy's df-sane, image restoration beside SciPy's CG, and the weak Wolfe searches.

python benchmarks/applications.py
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from timing import geometric_mean, race, report

import cgjax
from cgjax import line_search, problems

_MOST_EVALS = 1000  # df-sane's default.


def df_sane(F: Callable[..., Any], x0: np.ndarray) -> Any:
    """It knows no set, so its root may lie outside."""
    options = {"fatol": 1e-6, "ftol": 0, "maxfev": _MOST_EVALS}
    return scipy.optimize.root(lambda x: np.asarray(F(x)), x0, method="df-sane", options=options)


def on_one_map(suite: list[problems.Problem]) -> list[dict[str, Any]]:
    F, project = jax.jit(suite[0].fun), suite[0].project
    ours = jax.jit(lambda x0: cgjax.monotone.solve(F, x0, project=project, tol=1e-6, max_evals=_MOST_EVALS))
    rows = []
    for problem in suite:
        x0 = jnp.asarray(problem.x0)
        own, peer = ours(x0), df_sane(F, problem.x0)
        rival = {"peer": partial(df_sane, F, problem.x0)} if peer.success else {}
        seconds = race({"ours": partial(ours, x0)} | rival, rounds=3)
        # The cost of F can depend on x, so it is taken at both ends of the run.
        bare = np.mean(list(race({"start": partial(F, x0), "end": partial(F, own.x)}).values()))
        solved = [bool(np.linalg.norm(F(project(x))) <= 1e-6) for x in (own.x, peer.x)]
        rows.append(
            {"map": problem.function, "solved": solved, "evals": (int(own.num_evals), peer.nfev), "bare": bare}
            | seconds
        )
    return rows


def summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    both = [row for row in rows if all(row["solved"]) and "peer" in row]
    return {
        "Runs": len(rows),
        "Solved": sum(row["solved"][0] for row in rows),
        "df-sane solved": sum(row["solved"][1] for row in rows),
        "Evaluations": geometric_mean(row["evals"][0] for row in both),
        "df-sane's": geometric_mean(row["evals"][1] for row in both),
        "Times df-sane's speed": geometric_mean(row["peer"] / row["ours"] for row in both),
        "Time / bare evaluations": geometric_mean(row["ours"] / (row["evals"][0] * row["bare"]) for row in rows),
    }


def equations() -> None:
    maps = dict.fromkeys(problem.function for problem in problems.monotone(sizes=[2]))
    runs = {
        n: {name: on_one_map(problems.monotone(functions=name, sizes=[n])) for name in maps}
        for n in (10**3, 10**4, 10**5)
    }
    report("Monotone equations", [{"n": n} | summary(sum(rows.values(), [])) for n, rows in runs.items()])
    report("At n = 100,000", [{"Map": name} | summary(rows) for name, rows in runs[10**5].items()])


def rules() -> None:
    """Whether a rule matters to the projection method, beside no rule at all."""
    for stiff in (False, True):
        names = ("none", "za", "prp+", "hz", "dy", "ttprp")
        field = [cgjax.bench.Solver(name, rule=name) for name in names]
        field += [cgjax.bench.Solver(f"{name}, as published", rule=name, safeguard=False) for name in names[1:]]
        frame = cgjax.bench.run(
            field, problems.monotone(sizes=[1000], stiff=stiff), timed=False, progress=False, gtol=1e-6
        )
        report("Stiff maps" if stiff else "The usual maps", cgjax.bench.summary(frame).to_dict("records"))


def restoration() -> None:
    problem = problems.restoration(noise=0.5)[0]
    both, x0 = jax.jit(jax.value_and_grad(problem.fun)), jnp.asarray(problem.x0)

    def ours(**options: Any) -> Callable[[], Any]:
        def run(x0: Any) -> Any:
            result = cgjax.solve(problem.fun, x0, **options)
            return result.x, result.success, result.num_evals

        return partial(jax.jit(run), x0)

    def scipy_cg() -> Any:
        found = scipy.optimize.minimize(
            lambda x: [np.asarray(part) for part in both(x)], problem.x0, jac=True, method="CG"
        )
        return found.x, found.success, found.nfev

    calls = {"ZA, to SciPy's gtol of 1e-5": ours(rule="za", gtol=1e-5), "No option set": ours(), "SciPy CG": scipy_cg}
    answers, seconds = {name: call() for name, call in calls.items()}, race(calls, rounds=3)
    rows = [
        {
            "Solver": name,
            "Success": bool(success),
            "max|g|": float(jnp.abs(both(x)[1]).max()),
            "Evaluations": int(evals),
        }
        | {"PSNR": f"{problem.measures['psnr'](x):.2f}", "Seconds": seconds[name]}
        for name, (x, success, evals) in answers.items()
    ]
    report(f"Restoration of {problem.name}", rows)


def searches() -> None:
    named = {
        "strong_wolfe": line_search.strong_wolfe(),
        "weak_wolfe": line_search.weak_wolfe(),
        "weak_wolfe(cubic=True)": line_search.weak_wolfe(cubic=True),
        "accelerated(weak_wolfe)": line_search.accelerated("weak_wolfe"),
    }
    field = [
        cgjax.bench.Solver(f"{rule} {name}", rule=rule, line_search=search)
        for name, search in named.items()
        for rule in ("za", "prp+", "dy")
    ]
    suite = problems.andrei(functions="tridia", sizes=[120])
    frame = cgjax.bench.run(field, suite, timed=False, progress=False, gtol=1e-6)
    report("tridia at n = 120", frame[["solver", "success", "iterations", "evaluations"]].to_dict("records"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (equations, rules, restoration, searches)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=parts)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().only or parts:
        parts[name]()
