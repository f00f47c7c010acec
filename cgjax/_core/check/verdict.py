"""The check of a point: whether it is a minimum, and if not, the way on."""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check import doubt, probes
from cgjax._core.check.ahead import Ahead, at_end_of
from cgjax._core.check.measure import Hessian
from cgjax._core.check.newton import FAINT, Model, Step, Test
from cgjax._core.check.state import Newton, Stalls, Verdict
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Report
from cgjax._core.curvature.conjugate import Basis, Directions
from cgjax._core.curvature.krylov import Pair
from cgjax._tracing.objective import Objective

# Newton's method is still converging if its step leaves under this part of the gain.
_CONVERGING = 0.25
# Where f cannot show the gain, so many earlier checks have polished x enough: with few unknowns, and with many.
# With few, half as many suffice if no step has been taken since the last.
_POLISHES, _POLISHES_IF_MANY = 4, 1
# A step is not worth taking if it is under this part of a negligible one.
_WORTH_TAKING = 0.1
# A metric is given no curvature below this many rounding units of its scale, which its matrix could not hold.
_LEAST_HELD = 100
# Along a soft direction whose curvature is not known, it is given this part of the scale, and so hardly moves.
_GUESS = 0.1


def check(
    objective: Objective, options: Options, at: Report, learnt: Any, stalls: Stalls, most: Any, may_end: Any
) -> Verdict:
    """The verdict on the iterate, by at most `most` evaluations.

    `learnt` is the metric's state. Unless the run `may_end` here, since an escape is no lower than an earlier end, the
    check only gives the way on.
    """
    # 1. The rounding in f.
    probed = probes.around(objective, options, at, stalls.weight, stalls.is_broken, most)
    test, hessian = Test(at, probed.rounding.size, probed.cost_of_rounding), Hessian(objective, options, at, probed)

    # 2. The curvature along conjugate directions, which gives Newton's step.
    directions = _measured(hessian, test, learnt, stalls, may_end, most - probed.made)
    model, evals = Model(test, directions), probed.made + directions.products
    slopes = directions.components(feasible.projected(at.region, at.point))
    step = model.step(slopes, model.is_resolved)

    # 3. Every curvature again, at the end of that step. Only one that is steady counts as known.
    is_negligible = directions.is_settled if isinstance(directions, Pair) else model.is_negligible(step)
    ahead = at_end_of(step, model, hessian, is_negligible, may_evaluate=evals < most)
    is_known = model.is_known(ahead.is_steady)
    step, next_step = model.step(slopes, is_known), model.step(ahead.slopes, is_known)

    # 4. Whether x is stationary, or else the end of the step is.
    is_broken = xp.any_of(directions.is_used & xp.isnan(directions.curvatures)) & ~probed.by_differences
    has_small_error = _has_small_backward_error(hessian, directions)
    # A difference across a kink gives a curvature so large that any step looks short.
    is_at_kink = probed.by_differences & ~has_small_error & (step.gain > precision.DEEP * test.rounding)
    has_had_enough = (stalls.hidden >= xp.where(at.steps > stalls.steps, _POLISHES, _POLISHES // 2)) | ~may_end
    is_settled = _is_settled(model, step, ahead, next_step, is_known, has_had_enough) & ~(is_broken | is_at_kink)
    settles = _settles(model, step, ahead, next_step, is_known) & may_end & ~is_broken

    # 5. What is not known to curve upward, from which `escapes.py` will look for a lower point.
    doubts = doubt.gathered(model, xp.either(settles, next_step, step), is_known)
    is_settled |= doubts.is_saddle & (step.gain <= test.rounding)  # A saddle is not worth polishing.
    settles &= ~doubts.needs_run

    # 6. The way on.
    is_lower = settles | (ahead.is_at_zero & (ahead.value < at.point.value))
    move = xp.either(is_lower, ahead.move, directions.combination(model.way_on(step, is_known)))
    if options.max_move is not None:
        is_lower &= vectors.max_abs(move) <= options.max_move
    settles &= is_lower
    is_settled &= ~settles
    if not options.may_jump:  # Then one vector serves for both, which saves a copy of x.
        move, doubts = xp.either(is_settled, doubts.jump, move), doubts._replace(jump=None)

    gap, inverse = xp.where(settles, next_step.gain, step.gain), _inverse(options, model, is_known)
    return Verdict(
        evals=evals + (evals < most),  # Part 3 makes one more, if the budget allows.
        is_complete=evals < most,
        rounding=probed.rounding,
        is_small=has_small_error | ((step.gain <= FAINT * test.rounding) & ~probed.by_differences),
        newton=Newton(move, step.gain, is_settled, settles, is_lower, gap, is_broken, inverse),
        doubt=doubts,
    )


def _measured(hessian: Hessian, test: Test, learnt: Any, stalls: Stalls, may_end: Any, most: Any) -> Directions:
    options, at = hessian.options, test.at
    if options.few:
        return hessian.along_axes(most)
    # Another solve is dear, so where f cannot show the gain, half the digits of x are enough.
    modest = precision.tolerance(at) ** -0.5 if options.stops_early else precision.WIDE

    def is_settled(diagonal: Tree, step: Tree, gain: Array) -> Array:
        length = precision.relative_size(step, precision.negligible(at, test.sizes(diagonal)))
        return test.passes(gain, length, (length <= modest) | (stalls.hidden >= _POLISHES_IF_MANY) | ~may_end)

    is_trusted = options.metric.use(learnt).has_learnt & stalls.is_metric_sound(options, at, test.rounding)
    runs = 1 + may_end  # The second is the search for negative curvature, which only an end needs.
    return hessian.by_linear_cg(learnt, is_trusted, is_settled, test.rounding, test.slight, runs, most)


def _is_settled(model: Model, step: Step, ahead: Ahead, next_step: Step, is_known: Array, has_had_enough: Any) -> Array:
    """Whether Newton's step is negligible."""
    directions, rounding = model.directions, model.test.rounding
    if isinstance(directions, Pair):  # CG has judged the step, but its search may have added to it since.
        return directions.is_settled & ((step.gain <= rounding) | model.is_negligible(step))
    # Where the curvature holds, Newton's method stops converging only when the gradient is down to its rounding.
    curvature_holds = ahead.is_newton & ~xp.any_of(directions.is_used & ~is_known & ~model.is_soft)
    is_at_floor = curvature_holds & ~(next_step.gain < _CONVERGING * step.gain)
    return model.is_negligible(step, is_at_floor | has_had_enough | (step.gain <= precision.DEEP * rounding))


def _settles(model: Model, step: Step, ahead: Ahead, next_step: Step, is_known: Array) -> Array:
    """Whether the end of Newton's step passes the test. Only a whole basis can tell."""
    at, rounding, directions = model.test.at, model.test.rounding, model.directions
    if not isinstance(directions, Basis):
        return xp.bool_(False)
    is_better = (next_step.gain < _CONVERGING * step.gain) & (ahead.value <= at.point.value + rounding)
    # Where f has fallen by orders, a curvature that has changed with it tells nothing of the new point.
    still_applies = ~xp.any_of(directions.is_used & ~is_known) | (step.gain <= xp.abs(ahead.value))
    return ahead.is_newton & (step.length > _WORTH_TAKING) & is_better & still_applies & model.is_negligible(next_step)


def _inverse(options: Options, model: Model, is_known: Array) -> Array | None:
    """The metric to go on with, if it is one that holds a whole matrix."""
    basis = model.directions
    if not (isinstance(basis, Basis) and options.metric.is_complete):
        return None
    curvatures = xp.maximum(xp.abs(basis.curvatures), _LEAST_HELD * options.gradient_eps * basis.scales)
    return basis.inverse(xp.where(is_known | ~model.is_soft, curvatures, _GUESS * basis.scales))


def _has_small_backward_error(hessian: Hessian, directions: Directions) -> Array:
    """Whether a negligible change in x would account for g. In those units, |Hᵢⱼ| is up to √(Hᵢᵢ max Hⱼⱼ)."""
    at, most = hessian.at, vectors.max_abs(directions.diagonal)
    slopes = vectors.multiply(hessian.sizes, feasible.projected(at.region, at.point))
    responses = jax.tree.map(lambda h: most * xp.sqrt(h / most), directions.diagonal)
    return precision.all_within(slopes, precision.negligible(at, responses, precision.SLACK))
