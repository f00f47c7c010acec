"""The points where c(x) = 0. Vectors are projected with the Jacobian J of c, and points by Gauss-Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base import checks, vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree
from cgjax.manifolds._base import ROUNDINGS, Manifold

# J is dense, and is factorised several times in a step.
_MOST_CONSTRAINTS, _MOST_ENTRIES = 1000, 2**27
# The most trials in bringing a start onto the set, and in a retraction.
_START_TRIALS, _RETRACTION_TRIALS = 1000, 40
# Levenberg and Marquardt's √μ, for rows of unit size: its first value, and the factor of each change.
_FIRST_DAMPING, _DAMPING_FACTOR = 0.1, 2
# A row of J follows from the others if they leave under this many roundings of it.
_DEPENDENT = 100


@dataclass(frozen=True)
class Equations:
    """A level set that has yet to be given the shape of x."""

    c: Callable[[Tree], Tree]


def level_set(c: Callable[[Tree], Tree]) -> Equations:
    """The points where every entry of `c(x)` is zero, for up to 1,000 constraints. Some may follow from the others.

    Args:
        c: A smooth JAX function that returns a number, an array or a pytree of them. It is given the part of x that
            stands where the level set does in `manifold`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> hyperbola = cgjax.manifolds.level_set(lambda x: x[0] * x[1] - 4)
        >>> print(cgjax.solve(jnp.sum, jnp.array([1.0, 3.0]), manifold=hyperbola).x.round(3))
        [2. 2.]
    """
    return Equations(checks.function("c", c, "c(x)"))


def check_sizes(m: int, n: int) -> None:
    if m > n:
        raise ValueError(
            f"`level_set` has {m:,} constraints on {n:,} unknowns, so some of them are dependent. Drop those, or use "
            "`cgjax.constrained.solve`."
        )
    if m > _MOST_CONSTRAINTS or m * n > _MOST_ENTRIES:
        raise ValueError(
            f"`level_set` takes at most {_MOST_CONSTRAINTS:,} constraints, and {_MOST_ENTRIES:,} entries in their "
            f"Jacobian. It was given {m:,} on {n:,} unknowns. `cgjax.constrained.solve` has no such limit."
        )


def _row_weights(jacobian: Array) -> Array:
    """The factors that take the units out of each constraint."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(jacobian)), axis=1)
    return 1 / jnp.where(largest > 0, largest, 1)


def _factor(rows: Array) -> tuple[Array, Array]:
    """The R with RᵀR = JJᵀ, and whether the rows of J are independent."""
    rows = lax.stop_gradient(rows)
    r = jnp.linalg.qr(rows.T, mode="r")
    return r, jnp.all(jnp.abs(jnp.diag(r)) > _DEPENDENT * jnp.finfo(r.dtype).eps * jnp.linalg.norm(rows, axis=1))


def _truncated_svd(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Its SVD, and a mask of the singular values that are more than rounding."""
    u, s, vt = jnp.linalg.svd(matrix, full_matrices=False)
    return u, s, vt, s > _DEPENDENT * jnp.finfo(s.dtype).eps * s[0]


def _least_norm(jacobian: Array, b: Array, damping: Array | None = None) -> Array:
    """Jᵀ(JJᵀ + μI)⁺b, by the seminormal equations. With no `damping` √μ, it is NaN if a row of J is zero."""
    weights = _row_weights(jacobian)
    rows = weights[:, None] * jacobian
    augmented = rows if damping is None else jnp.hstack([rows, jnp.diag(jnp.full_like(b, damping))])
    r, independent = _factor(augmented)
    has_zero_row = jnp.any(jnp.all(augmented == 0, axis=1))

    def by_inverse(b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((r, False), b)

    def by_pseudoinverse(b: Array) -> Array:
        _, s, vt, kept = _truncated_svd(r)
        return jnp.where(has_zero_row, jnp.nan, jnp.where(kept, vt @ b / s / s, 0) @ vt)

    def solve(_: Any, b: Array) -> Array:
        return lax.cond(independent, by_inverse, by_pseudoinverse, b) if damping is None else by_inverse(b)

    return lax.custom_linear_solve(lambda y: augmented @ (y @ augmented), weights * b, solve, symmetric=True) @ rows


class _Iterate(NamedTuple):
    x: Array
    c: Array
    jacobian: Array


@pytree
class LevelSet(Manifold):
    c: Any  # The constraints, on x as one real vector.
    linearised: Any  # x -> (c, J)
    eps: float = static()  # That of the coarsest leaf.

    def _violated(self, at: _Iterate, start: Array, *, loosely: bool = False) -> Array:
        """The rows of c that rounding in x does not explain. Loosely, terms that cancel may cost a third of its digits.

        An entry whose root is 0 has no natural size, so each gets a tiny share of the largest that c depends on.
        """
        x, c, jacobian = at
        relative, shared = (self.eps ** (2 / 3), self.eps**1.5) if loosely else (self.eps, self.eps**2)
        largest = jnp.max(jnp.where(jnp.any(jacobian != 0, axis=0), jnp.maximum(jnp.abs(x), jnp.abs(start)), 0))
        explained = jnp.abs(jacobian) @ (relative * jnp.abs(x) + shared * largest)
        return ~((jnp.abs(c) <= explained) & jnp.isfinite(explained))

    def _gauss_newton(self, x: Array, *, damped: bool) -> Array:
        """Steps x ← x − Jᵀ(JJᵀ + μI)⁺c from `x`, or NaN if they do not reach the set.

        A far start needs damping. A retraction has none, so that its path is smooth, and fails as soon as ‖c‖ does not
        fall. The search then takes that for a step too long.
        """
        first = _Iterate(x, *self.linearised(x))
        start = lax.stop_gradient(x)
        weights = _row_weights(first.jacobian)
        least_damping, most_damping = 1000 * jnp.finfo(x.dtype).eps, float(jnp.finfo(x.dtype).max) ** 0.45

        def violation(at: _Iterate) -> Array:
            # The rounding of a large row must not hide what a small one gains.
            return vectors.norm(jnp.where(self._violated(at, start), weights * at.c, 0), 2)

        def is_feasible(at: _Iterate, linear: Any = False) -> Array:
            # If J hardly changes over Newton's step, there is a root nearby (Kantorovich), and only rounding hides it.
            return ~jnp.any(self._violated(at, start)) | (linear & ~jnp.any(self._violated(at, start, loosely=True)))

        def continues(state: Any) -> Array:
            at, fell, linear, damping, trials = state
            may_fall = fell | (damped & (damping < most_damping) & ~is_feasible(at, linear))
            return may_fall & ~is_feasible(at) & (trials < (_START_TRIALS if damped else _RETRACTION_TRIALS))

        def step(state: Any) -> Any:
            old, _, _, damping, trials = state
            y = old.x - _least_norm(old.jacobian, old.c, damping if damped else None)
            new = _Iterate(y, *self.linearised(y))
            fell = violation(new) < violation(old)
            linear = vectors.max_abs(_row_weights(old.jacobian)[:, None] * (new.jacobian - old.jacobian)) < 0.5
            # A high damping says nothing of a place where J is quite different.
            lower = jnp.clip(damping / _DAMPING_FACTOR, least_damping, jnp.where(linear, jnp.inf, 1))
            damping = jnp.where(fell, lower, damping * _DAMPING_FACTOR)
            return xp.either(fell, new, old), fell, linear, damping, trials + 1

        finite = jnp.isfinite(vectors.max_abs(x))
        initial = first, finite, finite & False, vectors.cast_like(_FIRST_DAMPING, x), jnp.int32(0)
        last, _, linear, *_ = lax.while_loop(continues, step, initial)
        return jnp.where(is_feasible(last, linear), last.x, jnp.nan)

    @xp.by_jax
    def _project(self, x: Tree) -> Tree:
        flat = vectors.flatten(x)
        c, jacobian = self.linearised(flat)
        # A start such as 0 can be a stationary point of c, or a kink, and those give no direction.
        stuck = jnp.any((c != 0) & jnp.all(jacobian == 0, axis=1)) | ~jnp.all(jnp.isfinite(jacobian))
        size = jnp.max(jnp.abs(flat))
        flat += stuck * jnp.where(size > 0, size / 100, 1) * jnp.abs(vectors.mixed_signs(flat, jnp.int32(1)))
        return vectors.unflatten(self._gauss_newton(flat, damped=True), x)

    @xp.by_jax
    def _is_rounding(self, x: Tree, projected: Tree) -> Array:
        flat = vectors.flatten(x)
        c, jacobian = self.linearised(flat)
        explained = jnp.all(jnp.abs(c) <= self.eps ** (2 / 3) * jnp.abs(jacobian) @ jnp.abs(flat))
        gap = vectors.max_abs(vectors.subtract(projected, x))
        return explained & (gap <= ROUNDINGS * self.eps * vectors.max_abs(x))

    @xp.by_jax
    def _tangent(self, x: Tree, v: Tree) -> Tree:
        jacobian, flat = self.linearised(vectors.flatten(x))[1], vectors.flatten(v)
        for _ in range(2):  # The second pass is a step of iterative refinement.
            flat -= _least_norm(jacobian, jacobian @ flat)
        if len(jacobian) == flat.size:  # With independent rows the set is one point, and only rounding is left.
            flat *= ~_factor(_row_weights(jacobian)[:, None] * jacobian)[1]
        return vectors.unflatten(flat, v)

    def retract(self, x: Tree, v: Tree) -> Tree:
        moved = vectors.flatten(x) + vectors.flatten(v)
        return vectors.unflatten(self._gauss_newton(moved, damped=False), x)

    def _chart(self, x: Tree, v: Tree) -> Tree:
        """x + v + Jᵀλ, where λ solves c = 0. Its derivatives, also in what c closes over, are implicit."""
        jacobian = vectors.frozen(self).linearised(vectors.flatten(x))[1]
        weights = _row_weights(jacobian)
        u, _, vt, kept = _truncated_svd(weights[:, None] * jacobian)
        normals = vt.T * kept
        moved = vectors.flatten(x) + vectors.flatten(v) - normals @ (vectors.flatten(v) @ normals)

        def solve(linear: Callable[[Array], Array], b: Array) -> Array:
            return jnp.linalg.solve(jax.jacrev(linear)(jnp.zeros_like(b)), b)

        def root(equations: Callable[[Array], Array], first: Array) -> Array:
            def newton(_: Array, at: Array) -> Array:
                return at - jnp.linalg.solve(jax.jacrev(equations)(at), equations(at))

            return lax.fori_loop(0, 3, newton, first)

        def independent(at: Array) -> Array:
            return jnp.where(kept, weights * self.c(moved + normals @ at) @ u, at)

        zeros = vectors.cast_like(jnp.zeros(len(jacobian)), moved)
        multipliers = lax.custom_root(independent, zeros, root, solve)
        return vectors.unflatten(moved + normals @ multipliers, x)

    def _work(self, x: Tree) -> float:
        m = self.c.program.out_shape.size
        return 4 * m * (m * vectors.size(x) + self.c.program.work)
