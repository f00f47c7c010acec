"""Algorithm 1 of Salleh and Alhawarat (2016), arranged so that each call makes one evaluation.

The start is a forced trial with α = 0, and `restart.py` then gives the first direction, equation (4).
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import xp
from cgjax._base.protocols import Trial
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import RUNNING, Point, Reason
from cgjax._core.step import direction, interpolation, search, stopping
from cgjax._core.step.state import CGState
from cgjax._tracing.objective import Objective


class Taken(NamedTuple):
    alpha: Array  # The α by which x has moved, or 0.
    met_bound: Array  # Whether its path met a bound.


def advance(
    objective: Objective, options: Options, state: CGState, metric_state: Any, going: Any
) -> tuple[CGState, Any, Taken]:
    """The state and the metric's, after one more evaluation. A lane that is not `going` is left as it is."""
    old, metric = state, options.metric
    state = state._replace(counts=state.counts._replace(evals=state.counts.evals + 1))

    # Step 5, equation (2): f and g at x + αd.
    point, trial = _evaluated(objective, options, state)
    reached, trial, accuracy = interpolation.minimiser(options, state, point, trial)

    # Step 4, the Wolfe conditions: accept that α, or choose another.
    mode = metric.mode(metric_state)
    answer = search.judge(options, state, point, trial, mode)
    accepted = answer.accepted & going

    # The paper has no metric. It learns here, for the next direction. The move is formed again for that direction, so
    # that each branch reads its vectors in place.
    learns = accepted & mode.learning
    metric_state = metric.update_if(
        learns, metric_state, lambda: direction.move_to(options, state, reached(state), trial)[0]
    )
    mode = metric.mode(metric_state)

    def accept(state: CGState) -> CGState:
        # Steps 2 and 3, (17) and (3): β from the rule, and d = −g + βd.
        new, gg, uphill = direction.next_direction(options, state, metric_state, reached(state), trial, answer.restart)
        if accuracy is not None:
            new = new._replace(interpolation=accuracy._replace(gg=gg))
        # Steps 1 and 6: stop if ‖g‖ ≤ ε, or if there is no use in going on.
        new = stopping.apply_tests(options, new, gg, mode)
        new = search.start(options, new, answer.internal, mode)
        return interpolation.evaluated_if_stopped(_with_best_and_counts(state, new, uphill))

    reject = partial(search.reject_trial, options, trial=trial, answer=answer)
    state = xp.update_if(answer.accepted, accept, state, otherwise=reject)
    taken = Taken(xp.where(accepted, trial.step, 0), feasible.meets_bound(options.region, point.x, old.direction.d))
    return xp.either(going, state, old), metric_state, taken


def _evaluated(objective: Objective, options: Options, state: CGState) -> tuple[Point, Trial]:
    """The pending trial, as a point and as φ(α) and φ′(α)."""
    step = state.search.step
    x, velocity = options.region.path(state.x, step, state.direction.d)
    # A forced step of 0 must stay at x even if d is not finite.
    point = feasible.evaluate(objective, options.region, xp.either(step == 0, state.x, x))
    value = point.value.astype(options.dtype)
    slope = feasible.slope(options.region, point, velocity).astype(options.dtype)
    return point._replace(value=value), Trial(step, value, slope)


def _with_best_and_counts(old: CGState, new: CGState, uphill: Array) -> CGState:
    """The new state, with its count of uphill directions and its lowest point brought up to date."""
    # A direction that is never used does not count against the rule.
    used = ~old.search.forced & (new.reason < Reason.SEARCH_FAILED.value) & (new.user_status == RUNNING)
    new = new._replace(counts=new.counts._replace(uphill=new.counts.uphill + (uphill & used)))
    if old.best is not None:
        lowest = ((new.line.value <= old.best.value) & ~new.is_interpolated) | old.is_unevaluated
        new = new._replace(best=xp.either(lowest, new.point, old.best))
    return new
