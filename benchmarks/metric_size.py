"""The default's time by size, beside that of a dense metric and of plain ZA. It should have no step at 200 unknowns.

python benchmarks/metric_size.py
"""

from functools import partial

import jax
import numpy as np
from jobs import fits, workloads
from timing import race, report

import cgjax

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(0), []
    for n in (50, 100, 200, 201, 400):
        design = rng.normal(1, 1, (5 * n, n)) * 10 ** rng.uniform(-1, 1, n)
        x0, labels = np.zeros(n), rng.random(5 * n).round()
        problems = {
            "Logistic regression, unlike units": partial(fits.logistic, design=design, labels=labels),
            "A cheap, well-conditioned sum": partial(workloads.weighted, workloads.many_variables(n)[0]),
        }
        for name, fun in problems.items():
            methods = {"Default": {}, "Dense": {"memory": n}, "Plain": {"memory": 0}}
            calls = {key: partial(jax.jit(partial(cgjax.solve, fun, **own)), x0) for key, own in methods.items()}
            counts = {f"{key}, evaluations": int(call().num_evals) for key, call in calls.items()}
            times = {f"{key}, ms": 1e3 * seconds for key, seconds in race(calls, rounds=2).items()}
            rows.append({"Problem": name, "n": n} | counts | times)
    report("The default, the dense metric and plain ZA", sorted(rows, key=lambda row: row["Problem"]))
