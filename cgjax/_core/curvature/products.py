"""The Hessian times a vector: by autodiff, or by a difference of gradients where that cannot be had."""

from collections.abc import Callable
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.vectors import Tree
from cgjax._core.common.report import Point
from cgjax._tracing.objective import DERIVATIVE_ERRORS, Objective, first_line


def both_ways(objective: Objective, region: FeasibleSet, at: Point, v: Tree, stride: Array) -> tuple[Tree, Tree]:
    """(g(x + tv) − g(x))/t, for t = `stride`; and ∇²f v at x + tv by autodiff, or None. It is one evaluation.

    Both are along the feasible set. With t = 0 the first is zero.
    """
    x = vectors.where(stride == 0, at.x, region.path(at.x, stride, v)[0])
    grad, by_autodiff = region.with_product(objective.with_product, x, v)
    return vectors.scale(xp.where(stride > 0, 1 / stride, 0), vectors.subtract(grad, at.grad)), by_autodiff


def derivative(function: Callable[..., Any], objective: Objective, point: Any, tangent: Any) -> Any:
    """The derivative along `tangent` of a function that may take the objective's gradient."""
    try:
        return objective.jvp(function, point, tangent)[1]
    except DERIVATIVE_ERRORS as error:
        raise TypeError(
            f"This needs second derivatives of `fun`, and JAX cannot take them ({first_line(error)}). Write its loops "
            "with `lax.scan`, and give any callback's gradient a `jax.custom_jvp`. With diffrax, pass "
            "`adjoint=diffrax.ForwardMode()`."
        ) from error


def hessian_times(objective: Objective, x: Tree, vector: Tree) -> Tree:
    """By autodiff, for a caller that can make no use of differences."""
    return derivative(lambda at: objective(at)[1], objective, x, vector)
