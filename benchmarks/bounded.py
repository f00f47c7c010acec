"""Bounds: CUTEst's bounded problems, many small fits in a box, and non-negative deconvolution, beside L-BFGS-B.

python benchmarks/bounded.py
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import peers
import scipy.optimize
from cutest import PARTS, keep_to_one_core, perturbed
from jobs import fits
from timing import geometric_mean, race, report

import cgjax

jax.config.update("jax_enable_x64", True)
SCIPY = "SciPy L-BFGS-B"


def projected_gradient(grad: Any, x: Any, bounds: Any) -> Any:
    return np.abs(x - np.clip(x - grad, *bounds)).max(axis=-1)


def lbfgsb(both: peers.Function, x0: Any, bounds: Any, tol: float = peers.TOL) -> Any:
    """With memory 11, stopped only by the projected gradient or the budget."""
    options = {"gtol": tol, "ftol": 0, "maxiter": peers.MAX_STEPS, "maxfun": peers.MAX_STEPS, "maxcor": 11}
    box = scipy.optimize.Bounds(*(np.broadcast_to(side, np.shape(x0)) for side in bounds))
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, both(x))), np.clip(x0, *bounds), jac=True, method="L-BFGS-B", bounds=box,
        options=options,
    )  # fmt: skip


def _cutest_part(part: int) -> list[dict[str, Any]]:
    keep_to_one_core(part)
    rows = []
    for problem in cgjax.problems.cutest(bounded=True)[part::PARTS]:
        both, options = jax.jit(jax.value_and_grad(problem.fun)), {"gtol": peers.TOL, "max_evals": peers.MAX_STEPS}
        solve = partial(cgjax.solve, problem.fun, bounds=problem.bounds, **options)
        solvers = {"cgjax, memory 11": jax.jit(partial(solve, memory=11)), "cgjax": jax.jit(solve)}
        for starts, x0 in (("standard", problem.x0), ("perturbed", perturbed(problem).x0)):
            answers = {name: (r.x, r.num_evals, r.success) for name, run in solvers.items() for r in [run(x0)]}
            found = lbfgsb(both, x0, problem.bounds)
            for name, (x, evaluations, claimed) in (answers | {SCIPY: (found.x, found.nfev, found.success)}).items():
                solved = bool(projected_gradient(both(x)[1], x, problem.bounds) <= peers.TOL)
                rows.append({"starts": starts, "problem": problem.name, "solver": name, "solved": solved})
                rows[-1] |= {"false": bool(claimed) and not solved, "evaluations": int(evaluations)}
        jax.clear_caches()
    return rows


def cutest() -> None:
    with ProcessPoolExecutor(PARTS, multiprocessing.get_context("spawn")) as pool:
        frame = pd.DataFrame([row for part in pool.map(_cutest_part, range(PARTS)) for row in part])
    rows = []
    for (starts, name), own in frame.set_index("problem").groupby(["starts", "solver"], sort=False):
        rival = frame[(frame.starts == starts) & (frame.solver == SCIPY)].set_index("problem")
        ratios = (own.evaluations / rival.evaluations)[own.solved & rival.solved]
        rows.append({"Starts": starts, "Solver": name, "Solved": int(own.solved.sum())})
        rows[-1] |= {"Evaluations / L-BFGS-B's": geometric_mean(ratios), "Success short of it": int(own.false.sum())}
        rows[-1] |= {"Unsolved": " ".join(own.index[~own.solved])}
    report(f"{frame.problem.nunique()} bounded CUTEst problems", rows)


def decays(seconds: float = 15) -> None:
    """The peers get a sample that fits in about `seconds`, and their times are scaled to all 2,000."""
    import jaxopt

    times, counts, _, rough = fits.decays(2000)
    starts, bounds = np.tile(rough, (2000, 1)), (np.array([-np.inf, -np.inf, 40]), np.array([np.inf, np.inf, 80]))

    def fun(p: Any, row: Any) -> Any:
        return fits.decay(p, times, row)

    def share(x: Any, box: Any) -> float:
        grad = jax.vmap(jax.grad(fun))(x, counts[: len(x)])
        return float(np.mean(projected_gradient(grad, x, box) <= peers.TOL))

    boxes = {"cgjax": bounds, "cgjax, no bounds": (-np.inf, np.inf)}
    many = partial(cgjax.multistart, fun, starts, batched_args=(counts,), gtol=peers.TOL)
    calls = {"cgjax": partial(many, bounds=bounds), "cgjax, no bounds": many}
    shares = {name: share(call().x, boxes[name]) for name, call in calls.items()}
    rows = [{"Solver": name, "Fits": 2000, "Solved": shares[name], "Seconds": t} for name, t in race(calls).items()]

    both, solver = jax.jit(jax.value_and_grad(fun)), jaxopt.LBFGSB(fun, tol=peers.TOL, maxiter=500)
    singles = {
        "SciPy in a loop": lambda row: lbfgsb(lambda p: both(p, row), rough, bounds).x,
        "JAXopt LBFGSB": jax.jit(lambda row: solver.run(jnp.asarray(rough), bounds, row).params),
    }
    for name, single in singles.items():
        single(counts[0])
        began, found = time.perf_counter(), []
        while len(found) < 2000 and time.perf_counter() - began < seconds:
            found.append(np.asarray(single(counts[len(found)])))
        taken = (time.perf_counter() - began) * 2000 / len(found)
        rows.append({"Solver": name, "Fits": len(found), "Solved": share(np.array(found), bounds), "Seconds": taken})
    report("2,000 decays with the background in [40, 80]", rows)


def deconvolution(side: int = 128, tol: float = 1e-5) -> None:
    rng, waves = np.random.default_rng(0), np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    truth = (rng.random((side, side)) < 0.01) * rng.uniform(1, 10, (side, side))

    def blur(image: Any) -> Any:
        return jnp.fft.irfft2(jnp.fft.rfft2(image) * np.exp(-2 * np.pi**2 * 1.5**2 * waves), (side, side))

    seen = blur(truth) + rng.normal(0, 0.005, truth.shape)

    def fun(x: Any) -> Any:
        return jnp.sum((blur(x.reshape(side, side)) - seen) ** 2) / 2

    both, x0, bounds = jax.jit(jax.value_and_grad(fun)), np.zeros(side * side), (0, np.inf)
    solve = partial(cgjax.solve, fun, x0, bounds=bounds, gtol=tol)
    calls = {"cgjax": solve, "cgjax, memory 11": partial(solve, memory=11)}
    calls[SCIPY] = partial(lbfgsb, both, x0, bounds, tol)
    answers = {name: call() for name, call in calls.items()}
    rows = []
    for name, taken in race(calls, rounds=2).items():
        x, count = answers[name].x, answers[name].nfev if name == SCIPY else int(answers[name].num_evals)
        rows.append({"Solver": name, "Seconds": taken, "Evaluations": count})
        rows[-1]["Projected gradient"] = float(projected_gradient(both(x)[1], x, bounds))
    report(f"Non-negative deconvolution, {side} by {side}", rows)


if __name__ == "__main__":
    parts = {"cutest": cutest, "decays": decays, "deconvolution": deconvolution}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=parts, help="run just this part")
    for chosen in parser.parse_args().only or parts:
        parts[chosen]()
