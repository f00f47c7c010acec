"""The Hessian times a vector: by autodiff, or by a difference of gradients where that cannot be had."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Point, Report
from cgjax._tracing.objective import DERIVATIVE_ERRORS, Objective, first_line


class Sample(NamedTuple):
    point: Point  # An evaluation near the iterate.
    change: Tree  # The change in g from the iterate, in the free directions.
    product: Tree  # Hv there by autodiff, in the same directions; or None if JAX cannot take it.


def sample(objective: Objective, at: Report, x: Tree, v: Tree) -> Sample:
    # Kept apart from what is round it, each copy of the objective is compiled only once. That takes more memory.
    apart = xp.once if vectors.size(x) < vectors.HUGE else lambda tree: tree
    value, grad, product = apart(at.region.with_product(objective.with_product, *apart((x, v))))
    change = feasible.movable_part(at.region, at.point, vectors.subtract(grad, at.point.grad))
    product = None if product is None else feasible.movable_part(at.region, at.point, product)
    return Sample(Point(x, value.astype(at.point.value.dtype), grad), change, product)


def product(objective: Objective, at: Report, v: Tree, by_differences: Any, x: Tree = None) -> tuple[Tree, Point]:
    """Hv by autodiff at `x`, which is the iterate if it is None; and the point that was evaluated.

    `by_differences` it is (g(x + tv) − g(x))/t at the iterate, where tv is as wide as `precision.WIDE` says.
    """
    beside, quotient = _difference(at, v)
    found = sample(objective, at, xp.either(by_differences, beside, at.point.x if x is None else x), v)
    return xp.either(found.product is None or by_differences, quotient(found.change), found.product), found.point


def at_iterate(objective: Objective, at: Report, by_differences: Any, may_store: bool) -> Callable[[Tree], Tree]:
    """`v -> Hv` as `product` gives it, for a loop. If it `may_store` f's intermediate values, each costs about half."""
    region, x = at.region, at.point.x
    # A stepped run makes each product by a separate call, so it has nothing to keep between them.
    linearised = objective.linearised(x) if may_store and not xp.is_numpy(x) else None
    if linearised is None:
        return lambda v: product(objective, at, v, by_differences)[0]

    def difference(v: Tree) -> Tree:
        # This takes only a gradient, where `product` would compile another copy of the second derivatives.
        beside, quotient = _difference(at, v)
        return quotient(vectors.subtract(feasible.evaluate(objective, region, beside).grad, at.point.grad))

    def times(v: Tree) -> Tree:
        exact = region.with_product(linearised, x, xp.once(v))[2]
        return feasible.movable_part(region, at.point, xp.in_place_if(by_differences, lambda _: difference(v), exact))

    return times


def _difference(at: Report, v: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """The point x + tv of a difference along `v`, and the function that makes the change in g there into Hv."""
    t = 1 / precision.relative_size(v, precision.negligible(at, precision.coarse_sizes(at), precision.WIDE))
    t = xp.where(feasible.meets_bound(at.region, at.point.x, v), -t, t)
    return at.region.path(at.point.x, t, v)[0], lambda change: vectors.scale(1 / t, change)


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
