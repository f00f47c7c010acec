"""Minima under equalities, inequalities and bounds, by an augmented Lagrangian that Newton's method finishes."""

from cgjax.constrained._result import Multipliers, Result
from cgjax.constrained._solve import solve

__all__ = ["Multipliers", "Result", "solve"]
