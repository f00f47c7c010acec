"""The user's `manifold`, checked, staged and matched to the leaves of x."""

import itertools
from collections.abc import Iterator
from functools import partial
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
from cgjax.manifolds import _level_set, _own
from cgjax.manifolds._base import Manifold, check_leaf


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
    if isinstance(spec, _level_set.Equations):
        leaves, structure = jax.tree.flatten(x)
        for leaf in (leaf for leaf in leaves if leaf.size):
            check_leaf(leaf, name)

        def c(unknowns: list[Any]) -> Tree:
            return spec.c(Layout(fixed).whole(jax.tree.unflatten(structure, unknowns)))

        yield Factor(_staged_level_set(c, leaves), tuple(next(positions) for _ in leaves), name)
    elif jax.tree_util.all_leaves([x]):
        position = next(positions)
        if spec is not None:
            yield Factor(_for_leaf(spec, x, name), position, name)
    else:
        children, structure = prefixes.flatten_once(x)
        parts = [spec] * len(children)
        itemised = not (spec is None or _own.is_manifold(spec) or jax.tree_util.all_leaves([spec]))
        if itemised:
            parts = prefixes.parts_of(spec, x, name, "`manifold`")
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
    project, *others = _own.methods_of(spec, name)
    staged = [stage(method, leaf, leaf) for method in others]
    what = f"The manifold of `{name}`"
    return _own.Own(stage(project, leaf), *(_differentiable(method, what, leaf, leaf) for method in staged))


def _differentiable(function: Any, what: str, *examples: Any) -> Any:
    try:
        return stage_with_jvp(function, *examples)
    except DERIVATIVE_ERRORS as error:
        raise TypeError(
            f"{what} needs derivatives that JAX cannot take ({first_line(error)}). Write its loops with `lax.scan`, "
            "and give a custom rule as a `jax.custom_jvp`."
        ) from error


def _staged_level_set(c: Any, leaves: list[Any]) -> Manifold:
    flat = jax.ShapeDtypeStruct((vectors.size(leaves),), vectors.real_dtype(leaves))
    residuals = stage(partial(_level_set.residuals, c, leaves), flat)
    _level_set.check_sizes(residuals.program.out_shape.size, flat.size)

    def linearised(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull_back = jax.vjp(residuals, x)
        return values, jax.vmap(pull_back)(vectors.cast_like(jnp.eye(values.size), values))[0]

    return _level_set.LevelSet(
        residuals, _differentiable(linearised, "The `c` of `level_set`", flat), vectors.coarsest_eps(leaves)
    )
