"""Many starts, against optax's L-BFGS at the better of `vmap` and `lax.map`. Run it on one core and on all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import peers
from jax import lax
from jobs import workloads
from timing import geometric_mean, once, race, report

import cgjax


def prepare(
    fun: peers.Function, starts: jax.Array, tol: float = peers.TOL, most: int = peers.MAX_STEPS, sequential: bool = True
) -> Callable[[], dict[str, Any]]:
    """Compile the entrants and check their answers. The function returned races them, and gives a row of the table."""
    lbfgs, gradients = peers.optax_lbfgs(fun, tol, most), jax.jit(jax.vmap(jax.grad(fun)))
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


def main() -> None:
    rows = [{"Workload": title} | prepare(*work)() for title, work in workloads.many_starts().items()]
    means = {name: geometric_mean(row[name] for row in rows) for name in ("jit(vmap(solve))", "multistart")}
    report("Many starts: speed as a multiple of L-BFGS's", [*rows, {"Workload": "Geometric mean"} | means])
