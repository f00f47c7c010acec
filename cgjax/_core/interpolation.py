"""One evaluation a step: where φ is nearly a parabola, the point at its minimiser is interpolated.

After a trial at t, the slope is zero at rt, with r = φ′(0)/(φ′(0) − φ′(t)), and there g* = g₀ + r(g(t) − g₀). Only
r < 1 is used, so that the new point lies between two that were evaluated, and errors from earlier steps shrink.
"""

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial, departure_from_parabola
from cgjax._base.vectors import Tree
from cgjax._core import feasible, stopping
from cgjax._core.carry import FORCED, Carry, Interpolation, Point
from cgjax._core.options import Options

# These were tuned on Table 1 and CUTEst. The error allowed in g*, as a part of its length:
_TOLERANCE = 0.01
# After a line this near a parabola, the next first trial is made this much longer, so that it overshoots.
_NEARLY_QUADRATIC, _OVERSHOOT = 1e-3, 2.0


def lengthened(options: Options, carry: Carry, guess: Array) -> Array:
    if carry.interpolation is None or not options.may_interpolate:
        return guess
    return xp.where(carry.interpolation.departure <= _NEARLY_QUADRATIC, _OVERSHOOT * guess, guess)


def improve(options: Options, carry: Carry, point: Point, trial: Trial) -> tuple[Point, Trial, Interpolation | None]:
    """The interpolated minimiser in place of the trial, if it is accurate enough; and the accuracy of that point."""
    if (old := carry.interpolation) is None or not options.may_interpolate:
        return point, trial, old
    line, searching = carry.line, ~carry.saw(FORCED)
    r, fall = line.slope / (line.slope - trial.slope), -trial.step * line.slope
    gap = departure_from_parabola(line.origin, trial)
    # Where rounding hides the departure, it is taken to be no more than it last was.
    departure = xp.where(gap > line.noise, gap / fall, xp.minimum(old.departure, line.noise / fall))
    departure = xp.where(searching & (departure >= 0), departure, 1)

    free = [feasible.projected(options, carry.x, grad) for grad in (point.grad, carry.grad)]
    gg, across = (product.astype(options.dtype) for product in vectors.dots(free[0], *free))
    yy = xp.maximum(gg - 2 * across + old.gg, 0)
    new_gg = (1 - r) ** 2 * old.gg + 2 * r * (1 - r) * across + r**2 * gg
    # A cubic term that moves φ by b t|φ′(0)| moves the gradient at rt by about 6b r(1 − r)‖y‖.
    eps = vectors.coarsest_eps(carry.x)
    error = (1 - r) * old.error + (6 * departure * r * (1 - r) + eps) * xp.sqrt(yy)
    usable = searching & (r > 0.01) & (r < 1) & (error**2 <= _TOLERANCE**2 * new_gg) & (error > 0)
    usable &= (new_gg > 100 * eps * old.gg) & (departure < 0.1) & ~feasible.is_bent(options, carry, point)

    def between() -> Tree:
        return vectors.add_scaled(carry.grad, r, vectors.subtract(point.grad, carry.grad))

    def passes() -> Array:
        return vectors.norm(feasible.projected(options, carry.x, between()), options.norm) <= limit

    # A point that may pass a given test is evaluated.
    if (limit := stopping.threshold(options, carry.start.norm)) is not None:
        near = usable & stopping.may_pass(options, carry, new_gg)
        usable &= ~xp.one_of(near, lambda: xp.zeros_like(near), passes, size=vectors.size(point.x))
    usable = xp.once(usable)

    # The value comes from the cubic through both values and slopes.
    rise = trial.value - line.value
    cubic = r**2 * (3 - 2 * r) * rise + trial.step * r * (1 - r) * ((1 - r) * line.slope - r * trial.slope)
    value = line.value + xp.where(gap > line.noise, cubic, -r * fall / 2)
    x = options.region.path(carry.x, r * trial.step, carry.direction.d)[0]
    if options.region.is_curved:
        usable &= xp.isfinite(vectors.max_abs(x))  # A retraction can fail.
    guessed = (
        Point(x, value, options.region.tangent(x, between()), point.aux),
        Trial(r * trial.step, value, xp.zeros_like(value)),
    )
    point, trial = vectors.where(usable, guessed, (point, trial))
    return point, trial, Interpolation(xp.where(usable, error, 0), departure, gg)


def before_review(carry: Carry, gg: Array) -> Carry:
    """The carry at a new iterate, where gᵀg = `gg`. A review needs a true gradient, so a trial of 0 may be forced."""
    if carry.interpolation is None:
        return carry
    due = carry.has_stopped & carry.is_interpolated
    return carry._replace(
        events=carry.events | FORCED * due.astype("int32"),
        search=carry.search._replace(step=xp.where(due, 0, carry.search.step)),
        interpolation=carry.interpolation._replace(gg=gg),
    )
