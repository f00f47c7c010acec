"""The user's `manifold`, checked, staged and matched to the leaves of x."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.vectors import Tree
from cgjax._sets import prefixes
from cgjax._sets.box import Box
from cgjax._sets.product import Factor, Product
from cgjax._tracing.layout import Layout
from cgjax._tracing.objective import DERIVATIVE_ERRORS, first_line
from cgjax._tracing.staging import stage, stage_with_jvp
from cgjax.manifolds._base import Manifold, check_leaf
from cgjax.manifolds._level_set import Equations, LevelSet, check_sizes
from cgjax.manifolds._user_defined import UserDefined, is_manifold, methods_of


def on_manifolds(manifold: Any, x: Tree, layout: Layout, rest: FeasibleSet) -> FeasibleSet:
    factors = list(_factors(manifold, x, layout.fixed, "x0", itertools.count()))
    if isinstance(rest, Box):
        for factor in factors:
            _check_unbounded(factor, rest)
    return Product(factors, rest) if factors else rest


def _check_unbounded(factor: Factor, box: Box) -> None:
    sides = jax.tree.leaves([factor.part_of(box.lower), factor.part_of(box.upper)])
    if vectors.is_traced(sides) or any(np.isfinite(side).any() for side in sides):
        raise ValueError(
            f"`{factor.name}` is on a manifold, so it cannot have `bounds` too. Give it None in both sides, "
            "or write the manifold as the `eq` of `cgjax.constrained.solve`, which takes both."
        )
    flags = () if box.fixed is None else jax.tree.leaves(factor.part_of(box.fixed))
    if vectors.is_traced(flags) or any(map(np.any, flags)):
        raise ValueError(f"`{factor.name}` is on a manifold, so it cannot be `fixed` too. Leave it out of one.")


def _factors(spec: Any, x: Tree, fixed: Tree, name: str, positions: Iterator[int]) -> Iterator[Factor]:
    """`spec` is the part of `manifold` for `x`, which is the part of the unknowns called `name`."""
    if x is None:
        return
    if isinstance(spec, Equations):
        yield Factor(_level_set(spec, x, fixed, name), tuple(next(positions) for _ in jax.tree.leaves(x)), name)
    elif jax.tree_util.all_leaves([x]):
        position = next(positions)
        if spec is not None:
            yield Factor(_for_leaf(spec, x, name), position, name)
    else:
        children, structure = prefixes.flatten_once(x)
        itemised = not (spec is None or is_manifold(spec) or jax.tree_util.all_leaves([spec]))
        parts = prefixes.parts_of(spec, x, name, "`manifold`") if itemised else [spec] * len(children)
        fixed_parts = [None] * len(children) if fixed is None else structure.flatten_up_to(fixed)
        for (path, child), part, fixed_part in zip(children, parts, fixed_parts, strict=True):
            where = name + jax.tree_util.keystr(path)
            if itemised and child is None and part is not None and hasattr(fixed_part, "shape"):
                raise ValueError(f"`{where}` is held fixed, so it cannot be on a manifold. Is it an array of floats?")
            yield from _factors(part, child, fixed_part, where, positions)


def _for_leaf(spec: Any, leaf: Any, name: str) -> Manifold:
    check_leaf(leaf, name)
    if isinstance(spec, Manifold):
        spec._check(leaf, name)
        return spec
    project, *others = methods_of(spec, name)
    staged = [stage(method, leaf, leaf) for method in others]
    what = f"The manifold of `{name}`"
    return UserDefined(stage(project, leaf), *(_differentiable(method, what, leaf, leaf) for method in staged))


def _differentiable(function: Any, what: str, *examples: Any) -> Any:
    try:
        return stage_with_jvp(function, *examples)
    except DERIVATIVE_ERRORS as error:
        raise TypeError(
            f"{what} needs derivatives that JAX cannot take ({first_line(error)}). Write its loops with `lax.scan`, "
            "and give a custom rule as a `jax.custom_jvp`."
        ) from error


def _level_set(equations: Equations, x: Tree, fixed: Tree, name: str) -> LevelSet:
    """The constraints as a map between real vectors, staged alone and with its Jacobian."""
    what = "The `c` of `level_set`"
    for leaf in jax.tree.leaves(x):
        if leaf.size:
            check_leaf(leaf, name)

    def on_vectors(flat: jax.Array) -> jax.Array:
        returned = equations.c(Layout(fixed).whole(vectors.unflatten(flat, x)))
        values = [jnp.asarray(leaf) for leaf in jax.tree.leaves(returned)]
        if not all(jnp.issubdtype(value.dtype, jnp.inexact) for value in values) or not vectors.size(values):
            raise TypeError(f"{what} must return floats that are zero on the set. For a == b, write a - b.")
        return vectors.flatten(values).astype(flat.dtype)

    example = jax.ShapeDtypeStruct((vectors.size(x),), vectors.real_dtype(x))
    c = stage(on_vectors, example)
    check_sizes(c.program.out_shape.size, example.size)

    def linearised(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull_back = jax.vjp(c, flat)
        return values, jax.vmap(pull_back)(vectors.cast_like(jnp.eye(values.size), values))[0]

    return LevelSet(c, _differentiable(linearised, what, example), vectors.coarsest_eps(x))
