"""The augmented Lagrangian of Powell, Hestenes and Rockafellar (Nocedal and Wright, 17.64 and 17.65).

    L(x) = f + Σ rᵢ (wᵢrᵢ/2 − λᵢ),   where rᵢ is cᵢ for an equality and min(cᵢ, λᵢ/wᵢ) for an inequality.

Its gradient is ∇f − Σ λᵢ⁺∇cᵢ, where λ⁺ = λ − wr is the next estimate of the multipliers. With w = 0 it is the plain
Lagrangian. The constraints are one vector, with the equalities first.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point
from cgjax.constrained._kkt import Jacobian


class Values(NamedTuple):
    """What an evaluation of L gives as its aux: f, c, and the user's aux."""

    f: Array
    c: Array
    aux: Any = None


class Candidate(NamedTuple):
    """A point that may be returned.

    Attributes:
        x: The point.
        at: f and c there.
        grad: The gradient of the Lagrangian.
        multipliers: λ.
        sizes: Those of the constraints.
        is_unknown: A mask of the multipliers that rounding leaves unknown.
    """

    x: Tree
    at: Values
    grad: Tree
    multipliers: Array
    sizes: Array
    is_unknown: Array

    def gradient_norm(self, options: Options) -> Array:
        return feasible.gradient_norm(options.region, Point(self.x, self.at.f, self.grad), options.norm)


class Terms(NamedTuple):
    """Attributes:
    weights: w.
    multipliers: λ.
    f_weight: The factor of f. It is 1, or 0 to minimise the violation alone.
    max_violation: Where Σ wᵢrᵢ²/2 is above this, L is NaN, so that a search turns back. It is infinite at first.
    """

    weights: Array
    multipliers: Array
    f_weight: Array
    max_violation: Array

    @classmethod
    def plain(cls, multipliers: Array) -> "Terms":
        one, infinite = (xp.full((), value, multipliers.dtype, like=multipliers) for value in (1, xp.inf))
        return cls(xp.zeros_like(multipliers), multipliers, one, infinite)

    def is_active(self, c: Array, equalities: int) -> Array:
        return is_equality(c, equalities) | ~(self.weights * c >= self.multipliers)

    def residuals(self, c: Array, equalities: int) -> Array:
        if_inactive = self.multipliers / xp.where(self.weights > 0, self.weights, 1)
        return xp.where(self.is_active(c, equalities), c, if_inactive)

    def updated(self, c: Array, equalities: int) -> Array:
        """λ⁺."""
        return xp.where(self.is_active(c, equalities), self.multipliers - self.weights * c, 0)

    def value(self, at: Values, equalities: int) -> Array:
        """L. It is NaN if any constraint is not finite."""
        r = self.residuals(at.c, equalities)
        barrier = xp.where(weighted_squares(self.weights, r) > self.max_violation, xp.nan, 0 * self.f_weight)
        return self.f_weight * at.f + xp.sum(r * (self.weights * r / 2 - self.multipliers) + 0 * at.c) + barrier


def is_equality(c: Array, equalities: int) -> Array:
    return xp.arange(c.size, like=c) < equalities


def violations(c: Array, equalities: int) -> Array:
    return xp.where(is_equality(c, equalities), xp.abs(c), xp.maximum(-c, 0))


def errors(c: Array, multipliers: Array, equalities: int) -> Array:
    """What keeps each constraint from holding: its violation, or its slack if it has a multiplier."""
    return xp.where(multipliers > 0, xp.abs(c), violations(c, equalities))


def weighted_squares(weights: Array, r: Array) -> Array:
    return vectors.dot(weights * r, r) / 2


class Slopes(NamedTuple):
    """What is measured of the Jacobian J of c between two minimisations.

    Attributes:
        constraint_grad: Jᵀλ.
        along_x: Jx.
        row_norms: For each of some trees u, the 2-norm of each row of J diag(u).
        nearby: c at a second point.
    """

    constraint_grad: Tree
    along_x: Array
    row_norms: list[Array]
    nearby: Array


class Problem(Protocol):
    """The user's functions, as the method calls them."""

    @property
    def equalities(self) -> int: ...

    @property
    def has_products(self) -> bool:
        """Whether autodiff gives products with the Hessian. If not, they come from differences of gradients."""

    def lagrangian(self, terms: Terms) -> Any:
        """L, as the core's `Objective`."""

    def jacobian(self, x: Tree) -> Jacobian: ...

    def slopes(self, x: Tree, multipliers: Array, sizes: list[Tree], nearby: Tree) -> Slopes: ...
