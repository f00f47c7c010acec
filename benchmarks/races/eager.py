"""What an eager `solve` costs: its first answer, many calls, a long run, and a costly objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.optimize
from jobs import fits, workloads
from timing import geometric_mean, once, race, report

import cgjax
from cgjax import problems

Solver = Callable[[Callable[..., Any], Any], Any]


def _lbfgs(fun: Callable[..., Any], x0: Any) -> Any:
    return jax.jit(peers.optax_lbfgs(fun, most=500))(x0)


def _lbfgsb(fun: Callable[..., Any], x0: Any) -> Any:
    both = jax.jit(jax.value_and_grad(fun))
    return scipy.optimize.minimize(lambda x: [np.array(a) for a in both(x)], x0, jac=True, method="L-BFGS-B").x


def _first_answers(solvers: dict[str, Solver], fun: Callable[..., Any], x0: Any, tries: int = 3) -> dict[str, float]:
    """The least of several waits. Before each, JAX forgets all that it compiled, and solves in another shape."""
    seconds = dict.fromkeys(solvers, np.inf)
    for name, solver in tries * list(solvers.items()):
        jax.clear_caches()
        once(partial(solver, lambda x: jnp.sum(jnp.cosh(x - 0.3)), jnp.ones(7)))
        seconds[name] = min(seconds[name], once(partial(solver, lambda x: fun(x), x0))[1])
    return seconds


def _small_jobs() -> dict[str, tuple[Callable[..., Any], Any]]:
    weights, start = workloads.many_variables(1000)
    jobs = {
        "Himmelblau": (problems.himmelblau, jnp.ones(2)),
        "Chained Rosenbrock": (workloads.chained_rosenbrock, jnp.zeros(10)),
        "13 atoms": (workloads.lennard_jones, workloads.many_starts()["Lennard-Jones, 13 atoms, 200 starts"][1][0]),
        "1,000 unknowns": (partial(workloads.weighted, weights), start),
    }
    for job in fits.jobs():
        if job.name in ("logistic_cancer", "decay", "peak", "gaussian_process"):
            jobs[job.name] = (lambda x, job=job: job.fun(x, *job.args), jnp.asarray(job.x0))
    return jobs


def first_answers() -> None:
    rows = []
    for name, (fun, x0) in _small_jobs().items():
        seconds = _first_answers({"solve": cgjax.solve, "L-BFGS": _lbfgs, "SciPy": _lbfgsb}, fun, x0)
        ratios = {f"/ {peer}'s": seconds["solve"] / seconds[peer] for peer in ("L-BFGS", "SciPy")}
        rows.append({"Objective": name, "solve, s": seconds["solve"]} | ratios)
    means = {column: geometric_mean(row[column] for row in rows) for column in list(rows[0])[1:]}
    report("A first answer", [*rows, {"Objective": "Geometric mean"} | means])


def compiling() -> None:
    solvers: dict[str, Solver] = {"L-BFGS": _lbfgs}
    for name, gtol in (("With no option", None), ("With a gtol", peers.TOL)):
        solvers[name] = lambda fun, x0, gtol=gtol: jax.jit(lambda x0: cgjax.solve(fun, x0, gtol=gtol).x)(x0)
    rows = []
    for name, (fun, x0) in _small_jobs().items():
        seconds = _first_answers(solvers, fun, x0, tries=1)
        peer = seconds.pop("L-BFGS")
        rows.append({"Objective": name, "L-BFGS, s": peer} | {key: own / peer for key, own in seconds.items()})
    means = {column: geometric_mean(row[column] for row in rows) for column in list(rows[0])[1:]}
    report("A first answer under jit, as a multiple of L-BFGS's", [*rows, {"Objective": "Geometric mean"} | means])


def with_options() -> None:
    options: dict[str, dict[str, Any]] = {
        "Bounds": {"bounds": (-2, 0.8)},
        "A named rule": {"rule": "hz"},
        "A user's rule": {"rule": lambda g, g_prev, d_prev: jnp.maximum(g @ (g - g_prev), 0) / (g_prev @ g_prev)},
        "Another search": {"line_search": "more_thuente"},
        "The sphere": {"manifold": cgjax.manifolds.sphere()},
    }
    solvers: dict[str, Solver] = {name: partial(cgjax.solve, **own) for name, own in options.items()}
    solvers["The Stiefel manifold"] = lambda fun, x0: cgjax.solve(
        lambda x: fun(x[:, 0]), np.asarray(x0)[:, None], manifold=cgjax.manifolds.stiefel()
    )
    rows: dict[str, dict[str, Any]] = {name: {"With": name} for name in solvers}
    for name, (fun, x0) in list(_small_jobs().items())[:4]:
        seconds = _first_answers(solvers | {"L-BFGS": _lbfgs}, fun, x0 + 0.1)
        for option, row in rows.items():
            row[name] = seconds[option] / seconds["L-BFGS"]
    means = [row | {"Geometric mean": geometric_mean(list(row.values())[1:])} for row in rows.values()]
    report("A first answer with an option, as a multiple of L-BFGS's wait with none", means)


def _against_jit(work: str, solve: Callable[[Any], cgjax.Result], starts: Any) -> dict[str, Any]:
    seconds, evaluations = {}, 0
    for name, call in (("Eager, s", solve), ("Under jit, s", jax.jit(solve))):
        jax.clear_caches()
        counts, seconds[name] = once(lambda call=call: [int(call(x0).num_evals) for x0 in starts])
        evaluations = sum(counts)
    return {"Work": work, "Evaluations": evaluations} | seconds | {"Ratio": np.divide(*seconds.values())}


def much_work() -> None:
    """Each is timed once, with its compiling, since cgjax remembers how long it has stepped an objective."""
    starts = np.random.default_rng(0).uniform(-2, 2, (600, 3))
    curvatures = jnp.geomspace(1, 1e9, 100)
    long = partial(cgjax.solve, lambda x: curvatures @ (x - 1) ** 2, rule="za", gtol=0, max_steps=40_000)
    rows = [
        _against_jit("600 calls", partial(cgjax.solve, workloads.chained_rosenbrock), starts),
        _against_jit("One solve of 40,000 steps", long, np.zeros((1, 100))),
    ]
    report("Where compiling pays", rows)


def costly_objective() -> None:
    seconds = {}
    for name, call in {
        "Gradient, s": lambda fun, x0: jax.jit(jax.value_and_grad(fun))(x0),
        "solve, s": cgjax.solve,
    }.items():
        waits = []
        for _ in range(2):
            jax.clear_caches()
            fun, x0 = workloads.predator_and_prey()
            waits.append(once(partial(call, fun, x0))[1])
        seconds[name] = min(waits)
    jitted = jax.jit(fun)
    again = race({"Again, s": lambda: cgjax.solve(fun, x0), "Again, if jitted, s": lambda: cgjax.solve(jitted, x0)})
    report("A first diffrax fit", [seconds | {"Ratio": seconds["solve, s"] / seconds["Gradient, s"]} | again])


def main() -> None:
    for part in (first_answers, with_options, much_work, costly_objective):
        part()
