"""Standard errors, beside NIST's certified ones.

python benchmarks/fitting.py --nist FOLDER
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jobs import verdicts
from timing import report

import cgjax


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nist", type=Path, required=True, help="the folder of NIST's files")
    jax.config.update("jax_enable_x64", True)
    certified(parser.parse_args().nist)
