"""The inner loop: Algorithm 1 of Salleh and Alhawarat (2016), turned so that each trip makes one evaluation.

    evaluate    f and g at x + αd                    Step 5, equation (2)
    search      accept that α, or choose another     Step 4, (9) and (11)
    rule        β                                    Step 2, (17)
    direction   d = −g + βd                          Step 3, (3) and (4)
    test        stop if ‖g‖ ≤ ε                      Steps 1 and 6

The last three run only when the search accepts. The start is a forced trial with α = 0.
"""

from typing import Any

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial
from cgjax._base.vectors import Tree
from cgjax._core import direction, escalation, feasible, history, interpolation, metric, search, stopping
from cgjax._core.carry import FORCED, NO_DIRECTION, PASSED, STOPPED, Carry, Point
from cgjax._core.options import Options
from cgjax._tracing.objective import Objective
from cgjax.line_search._cubic_wolfe import CubicWolfe


def trip(objective: Objective, options: Options, carry: Carry, going: Any = True) -> Carry:
    """The carry after one more evaluation. A lane that is not `going` is left as it is."""
    x, velocity = on_path(options, carry)
    value, grad, aux = xp.once(feasible.evaluate(objective, options, x))
    point = Point(x, xp.in_separate_kernels(value) if objective.is_long else value, grad, aux)
    new = with_spare_room(options, advance(options, carry, point, velocity, going), point)
    # A limited metric has taken note of `going` itself, which spares a pass over all its pairs.
    return xp.either(going, new, carry._replace(metric=new.metric) if options.metric == "limited" else carry)


def with_spare_room(options: Options, carry: Carry, point: Point) -> Carry:
    """The carry with `point` left in the idle vectors of Newton's step, so that it needs no memory of its own."""
    if carry.newton is None or options.small:
        return carry
    return carry._replace(newton=carry.newton._replace(step=point.x, residual=point.grad))


def on_path(options: Options, carry: Carry) -> tuple[Tree, Tree]:
    """The pending trial point, and the velocity of the path there."""
    x, velocity = options.region.path(carry.x, carry.search.step, carry.direction.d)
    # A forced step of 0 must stay at x even if d is not finite.
    return vectors.where(carry.search.step == 0, carry.x, x), velocity


def advance(options: Options, carry: Carry, point: Point, velocity: Tree, going: Any = True) -> Carry:
    """The carry after the evaluation of the point `on_path`."""
    carry = carry.counted()
    slope = vectors.dot(*feasible.along_path(options, point, velocity))
    trial = Trial(carry.search.step, point.value.astype(options.dtype), slope.astype(options.dtype))
    point, trial, accuracy = interpolation.improve(options, carry, point._replace(value=trial.value), trial)
    answer = search.judge(options, carry, point, trial)
    if options.region.has_boundary:
        # CG loses its conjugacy at every bend, and a metric does not.
        carry = escalation.escalated(
            carry, answer.accepted & (trial.step > 0) & feasible.is_bent(options, carry, point)
        )
    carry = metric.with_step(options, carry, point, trial, answer.accepted & going)

    def refuse() -> Carry:
        return search.refuse(options, carry, trial, answer)

    def accept() -> Carry:
        return _accept(options, carry._replace(span=span), point, trial, answer, accuracy)

    def without_vectors(new: Carry) -> Carry:
        return new._replace(x=None, grad=None, span=None, equilibration=None, metric=None if limited else new.metric)

    limited = options.metric == "limited"
    if options.small and not limited:
        accepted, span = answer.accepted, stopping.widened(options, carry.span, point.x)
        new = xp.one_of(accepted, refuse, lambda: vectors.cast_like(accept(), carry))
    else:
        # Large vectors are updated in place, round the branch. x moves first, so that an interpolated point takes no
        # vector of its own.
        point = point._replace(x=vectors.where(answer.accepted, point.x, carry.x))
        span = stopping.widened(options, carry.span, point.x)
        accepted, new = xp.branch(
            answer.accepted,
            lambda: without_vectors(refuse()),
            lambda: vectors.cast_like(without_vectors(accept()), without_vectors(carry)),
            size=vectors.size(point.x),
        )
        grad = vectors.where(accepted, point.grad, carry.grad)
        new = new._replace(x=point.x, grad=grad, span=span, equilibration=carry.equilibration)
        new = new._replace(metric=carry.metric) if limited else new
    moved = accepted & (trial.step > 0)
    new = escalation.paced(options, new, moved)
    history.call_back(options, new, moved)
    return new._replace(history=history.extended(options, carry, new, trial, moved))


def _accept(options: Options, old: Carry, point: Point, trial: Trial, answer: search.Answer, accuracy: Any) -> Carry:
    """Make `point` the iterate: choose the next direction, test the point, and start the next search."""
    carry = old._replace(interpolation=accuracy, search=old.search._replace(own=answer.own))
    carry, gg, uphill = direction.following(options, carry, point, trial, answer.restart)
    carry = stopping.test(options, carry, gg, old.line.origin._replace(step=trial.step))
    carry = search.start(options, escalation.set_aside(options, carry, trial.step > 0))
    if not isinstance(options.search, CubicWolfe):  # That one keeps nothing from line to line.
        # A line that the outer loop will replace must leave no mark on the search.
        replaced = carry.events & ~(PASSED | STOPPED) >= NO_DIRECTION
        carry = carry._replace(search=carry.search._replace(own=vectors.where(replaced, answer.own, carry.search.own)))
    # A direction that is never used is not held against the rule.
    used = ~old.saw(FORCED) & (carry.events <= NO_DIRECTION)
    carry = carry._replace(counts=carry.counts._replace(uphill=carry.counts.uphill + (uphill & used)))
    if carry.best is not None:
        lowest = ((point.value <= carry.best.value) & ~carry.is_interpolated) | old.is_unevaluated
        carry = carry._replace(best=vectors.where(lowest, point, carry.best))
    return interpolation.before_review(carry, gg)
