"""A metric learnt from every step so far: the BFGS inverse Hessian, as an n by n matrix.

The rule sees it without the newest pair: under an exact search, β d_prev is that pair's BFGS correction.
"""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.metric import LearntMetric, Metric
from cgjax._core.common.report import Move, Report

# The first pair sets the size of H. Later ones may only enlarge it: BFGS mends too small an H only slowly.
_ENLARGE_ABOVE = 1


class Matrix(NamedTuple):
    """H = cH_prev + usᵀ + suᵀ, on x as one real vector. The last two terms are the newest pair's."""

    previous: Array
    factor: Array  # c.
    u: Array
    s: Array
    sized: Array  # Whether a pair has set the overall size of H.

    @property
    def whole(self) -> Array:
        return self.factor * self.previous + (self.u[:, None] * self.s[None] + self.s[:, None] * self.u[None])


def _of(matrix: Array, sized: Any) -> Matrix:
    zeros = xp.full(matrix.shape[:1], 0, matrix.dtype, like=matrix)
    return Matrix(matrix, xp.full((), 1, matrix.dtype, like=matrix), zeros, zeros, xp.bool_(sized))


def _first_diagonal(x: Tree) -> Array:
    """diag(x²), roughly: the sizes that the user gave are the only hint of the units. A zero gives no hint."""
    sizes = xp.abs(vectors.flatten(x))
    ratios = precision.size_ratio(sizes.size) * sizes / vectors.max_abs(x)
    ratios = xp.clip(ratios, xp.finfo(sizes.dtype).tiny ** 0.25, 1)
    return xp.where(xp.any_of(sizes == 0), 1, ratios**2)


@pytree
class Dense(LearntMetric):
    """BFGS."""

    is_dense: ClassVar[bool] = True
    patience_in_rounding: ClassVar[int] = Metric.patience_in_rounding

    def init(self, x: Tree, dtype: Any) -> Matrix:
        """The zero matrix. H₀ depends on the first gradient, so `restarted` sets it."""
        n = vectors.size(x)
        return _of(xp.full((n, n), 0, vectors.real_dtype(x), like=x), False)

    def update(self, state: Matrix, move: Move) -> Matrix:
        """The BFGS update (Nocedal and Wright, 6.17). H may first be multiplied by sᵀy/yᵀHy (their 6.20)."""
        s, y = vectors.flatten(move.s), vectors.flatten(move.y)
        sy = move.sy.astype(s.dtype)
        old = state.whole
        hy = xp.matrix_times(old, y)
        ratio = sy / vectors.dot(y, hy)
        usable = (sy > 0) & precision.is_positive_finite(ratio)
        factor = xp.where(usable & ((ratio > _ENLARGE_ABOVE) | ~state.sized), ratio, 1)
        # H + (1 + yᵀHy/sᵀy) ssᵀ/sᵀy − (Hy sᵀ + s yᵀH)/sᵀy, written as H + usᵀ + suᵀ.
        u = xp.where(usable, ((1 + factor / ratio) / 2 * s - factor * hy) / sy, 0)
        return Matrix(old, factor, u, xp.where(usable, s, 0), state.sized | usable)

    def apply(self, state: Matrix, vector: Tree) -> Tree:
        return vectors.unflatten(state.factor * xp.matrix_times(state.previous, vectors.flatten(vector)), vector)

    def numbers(self, n: int) -> int:
        return n * n

    def with_newest_pair(self, state: Matrix, vector: Tree, product: Tree) -> Tree:
        along_s, along_u = vectors.dots(vectors.flatten(vector), state.s, state.u)
        return vectors.unflatten(vectors.flatten(product) + (state.u * along_s + state.s * along_u), vector)

    def restarted(self, state: Matrix, at: Report, keep: Any) -> tuple[Matrix, Tree]:
        grad = feasible.projected(at.region, at.point)
        diagonal = _first_diagonal(at.scale)
        pg = vectors.unflatten(diagonal * vectors.flatten(grad), grad)
        diagonal = precision.first_step(at, pg, precision.CAUTIOUS_MOVE) * diagonal
        first = xp.where(xp.eye(diagonal.size, like=diagonal), diagonal[None], 0)
        return xp.either(keep, state, _of(first, False)), pg

    def from_inverse(self, inverse: Array) -> Matrix:
        return _of(inverse, True)
