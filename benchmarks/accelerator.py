"""Check answers on the default device, and race L-BFGS there on many starts and many unknowns, in both precisions.

It needs only jax and optax: python benchmarks/accelerator.py
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax import lax
from jobs import workloads
from timing import once, race, report

import cgjax

# In each precision no race is begun after this many seconds, so that the whole run stays under eight minutes.
SECONDS = 200
# L-BFGS has no test for a stall, so a start that rounding keeps from the tolerance would use all its steps.
MOST_STEPS = 1000


def check_answers(digits: float) -> None:
    """A fit in raw units, a derivative, bounds and a batch, against closed forms."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(200, 6)) * np.logspace(-2, 3, 6), rng.normal(size=200)

    def ridge(penalty: Any) -> Any:
        return cgjax.solve(
            lambda w: jnp.sum((jnp.sum(a * w, axis=1) - b) ** 2) + penalty * jnp.sum(w**2), jnp.zeros(6)
        ).x

    inverse = np.linalg.inv(a.T @ a + 0.5 * np.eye(6))
    x, slope = jax.jvp(ridge, (0.5,), (1.0,))
    np.testing.assert_allclose(x, inverse @ a.T @ b, rtol=digits)
    np.testing.assert_allclose(slope, -inverse @ inverse @ a.T @ b, rtol=10 * digits)
    centres = jnp.asarray(rng.normal(size=(5000, 3)))
    boxed = jax.vmap(lambda c: cgjax.solve(lambda x: jnp.sum(jnp.cosh(x - c)), jnp.zeros(3), bounds=(-1, 1)).x)(centres)
    np.testing.assert_allclose(boxed, np.clip(centres, -1, 1), atol=digits)


def many_starts(fun: peers.Function, starts: jax.Array, tol: float, sequential: bool) -> Callable[[], dict[str, Any]]:
    """Compile the entrants and check their answers. The function returned races them, and gives a row of the table."""
    lbfgs, gradients = peers.optax_lbfgs(fun, tol, MOST_STEPS), jax.jit(jax.vmap(jax.grad(fun)))
    ours = {
        "jit(vmap(solve))": partial(jax.jit(jax.vmap(lambda x0: (cgjax.solve(fun, x0, gtol=tol).x,))), starts),
        "multistart": lambda: (cgjax.multistart(fun, starts, gtol=tol).x,),
    }
    forms = {"vmap": jax.vmap(lbfgs)} | ({"lax.map": partial(lax.map, lbfgs)} if sequential else {})
    theirs = {name: partial(jax.jit(form).lower(starts).compile(), starts) for name, form in forms.items()}

    def share_solved(answer: Any) -> float:
        return float(jnp.mean(jnp.abs(gradients(answer[0])).max(1) <= tol))

    solved = min(share_solved(call()) for call in ours.values())

    def measure() -> dict[str, Any]:
        # One call each tells the better form of L-BFGS. The worse can be a hundred times slower.
        first = {name: once(call) for name, call in theirs.items()}
        best = min(theirs, key=lambda name: first[name][1])
        seconds = race(ours | {best: theirs[best]}, rounds=2 if first[best][1] > 1 else 7)
        row = {"L-BFGS by": best, "L-BFGS, ms": 1e3 * seconds[best]}
        row |= {name: seconds[best] / seconds[name] for name in ours}
        return row | {"Solved": solved, "L-BFGS solved": share_solved(first[best][0])}

    return measure


def many_unknowns(n: int, tol: float) -> Callable[[], dict[str, Any]]:
    """Compile the entrants and check their answers. The function returned races them."""
    weights, x0 = workloads.many_variables(n)
    runs = {
        "cgjax": lambda w, x: cgjax.solve(partial(workloads.weighted, w), x, gtol=tol).x,
        "L-BFGS": lambda w, x: peers.optax_lbfgs(partial(workloads.weighted, w), tol, MOST_STEPS)(x)[0],
    }
    calls = {name: partial(jax.jit(run), weights, x0) for name, run in runs.items()}
    gradient = jax.jit(jax.grad(workloads.weighted, 1))
    solved = {name: float(jnp.abs(gradient(weights, call())).max() <= tol) for name, call in calls.items()}

    def measure() -> dict[str, Any]:
        seconds = race(calls, rounds=3)
        row = {"L-BFGS, ms": 1e3 * seconds["L-BFGS"], "jit(solve)": seconds["L-BFGS"] / seconds["cgjax"]}
        return row | {"Solved": solved["cgjax"], "L-BFGS solved": solved["L-BFGS"]}

    return measure


def races(tol: float) -> dict[str, Callable[[], Any]]:
    on_cpu = jax.default_backend() == "cpu"
    # On an accelerator, one start after another is far too slow to be L-BFGS's best.
    starts = {
        title: partial(many_starts, *work, tol, sequential=on_cpu) for title, work in workloads.many_starts().items()
    }
    sizes = (10**4, 10**5) if on_cpu else (10**5, 10**6, 10**7)
    return starts | {f"{n:,} unknowns": partial(many_unknowns, n, tol) for n in sizes}


def main() -> None:
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    for bits, tol, digits in ((32, 1e-3, 5e-3), (64, peers.TOL, 1e-5)):
        began = time.monotonic()
        jax.config.update("jax_enable_x64", bits == 64)

        def in_time(job: Callable[[], Any], share: float, began: float = began) -> Any:
            return job() if job and time.monotonic() - began < share * SECONDS else None

        # Compiling takes most of the time, so it goes on side by side. Nothing is timed until it is over.
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            checked, jobs = threads.submit(check_answers, digits), races(tol)
            ready = list(threads.map(partial(in_time, share=0.6), jobs.values()))
            checked.result()
        rows = [
            {"Workload": title} | (in_time(measure, share=1) or {"Solved": "not run"})
            for title, measure in zip(jobs, ready, strict=True)
        ]
        report(f"float{bits}, answers checked: speed as a multiple of L-BFGS's, to max|g| ≤ {tol:g}", rows)


if __name__ == "__main__":
    main()
