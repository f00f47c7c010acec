"""One evaluation a step: where φ is nearly a parabola, the point at its minimiser is interpolated.

After a trial at t, the slope is zero at rt, with r = φ′(0)/(φ′(0) − φ′(t)), and there g* = g₀ + r(g(t) − g₀). Only
r < 1 is used, so that the new point lies between two that were evaluated, and errors from earlier steps shrink.
"""

from collections.abc import Callable

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial, departure_from_parabola
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point
from cgjax._core.step import stopping
from cgjax._core.step.state import CGState, Interpolation

# These were tuned on the paper's problems and CUTEst. The error allowed in g*, as a part of its length:
_TOLERANCE = 0.01
# After a line this near a parabola, the next first trial is made this much longer, so that it overshoots.
_NEARLY_QUADRATIC, _OVERSHOOT = 1e-3, 2.0


def lengthened(options: Options, state: CGState, guess: Array) -> Array:
    """The first trial, made to overshoot if the last line was nearly a parabola."""
    if state.interpolation is None or not options.may_interpolate:
        return guess
    return xp.where(state.interpolation.departure <= _NEARLY_QUADRATIC, _OVERSHOOT * guess, guess)


def minimiser(
    options: Options, state: CGState, point: Point, trial: Trial
) -> tuple[Callable[[CGState], Point], Trial, Interpolation | None]:
    """The interpolated minimiser in place of the trial, if it is accurate enough; and the accuracy of that point.

    The point is a function of the state, so that its vectors are formed only if it is accepted, and then in place.
    """
    if (old := state.interpolation) is None or not options.may_interpolate:
        return lambda _: point, trial, old
    line, searching = state.line, ~state.search.forced
    r = line.slope / (line.slope - trial.slope)
    fall = -trial.step * line.slope
    gap = departure_from_parabola(line.origin, trial)
    # Where rounding hides the departure, it is taken to be no more than it last was.
    departure = xp.where(gap > line.noise, gap / fall, xp.minimum(old.departure, line.noise / fall))
    departure = xp.where(searching & (departure >= 0), departure, 1)

    # The products of the trial's gradient with itself and with g₀ give ‖y‖² and ‖g*‖².
    free = [feasible.projected(options.region, state.point._replace(grad=grad)) for grad in (point.grad, state.grad)]
    gg, across = (product.astype(options.dtype) for product in vectors.dots(free[0], *free))
    yy = xp.maximum(gg - 2 * across + old.gg, 0)
    new_gg = (1 - r) ** 2 * old.gg + 2 * r * (1 - r) * across + r**2 * gg
    # A cubic term that moves φ by b t|φ′(0)| moves the gradient at rt by about 6b r(1 − r)‖y‖.
    eps = vectors.coarsest_eps(state.x)
    error = (1 - r) * old.error + (6 * departure * r * (1 - r) + eps) * xp.sqrt(yy)
    usable = searching & (r > 0.01) & (r < 1) & (departure < 0.1)
    usable &= (error > 0) & (error**2 <= _TOLERANCE**2 * new_gg)
    usable &= new_gg > 100 * eps * old.gg  # Below that, ‖g*‖² has cancelled to rounding.
    usable &= ~feasible.meets_bound(options.region, point.x, state.direction.d)

    def between(state: CGState) -> Tree:
        return vectors.add_scaled(state.grad, r, vectors.subtract(point.grad, state.grad))

    def passes(_: Array) -> Array:
        return feasible.gradient_norm(options.region, state.point._replace(grad=between(state)), options.norm) <= limit

    # A point that may pass the test on ‖g‖ is evaluated.
    if (limit := stopping.threshold(options, state.start.norm)) is not None:
        usable &= ~xp.update_if(usable & stopping.may_pass(options, state, new_gg), passes, xp.zeros_like(usable))

    # The value comes from the cubic through both values and slopes.
    rise = trial.value - line.value
    cubic = r**2 * (3 - 2 * r) * rise + trial.step * r * (1 - r) * ((1 - r) * line.slope - r * trial.slope)
    value = line.value + xp.where(gap > line.noise, cubic, -r * fall / 2)

    def on_path(state: CGState) -> Tree:
        return options.region.path(state.x, r * trial.step, state.direction.d)[0]

    retracted = on_path(state) if options.region.is_curved else None
    if retracted is not None:
        usable &= xp.isfinite(vectors.max_abs(retracted))  # A retraction can fail.

    def reached(state: CGState) -> Point:
        x = on_path(state) if retracted is None else retracted
        return xp.either(usable, Point(x, value, options.region.tangent(x, between(state)), point.aux), point)

    chosen = xp.either(usable, Trial(r * trial.step, value, xp.zeros_like(value)), trial)
    return reached, chosen, old._replace(error=xp.where(usable, error, 0), departure=departure)


def evaluated_if_stopped(state: CGState) -> CGState:
    """The state at a new iterate. The steps stop only where g is true, so a trial of 0 may be forced."""
    if state.interpolation is None:
        return state
    due = state.has_stopped & state.is_interpolated
    return state._replace(search=state.search._replace(step=xp.where(due, 0, state.search.step), forced=due))
