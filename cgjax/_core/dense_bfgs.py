"""A preconditioner learnt from every step so far: the BFGS inverse Hessian, as an n by n matrix."""

from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree


@pytree
class Memory:
    """Attributes:
    matrix: H, on x as one real vector.
    sized: Whether a pair has set the overall size of H.
    """

    matrix: Array
    sized: Array


@pytree
class Metric:
    """The map v -> (cH + usᵀ + suᵀ)v, which reads H once and never forms that sum. u and s may be None."""

    matrix: Array
    factor: Any
    u: Array | None = None
    s: Array | None = None

    def __call__(self, vector: Tree) -> Tree:
        v = vectors.flatten(vector)
        product = self.factor * xp.matrix_times(self.matrix, v)
        if self.u is not None and self.s is not None:
            along_s, along_u = vectors.dots(v, self.s, self.u)
            product += self.u * along_s + self.s * along_u
        return vectors.unflatten(product, vector)


def first_diagonal(x: Tree, largest: Array) -> Array:
    """diag(x²), roughly: the sizes that the user gave are the only hint of the units. A zero gives no hint.

    Of n random entries in the same units, the least is about 1/3n of the largest. So only smaller ones count as small.
    """
    sizes = xp.abs(vectors.flatten(x))
    ratios = xp.clip(max(10, 3 * sizes.size) * sizes / largest, xp.finfo(sizes.dtype).tiny ** 0.25, 1)
    return xp.where(xp.any_of(sizes == 0), 1, ratios**2)


def initial(diagonal: Array) -> Memory:
    return Memory(xp.where(xp.eye(diagonal.size, like=diagonal), diagonal[None], 0), xp.bool_(False))


def learn(memory: Memory, step: Tree, change: Tree, sy: Array, *, resize: bool = True) -> tuple[Memory, Metric, Metric]:
    """The BFGS update for the pair (s, y) (Nocedal and Wright, 6.17), and H as a map before it and after it.

    With `resize`, the first pair multiplies H by sᵀy/yᵀHy (their 6.20). Later ones do so when that exceeds 1,
    because the update shrinks too large an H quickly, but is slow to enlarge a small one.
    """
    old, s, y = memory.matrix, vectors.flatten(step), vectors.flatten(change)
    sy, hy = sy.astype(s.dtype), xp.matrix_times(old, y)
    ratio = sy / vectors.dot(y, hy)
    usable = (sy > 0) & (ratio > 0) & xp.isfinite(ratio)
    factor = xp.where(resize & usable & ((ratio > 1) | ~memory.sized), ratio, 1)
    # H + (1 + yᵀHy/sᵀy) ssᵀ/sᵀy − (Hy sᵀ + s yᵀH)/sᵀy, written as H + usᵀ + suᵀ.
    u = xp.where(usable, ((1 + factor / ratio) / 2 * s - factor * hy) / sy, 0)
    new = Memory(factor * old + (u[:, None] * s[None] + s[:, None] * u[None]), memory.sized | usable)
    return new, Metric(old, factor), Metric(old, factor, u, s)
