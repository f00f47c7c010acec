"""The search under a dense metric: strong Wolfe steps by safeguarded cubics. The first trial is usually good."""

from typing import Any

import numpy as np
from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line, Trial, Verdict, departure_from_parabola
from cgjax._base.pytree import pytree
from cgjax.line_search._bracket import Bracketing
from cgjax.line_search._scalars import Point, decreases, denoised, origin, strong_curvature

# δ and σ. A looser σ saves a few evaluations, but leaps onto plateaus more often.
_DELTA, _SIGMA = 1e-4, 0.5
# How far φ may depart from a parabola, as a fraction of its change, to count as one.
_PARABOLA = 1e-8
# Where the next trial may lie, as a fraction of the interval between two points: the least, the most, and the choice
# if the cubic has no minimiser there. They keep it well inside a bracket, or make each extrapolation longer.
# A run's first trial moves x by a hundredth, so a factor of 100 would end on 0, where many a domain has its edge.
_INSIDE, _BEYOND = (0.02, 0.9, 0.1), (2.1, 90.0, 10.0)
# A bracket this narrow, as a fraction of its step, holds a kink or a jump from rounding, and no acceptable step.
_NARROWEST = 1e-4
# Nor does one whose ends have the same slope to this fraction: the values that closed it are rounding.
_STRAIGHT = 0.01
# The cubic is dropped once rounding in the steeper slope is this fraction of the other.
_CANCELLED = 0.01


@pytree
class CubicWolfe(Bracketing):
    """Nocedal and Wright's Algorithms 3.5 and 3.6, with their cubic (3.59)."""

    name = "CubicWolfe"

    def init(self, line: Line) -> Any:
        """The bracket, as one array with a row for each end. The slope at t = 0 is left to `line`."""
        return np.array([[0, 0, 0], [np.inf, np.inf, 0]], line.slope.dtype)

    def update(self, line: Line, trial: Trial, state: Array) -> tuple[Array, Array, Array]:
        # A trial that is not finite fails every test below, and gives no cubic.
        measured = Point(trial.step, trial.value - line.value, trial.slope)
        point = denoised(line, measured, line.noise)
        enough = decreases(line, point, _DELTA) & xp.isfinite(point.rise + point.slope)
        falling = enough & (point.slope < 0)
        low, high = (Point(*end) for end in state)
        first = (low.step == 0) & xp.isinf(high.step)
        # On a quadratic, exact steps end the run in n, so a first trial is followed by the parabola's minimiser.
        scale = -point.step * xp.minimum(line.slope, line.slope - point.slope)
        is_parabola = departure_from_parabola(origin(line), measured) < _PARABOLA * scale
        exact = first & is_parabola & (point.slope > line.slope)
        accept = enough & strong_curvature(line, point, xp.where(exact, _PARABOLA, _SIGMA))

        def narrowed() -> tuple[Array, Array]:
            # The cubic goes through the trial and the end that it does not replace, or the last point if there is none.
            closed = ~falling | xp.isfinite(high.step)
            last = low._replace(slope=xp.where(low.step > 0, low.slope, line.slope))
            a, b = xp.either(falling & closed, (point, high), (last, point))
            step = _next_trial(a, b, closed, exact)
            return step, xp.where(xp.stack([falling, ~falling])[:, None], xp.stack(point)[None], state)

        step, bracket = xp.one_of(accept, narrowed, lambda: (point.step, xp.asarray(state, point.step.dtype)))
        return xp.where(accept, Verdict.ACCEPT.value, Verdict.TRY.value), step, bracket


def _next_trial(a: Point, b: Point, closed: Array, exact: Array) -> Array:
    """The cubic's minimiser, safeguarded unless φ is `exact`ly a parabola. If `closed`, the points bracket a step."""
    width = b.step - a.step
    # The slopes are divided by the first, so that their product cannot overflow.
    ratio = b.slope / a.slope
    z = 1 + ratio - 3 * (b.rise - a.rise) / (width * a.slope)
    fraction = 1 / (1 + z + xp.sqrt(z * z - ratio))
    # Far up a wall that sum cancels. Even the exact cubic would only creep down it, by a third of each step.
    is_on_wall = -ratio * xp.finfo(z.dtype).eps > _CANCELLED
    inside = xp.where((fraction > 0) & ~is_on_wall, xp.clip(fraction, *_INSIDE[:2]), _INSIDE[2])
    beyond = xp.where(fraction > 1, xp.clip(fraction, *_BEYOND[:2]), _BEYOND[2])
    fraction = xp.where(exact, xp.fmin(fraction, _BEYOND[1] * _BEYOND[2]), xp.where(closed, inside, beyond))
    # With no step left to try it answers NaN, which fails the search.
    straight = closed & (xp.abs(ratio - 1) < _STRAIGHT)
    return xp.where((width > _NARROWEST * a.step) & ~straight, a.step + fraction * width, xp.nan)
