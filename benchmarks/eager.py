"""What an eager `solve` costs: the first time, against L-BFGS, and again, against tracing the objective once."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from timing import geometric_mean, once, race, report

import cgjax
from cgjax import problems


def _first_answers() -> None:
    """Nothing is kept from one objective to the next, so each pays for all of its compiling."""
    rows = []
    for name, n in (("rosenbrock", 2), ("beale", 10), ("powell", 100), ("white_holst", 1000)):
        fun, x0 = getattr(problems, name), jnp.asarray(np.resize([-1.2, 1.0], n))
        calls = {"solve": partial(cgjax.solve, fun, x0), "L-BFGS": partial(jax.jit(peers.optax_lbfgs(fun)), x0)}
        seconds = dict.fromkeys(calls, np.inf)
        for who, call in 3 * list(calls.items()):
            jax.clear_caches()
            seconds[who] = min(seconds[who], once(call)[1])
        times = {f"{who}, s": taken for who, taken in seconds.items()}
        rows.append({"Objective": name, "n": n} | times | {"Ratio": seconds["solve"] / seconds["L-BFGS"]})
    report(
        "A first answer", [*rows, {"Objective": "Geometric mean", "Ratio": geometric_mean(r["Ratio"] for r in rows)}]
    )


def main() -> None:
    _first_answers()
    rows = []
    objectives = {"Rosenbrock": problems.rosenbrock, "Beale": problems.beale, "Sum of squares": lambda x: x @ x}
    for name, fun in objectives.items():
        x0 = jnp.array([-1.2, 1.0])
        # Fresh lambdas, or JAX would answer from its cache of traces.
        calls: dict[str, Any] = {
            "solve": lambda fun=fun, x0=x0: cgjax.solve(lambda x: fun(x), x0),
            "trace": lambda fun=fun, x0=x0: jax.make_jaxpr(jax.value_and_grad(lambda x: fun(x)))(x0) and None,
        }
        calls["solve"]()
        seconds = race(calls, rounds=20, turn=0.01)
        times = {"solve, ms": 1e3 * seconds["solve"], "One trace, ms": 1e3 * seconds["trace"]}
        rows.append({"Objective, n = 2": name} | times | {"Ratio": seconds["solve"] / seconds["trace"]})
    report("Eager calls", rows)
