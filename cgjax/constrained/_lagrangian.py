"""The augmented Lagrangian of Powell, Hestenes and Rockafellar (Nocedal and Wright, 17.64 and 17.65).

    L(x) = f + Σ wᵢ rᵢ (rᵢ/2 − sᵢ),   where sᵢ = λᵢ/wᵢ, and rᵢ is cᵢ for an equality and min(cᵢ, sᵢ) for an inequality.

Its gradient is ∇f − Σ λᵢ⁺∇cᵢ, where λ⁺ = w(s − r) is the next estimate of the multipliers. The constraints are one
vector, with the equalities first.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree


class Values(NamedTuple):
    """What an evaluation of L gives as its aux: f, c, and the user's own."""

    f: Array
    c: Array
    aux: Any = None


class Terms(NamedTuple):
    """Attributes:
    weights: w.
    shifts: s.
    share: The factor of f. It is 1, or 0 to minimise the violation alone.
    wall: Where Σ wᵢrᵢ²/2 is above this, L is NaN, so that a search turns back. It is infinite until f has run off.
    """

    weights: Array
    shifts: Array
    share: Array
    wall: Array

    def residuals(self, c: Array, equalities: int) -> Array:
        return xp.where(self.is_active(c, equalities), c, self.shifts)

    def is_active(self, c: Array, equalities: int) -> Array:
        return (xp.arange(c.size, like=c) < equalities) | ~(c >= self.shifts)

    def multipliers(self, c: Array, equalities: int) -> Array:
        return self.weights * (self.shifts - self.residuals(c, equalities))

    def value(self, at: Values, equalities: int) -> Array:
        """L. It is NaN if any constraint is not finite."""
        r = self.residuals(at.c, equalities)
        beyond = xp.where(weighted_squares(self.weights, r) > self.wall, xp.nan, 0 * self.share)
        return self.share * at.f + xp.sum(self.weights * r * (r / 2 - self.shifts) + 0 * at.c) + beyond


def violations(c: Array, equalities: int) -> Array:
    return xp.where(xp.arange(c.size, like=c) < equalities, xp.abs(c), xp.maximum(-c, 0))


def weighted_squares(weights: Array, r: Array) -> Array:
    return vectors.dot(weights * r, r) / 2


class Slopes(NamedTuple):
    """What is measured of the Jacobian J of c between two minimisations.

    Attributes:
        pull: Jᵀλ.
        along_x: Jx.
        spreads: For each of some trees u, the 2-norm of each row of J diag(u).
        nearby: c at a second point.
    """

    pull: Tree
    along_x: Array
    spreads: list[Array]
    nearby: Array


class Problem(Protocol):
    """The user's functions, as the method calls them."""

    @property
    def equalities(self) -> int: ...

    def lagrangian(self, terms: Terms) -> Any:
        """L, as the core's `Objective`."""

    def slopes(self, x: Tree, multipliers: Array, sizes: list[Tree], nearby: Tree) -> Slopes: ...
