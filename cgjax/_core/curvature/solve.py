"""Hy = b at a solution, with y right or NaN.

A small residual proves little: it can hide a soft direction that is wholly wrong. So the unknowns are scaled alike
first, and afterwards the error is estimated from the smallest curvature and the rounding in b and in Hy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base import vectors, xp
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._base.vectors import Tree
from cgjax._core.common.options import SMALL
from cgjax._core.curvature import conjugate, linear_cg
from cgjax._tracing.staging import Staged

# The largest estimated error, as a part of y, for which y is returned.
_TOLERANCE = 0.03


class System(NamedTuple):
    hessian_times: Staged  # `(x, v) -> H(x) v`, on trees of real arrays.
    x: Tree  # The solution.
    grad: Tree  # What is left of the gradient there.
    preconditioner: Staged | None  # The user's.


@jit_loop
@standard_modes
def solve(system: System, b: Tree) -> Tree:
    peak = vectors.max_abs(b)
    unit = jnp.where(peak > 0, peak, 1)
    method = _direct if vectors.size(b) <= SMALL and not vectors.is_sharded(b) else _iterative
    y, sound = method(system, vectors.scale(1 / unit, b))
    # Zero stays zero whatever H is, so that a failed lane with no cotangent spoils nothing.
    return jax.tree.map(
        lambda leaf: jnp.where(peak == 0, 0, jnp.where(sound, unit * leaf, jnp.nan)).astype(leaf.dtype), y
    )


def _direct(system: System, rhs: Tree) -> tuple[Tree, Array]:
    """By the conjugate directions of the check: y = Σ v vᵀb / vᵀHv."""
    eps, (x, b) = vectors.coarsest_eps(rhs), map(vectors.flatten, (system.x, rhs))

    def times(v: Array, at: Array = x) -> Array:
        return vectors.flatten(system.hessian_times(*(vectors.unflatten(flat, system.x) for flat in (at, v))))

    ones = vectors.cast_like(jnp.ones(x.size), x)
    basis = conjugate.from_axes(times, x, ones, ones, eps, 2 * x.size)
    rows, diagonal, scale = basis.rows, basis.diagonal, _scaled(ones, jnp.sqrt(basis.diagonal))
    is_flat = _is_flat(basis, times, x, vectors.flatten(system.grad), eps)
    # Directions of a symmetry are left out, provided that b has nothing along them.
    is_null = is_flat & (jnp.abs(basis.components(b)) <= eps**0.4 * jnp.sqrt(basis.scales) * jnp.linalg.norm(scale * b))
    inverse = jnp.where(is_null, 0, 1 / basis.curvatures)
    y = basis.combination(inverse * basis.components(b))

    # The error: one step of refinement samples the rounding in Hy, and that in b adds to it.
    correction = basis.combination(inverse * basis.components(b - times(y)))
    from_b = eps * inverse * jnp.linalg.norm(rows * b, axis=1)
    error = jnp.abs(correction) + jnp.linalg.norm(rows * from_b[:, None], axis=0)
    y = _least_along(basis, is_null & (basis.scales > 0), y + correction)
    # Reverse mode multiplies y by ∂g/∂θ, in which the terms along a soft direction cancel as they do in its curvature.
    is_sound = jnp.all(is_null | (~is_flat & ~basis.is_soft(eps / _TOLERANCE)))
    for unit in (ones, jnp.sqrt(diagonal)):
        is_sound &= jnp.max(unit * error) <= _TOLERANCE * jnp.max(unit * jnp.abs(y))
    return vectors.unflatten(y, rhs), is_sound


def _is_flat(basis: conjugate.Basis, times: Callable[..., Array], x: Array, grad: Array, eps: float) -> Array:
    """Which directions point along a family of minima, as a molecule's shifts and turns do."""
    largest = jnp.max(jnp.abs(x))
    sizes = jnp.where(x != 0, jnp.abs(x), jnp.where(largest > 0, largest, 1))
    is_resolved, is_soft, slopes = basis.is_resolved(eps), basis.is_soft(eps**0.5), basis.components(grad)
    lengths = jnp.where(is_resolved, -slopes / jnp.abs(basis.curvatures), 0)
    gain = jnp.sum(jnp.where(is_soft, 0, jnp.abs(slopes * lengths))) / 2
    factor = jnp.sqrt(conjugate.NEAREST * jnp.sum(basis.diagonal * (2 * eps * x) ** 2) / gain)
    factor = jnp.where(jnp.isfinite(factor), jnp.maximum(factor, 1), 1)
    vector, is_steady = basis.second_measurement(sizes, eps)
    product = times(vector, x + basis.second_point(lengths, basis.spans(sizes), is_soft, factor))
    return is_soft & ~(is_resolved & is_steady(product))


def _least_along(basis: conjugate.Basis, is_null: Array, y: Array) -> Array:
    """Of the solutions that differ from `y` along those directions, the one of least ΣHᵢᵢyᵢ²."""
    null = jnp.where(is_null[:, None], basis.rows * lax.rsqrt(basis.scales)[:, None], 0)
    weighted = null * basis.diagonal
    gram = jnp.matmul(weighted, null.T, precision="highest") + jnp.diag(~is_null).astype(y.dtype)
    return y - jnp.sum(jnp.linalg.solve(gram, jnp.sum(weighted * y, axis=1))[:, None] * null, axis=0)


def _scaled(v: Array, scale: Array) -> Array:
    return jnp.where(scale > 0, v / scale, 0)


def _equilibrated(system: System) -> Tree:
    """A diagonal near H⁻¹ in scale, by Ruiz's iteration on row norms that a few products estimate."""
    sweeps, probes = 3, 4

    def probe(count: Array, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        known, rows = state
        scale = jax.tree.map(lambda s: jnp.where(s > 0, s, 1), known)
        signs = vectors.mixed_signs(system.x, count)
        image = vectors.multiply(scale, system.hessian_times(system.x, vectors.multiply(scale, signs)))
        rows = jax.tree.map(lambda row, new: jnp.maximum(row, jnp.abs(new)), rows, image)
        swept = jax.tree.map(
            lambda old, s, row: jnp.where((row > 0) & jnp.isfinite(row), s / jnp.sqrt(row), old), known, scale, rows
        )
        return xp.either(count % probes == probes - 1, (swept, vectors.zeros_like(rows)), (known, rows))

    # The scale stays 0 for an entry that gives no answer.
    zeros = vectors.zeros_like(system.x)
    scale, _ = lax.fori_loop(jnp.int32(0), jnp.int32(sweeps * probes), probe, (zeros, zeros))
    # The estimates are rough, so they would only spoil unknowns that are already alike.
    largest = vectors.max_abs(scale)
    alike = largest * vectors.max_abs(jax.tree.map(lambda s: _scaled(jnp.ones_like(s), s), scale)) < 30
    return jax.tree.map(lambda s: jnp.where(alike | (s == 0), largest, s).astype(s.dtype) ** 2, scale)


class _Progress(NamedTuple):
    """Linear CG on Hy = b. Lengths are those of the preconditioned system."""

    cg: linear_cg.Krylov
    growth: Array  # ‖v‖²/‖r‖², for its direction v.
    yy: Array  # Σα²‖v‖², a lower bound on ‖y‖².
    softness: Array  # Σ‖v‖²/vᵀHv: the trace of the inverse Lanczos matrix, and so at least 1 / its least eigenvalue.
    steps: Array

    def without_work_vectors(self) -> "_Progress":
        return self._replace(cg=self.cg._replace(residual=None, direction=None))


def _iterative(system: System, b: Tree) -> tuple[Tree, Array]:
    """By linear CG from zero, which suits a singular H with a consistent b."""
    eps, n = vectors.coarsest_eps(b), vectors.size(b)
    precondition = system.preconditioner or partial(vectors.multiply, _equilibrated(system))

    def going(states: tuple[_Progress, _Progress]) -> Array:
        # Once the consistent part is solved, rounding along a null direction makes the residual grow again.
        now, best = states
        unsolved = (now.cg.rz > (2 * eps) ** 2 * bb) & (now.cg.rz < best.cg.rz / eps)
        return unsolved & (now.steps < min(1000 + 20 * n, 2**30))

    def step(states: tuple[_Progress, _Progress]) -> tuple[_Progress, _Progress]:
        old, best = states
        product = system.hessian_times(system.x, old.cg.direction)
        alpha = old.cg.rz / vectors.dot(old.cg.direction, product)
        cg = linear_cg.moved(old.cg, alpha, product)
        cg = linear_cg.turned(cg, precondition(cg.residual))
        yy, softness = old.yy + alpha**2 * old.growth * old.cg.rz, old.softness + jnp.abs(alpha) * old.growth
        now = _Progress(cg, 1 + cg.rz / old.cg.rz * old.growth, yy, softness, old.steps + 1)
        return now, xp.either(cg.rz < best.cg.rz, now.without_work_vectors(), best)

    z = precondition(b)
    bb = vectors.dot(b, z)
    cg = linear_cg.Krylov(vectors.zeros_like(b), vectors.scale(-1, b), z, bb)
    first = _Progress(cg, 0 * bb + 1, 0 * bb, 0 * bb, vectors.cast_like(0, bb.astype(jnp.int32)))
    _, best = lax.while_loop(going, step, (first, first.without_work_vectors()))
    residual = vectors.subtract(b, system.hessian_times(system.x, best.cg.solution))
    true_rr = vectors.dot(residual, precondition(residual))
    # What CG left may lie along the softest direction. Rounding is spread over all n of them.
    error = best.softness * (jnp.sqrt(best.cg.rz) + (jnp.sqrt(true_rr) + eps * jnp.sqrt(bb)) / min(n, 100) ** 0.5)
    return best.cg.solution, (error <= _TOLERANCE * jnp.sqrt(best.yy)) & (true_rr <= eps**0.5 * bb)
