"""Compare solvers on a suite of problems. It needs the `bench` extra."""

import sys as _sys

from cgjax.bench._reading.load import load
from cgjax.bench._reports.analysis import (
    Comparison,
    by_problem,
    compare,
    data_profile,
    different_minima,
    profile,
    summary,
)
from cgjax.bench._reports.tables import format_table
from cgjax.bench._running.run import run, sigma_sweep
from cgjax.bench._solvers import External, Solver
from cgjax.bench._tune import Tuning, tune

__all__ = [
    "Comparison", "External", "Solver", "Tuning", "by_problem", "compare", "data_profile", "different_minima",
    "format_table", "load", "profile", "run", "sigma_sweep", "summary", "tune",
]  # fmt: skip

# Where pickles from earlier releases look for `Comparison` and the functions.
for _old_module, _function in {"_analysis": compare, "_read": load, "_run": run, "_tables": format_table}.items():
    _sys.modules[f"{__name__}.{_old_module}"] = _sys.modules[_function.__module__]
