"""Standard errors: NIST's certified ones, and 10,000 decays beside a loop of SciPy's `curve_fit`.

python benchmarks/fitting.py --nist FOLDER
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jobs import verdicts
from scipy.optimize import curve_fit
from timing import once, race, report

import cgjax

TIMES, GUESS = np.linspace(10, 320, 50), np.array([1000.0, 80, 10])


def certified(folder: Path) -> None:
    """A sum of exponentials can end with its terms in another order, so entries are also matched by their values."""
    rows, cases = [], verdicts.regressions(folder)
    fits = [cgjax.least_squares(case.residuals, case.starts[1]) for case in cases]
    for title, order in (("In NIST's order", lambda x: np.arange(len(x))), ("Matched by value", np.argsort)):
        missed = [
            case.name
            for case, fit in zip(cases, fits, strict=True)
            if not np.allclose(fit.errors[order(fit.x)], case.deviations[order(case.certified)], rtol=1e-3, atol=0)
        ]
        rows.append({"Entries": title, "To three digits": len(cases) - len(missed), "Missed": ", ".join(missed)})
    report(f"NIST's standard deviations, of {len(cases)} fits", rows)


def decay(t: Any, height: Any, life: Any, level: Any, np: Any = np) -> Any:
    return height * np.exp(-t / life) + level


def jacobian(t: np.ndarray, height: float, life: float, _: float) -> np.ndarray:
    fall = np.exp(-t / life)
    return np.stack([fall, height * fall * t / life**2, np.ones_like(t)], axis=1)


def decays(count: int) -> None:
    random = np.random.default_rng(0)
    truths = random.uniform([300, 25, 40], [700, 60, 100], (count, 3))
    data = decay(TIMES, *truths.T[:, :, None]) + random.normal(0, 5, (count, TIMES.size))

    def ours(y: jax.Array) -> Any:
        fit = cgjax.least_squares(lambda p: decay(TIMES, *p, np=jnp) - y, GUESS)
        return fit.x, fit.errors

    def theirs() -> np.ndarray:
        return np.array([np.diag(curve_fit(decay, TIMES, y, GUESS, jac=jacobian)[1]) ** 0.5 for y in data])

    batch = jax.jit(jax.vmap(ours))
    errors, (wanted, loop) = batch(data)[1], once(theirs)
    seconds = race({"ours": lambda: batch(data)}, rounds=3)["ours"]
    agreeing = int(np.sum(np.isclose(errors, wanted, rtol=1e-3).all(axis=1)))
    row = {"Errors agree": agreeing, "s": seconds, "curve_fit, s": loop, "Ratio": loop / seconds}
    report(f"{count:,} decays", [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files")
    folder = parser.parse_args().nist
    jax.config.update("jax_enable_x64", True)
    if folder:
        certified(folder)
    decays(10_000)
