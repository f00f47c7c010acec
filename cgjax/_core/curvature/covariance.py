"""The inverse of a dense curvature, with each entry right or NaN.

Raw units make a Hessian so ill-conditioned that float32 cannot hold its inverse. So both methods find a basis B with
BᵀHB = I, at the cost of only the root of that condition number. The inverse is then BBᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A singular value is none if it is under this many roundings of the largest.
_NONE = 30
# The largest part of a variance that may be in doubt.
_TOLERANCE = 0.03
# A curvature is not steady if Newton's step changes it by this part. Where the least value is at
# infinity, or is as flat as a quartic's, the step takes off over half.
_STEADY = 0.4
# The products with the Hessian that are taken at once.
_BATCH = 32


class Inverse(NamedTuple):
    basis: Array  # B, as far as it is determined. Its rows are 0 for the entries that are not free.
    undetermined: Array  # A mask of the free entries whose variance is infinite, or cannot be measured.
    nullity: Array  # The number of directions with no measurable curvature.
    is_convex: Array  # Whether none curves downward.


def row_norms(matrix: Array) -> Array:
    """These are in range even where their squares are not."""
    peaks = jnp.max(jnp.abs(matrix), axis=1)
    return peaks * jnp.linalg.norm(matrix / jnp.where(peaks > 0, peaks, 1)[:, None], axis=1)


def _from_basis(basis: Array, is_sound: Array, free: Array, is_convex: Array) -> Inverse:
    """A column that is not sound is at least as long as it looks, so an entry must have next to nothing along it."""
    sound = jnp.where(is_sound & free[:, None], basis, 0)
    undetermined = free & ~(row_norms(jnp.where(is_sound, 0, basis)) <= _TOLERANCE**0.5 * row_norms(sound))
    return Inverse(sound, undetermined, jnp.sum(~is_sound), is_convex)


def factorised(jacobian: Array, free: Array) -> tuple[Array, Array]:
    """The R of J = QR, once each column has been divided by its largest entry; and those entries.

    R has the singular values of J. On a GPU, the SVD of the tall matrix itself would allocate a square one.
    """
    jacobian = jnp.where(free, jacobian, 0)
    peaks = jnp.max(jnp.abs(jacobian), axis=0, initial=0)
    peaks = jnp.where(peaks > 0, peaks, 1)
    # An entry that is not free gets an extra row, so that it is no null direction.
    return jnp.linalg.qr(jnp.concatenate([jacobian / peaks, jnp.diag(~free).astype(jacobian.dtype)]), mode="r"), peaks


def of_jacobian(triangle: Array, peaks: Array, free: Array, eps: float) -> Inverse:
    """(JᵀJ)⁻¹, from J as it was `factorised`."""
    _, values, rows = jnp.linalg.svd(triangle)
    least = _NONE * eps * jnp.maximum(values[0], 1)
    return _from_basis(rows.T / jnp.maximum(values, least) / peaks[:, None], values > least, free, jnp.bool_(True))


def of_hessian(times: Callable[[Array, Array], Array], x: Array, grad: Array, free: Array, eps: float) -> Inverse:
    """H⁻¹, where `times(x, v)` is Hv. It measures BᵀHB four times, starting from B = I.

    The first two improve B, since a product along a soft direction is far more exact than the sum of columns that
    equals it. The third shows which columns are right. The last is beyond Newton's step, as in the check: the
    curvature along a family of minima is only the work of the remaining gradient, and changes with it.
    """
    grad = jnp.where(free, grad, 0)

    def measured(at: Array, basis: Array) -> Array:
        moving = jnp.where(free[:, None], basis, 0)
        products = lax.map(lambda v: jnp.where(free, times(at, v), 0), moving.T, batch_size=_BATCH)
        # An entry that is not free has a curvature of 1, so that it is no null direction.
        return products @ moving + (basis - moving).T @ (basis - moving)

    first = measured(x, jnp.eye(x.size, dtype=x.dtype))
    scale = jnp.where(jnp.diag(first) != 0, lax.rsqrt(jnp.abs(jnp.diag(first))), 1)
    basis = scale[:, None] * _whitening(scale[:, None] * first * scale, eps)
    basis = basis @ _whitening(measured(x, basis), _NONE**2 * eps)

    third = measured(x, basis)
    signs = jnp.sign(jnp.diag(third))
    is_sound = jnp.abs(jnp.abs(jnp.diag(third)) - 1) <= _TOLERANCE
    lengths = jnp.linalg.norm(basis / scale[:, None], axis=0)
    is_sound &= lengths * (_NONE * eps) < 1
    # Along a very soft direction the step would be all rounding. And it must be long enough to change x.
    newton = basis @ jnp.where(is_sound & (lengths < eps**-0.25), -signs * (grad @ basis), 0)
    factor = _NONE * eps * jnp.linalg.norm(jnp.where(free, x, 0) / scale) / jnp.linalg.norm(newton / scale)
    newton *= jnp.where(jnp.isfinite(factor), jnp.maximum(factor, 1), 1)
    is_sound &= ~(jnp.abs(jnp.diag(measured(x + newton, basis)) - signs) > _STEADY)
    return _from_basis(basis, is_sound, free, ~jnp.any(is_sound & (signs < 0)))


def _whitening(matrix: Array, least: float) -> Array:
    """The eigenvectors, each divided by the root of its eigenvalue's size, or of `least`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), least))
