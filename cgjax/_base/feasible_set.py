"""The set that x must stay in, as the core sees it."""

from collections.abc import Callable
from typing import Any

from cgjax._base import vectors
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree


@pytree
class FeasibleSet:
    """The whole space, on which every method is plain arithmetic. Other sets override what differs."""

    # A curved set has a tangent space that changes with x. One with a boundary can bind entries of x.
    is_curved = has_boundary = False

    def enter(self, x: Tree) -> tuple[Tree, Any]:
        """A point of the set near `x`; and 0, or the `Status` of a run that cannot begin."""
        return x, 0

    def path(self, x: Tree, t: Any, d: Tree) -> tuple[Tree, Tree]:
        """The point x(t) on the path from `x` along `d`, and its velocity x′(t) if no boundary stops it."""
        return vectors.add_scaled(x, t, d), d

    def chord(self, x: Tree, y: Tree) -> Tree:
        """The vector at `x` that leads to a point `y` nearby."""
        return vectors.subtract(y, x)

    def scale(self, x: Tree) -> Tree:
        """A tree whose moduli are the natural sizes of the entries of a step from `x`."""
        return x

    def work(self, x: Tree) -> float:
        """What the set adds to `Objective.work` in a step."""
        return 0

    # Where it is curved:

    def tangent(self, x: Tree, v: Tree) -> Tree:
        """The orthogonal projection of `v` onto the tangent space at `x`."""
        return v

    def gradient(self, x: Tree, grad: Tree) -> Tree:
        """The gradient along the set, from the ordinary one."""
        return grad

    def with_product(self, ordinary: Callable[[Tree, Tree], Any], x: Tree, v: Tree) -> tuple[Any, Tree, Tree]:
        """f, that gradient and its derivative along `v`, from a function like `Objective.with_product`."""
        return ordinary(x, v)

    def is_near_edge(self, x: Tree) -> Any:
        """Whether `x` is about to leave a set that is open, as a matrix does by becoming singular."""
        return False

    # Where it has a boundary:

    def binding(self, x: Tree, grad: Tree) -> Tree:
        """A mask of the entries that are on the boundary, and whose gradient presses them against it."""
        raise NotImplementedError

    def blocked(self, x: Tree, d: Tree) -> Tree:
        """A mask of the entries that are on the boundary, and that `d` would take through it."""
        raise NotImplementedError

    def reflected(self, x: Tree, v: Tree) -> Tree:
        """`v`, with each entry turned round that would take `x` through the boundary."""
        return v
