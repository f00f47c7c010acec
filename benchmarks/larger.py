"""Work above 200 unknowns with no option set, beside optax's L-BFGS and SciPy's L-BFGS-B, in evaluations and time.

python benchmarks/larger.py
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.optimize
from everyday import tally
from jax.flatten_util import ravel_pytree
from jobs import larger_by_newton, larger_known
from jobs.larger_known import Job
from timing import geometric_mean, once, race, report

import cgjax

# A solver is a call that gives x, whether it claims success, and its evaluations.
Call = Callable[[], tuple[Any, Any, Any]]


def ours(job: Job) -> Call:
    def run(x0: Any) -> Any:
        result = cgjax.solve(job.fun, x0, bounds=job.bounds)
        return result.x, result.success, result.num_evals

    return partial(jax.jit(run), job.x0)


def lbfgs(job: Job) -> Call | None:
    """optax has no bounds, and no test of its own. It gets the same one as on the everyday fits."""
    (x0, rebuilt), tolerance = ravel_pytree(job.x0), 1e-6 if jax.config.jax_enable_x64 else 1e-4

    def run(x0: Any) -> Any:
        x, evaluations, _ = peers.optax_lbfgs(lambda x: job.fun(rebuilt(x)), tolerance)(x0)
        return rebuilt(x), jnp.abs(jax.grad(lambda x: job.fun(rebuilt(x)))(x)).max() <= tolerance, evaluations

    return None if job.bounds else partial(jax.jit(run), x0)


def lbfgsb(job: Job) -> Call:
    """With SciPy's defaults."""
    x0, rebuilt = ravel_pytree(job.x0)
    both = jax.jit(jax.value_and_grad(lambda x: job.fun(rebuilt(x))))

    def run() -> Any:
        found = scipy.optimize.minimize(
            lambda x: [np.array(part, float) for part in both(x.astype(x0.dtype))], np.array(x0, float), jac=True,
            method="L-BFGS-B", bounds=job.bounds and [job.bounds] * x0.size,
        )  # fmt: skip
        return rebuilt(found.x.astype(x0.dtype)), found.success, found.nfev

    return run


SOLVERS = {"cgjax": ours, "optax L-BFGS": lbfgs, "SciPy L-BFGS-B": lbfgsb}
SETS = {
    "The eight": larger_known.JOBS,
    "Five more": larger_by_newton.TUNED_ON,
    "Never tuned on": larger_by_newton.UNSEEN,
}


def measure(make: Callable[[], Job], solvers: list[str]) -> list[dict[str, Any]]:
    rows = []
    for name in solvers:
        if (call := SOLVERS[name](make())) is None:
            continue
        (x, success, evaluations), _ = once(call)
        seconds = race({name: call}, rounds=1)[name]
        rows.append({"Job": make.__name__, "Solver": name, "Success": bool(success), "Evaluations": int(evaluations)})
        rows[-1] |= {"Excess, in slacks": larger_known.excess(make, x), "Seconds": seconds}
    return rows


def summary(rows: list[dict[str, Any]], name: str) -> dict[str, Any]:
    own = [row for row in rows if row["Solver"] == name]
    columns = (np.array([row[key] for row in own]) for key in ("Excess, in slacks", "Success", "Evaluations"))
    seconds = geometric_mean(row["Seconds"] for row in own)
    return {"Solver": name, "Jobs": len(own)} | tally(*columns) | {"Seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bits", type=int, action="append", choices=(32, 64))
    parser.add_argument("--solver", action="append", choices=SOLVERS)
    options = parser.parse_args()
    solvers = options.solver or list(SOLVERS)
    for bits in options.bits or (64, 32):
        for title, jobs in SETS.items():
            with jax.enable_x64(bits == 64):
                rows = [row for make in jobs for row in measure(make, solvers)]
            report(f"{title}, float{bits}", rows)
            report("In all", [summary(rows, name) for name in solvers])


if __name__ == "__main__":
    main()
