"""The test of a root when no `tol` is given: a negligible change in x would account for F. It has no units."""

from typing import NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree

# The negligible change, as a part of ‖x‖: the first number in float64, and otherwise that many roundings.
_TIGHTEST, _ROUNDINGS = 1e-7, 64
# F is down to rounding error if this many roundings of x would account for it.
_FLOOR = 8
# A root at 0 has no size, so ‖x‖ counts as at least this part of that of the start.
_OF_START = 0.01
# A secant is the slope at x only if its step is under this part of ‖x‖.
_LOCAL = 0.01


class Scales(NamedTuple):
    start: Array  # ‖x₀‖.
    first: Array  # ‖F(x₀)‖.
    flattest: Array  # The least ‖y‖/‖s‖ above 0 so far. It gives the longest estimate of the distance to a root.
    limit: Array  # The ‖F‖ under which the iterate passes.


def begin(x: Tree, first: Array) -> Scales:
    return Scales(vectors.norm(x, 2), first, xp.full_like(first, xp.inf), xp.zeros_like(first))


def updated(old: Scales, eps: float, x_norm: Array, s_norm: Array, y_norm: Array, along_d: Array) -> Scales:
    """The scales after a step. `along_d` is the slope to use if rounding left x as it was."""
    tol = max(_TIGHTEST, min(_ROUNDINGS * eps, eps**0.5 / 4))
    size = xp.maximum(x_norm, _OF_START * old.start)
    slope = xp.where(s_norm > 0, y_norm / s_norm, along_d)
    slope = xp.where(xp.isfinite(slope) & (slope > 0), slope, 0)
    flattest = xp.where((slope > 0) & (s_norm > 0), xp.minimum(old.flattest, slope), old.flattest)
    limit = size * xp.maximum(tol * xp.minimum(flattest, slope), _FLOOR * eps * slope)
    # x also passes if it and F have both shrunk to nothing. At a multiple root, F shrinks far faster than x.
    shrinkings = [(x_norm <= _TIGHTEST * old.start, _TIGHTEST), (x_norm <= tol * old.start, tol**2)]
    at_zero = old.first * xp.first_of(shrinkings, 0 * x_norm)
    # If F was huge at the start, any point near 0 has shrunk so. Only the slope there shows whether a root is near.
    limit = xp.maximum(limit, xp.minimum(at_zero, tol * old.start * slope))
    return Scales(old.start, old.first, flattest, xp.where(s_norm <= _LOCAL * size, limit, 0))
