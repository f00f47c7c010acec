"""The map P in d = −Pg + βd: the identity, the user's preconditioner, or a metric learnt from the steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from cgjax._base import vectors
from cgjax._base.protocols import Trial, departure_from_parabola
from cgjax._base.vectors import Tree
from cgjax._core import bounds, dense_bfgs, limited_bfgs
from cgjax._core.carry import Carry, Point
from cgjax._core.options import Options

# For a limited metric, f is quadratic along a step if it departs from a parabola by under this part of α |φ′(0)|.
_QUADRATIC = 1e-6


class Learnt(NamedTuple):
    """Attributes:
    state: What the carry keeps.
    for_rule: P without the newest pair, or None for the identity. That pair is left to the rule: under an exact
        search, β d_prev is its BFGS correction.
    for_restart: P with that pair too, for a direction that has no β. None means `for_rule`.
    """

    state: Any
    for_rule: Callable[[Tree], Tree] | None
    for_restart: Callable[[Tree], Tree] | None = None


def initial(options: Options, x: Tree) -> Any:
    if options.metric == "limited":
        return limited_bfgs.initial(x, options.memory, options.dtype, options.preconditioner)
    return (
        dense_bfgs.Memory(jnp.zeros((vectors.size(x),) * 2, vectors.real_dtype(x)), jnp.bool_(False))
        if options.metric
        else None
    )


def learn(options: Options, carry: Carry, trial: Trial, grad: Tree) -> Learnt:
    """The metric after the step to `trial`."""
    if options.metric is None:
        return Learnt(None, options.preconditioner)
    line = carry.line
    s, y = vectors.scale(trial.step, carry.direction.d), vectors.subtract(grad, carry.grad)
    sy = trial.step * (trial.slope - line.slope)
    if options.metric == "dense":
        return Learnt(*dense_bfgs.learn(carry.metric, s, y, sy))
    quadratic = departure_from_parabola(line.origin, trial) <= line.noise - _QUADRATIC * trial.step * line.slope
    older = limited_bfgs.rescale(carry.metric, s, y, sy, quadratic, options.preconditioner)
    return Learnt(limited_bfgs.admit(older, sy), limited_bfgs.Metric(older, options.preconditioner))


def as_map(options: Options, state: Any) -> Callable[[Tree], Tree]:
    """P as it stands."""
    if options.metric == "limited":
        return limited_bfgs.Metric(state, options.preconditioner)
    return dense_bfgs.Metric(state.matrix, 1) if options.metric else options.preconditioner or (lambda vector: vector)


def without_pairs(options: Options, state: Any) -> Any:
    """The state less a limited metric's vectors, which stay out of the branch on acceptance. See `xla.branch`."""
    return replace(state, s=None, y=None) if options.metric == "limited" else state


def with_pairs(options: Options, state: Any, carry: Carry, point: Point, trial: Trial) -> Any:
    """The state with those vectors back, and among them the step to `trial` if `learn` admitted it."""
    if options.metric != "limited":
        return state
    carry, point, _ = bounds.on_free_entries(options, carry, point, trial)
    pair = vectors.scale(trial.step, carry.direction.d), vectors.subtract(point.grad, carry.grad)
    return limited_bfgs.with_ring(state, carry.metric, *pair)
