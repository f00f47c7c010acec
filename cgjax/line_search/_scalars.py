"""Tests and interpolants that the searches share."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Line, Trial, Verdict


class Point(NamedTuple):
    """A step t, the rise φ(t) − φ(0) and the slope φ′(t). A step that is too long to evaluate has an infinite rise."""

    step: Array
    rise: Array
    slope: Array


def origin(line: Line) -> Point:
    zero = xp.zeros_like(line.slope)
    return Point(zero, zero, line.slope)


def as_measured(line: Line, trial: Trial) -> Point:
    finite = xp.isfinite(trial.value) & xp.isfinite(trial.slope)
    return Point(trial.step, xp.where(finite, trial.value - line.value, xp.inf), xp.where(finite, trial.slope, 0))


def denoised(line: Line, point: Point, noise: Array) -> Point:
    """The point with its rise taken from the slopes, where rounding hides both the rise and its prediction.

    The decrease test then reads φ′(t) ≤ (2δ − 1)φ′(0), Hager and Zhang's approximate Wolfe condition. Asking that
    the prediction be hidden too keeps a hilltop at the height of the start from passing.
    """
    hidden = (xp.abs(point.rise) <= noise) & (-point.step * line.slope <= 10 * noise)
    return point._replace(rise=xp.where(hidden, point.step * (line.slope + point.slope) / 2, point.rise))


def observe(line: Line, trial: Trial) -> Point:
    return denoised(line, as_measured(line, trial), line.noise)


def decreases(line: Line, point: Point, delta: Any) -> Array:
    """Sufficient decrease, the paper's (9): φ(t) ≤ φ(0) + δ t φ′(0)."""
    return point.rise <= delta * point.step * line.slope


def weak_curvature(line: Line, point: Point, sigma: Any) -> Array:
    """The curvature condition: φ′(t) ≥ σ φ′(0)."""
    return point.slope >= sigma * line.slope


def strong_curvature(line: Line, point: Point, sigma: Any) -> Array:
    """The strong curvature condition, the paper's (11): |φ′(t)| ≤ σ |φ′(0)|."""
    return xp.abs(point.slope) <= -sigma * line.slope


def sufficient_decrease(line: Line, trial: Trial, delta: Any) -> Array:
    """Whether φ(t) ≤ φ(0) + δ t φ′(0), as the built-in searches test it. A trial that is not finite fails.

    Where rounding hides both the change in φ and its prediction, the test is φ′(t) ≤ (2δ − 1)φ′(0).
    """
    return decreases(line, observe(line, trial), delta)


def secant(a: Trial | Point, b: Trial | Point) -> Array:
    """The step at which the line through the slopes of two trials is zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def parabola(a: Trial | Point, b: Trial | Point) -> Array:
    """The vertex of the parabola through the values of two trials and the slope at `a`."""
    width, (_, value_a, _), (_, value_b, _) = b.step - a.step, a, b
    return a.step + width * (a.slope / (a.slope - (value_b - value_a) / width)) / 2


def cubic(a: Trial | Point, b: Trial | Point) -> Array:
    """The local minimiser of the cubic through the values and slopes of two trials; NaN if it has none."""
    width, (_, value_a, _), (_, value_b, _) = b.step - a.step, a, b
    z = 3 * (value_a - value_b) / width + a.slope + b.slope
    unit = xp.maximum(xp.abs(z), xp.maximum(xp.abs(a.slope), xp.abs(b.slope)))
    w = xp.where(width > 0, unit, -unit) * xp.sqrt((z / unit) ** 2 - (a.slope / unit) * (b.slope / unit))
    return a.step + width * ((w + z - a.slope) / (b.slope - a.slope + 2 * w))


def between(step: Array, a: Array, b: Array) -> Array:
    """Whether `step` lies strictly between two others, in either order."""
    return (xp.minimum(a, b) < step) & (step < xp.maximum(a, b))


def verdict(accept: Array, can_go_on: Array) -> Array:
    return xp.where(accept, Verdict.ACCEPT.value, xp.where(can_go_on, Verdict.TRY.value, Verdict.FAIL.value))
