"""What a run is given: the user's functions, the options of the core, and the tolerances."""

from dataclasses import replace
from typing import Any

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree
from cgjax._core import inner
from cgjax._core.common.options import Options
from cgjax.constrained._lagrangian import Problem, Values

# The default `ctol`, in rounding units.
_ROUNDINGS = 4
# The change in x that the core's test allows in float64, or else this many rounding units.
_TIGHTEST, _COARSE_ROUNDINGS = 1e-7, 84


@pytree
class Method:
    problem: Problem
    options: Options  # Those of the core. Its budgets are for the whole run.
    ctol: Any  # A constraint holds if its error is at most this part of its size.
    negligible: float = static()  # The relative change in x that an inner solve does not resolve.

    def fails(self, at: Values, multipliers: Array, sizes: Array) -> Array:
        """A mask of the constraints that do not hold."""
        return ~(at.errors(multipliers) <= self.ctol * sizes)

    def holds(self, at: Values, multipliers: Array, sizes: Array) -> Array:
        return ~xp.any_of(self.fails(at, multipliers, sizes))

    def is_feasible(self, at: Values, sizes: Array) -> Array:
        return self.holds(at, xp.zeros_like(at.c), sizes)


def method_for(problem: Problem, options: Options, x: Tree, eps: float, ctol: Any) -> Method:
    """`eps` is the rounding unit of the coarsest among x, f and c."""
    ctol = _ROUNDINGS * eps if ctol is None else checks.positive("ctol", ctol)
    eps = max(eps, options.value_eps)
    options = replace(inner.options_for(options, x), value_eps=eps, gradient_eps=max(eps, options.gradient_eps))
    negligible = max(_TIGHTEST, min(_COARSE_ROUNDINGS * eps, eps**0.5))
    return Method(problem, options, xp.asarray(ctol, options.dtype), negligible)
