"""Moré and Thuente's search for the strong Wolfe conditions (ACM TOMS 20, 1994)."""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Line, Search, Trial
from cgjax._base.pytree import pytree
from cgjax.line_search._bracket import Bracket, Bracketing, open_bracket
from cgjax.line_search._scalars import Point, cubic, decreases, observe, parabola, secant, strong_curvature

# Their δ: bisect unless two trials shrink the interval by this factor.
_SHRINK = 0.66


class _State(NamedTuple):
    bracket: Bracket  # Their α_l, the lowest point so far, and α_u.
    uses_psi: Array  # Whether steps are still judged on their auxiliary function ψ.
    width: Array
    earlier_width: Array  # The width one trial before.


@pytree
class MoreThuente(Bracketing):
    name = "more_thuente"
    delta: Any
    sigma: Any

    def init(self, line: Line) -> _State:
        bracket = open_bracket(line)
        return _State(bracket, xp.bool_(True), bracket.high.step, bracket.high.step)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        point, old = observe(line, trial), state.bracket
        enough = decreases(line, point, self.delta)
        uses_psi = state.uses_psi & ~(enough & (point.slope >= 0))
        # Until some step decreases enough and has turned upward, a lower step is judged on ψ(t) = φ(t) − δ t φ′(0).
        shift = xp.where(uses_psi & ~enough & (point.rise <= old.low.rise), self.delta * line.slope, 0)
        low, new, high = (
            Point(p.step, p.rise - xp.where(xp.isinf(p.step), 0, shift * p.step), p.slope - shift)
            for p in (old.low, point, old.high)
        )
        higher = new.rise > low.rise
        turned = xp.sign(new.slope) * xp.sign(low.slope) < 0
        step = _next_step(low, new, high, higher, turned)

        bracket = old.zoomed(point, ~higher, turned)
        width = xp.abs(bracket.width)
        bisect = xp.isfinite(width) & ((width >= _SHRINK * state.earlier_width) | xp.isnan(step))
        step = xp.where(bisect, bracket.low.step + bracket.width / 2, step)
        accept = enough & strong_curvature(line, point, self.sigma)
        state = _State(bracket, uses_psi, width, state.width)
        return bracket.verdict(accept, step), step, state


def _next_step(low: Point, new: Point, high: Point, higher: Array, turned: Array) -> Array:
    """The four cases of their section 4."""
    t = new.step
    by_cubic, by_values, by_slopes = cubic(low, new), parabola(low, new), secant(low, new)

    def nearer(a: Array, b: Array, to: Array) -> Array:
        return xp.abs(a - to) < xp.abs(b - to)

    after_rise = xp.where(nearer(by_values, by_cubic, low.step), (by_cubic + by_values) / 2, by_cubic)
    after_rise = xp.where(xp.isinf(new.rise), low.step + (t - low.step) / 10, after_rise)
    after_turn = xp.where(nearer(by_slopes, by_cubic, t), by_cubic, by_slopes)

    bracketed = xp.isfinite(high.step)
    longest = t + 4 * (t - low.step)
    shortest = xp.where(low.step > 0, t + 1.1 * (t - low.step), 0)
    ahead = xp.sign(by_cubic - t) == xp.sign(t - low.step)
    onward = xp.where(ahead, by_cubic, xp.where(bracketed, high.step, longest))
    inside = xp.where(nearer(onward, by_slopes, t), onward, by_slopes)
    limit = t + _SHRINK * (high.step - t)
    inside = xp.where(t > low.step, xp.minimum(inside, limit), xp.maximum(inside, limit))
    outside = xp.clip(xp.where(nearer(by_slopes, onward, t), onward, by_slopes), shortest, longest)

    flatter = xp.abs(new.slope) < xp.abs(low.slope)
    falling = xp.where(flatter, xp.where(bracketed, inside, outside), xp.where(bracketed, cubic(new, high), longest))
    return xp.where(higher, after_rise, xp.where(turned, after_turn, falling))


def more_thuente(*, delta: Any = 0.01, sigma: Any = 0.1) -> Search:
    """Moré and Thuente's (1994) search for the strong Wolfe conditions, by safeguarded cubic and quadratic steps.

    Source: Moré and Thuente, ACM Trans. Math. Softw. 20 (1994).
    """
    checks.wolfe_constants(delta, sigma)
    return MoreThuente(delta, sigma)
