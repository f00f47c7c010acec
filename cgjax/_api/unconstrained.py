"""A constrained problem near its solution, rewritten with no constraint so that it can be differentiated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import vectors
from cgjax._base.result import Result
from cgjax._base.vectors import Tree, frozen
from cgjax._sets.box import Box
from cgjax._sets.product import Product
from cgjax._tracing.objective import Objective
from cgjax._tracing.staging import Staged, stage


def in_chart(objective: Objective, region: Product, x: Tree) -> tuple[Objective, Staged]:
    """f(chart(z)), whose aux is the pair of that point and the aux of f; and the projection onto the normal space.

    The solution is z = `region.scale(x)`, and f does not change along the normal space.
    """

    def charted(z: Tree, *_: Any) -> Any:
        point, pull_back = jax.vjp(partial(region.chart, x), z)
        value, grad, aux = objective(point)
        return (value, (point, aux)), pull_back(vectors.conj(grad))[0]

    normal = stage(lambda v: vectors.subtract(v, frozen(region).tangent(x, v)), x)
    return Objective(stage(charted, x, (), []), (), [], True), normal


def tied_to(objective: Objective, region: Product, x: Tree) -> Objective:
    """The same objective, but formally dependent on all that `region` is, so that a NaN derivative reaches those."""

    def tied(x: Tree, *_: Any) -> Any:
        value, grad, aux = objective(x)
        link = sum(0 * jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(region) if vectors.is_traced(leaf))
        return (value + vectors.cast_like(link, value), aux), vectors.conj(grad)

    return Objective(stage(tied, x, (), []), (), [], True)


def with_binding_entries_fixed(
    objective: Objective, box: Box, result: Result, solved: Array, x0: Tree
) -> tuple[Objective, Callable[[Tree], Tree]]:
    """An objective with no bounds and the same solution, and the map from its unknowns z to x.

    A binding entry of x is its bound or its start, whatever z is, so its row of the Hessian is zero. The objective's
    one argument is added to x, and is zero.
    """
    binding = jax.tree.map(lambda mask: mask & solved, frozen(box).binding(result.x, result.grad))

    def place(z: Tree) -> Tree:
        def leaf(z: Array, binding: Array, x: Array, g: Array, lower: Array, upper: Array) -> Array:
            if jnp.iscomplexobj(z):
                return z
            on_upper = (x > lower) | ((x >= upper) & (g < 0))
            # The linear solve may look a little way from x, and that too must stay in the box.
            inside = jnp.where(z < lower, lower, jnp.where(z > upper, upper, z))
            return jnp.where(binding, jnp.where(on_upper, upper, lower), inside)

        x = jax.tree.map(leaf, z, binding, result.x, result.grad, box.lower, box.upper)
        if box.fixed is None:
            return x
        # A resumed run keeps the entries of its state, which need not be those of `x0`.
        kept = jax.tree.map(lambda start, at: jnp.where(start == at, start, at), x0, result.x)
        return jax.tree.map(jnp.where, box.fixed, kept, x)

    def free(z: Tree, _: Any, args: list[Tree]) -> Any:
        value, grad, aux = objective(jax.tree.map(jnp.add, place(z), args[0]))
        return (value, aux), vectors.conj(jax.tree.map(lambda binding, g: jnp.where(binding, 0, g), binding, grad))

    args = [vectors.zeros_like(result.x)]
    return Objective(stage(free, result.x, (), args), (), args, True), place


def off_infinite_slopes(box: Box, result: Result) -> Tree:
    """The least move into the box for each entry whose gradient is infinite, as that of √x is at 0.

    Reverse mode would multiply that infinity by zero, so ∂g/∂θ is taken after this move. H is not, and is NaN if the
    other entries of g have an infinite slope along it too.
    """

    def leaf(x: Array, g: Array, lower: Array, upper: Array) -> Array:
        if jnp.iscomplexobj(x):
            return jnp.zeros_like(x)
        limits = jnp.finfo(x.dtype)
        move = jnp.clip(
            jnp.sign(g) * jnp.maximum(limits.eps * jnp.abs(x), float(limits.tiny) ** 0.5), lower - x, upper - x
        )
        return jnp.where(jnp.isinf(g), move, 0).astype(x.dtype)

    return jax.tree.map(leaf, result.x, result.grad, box.lower, box.upper)
