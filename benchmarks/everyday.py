"""Everyday fits with no option set, in both precisions, beside optax's L-BFGS and SciPy's BFGS. It records counts.

python benchmarks/everyday.py
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.optimize
from jobs import fits, unseen_fits
from timing import geometric_mean, report

import cgjax

Answer = tuple[Any, bool, int]


def ours(job: fits.Job, jit: bool) -> Answer:
    result = cgjax.solve(job.fun, job.x0, args=job.args, jit=jit)
    return result.x, bool(result.success), int(result.num_evals)


def lbfgs(job: fits.Job) -> Answer:
    """optax has no test of its own, so it gets cgjax's absolute one."""
    tolerance, x0 = 1e-6 if jax.config.jax_enable_x64 else 1e-4, jnp.asarray(job.x0)

    def fun(x: Any) -> Any:
        return job.fun(x, *job.args)

    x, evaluations, _ = jax.jit(peers.optax_lbfgs(fun, tolerance, 500))(x0)
    return x, bool(jnp.abs(jax.grad(fun)(x)).max() <= tolerance), int(evaluations)


def bfgs(job: fits.Job) -> Answer:
    both = jax.jit(jax.value_and_grad(job.fun))
    found = scipy.optimize.minimize(lambda x: [np.array(a, float) for a in both(x, *job.args)], job.x0, jac=True)
    return found.x, bool(found.success), found.nfev


def tally(excess: np.ndarray, success: np.ndarray, evaluations: np.ndarray) -> dict[str, Any]:
    return {
        "Right, in success": int(np.sum((excess <= 1) & success)),
        "Right, called a failure": int(np.sum((excess <= 1) & ~success)),
        "Plainly wrong, in success": int(np.sum(~(excess <= 10) & success)),
        "Evaluations": geometric_mean(evaluations),
    }


def main() -> None:
    solvers: dict[str, Callable[[fits.Job], Answer]] = {
        "cgjax, compiled": partial(ours, jit=True),
        "cgjax, stepped": partial(ours, jit=False),
        "optax L-BFGS": lbfgs,
        "SciPy BFGS": bfgs,
    }
    for title, jobs in (("The twelve fits", fits.jobs()), ("Fits never tuned on", unseen_fits.jobs())):
        rows = []
        for bits in (32, 64):
            for name, solver in solvers.items():
                with jax.enable_x64(bits == 64):
                    points, success, evaluations = zip(*map(solver, jobs), strict=True)
                excess = np.array([job.excess(x) for job, x in zip(jobs, points, strict=True)])
                rows.append({"Solver": name, "Bits": bits} | tally(excess, np.array(success), np.array(evaluations)))
        report(f"{title} ({len(jobs)})", rows)

    rows, (times, counts, truth, rough) = [], fits.decays(2000)
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            result = cgjax.multistart(fits.decay, np.tile(rough, (2000, 1)), args=(times,), batched_args=(counts,))
        result = jax.device_get(result)
        rows.append(
            {"Bits": bits} | tally(fits.decay_excess(result.x, times, counts, truth), result.success, result.num_evals)
        )
    report("2,000 decays, by multistart", rows)


if __name__ == "__main__":
    main()
