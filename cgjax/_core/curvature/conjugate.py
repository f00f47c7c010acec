"""The Hessian along conjugate directions: vᵢᵀHvⱼ = 0 for i ≠ j, so Newton's step is a sum of steps along each.

A Hessian that is formed entry by entry has errors of ε‖H‖, and says nothing of a curvature below that. But for a sum
of squares, vᵀ(Hv) has an error near ε²‖H‖ if the product is taken along a soft v itself.

Here the directions come from the axes, by Gram-Schmidt in the inner product of H (Hestenes, 1980). That is an LDLᵀ
factorisation in n products, and one more for each soft direction.
`check/krylov.py` finds the two directions that matter among many unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree

# A curvature is lost in rounding if it is under the square of this many rounding units, times its scale.
_ROUNDINGS = 30
# It is steady if a second measurement differs by less than this part.
_STEADY = 0.25
# That measurement is no further along a direction than about this part of its span.
FURTHEST, _FURTHEST_IF_SOFT = 0.25, 0.01
# It must be at another point, so the step to it gains at least this many times what rounding x itself can cost.
NEAREST = 16
# A curvature under this part of its scale is a poor pivot.
_PIVOT = 1e-4
# Each pass of Gram-Schmidt removes what rounding left of the one before.
_PASSES = 3
# One pass is enough if rounding is under this part of the poorest pivot, as it is in float64. Up to this many
# unknowns the others cost next to nothing.
_ACCURATE, _CHEAP = 1e-8, 10


@dataclass(frozen=True)
class Directions:
    """Some conjugate directions v, with one entry for each in the first three arrays."""

    curvatures: Array  # vᵀHv.
    scales: Array  # ΣHᵢᵢvᵢ², which is what vᵀHv would be if nothing cancelled. A direction is soft if it is far less.
    is_used: Array  # Whether there is such a direction.
    diagonal: Tree  # Hᵢᵢ times the square of its unknown's size, as a tree like x.
    products: Array  # The products with H that were made.

    def components(self, tree: Tree) -> Array:
        """The inner product of `tree` with each direction."""
        raise NotImplementedError

    def combination(self, lengths: Array) -> Tree:
        """The sum of the directions, each times its length."""
        raise NotImplementedError

    def spans(self, sizes: Tree) -> Array:
        """The length along each direction that first moves an unknown by its size."""
        raise NotImplementedError

    def is_resolved(self, eps: float) -> Array:
        return _is_resolved(xp.abs(self.curvatures), self.scales, eps)

    def is_soft(self, tolerance: float) -> Array:
        """Whether each curvature is so small that a change in x of that relative size could account for it."""
        return ~(xp.abs(self.curvatures) > tolerance * self.scales)

    @property
    def is_upper_bound(self) -> Array:
        """Whether a curvature only bounds that of some softer direction, which was not found."""
        return self.is_used & False

    def second_point(self, lengths: Array, spans: Array, is_soft: Array, factor: Any) -> Tree:
        """The move to where the curvatures are measured again: Newton's step, with its firm part times `factor`.

        A straight move of t spans leaves a curved valley by t², which changes a curvature by t² times its scale. So
        the softer a direction, the less far it is followed.
        """
        furthest = xp.where(is_soft, _FURTHEST_IF_SOFT, FURTHEST) * spans
        furthest = furthest * xp.sqrt(xp.fmin(xp.abs(self.curvatures) / self.scales, 1))
        return self.combination(xp.clip(xp.where(is_soft, 1, factor) * lengths, -furthest, furthest))

    def second_measurement(self, sizes: Tree, eps: float) -> tuple[Tree, Callable[[Tree], Array]]:
        """A vector u, and the function that tells from Hu which curvatures are steady.

        u is the sum of the v/√|vᵀHv|, so one product measures them all again. It can be taken at another point: the
        curvature along a family of minima, or on a plateau, is only the work of the remaining gradient, and changes
        with it.
        """
        moduli = xp.abs(self.curvatures)
        lengths = xp.where(self.is_resolved(eps), -xp.sqrt(vectors.max_abs(moduli) / moduli), 0)
        lengths = lengths / xp.fmax(vectors.max_abs(xp.where(lengths == 0, 0, lengths / self.spans(sizes))), 1)

        def is_steady(product: Tree) -> Array:
            return xp.abs(self.components(product) / lengths - self.curvatures) < _STEADY * moduli

        return self.combination(lengths), is_steady


def _is_resolved(curvatures: Array, scales: Array, eps: float) -> Array:
    return curvatures > (_ROUNDINGS * eps) ** 2 * scales


@dataclass(frozen=True)
class Basis(Directions):
    """A direction for each free unknown."""

    rows: Array  # The directions, on x as one real vector.
    like: Tree  # A tree like x.

    def components(self, tree: Tree) -> Array:
        return xp.matrix_times(self.rows, vectors.flatten(tree))

    def combination(self, lengths: Array) -> Tree:
        return vectors.unflatten(_times_rows(lengths, self.rows), self.like)

    def spans(self, sizes: Tree) -> Array:
        return xp.where(self.is_used, 1 / (xp.abs(self.rows) / vectors.flatten_real(sizes, self.like)).max(axis=1), 0)

    def inverse(self, curvatures: Array) -> Array:
        """Σvvᵀ/c: the inverse of the Hessian that has these curvatures c. A direction with none is left out."""
        weights = xp.astype(xp.where(curvatures > 0, 1 / curvatures, 0), self.rows.dtype)
        return xp.outer_sum(weights[:, None] * self.rows, self.rows)


def _times_rows(factors: Array, rows: Array) -> Array:
    return xp.times_rows(xp.astype(factors, rows.dtype), rows)


class _Factorisation(NamedTuple):
    made: Array  # The products so far.
    waiting: Array  # For each axis, 2 if it has yet to be looked at, 1 if it was put off, and 0 if it is done with.
    rows: Array  # Each direction is in the row of the axis that it came from.
    images: Array  # Hv/vᵀHv for each, or 0 if later ones are not to be made conjugate to it.
    curvatures: Array  # This and the next two are as in `Directions`.
    scales: Array
    diagonal: Array
    is_hollow: Array  # Whether Hᵢᵢ is zero, though the rest of its row is not.


def from_axes(times: Callable[[Tree], Tree], x: Tree, sizes: Tree, is_free: Tree, eps: float, most: Any) -> Basis:
    """The directions, by at most `most` calls of `times(v)`, which is Hv. Only free unknowns move along them."""
    size, free = vectors.flatten_real(sizes, x), vectors.flatten_real(is_free, x) > 0
    first_passes = 1 if size.size > _CHEAP and eps < _ACCURATE * _PIVOT else _PASSES

    def extended(old: _Factorisation) -> _Factorisation:
        index = old.waiting.argmax()
        here = xp.arange(size.size, like=size) == index
        axis, may_wait = xp.where(here, size, 0), xp.any_of(~here & (old.waiting == 2))

        def conjugated(_: Any, v: Array) -> Array:
            return v - _times_rows(xp.matrix_times(old.images, v), old.rows)

        # Axes that each have no curvature can still make a saddle together, as in f = xy. A mixture shows that.
        is_mixed = xp.any_of(here & old.is_hollow)
        v = xp.where(is_mixed & old.is_hollow & ~here, size * vectors.mixed_signs(size, old.made) / 2, axis)
        # If fewer passes leave a soft direction, that is put off and made again with them all.
        v = xp.repeat(xp.where(may_wait, first_passes, _PASSES), conjugated, v)
        product = vectors.flatten(times(vectors.unflatten(v, x)))
        # The axis is v plus multiples of the earlier directions, so its curvature is the sum of theirs.
        curvature, removed = vectors.dot(v, product), xp.row(old.images.T, index) * xp.row(size, index)
        along_axis = xp.abs(curvature) + vectors.dot(removed, removed * old.curvatures)
        is_new = here & (old.waiting == 2)
        diagonal = xp.where(is_new, along_axis, old.diagonal)
        scale = vectors.dot(xp.square(v / size), diagonal)
        # A soft direction would swamp those that are made conjugate to it, so it waits until the others are done.
        is_put_off = ~(curvature > _PIVOT * scale) & may_wait
        image = xp.where(_is_resolved(xp.abs(curvature), scale, eps) & ~is_put_off, product / curvature, 0)
        return _Factorisation(
            made=old.made + 1,
            waiting=xp.where(here, is_put_off, old.waiting),
            rows=xp.with_row(old.rows, index, v),
            images=xp.with_row(old.images, index, image),
            curvatures=xp.where(here, curvature, old.curvatures),
            scales=xp.where(here, scale, old.scales),
            diagonal=diagonal,
            is_hollow=old.is_hollow | (is_new & (along_axis == 0) & xp.any_of(product != 0)),
        )

    zeros = xp.zeros_like(size)
    matrix = xp.repeated(zeros, size.shape)
    first = vectors.varying_over(
        _Factorisation(xp.int32(0), 2 * xp.astype(free, "int32"), matrix, matrix, zeros, zeros, zeros, zeros > 0),
        vectors.varying_axes(x),
    )
    last = xp.while_loop(lambda state: xp.any_of(state.waiting > 0) & (state.made < most), extended, first)
    return Basis(last.curvatures, last.scales, free, vectors.unflatten_real(last.diagonal, x), last.made, last.rows, x)
