"""The augmented Lagrangian of Powell, Hestenes and Rockafellar (Nocedal and Wright, 17.64 and 17.65).

    L(x) = f + Σ rᵢ (wᵢrᵢ/2 − λᵢ),   where rᵢ is cᵢ for an equality and min(cᵢ, λᵢ/wᵢ) for an inequality.

Its gradient is ∇f − Σ λᵢ⁺∇cᵢ, where λ⁺ = λ − wr is the next estimate of the multipliers. With w = 0 it is the plain
Lagrangian. The constraints are one vector, with the equalities first.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree
from cgjax.constrained._kkt import Jacobian


@pytree
class Values:
    """What an evaluation of L gives as its aux: f, c, the user's aux, and the number of equalities in c."""

    f: Array
    c: Array
    aux: Any
    equalities: int = static()

    @property
    def is_equality(self) -> Array:
        return xp.arange(self.c.size, like=self.c) < self.equalities

    @property
    def violations(self) -> Array:
        return xp.where(self.is_equality, xp.abs(self.c), xp.maximum(-self.c, 0))

    def errors(self, multipliers: Array) -> Array:
        """What keeps each constraint from holding: its violation, or its slack if it has a multiplier."""
        return xp.where(multipliers > 0, xp.abs(self.c), self.violations)


class Terms(NamedTuple):
    """The parameters of L, which stay fixed for a round."""

    weights: Array  # w.
    multipliers: Array  # λ.
    f_weight: Array  # The factor of f. It is 1, or 0 to minimise the violation alone.
    max_violation: Array  # Where Σ wᵢrᵢ²/2 is above this, L is NaN, so that a search turns back.

    @classmethod
    def plain(cls, multipliers: Array) -> "Terms":
        """Those of the plain Lagrangian, f − λᵀc."""
        one, infinite = (xp.full((), value, multipliers.dtype, like=multipliers) for value in (1, xp.inf))
        return cls(xp.zeros_like(multipliers), multipliers, one, infinite)

    def is_active(self, at: Values) -> Array:
        return at.is_equality | ~(self.weights * at.c >= self.multipliers)

    def residuals(self, at: Values) -> Array:
        if_inactive = self.multipliers / xp.where(self.weights > 0, self.weights, 1)
        return xp.where(self.is_active(at), at.c, if_inactive)

    def updated(self, at: Values) -> Array:
        """λ⁺."""
        return xp.where(self.is_active(at), self.multipliers - self.weights * at.c, 0)

    def penalty_term(self, r: Array) -> Array:
        """Σ wᵢrᵢ²/2."""
        return vectors.dot(self.weights * r, r) / 2

    def value(self, at: Values) -> Array:
        """L. It is NaN if any constraint is not finite."""
        r = self.residuals(at)
        barrier = xp.where(self.penalty_term(r) > self.max_violation, xp.nan, 0 * self.f_weight)
        return self.f_weight * at.f + xp.sum(r * (self.weights * r / 2 - self.multipliers) + 0 * at.c) + barrier


class Problem(Protocol):
    """The user's functions, as the method calls them."""

    @property
    def aux_like(self) -> Values:
        """The shapes and dtypes of the aux of L."""

    @property
    def has_products(self) -> bool:
        """Whether autodiff gives products with the Hessian. If not, they come from differences of gradients."""

    def lagrangian(self, terms: Terms) -> Any:
        """L, as the core's `Objective`."""

    def jacobian(self, x: Tree) -> Jacobian: ...

    def slopes(self, x: Tree, multipliers: Array, sizes: list[Tree], nearby: Tree) -> tuple[Any, ...]:
        """Jᵀλ; Jx; for each tree u in `sizes`, the 2-norm of each row of J diag(u); and c at the point `nearby`."""
