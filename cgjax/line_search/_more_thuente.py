"""Moré and Thuente's search for the strong Wolfe conditions (ACM TOMS 20, 1994)."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, vectors, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import SelfContained, as_call, pytree
from cgjax.line_search._scalars import (
    Point,
    between,
    beyond,
    cubic,
    decreases,
    levels_off,
    observe,
    origin,
    parabola,
    secant,
    verdict,
)

# Their δ: bisect unless two trials shrink the interval by this factor.
_SHRINK = 0.66


class _State(NamedTuple):
    """Attributes:
    best: The lowest point so far, their α_l.
    other: The other end of the interval, their α_u.
    tilting: Whether steps are still judged on their auxiliary function ψ.
    width: The interval's width.
    earlier_width: Its width one trial before.
    """

    best: Point
    other: Point
    tilting: Array
    width: Array
    earlier_width: Array


@pytree
class MoreThuente(SelfContained):
    delta: Any
    sigma: Any

    def __repr__(self) -> str:
        return as_call("more_thuente", **vars(self))

    def init(self, line: Line) -> _State:
        return _State(origin(line), beyond(line), xp.bool_(True), beyond(line).step, beyond(line).step)

    def start(self, line: Line, state: _State) -> tuple[Array, _State]:
        return line.guess, self.init(line)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        point = observe(line, trial)
        enough = decreases(line, point, self.delta)
        tilting = state.tilting & ~(enough & (point.slope >= 0))
        # Until some step decreases enough and has turned upward, a lower step is judged on ψ(t) = φ(t) − δ t φ′(0).
        tilt = xp.where(tilting & ~enough & (point.rise <= state.best.rise), self.delta * line.slope, 0)
        best, new, other = (
            Point(p.step, p.rise - xp.where(xp.isinf(p.step), 0, tilt * p.step), p.slope - tilt)
            for p in (state.best, point, state.other)
        )
        higher = new.rise > best.rise
        turned = xp.sign(new.slope) * xp.sign(best.slope) < 0
        step = _next_step(best, new, other, higher, turned)

        other = vectors.where(higher, point, vectors.where(turned, state.best, state.other))
        best = vectors.where(higher, state.best, point)
        width = xp.abs(other.step - best.step)
        bisect = xp.isfinite(width) & ((width >= _SHRINK * state.earlier_width) | xp.isnan(step))
        step = xp.where(bisect, best.step + (other.step - best.step) / 2, step)
        accept = enough & levels_off(line, point, self.sigma)
        state = _State(best, other, tilting, width, state.width)
        return verdict(accept, between(step, best.step, other.step)), step, state


def _next_step(best: Point, new: Point, other: Point, higher: Array, turned: Array) -> Array:
    """The four cases of their section 4."""
    t = new.step
    by_cubic, by_values, by_slopes = cubic(best, new), parabola(best, new), secant(best, new)

    def nearer(a: Array, b: Array, to: Array) -> Array:
        return xp.abs(a - to) < xp.abs(b - to)

    after_rise = xp.where(nearer(by_values, by_cubic, best.step), (by_cubic + by_values) / 2, by_cubic)
    after_rise = xp.where(xp.isinf(new.rise), best.step + (t - best.step) / 10, after_rise)
    after_turn = xp.where(nearer(by_slopes, by_cubic, t), by_cubic, by_slopes)

    bracketed = xp.isfinite(other.step)
    longest = t + 4 * (t - best.step)
    shortest = xp.where(best.step > 0, t + 1.1 * (t - best.step), 0)
    ahead = xp.sign(by_cubic - t) == xp.sign(t - best.step)
    onward = xp.where(ahead, by_cubic, xp.where(bracketed, other.step, longest))
    inside = xp.where(nearer(onward, by_slopes, t), onward, by_slopes)
    fence = t + _SHRINK * (other.step - t)
    inside = xp.where(t > best.step, xp.minimum(inside, fence), xp.maximum(inside, fence))
    outside = xp.clip(xp.where(nearer(by_slopes, onward, t), onward, by_slopes), shortest, longest)

    flatter = xp.abs(new.slope) < xp.abs(best.slope)
    falling = xp.where(flatter, xp.where(bracketed, inside, outside), xp.where(bracketed, cubic(new, other), longest))
    return xp.where(higher, after_rise, xp.where(turned, after_turn, falling))


def more_thuente(*, delta: Any = 0.01, sigma: Any = 0.1) -> Search:
    """Moré and Thuente's (1994) search for the strong Wolfe conditions, by safeguarded cubic and quadratic steps.

    Source: Moré and Thuente, ACM Trans. Math. Softw. 20 (1994).
    """
    checks.wolfe_constants(delta, sigma)
    return MoreThuente(delta, sigma)
