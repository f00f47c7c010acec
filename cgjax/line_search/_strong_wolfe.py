"""The default search: strong Wolfe steps in few trials, by models of φ that go beyond the cubic."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cgjax._base import checks, dai_kou, xp
from cgjax._base.protocols import Line, Search, Trial, Verdict, departure_from_parabola
from cgjax._base.pytree import SelfContained, as_call, pytree, static
from cgjax.line_search._bracket import Bracket, open_bracket
from cgjax.line_search._plain_wolfe import PlainWolfe
from cgjax.line_search._scalars import Point, as_measured, cubic, decreases, denoised, origin, secant, strong_curvature

# The constants that cite no source were tuned on Table 1 and on CUTEst's standard starts.
# How far φ may depart from a parabola, as a fraction of t |φ′(0)|, to count as exactly quadratic.
_EXACTLY = 1e-8
# After a quadratic step, or this many without a restart, the conjugacy built up is worth an evaluation to protect.
_LONG_RUN = 20
# On a quadratic only rounding spoils conjugacy, and an ill-conditioned one needs this many times n steps in one piece.
_QUADRATIC_CYCLES = 30
# φ is flattening out if it looks like (T − t)^(k+1) with 1/k below this.
_FLATTENING = 0.9


class _State(NamedTuple):
    bracket: Bracket
    width: Array
    earlier_width: Array  # The width one trial before.
    trials: Array  # The trials made on this line.
    quadratic_steps: Array  # The accepted steps in a row along which f was quadratic.
    lines: Array  # The lines begun, counted up to 2.


@pytree
class TunedWolfe(SelfContained):
    delta: Any
    opening_sigma: Any  # σ on the first line.
    sigma: Any  # σ for the first trial of any later line.
    later_sigma: Any  # σ for its other trials.
    refine_below: Any  # An acceptable first trial gets one more secant step if φ is this near a parabola.
    refine_invested_below: Any  # The same once there is conjugacy to protect.
    restarts: Any  # Whether to ask for Dai and Kou's restarts.
    interpolate: bool = static()  # Whether the solver may put an interpolated minimiser in place of a trial.

    def __repr__(self) -> str:
        sigma = self.sigma if np.array_equal(self.sigma, self.opening_sigma) else None
        return self._as_call("strong_wolfe", sigma=sigma, restarts=self.restarts)

    def _as_call(self, factory: str, **options: Any) -> str:
        flags = {"interpolate": True} if self.interpolate else {}
        return as_call(factory, delta=self.delta, **options, **flags)

    def init(self, line: Line) -> _State:
        bracket, zero = open_bracket(line), xp.int32(0)
        return _State(bracket, bracket.high.step, bracket.high.step, zero, zero, zero)

    def start(self, line: Line, state: _State) -> tuple[Array, _State]:
        lines = xp.minimum(state.lines + 1, 2)
        return line.guess, self.init(line)._replace(quadratic_steps=state.quadratic_steps, lines=lines)

    def update(self, line: Line, trial: Trial, state: _State) -> tuple[Array, Array, _State]:
        measured = as_measured(line, trial)
        point, first = denoised(line, measured, line.noise), state.trials == 0

        enough = decreases(line, point, self.delta)
        departure = (departure_from_parabola(origin(line), measured) - line.noise) / (-point.step * line.slope)
        has_conjugacy = (state.quadratic_steps > 0) | (line.steps_since_restart >= _LONG_RUN)
        quadratic = departure <= xp.where(has_conjugacy, self.refine_invested_below, self.refine_below)
        refine = first & quadratic & ~strong_curvature(line, point, xp.finfo(departure.dtype).eps ** 0.5)
        sigma = xp.where(state.lines == 1, self.opening_sigma, xp.where(first, self.sigma, self.later_sigma))
        accept = enough & strong_curvature(line, point, sigma) & ~refine

        falling = enough & (point.slope < 0) & (point.rise <= state.bracket.low.rise + line.noise)
        bracket = state.bracket.narrowed(point, falling)
        width = bracket.width
        step = xp.one_of(
            xp.where(accept, 0, xp.where(xp.isinf(width), 1, 2)),
            lambda: point.step,
            lambda: _extrapolate(state.bracket.low, point, line.noise, state.trials),
            lambda: _zoom(bracket, line.noise, state),
        )

        streak = xp.where(departure <= dai_kou.TOLERANCE, state.quadratic_steps + 1, 0)
        age = line.steps_since_restart + 1
        cycles = xp.where(streak >= age, _QUADRATIC_CYCLES, dai_kou.CYCLES)
        due = dai_kou.restart_is_due(streak, age, line.size, cycles=cycles)
        answer = bracket.verdict(accept, step)
        answer = xp.where(accept & due & self.restarts, Verdict.RESTART.value, answer)
        streak = xp.where(accept, streak, state.quadratic_steps)
        return answer, step, _State(bracket, width, state.width, state.trials + 1, streak, state.lines)


@pytree
class MetricWolfe(TunedWolfe):
    def __repr__(self) -> str:
        return self._as_call("metric_wolfe", sigma=self.sigma, later_sigma=self.later_sigma)


def _interpolate(a: Point, b: Point, noise: Array) -> tuple[Array, Array]:
    """The minimiser of the interpolant, and whether that is a parabola, which needs only the slopes."""
    parabolic = departure_from_parabola(a, b) <= noise - 1e-4 * (b.step - a.step) * a.slope
    return xp.where(parabolic, secant(a, b), cubic(a, b)), parabolic


def _extrapolate(a: Point, b: Point, noise: Array, trials: Array) -> Array:
    """A step beyond two falling points."""
    step, parabolic = _interpolate(a, b, noise)
    width = b.step - a.step
    # A cubic stops far short where φ flattens out like (T − t)^(k+1). The mean slope, set between those of a
    # parabola (k = 1) and an exponential (k = ∞), gives 1/k.
    ratio = b.slope / a.slope
    log_ratio = xp.log(ratio)
    exponential = (ratio - 1) / log_ratio
    root = ((b.rise - a.rise) / (width * a.slope) - exponential) / ((1 + ratio) / 2 - exponential)
    flattening = ~parabolic & (ratio < 1) & (root < _FLATTENING)
    step = xp.where(flattening, a.step + width / (1 - xp.exp(log_ratio * xp.maximum(root, 0.25))), step)
    step = xp.where(step > b.step, xp.minimum(step, 1000 * b.step), 10 * b.step)
    # A model that keeps falling short is wrong, as under an inexact gradient, so the steps must soon grow.
    return xp.where(trials >= 2, xp.maximum(step, b.step + xp.where(trials >= 5, 4, 1.1) * width), step)


def _zoom(bracket: Bracket, noise: Array, state: _State) -> Array:
    """A step inside the bracket: by interpolation, or by bisection if the bracket has been shrinking slowly."""
    low, high, width = bracket.low, bracket.high, bracket.width
    step = xp.where(xp.isinf(high.rise), low.step + width / 10, _interpolate(low, high, noise)[0])
    wide = (low.step > 0) & (high.step > 10 * low.step)
    middle = xp.where(wide, low.step * xp.sqrt(high.step / low.step), low.step + width / 2)
    step = xp.where(bracket.contains(step) & (width <= 0.66 * state.earlier_width), step, middle)
    return xp.where(state.trials == 0, step, xp.clip(step, low.step + 1e-5 * width, low.step + 0.99 * width))


def metric_wolfe(*, delta: Any = 0.01, sigma: Any = 0.9, later_sigma: Any = 0.3, interpolate: bool = False) -> Search:
    """The strong Wolfe search for directions that come with a good step, as under a learnt metric.

    It refines a step only where φ is a parabola to six digits, and asks for no restart.

    Args:
        delta: δ.
        sigma: σ for the first trial on a line.
        later_sigma: σ once that trial has been refused. On the first line σ is at most 0.5 throughout.
        interpolate: As for `strong_wolfe`.
    """
    checks.wolfe_constants(delta, sigma)
    checks.wolfe_constants(delta, later_sigma)
    opening = xp.minimum(sigma, 0.5)
    return MetricWolfe(delta, opening, sigma, later_sigma, 1e-6, 1e-6, False, bool(interpolate))


def strong_wolfe(
    *, delta: Any = 0.01, sigma: Any = None, tuned: bool = True, restarts: bool = True, interpolate: bool = False
) -> Search:
    """Find a step with φ(t) ≤ φ(0) + δ t φ′(0) and |φ′(t)| ≤ σ |φ′(0)|. This is the default search.

    Where rounding hides the change in φ, the first condition becomes φ′(t) ≤ (2δ − 1)φ′(0). The conditions are
    Wolfe's (SIAM Rev. 11, 1969), and the bracket and zoom follow Nocedal and Wright's Algorithms 3.5 and 3.6.

    Args:
        delta: δ.
        sigma: σ. None is 0.5 on the first step and 0.2 after it; for the plain search it is the paper's 0.1.
        tuned: False gives the paper's plain search: a first trial of 1, doubling and a cubic zoom, with no allowance
            for rounding and no restarts.
        restarts: Ask for a restart when f turns quadratic, and after many times n steps.
            `safeguard=False` ignores these.
        interpolate: Where φ is nearly a parabola, take the value and the gradient at its minimiser by interpolation,
            which saves an evaluation. The solver's default for a large problem has this on.
    """
    opening = sigma
    if sigma is None:
        opening, sigma = (0.5, 0.2) if tuned else (0.1, 0.1)
    checks.wolfe_constants(delta, sigma)
    if not tuned:
        if interpolate:
            raise ValueError("`interpolate` needs `tuned=True`: the paper's plain search evaluates every step.")
        return PlainWolfe(delta, sigma)
    return TunedWolfe(delta, opening, sigma, sigma, _EXACTLY, dai_kou.TOLERANCE, restarts, bool(interpolate))
