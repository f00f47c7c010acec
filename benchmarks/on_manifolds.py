"""Work on manifolds: whether it is right with no option set, and its cost and time beside pymanopt's CG.

python benchmarks/on_manifolds.py
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jobs.manifolds import Job, hanging_chain, is_right, jobs, unit
from timing import geometric_mean, once, race, report

import cgjax

# pymanopt's own test: the 2-norm of the Riemannian gradient.
TEST = {"gtol": 1e-6, "norm": 2}
SEEDS = range(3)


def ours(job: Job, x0: Any = None, **options: Any) -> cgjax.Result:
    manifold = getattr(cgjax.manifolds, job.manifold)()
    return cgjax.solve(job.fun, job.x0 if x0 is None else x0, manifold=manifold, **options)


def theirs(job: Job) -> Callable[[np.ndarray], tuple[float, int]]:
    """pymanopt's CG with its defaults, on a compiled f and gradient. It gives the value, and values + 2 × gradients."""
    import pymanopt

    flip = job.manifold == "sphere" and job.x0.ndim == 2  # Its unit vectors are columns.
    fun, kinds, cost = (lambda x: job.fun(x.T)) if flip else job.fun, pymanopt.manifolds, [0]
    space = {
        "sphere": kinds.Oblique if flip else kinds.Sphere,
        "stiefel": kinds.Stiefel,
        "grassmann": kinds.Grassmann,
        "positive_definite": lambda n, _: kinds.SymmetricPositiveDefinite(n),
    }[job.manifold](*(job.x0.T if flip else job.x0).shape)

    def counted(price: int, compiled: Callable[[Any], Any]) -> Any:
        def call(x: np.ndarray) -> np.ndarray:
            cost[0] += price
            return np.array(compiled(x))

        return pymanopt.function.numpy(space)(call)

    problem = pymanopt.Problem(space, counted(1, jax.jit(fun)), euclidean_gradient=counted(2, jax.jit(jax.grad(fun))))
    solver = pymanopt.optimizers.ConjugateGradient(max_iterations=10_000, max_cost_evaluations=10**6, verbosity=0)

    def run(x0: np.ndarray) -> tuple[float, int]:
        cost[0] = 0
        return float(solver.run(problem, initial_point=x0.T if flip else x0).cost), cost[0]

    return run


def verdicts() -> None:
    for bits in (64, 32):
        rows = []
        with jax.enable_x64(bits == 64):
            for same in zip(*map(jobs, SEEDS), strict=True):
                results = [ours(job) for job in same]
                right = sum(bool(r.success & is_right(job, r.value)) for job, r in zip(same, results, strict=True))
                evaluations = geometric_mean(int(result.num_evals) for result in results)
                rows.append({"Job": same[0].name, "Right, in success": right, "Evaluations": round(evaluations)})
            chain, c = hanging_chain()
            result = cgjax.solve(chain.fun, chain.x0, manifold=cgjax.manifolds.level_set(c))
            row = {"Job": chain.name, "Right, in success": int(result.success & is_right(chain, result.value))}
            rows.append(row | {"Evaluations": int(result.num_evals), "max abs(c)": float(abs(c(result.x)).max())})
        report(f"No option set, float{bits}, {len(SEEDS)} seeds and one chain", rows)


def speed() -> None:
    rows: list[dict[str, Any]] = []
    for same in zip(*map(jobs, SEEDS), strict=True):
        results, peers = [ours(job, **TEST) for job in same], [theirs(job) for job in same]
        costs = [peer(job.x0)[1] for job, peer in zip(same, peers, strict=True)]
        job = same[0]
        run = jax.jit(lambda x0, job=job: ours(job, x0, **TEST).x)
        once(partial(run, job.x0))
        times = race({"cgjax": partial(run, job.x0), "pymanopt": partial(peers[0], job.x0)})
        row = {"Job": job.name, "Solved": sum(bool(result.success) for result in results)}
        row["Cost / pymanopt's"] = geometric_mean(3 * int(r.num_evals) / c for r, c in zip(results, costs, strict=True))
        rows.append(row | {"ms": 1e3 * times["cgjax"], "Times as fast": times["pymanopt"] / times["cgjax"]})
    means = {name: geometric_mean(row[name] for row in rows) for name in ("Cost / pymanopt's", "Times as fast")}
    report("To a gradient of 1e-6", [*rows, {"Job": "Geometric mean"} | means])

    job, starts = jobs(0)[1], unit(np.random.default_rng(0).normal(size=(1000, 12, 3)))
    run, peer = partial(cgjax.multistart, job.fun, starts, manifold=cgjax.manifolds.sphere(), **TEST), theirs(job)
    peer(job.x0)
    values, seconds = once(lambda: np.array([peer(x0)[0] for x0 in starts]))
    right = {"cgjax": int(is_right(job, run().value).sum()), "pymanopt": int(is_right(job, values).sum())}
    own = race({"cgjax": run})["cgjax"]
    report("1,000 starts of twelve_charges", [right | {"ms": 1e3 * own, "Times as fast": seconds / own}])


def drift() -> None:
    rows = []
    with jax.enable_x64(False):
        for job in jobs(0)[:5]:
            # Steps this short are all capped, so the run takes all 10,000.
            result = ours(job, gtol=0, max_move=1e-5, memory=0)
            x = np.asarray(result.x, float)
            off = np.linalg.norm(x, axis=-1) - 1 if job.manifold == "sphere" else x.T @ x - np.eye(x.shape[1])
            roundings = float(np.abs(off).max() / np.finfo(np.float32).eps)
            rows.append({"Job": job.name, "Steps": int(result.num_steps), "Distance, in roundings": roundings})
    report("Distance from the manifold, float32", rows)


PARTS = {"verdicts": verdicts, "speed": speed, "drift": drift}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=PARTS, help="run just this part")
    chosen = parser.parse_args().only or PARTS
    jax.config.update("jax_enable_x64", True)
    for name in chosen:
        PARTS[name]()
