"""Nonlinear conjugate gradient optimisation for JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from cgjax import _result as _result
from cgjax import line_search, manifolds, rules
from cgjax._api.fitting import least_squares, uncertainty
from cgjax._api.minima import Minima, minima
from cgjax._api.multistart import multistart
from cgjax._api.preconditioner import diagonal_preconditioner
from cgjax._api.solve import solve
from cgjax._base.estimates import Fit, Uncertainty
from cgjax._base.result import History, Iterate, Result
from cgjax._base.state import State, restore_state
from cgjax._base.status import Restart, Status
from cgjax._base.version import __version__ as __version__

__all__ = [
    "Fit", "History", "Iterate", "Minima", "Restart", "Result", "State", "Status", "Uncertainty",
    "diagonal_preconditioner", "least_squares", "line_search", "manifolds", "minima", "multistart", "restore_state",
    "rules", "solve", "uncertainty",
]  # fmt: skip

_ON_USE = ("audit", "bench", "constrained", "monotone", "optax", "plot", "problems", "scipy")


def __getattr__(name: str) -> _ModuleType:
    if name in _ON_USE:
        return _importlib.import_module(f"cgjax.{name}")
    raise AttributeError(f"module 'cgjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_ON_USE, "__version__"})
