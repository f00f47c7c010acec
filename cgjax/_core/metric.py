"""The map P in d = −Pg + βd: the identity, the user's preconditioner, or a metric learnt from the steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial, departure_from_parabola
from cgjax._base.vectors import Tree
from cgjax._core import dense_bfgs, escalation, feasible, limited_bfgs, method
from cgjax._core.carry import Carry, Point
from cgjax._core.options import Options

# For a limited metric, f is quadratic along a step if it departs from a parabola by under this part of α |φ′(0)|.
_QUADRATIC = 1e-6


class Learnt(NamedTuple):
    """Attributes:
    state: What the carry keeps.
    for_rule: P without the newest pair, or None for the identity. That pair is left to the rule: under an exact
        search, β d_prev is its BFGS correction.
    product: That P times g.
    for_restart: P with that pair too, for a direction that has no β. None means `for_rule`.
    """

    state: Any
    for_rule: Callable[[Tree], Tree] | None
    product: Tree
    for_restart: Callable[[Tree], Tree] | None = None


def initial(options: Options, x: Tree) -> Any:
    if options.metric == "limited":
        # A rule is given the m pairs before the newest.
        slots = options.memory + (not options.escalates)
        state = limited_bfgs.initial(x, slots, options.dtype, options.preconditioner)
        # A frozen, empty memory is plain CG. So on a quadratic a short one begins without a restart.
        frozen = options.escalates and slots <= method.SHORT_MEMORY
        return replace(state, quadratic_steps=state.quadratic_steps + frozen * (slots + 1))
    n = vectors.size(x)
    if options.metric == "dense":
        return dense_bfgs.Memory(xp.full((n, n), 0, vectors.real_dtype(x), like=x), xp.bool_(False))
    return None


def is_changing(options: Options, carry: Carry) -> Any:
    """Whether P changes from step to step. It is a Python bool unless that can change in its turn."""
    if options.metric != "limited":
        return options.metric == "dense"
    return escalation.is_learning(options, carry) & ~carry.metric.is_frozen


def _pair(carry: Carry, trial: Trial, grad: Tree) -> tuple[Tree, Tree, Array]:
    """s, y and sᵀy."""
    s, y = vectors.scale(trial.step, carry.direction.d), vectors.subtract(grad, carry.grad)
    return s, y, trial.step * (trial.slope - carry.line.slope)


def _for_rule(options: Options, state: limited_bfgs.Memory) -> limited_bfgs.Metric:
    return limited_bfgs.Metric(state, options.preconditioner, False if options.escalates else state.admitted)


def with_step(options: Options, carry: Carry, point: Point, trial: Trial, accepted: Array) -> Carry:
    """The carry with a limited metric that has learnt from the step to `point`, if that is `accepted`."""
    if options.metric != "limited":
        return carry

    def learnt(state: limited_bfgs.Memory) -> limited_bfgs.Memory:
        old, free, step = feasible.transported(options, carry, point, trial)
        line = old.line
        departure, allowed = departure_from_parabola(line.origin, step), -_QUADRATIC * step.step * line.slope
        quadratic = departure <= allowed + line.noise
        state = limited_bfgs.learn(state, *_pair(old, step, free.grad), quadratic, options.preconditioner)
        return replace(state, product=_for_rule(options, state)(free.grad))

    return carry._replace(
        metric=xp.in_place_if(accepted & escalation.is_learning(options, carry), learnt, carry.metric)
    )


def at_step(options: Options, carry: Carry, trial: Trial, grad: Tree) -> Learnt:
    """The metric after the step to `trial`. A dense one learns here, and a limited one has in `with_step`."""
    if options.metric == "limited":
        product = xp.either(escalation.is_learning(options, carry), carry.metric.product, grad)
        return Learnt(carry.metric, _for_rule(options, carry.metric), product)
    if options.metric == "dense":
        state, before, after = dense_bfgs.learn(carry.metric, *_pair(carry, trial, grad))
        return Learnt(state, before, before(grad), after)
    return Learnt(None, options.preconditioner, options.preconditioner(grad) if options.preconditioner else grad)


def as_map(options: Options, state: Any) -> Callable[[Tree], Tree]:
    """P as it stands."""
    if options.metric == "limited":
        return limited_bfgs.Metric(state, options.preconditioner)
    return dense_bfgs.Metric(state.matrix, 1) if options.metric else options.preconditioner or (lambda vector: vector)
