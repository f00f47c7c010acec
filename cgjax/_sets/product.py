"""A feasible set with some leaves of x on manifolds, and the rest free or bounded."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from cgjax._base import vectors, xp
from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.pytree import pytree, static
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax.manifolds._base import Manifold


def _is_finite(tree: Tree) -> Any:
    return xp.isfinite(vectors.max_abs(tree))


@pytree
class Factor:
    """One manifold, and the part of x that lies on it."""

    manifold: Manifold
    leaves: int | tuple[int, ...] = static()  # The position of its leaf, or a tuple of them for a level set.
    name: str = static()  # That part of `x0`, for errors.

    def part_of(self, tree: Tree) -> Any:
        leaves = jax.tree.leaves(tree)
        return leaves[self.leaves] if isinstance(self.leaves, int) else [leaves[i] for i in self.leaves]

    def put(self, tree: Tree, part: Any) -> Tree:
        leaves, structure = jax.tree.flatten(tree)
        for i, new in zip(jax.tree.leaves(self.leaves), jax.tree.leaves(part), strict=True):
            leaves[i] = new.astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, leaves)


@pytree
class Product(FeasibleSet):
    factors: list[Factor]
    rest: FeasibleSet  # The set of the other leaves. It does not constrain those of the factors.

    is_curved = True

    @property
    def has_boundary(self) -> bool:  # type: ignore[override]
        return self.rest.has_boundary

    def _each(self, method: str, others: Tree, *trees: Tree) -> Tree:
        """`others`, with each manifold's part replaced by what its method makes of its parts of `trees`."""
        for factor in self.factors:
            others = factor.put(others, getattr(factor.manifold, method)(*map(factor.part_of, trees)))
        return others

    def enter(self, x: Tree) -> tuple[Tree, Any]:
        x, fault = self.rest.enter(x)
        for factor in self.factors:
            old = factor.part_of(x)
            new = factor.manifold._project(old)
            reached = _is_finite(new)
            # A point that is on the manifold already is left as it is, so that a run resumes exactly.
            new = xp.either(reached & ~factor.manifold._is_rounding(old, new), new, old)
            regular = _is_finite(factor.manifold._tangent(new, new))  # It is NaN if a row of J is zero.
            status = xp.where(regular, 0, Status.DEPENDENT_CONSTRAINTS.value)
            status = xp.where(reached, status, Status.INFEASIBLE.value)
            status = xp.where(_is_finite(old), status, 0)  # Such a start gets `NON_FINITE_START` later.
            x, fault = factor.put(x, new), xp.where(fault != 0, fault, status)
        return x, fault

    def path(self, x: Tree, t: Any, d: Tree) -> tuple[Tree, Tree]:
        point, velocity = self.rest.path(x, t, d)
        for factor in self.factors:
            part = factor.part_of(x)
            ends = factor.manifold._path(part, xp.asarray(t, vectors.real_dtype(part)), factor.part_of(d))
            point, velocity = factor.put(point, ends[0]), factor.put(velocity, ends[1])
        return point, velocity

    def chord(self, x: Tree, y: Tree) -> Tree:
        difference = vectors.subtract(y, x)
        return self._each("_from_ambient", difference, x, difference)

    def scale(self, x: Tree) -> Tree:
        return self._each("_scale", x, x)

    def work(self, x: Tree) -> float:
        return sum(factor.manifold._work(factor.part_of(x)) for factor in self.factors)

    def tangent(self, x: Tree, v: Tree) -> Tree:
        return self._each("_tangent", v, x, v)

    def gradient(self, x: Tree, grad: Tree) -> Tree:
        return self._each("_gradient", grad, x, grad)

    def with_product(self, ordinary: Callable[[Tree, Tree], Any], x: Tree, v: Tree) -> tuple[Any, Tree, Tree]:
        along = self._each("_to_ambient", v, x, v)
        value, grad, product = ordinary(x, along)
        if product is None:
            return value, self.gradient(x, grad), None
        return value, *self._gradient_with_derivative(x, grad, along, product)

    @xp.by_jax
    def _gradient_with_derivative(self, x: Tree, grad: Tree, along: Tree, product: Tree) -> tuple[Tree, Tree]:
        return jax.jvp(self.gradient, (x, grad), (along, product))

    def is_near_edge(self, x: Tree) -> Any:
        flags = (factor.manifold._is_near_edge(factor.part_of(x)) for factor in self.factors)
        return functools.reduce(operator.or_, flags)

    def chart(self, x: Tree, z: Tree) -> Tree:
        """A smooth map onto the set from a neighbourhood of z = `scale(x)`, which it takes to `x`."""
        return self._each("_chart", z, x, vectors.subtract(z, self.scale(x)))

    def binding(self, x: Tree, grad: Tree) -> Tree:
        return self.rest.binding(x, grad)

    def blocked(self, x: Tree, d: Tree) -> Tree:
        return self.rest.blocked(x, d)

    def reflected(self, x: Tree, v: Tree) -> Tree:
        return self.rest.reflected(x, v)

    def explain_start(self, x: Tree) -> None:
        """Raise if a concrete start that could not enter is the caller's mistake."""
        for factor in self.factors:
            manifold = factor.manifold
            if manifold._bad_start and not _is_finite(manifold.project(factor.part_of(x))):
                raise ValueError(f"`{factor.name}` cannot be projected onto its manifold: {manifold._bad_start}.")
