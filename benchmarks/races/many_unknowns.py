"""A whole solve in bare evaluations, and its memory, from a thousand to ten million unknowns; and many leaves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import peers
from jax import lax
from jobs import workloads
from jobs.workloads import weighted
from timing import once, race, report

import cgjax
from races.table1 import ours

BARE_EVALUATIONS = 20


def bare(fun: peers.Function, x0: jax.Array) -> Any:
    """One value, gradient and move each time: the least that any solver does for an evaluation."""

    def evaluation(_: Any, carry: Any) -> Any:
        value, grad = jax.value_and_grad(fun)(carry[0])
        return carry[0] - 1e-3 * grad, carry[1] + value

    x, total = lax.fori_loop(0, BARE_EVALUATIONS, evaluation, (x0, jnp.zeros((), x0.dtype)))
    return x, BARE_EVALUATIONS, total


def _sizes() -> None:
    rows = []
    for n in (10**3, 3000, 10**4, 30_000, 10**5, 10**6, 10**7):
        weights, x0 = workloads.many_variables(n)
        runs = {"bare": bare, "cgjax": ours, "no gtol": lambda f, x: cgjax.solve(f, x).x}
        runs |= {"L-BFGS": lambda f, x: peers.optax_lbfgs(f)(x)} if n < 10**7 else {}
        compiled = {
            name: jax.jit(lambda w, x, run=run: run(partial(weighted, w), x)).lower(weights, x0).compile()
            for name, run in runs.items()
        }
        calls = {name: partial(call, weights, x0) for name, call in compiled.items()}
        calls["eager"] = lambda w=weights, x=x0: cgjax.solve(lambda x: weighted(w, x), x, gtol=peers.TOL).x
        x, evaluations, _ = calls["cgjax"]()
        seconds = race(calls, rounds=2 if n >= 10**6 else 5)
        memory = {name: program.memory_analysis() for name, program in compiled.items()}
        copies = {name: (use.temp_size_in_bytes + use.output_size_in_bytes) / x0.nbytes for name, use in memory.items()}
        rows.append({
            "n": n,
            "Solved": bool(jnp.abs(jax.grad(weighted, 1)(weights, x)).max() <= peers.TOL),
            "Evaluations": int(evaluations),
            "ms": 1e3 * seconds["cgjax"],
            "Eager, ms": 1e3 * seconds["eager"],
            "In bare evaluations": seconds["cgjax"] / (seconds["bare"] / BARE_EVALUATIONS),
            "Copies of x": copies["cgjax"],
            "With no gtol: in bare evaluations": seconds["no gtol"] / (seconds["bare"] / BARE_EVALUATIONS),
            "With no gtol: copies of x": copies["no gtol"],
            "L-BFGS's time / ours": seconds.get("L-BFGS", jnp.nan) / seconds["cgjax"],
        })  # fmt: skip
    report("Many unknowns", rows)


def _leaves() -> None:
    fun, x0 = workloads.many_leaves(200)
    programs = {"Gradient": jax.value_and_grad(fun), "Solve": lambda x0: cgjax.solve(fun, x0, gtol=peers.TOL).x}
    row = {name: once(lambda f=program: jax.jit(f).lower(x0).compile())[1] for name, program in programs.items()}
    report("Seconds to compile 200 leaves", [row | {"Ratio": row["Solve"] / row["Gradient"]}])


def main() -> None:
    _sizes()
    _leaves()
