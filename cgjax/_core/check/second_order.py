"""The check of a point by the second-order conditions: whether it is a minimum, and if not, Newton's step.

It measures the Hessian H along conjugate directions v. The files of this folder share these words:

    size        That of an unknown: |xᵢ|, or its past size if it has shrunk to nothing.
    span        The length along v that first moves some unknown by its size.
    gain        The fall in f that the quadratic model predicts for a step.
    curvature   vᵀHv. Its scale is ΣHᵢᵢvᵢ², which is what it would be if nothing cancelled.
    soft        A curvature that is far below its scale, as along a valley. Any other is firm.
    resolved    One that stands out from the rounding of its product.
    known       One that is also steady: about the same at the end of Newton's step.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._core.check import doubt, krylov, probes
from cgjax._core.check.ahead import Ahead, at_end_of
from cgjax._core.check.hessian import Hessian
from cgjax._core.check.newton import FAINT, Model, NewtonStep, StepTest
from cgjax._core.check.state import Findings, NewtonFindings, Stalls
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Report
from cgjax._core.curvature.conjugate import Basis, Directions
from cgjax._tracing.objective import Objective

# Newton's method is still converging if its step leaves under this part of the gain.
_CONVERGING = 0.25
# Where f cannot show the gain, so many earlier checks have polished x enough.
# Half as many suffice if no step has been taken since the last.
_POLISHES = 4
# A step is not worth taking if it is under this part of a negligible one.
_WORTH_TAKING = 0.1
# A metric is given no curvature below this many rounding units of its scale, which its matrix could not hold.
_LEAST_CURVATURE = 100
# Along a soft direction whose curvature is not known, it is given this part of the scale, and so hardly moves.
_GUESS = 0.1


def check(
    objective: Objective, options: Options, at: Report, metric_state: Any, stalls: Stalls, most: Any, may_end: Any
) -> Findings:
    """The findings at the iterate, by at most `most` evaluations.

    `may_end` is false during an escape that is no lower than the end which is kept. The check then only gives the step.
    """
    # 1. The rounding in f.
    probed = probes.around(objective, options, at, stalls, most)
    test, hessian = StepTest(at, probed), Hessian(objective, options, at, probed)

    # 2. The curvature along conjugate directions, which gives Newton's step.
    directions: Directions
    if options.few_unknowns:
        directions = hessian.along_axes(most - probed.made)
    else:
        directions = krylov.from_gradient(hessian, test, metric_state, stalls, may_end, most - probed.made)
    model, evals = Model(test, directions), probed.made + directions.products
    slopes = directions.components(feasible.projected(at.region, at.point))

    # 3. Every curvature again, at the end of that step. Only one that is steady counts as known.
    is_complete = evals < most
    ahead = at_end_of(model.step(slopes), model, hessian, may_evaluate=is_complete)
    model.confirm(ahead.is_steady)
    step, next_step = model.step(slopes), model.step(ahead.slopes)

    # 4. Whether x is stationary, or else the end of the step is, which makes that the last.
    is_broken = xp.any_of(directions.is_used & xp.isnan(directions.curvatures)) & ~probed.by_differences
    has_small_error = _has_small_backward_error(hessian, directions)
    # A difference across a kink gives a curvature so large that any step looks short.
    is_at_kink = probed.by_differences & ~has_small_error & (step.gain > precision.DEEP * test.rounding)
    is_polished = (stalls.hidden_gains >= xp.where(at.steps > stalls.steps, _POLISHES, _POLISHES // 2)) | ~may_end
    is_stationary = _is_stationary(model, step, ahead, next_step, is_polished) & ~(is_broken | is_at_kink)
    is_last_step = _is_last_step(model, step, ahead, next_step) & may_end & ~is_broken

    # 5. What is not known to curve upward, from which `escapes.py` will look for a lower point.
    doubts = doubt.gathered(model, xp.either(is_last_step, next_step, step))
    is_stationary |= doubts.is_saddle & (step.gain <= test.rounding)  # A saddle is not worth polishing.
    is_last_step &= ~doubts.needs_run

    # 6. The step to go on with.
    is_lower = is_last_step | (ahead.is_at_zero & (ahead.value < at.point.value))
    move = xp.either(is_lower, ahead.move, model.safeguarded(step))
    if options.max_move is not None:
        is_lower &= vectors.max_abs(move) <= options.max_move
    is_last_step &= is_lower
    is_stationary &= ~is_last_step
    if not options.may_perturb:  # Then one vector serves for both, which saves a copy of x.
        move, doubts = xp.either(is_stationary, doubts.jump, move), doubts._replace(jump=None)

    gap, inverse = xp.where(is_last_step, next_step.gain, step.gain), _inverse(options, model)
    newton = NewtonFindings(move, step.gain, is_stationary, is_last_step, is_lower, gap, is_broken, inverse, doubts)
    has_small_error |= (step.gain <= FAINT * test.rounding) & ~probed.by_differences
    evals += is_complete  # Part 3 made one more, if the budget allowed.
    return Findings(evals, is_complete, probed.rounding, has_small_error, newton)


def _is_stationary(model: Model, step: NewtonStep, ahead: Ahead, next_step: NewtonStep, is_polished: Any) -> Array:
    """Whether Newton's step is negligible."""
    directions, rounding = model.directions, model.rounding
    if isinstance(directions, krylov.Pair):  # CG has judged the step, but its search may have added to it since.
        return directions.is_negligible & ((step.gain <= rounding) | model.is_negligible(step))
    # Where the curvature holds, Newton's method stops converging only when the gradient is down to its rounding.
    curvature_holds = ahead.is_newton & ~xp.any_of(directions.is_used & ~model.is_known & ~model.is_soft)
    is_at_floor = curvature_holds & ~(next_step.gain < _CONVERGING * step.gain)
    return model.is_negligible(step, is_at_floor | is_polished | (step.gain <= precision.DEEP * rounding))


def _is_last_step(model: Model, step: NewtonStep, ahead: Ahead, next_step: NewtonStep) -> Array:
    """Whether the end of Newton's step passes the test. Only a whole basis can tell."""
    if not isinstance(model.directions, Basis):
        return xp.bool_(False)
    is_better = (next_step.gain < _CONVERGING * step.gain) & (ahead.value <= model.at.point.value + model.rounding)
    # Where f has fallen by orders, a curvature that has changed with it tells nothing of the new point.
    still_applies = ~xp.any_of(model.directions.is_used & ~model.is_known) | (step.gain <= xp.abs(ahead.value))
    return ahead.is_newton & (step.length > _WORTH_TAKING) & is_better & still_applies & model.is_negligible(next_step)


def _inverse(options: Options, model: Model) -> Array | None:
    """The metric to go on with, if it is one that holds a whole matrix."""
    basis = model.directions
    if not (isinstance(basis, Basis) and options.metric.is_dense):
        return None
    curvatures = xp.maximum(xp.abs(basis.curvatures), _LEAST_CURVATURE * options.gradient_eps * basis.scales)
    return basis.inverse(xp.where(model.is_known | ~model.is_soft, curvatures, _GUESS * basis.scales))


def _has_small_backward_error(hessian: Hessian, directions: Directions) -> Array:
    """Whether a negligible change in x would account for g. In those units, |Hᵢⱼ| is up to √(Hᵢᵢ max Hⱼⱼ)."""
    at, largest = hessian.at, vectors.max_abs(directions.diagonal)
    slopes = vectors.multiply(hessian.sizes, feasible.projected(at.region, at.point))
    responses = jax.tree.map(lambda h: largest * xp.sqrt(h / largest), directions.diagonal)
    return precision.all_within(slopes, precision.negligible(at, responses, precision.SLACK))
