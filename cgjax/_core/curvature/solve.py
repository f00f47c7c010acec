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

from cgjax._base import vectors
from cgjax._base.modes import standard_modes
from cgjax._base.vectors import Tree
from cgjax._core.common.options import SMALL
from cgjax._core.curvature import linear_cg
from cgjax._tracing.staging import Staged

# The largest estimated error, as a part of y, for which y is returned.
_TOLERANCE = 0.03


class System(NamedTuple):
    """Attributes:
    hessian_times: `(x, v) -> H(x) v`, on trees of real arrays.
    x: The solution.
    grad: What is left of the gradient there.
    preconditioner: The user's, if any.
    """

    hessian_times: Staged
    x: Tree
    grad: Tree
    preconditioner: Staged | None


@jax.jit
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
    """By the eigenvectors of the Hessian, scaled to a unit diagonal."""
    eps, (x, b) = vectors.coarsest_eps(rhs), map(vectors.flatten, (system.x, rhs))

    def times(v: Array, at: Array = x) -> Array:
        return vectors.flatten(system.hessian_times(*(vectors.unflatten(flat, system.x) for flat in (at, v))))

    hessian = lax.map(times, vectors.cast_like(jnp.eye(x.size), x))
    diagonal = jnp.abs(jnp.diag(hessian))
    # An entry that f does not depend on, such as one that a bound holds, has no unit. It is left out.
    idle = jnp.all(hessian == 0, axis=1) & (b == 0)
    scale = jnp.where(idle, 0, jnp.where(diagonal > 0, diagonal**-0.5, 1))
    curvatures, basis = jnp.linalg.eigh(scale[:, None] * hessian * scale + jnp.diag(idle.astype(x.dtype)))
    order = jnp.argsort(jnp.abs(curvatures))
    curvatures, basis = curvatures[order], basis[:, order]

    def in_basis(v: Array) -> Array:
        return jnp.sum(basis * (scale * v)[:, None], axis=0)

    # Directions of a symmetry are left out, provided that b has nothing along them.
    along = in_basis(b)
    null = _symmetries(times, x, vectors.flatten(system.grad), scale, curvatures, basis, eps)
    inverse = jnp.where(null & (jnp.abs(along) <= eps**0.4 * jnp.linalg.norm(along)), 0, 1 / curvatures)
    y = scale * jnp.sum(basis * (inverse * along), axis=1)
    correction = jnp.sum(basis * (inverse * in_basis(b - times(y))), axis=1)

    # The error in scaled unknowns: one step of refinement samples the rounding in Hy, and b has its own.
    from_b = eps * inverse * jnp.sqrt(jnp.sum((basis * (scale * b)[:, None]) ** 2, axis=0))
    error = jnp.abs(correction) + jnp.sqrt(jnp.sum((basis * from_b) ** 2, axis=1))
    y = y + scale * correction
    sound = jnp.max(error) <= _TOLERANCE * jnp.max(jnp.abs(_scaled(y, scale)))
    sound &= jnp.max(scale * error) <= _TOLERANCE * jnp.max(jnp.abs(y))
    sound &= eps * jnp.abs(curvatures[-1]) * jnp.max(jnp.abs(inverse)) < 0.25  # One sample can be lucky.
    return vectors.unflatten(y, rhs), sound & jnp.all((diagonal > 0) | (b == 0) | ~null)


def _scaled(v: Array, scale: Array) -> Array:
    return jnp.where(scale > 0, v / scale, 0)


def _symmetries(
    times: Callable[..., Array], x: Array, grad: Array, scale: Array, curvatures: Array, basis: Array, eps: float
) -> Array:
    """Which eigenvectors, softest first, point along a family of minima, as a molecule's shifts and turns do.

    Their curvature is no more than rounding and the remaining gradient explain. A direction that is merely very soft
    can look the same, so each is measured again, at x and a little way along it. A soft one gives the same curvature
    twice. A shift gives none, and a turn gives far more the second time, since a straight line leaves the circle.
    """
    sizes, top, reach = jnp.abs(curvatures), jnp.abs(curvatures[-1]), jnp.linalg.norm(_scaled(x, scale))
    residual = jnp.where(reach > 0, jnp.linalg.norm(scale * grad) / reach, 0)
    suspect = sizes <= jnp.minimum(8 * (eps * top + residual), eps**0.6 * top)

    def measure(count: Array, measured: Array) -> Array:
        v = scale * basis[:, count // 2]
        return measured.at[count // 2, count % 2].set(jnp.sum(v * times(v, x + (count % 2) * 0.03 * reach * v)))

    blank = vectors.cast_like(jnp.zeros((x.size, 2)), x)
    here, there = lax.fori_loop(0, 2 * jnp.sum(suspect), measure, blank).T
    null = (jnp.abs(here) <= eps**1.5 * top) | ~(jnp.abs(there - here) <= 0.5 * jnp.abs(here))
    if eps < 1e-10:
        # A singular matrix that is stored whole repeats its rounding. In float64 a wide gap is evidence enough.
        null |= jnp.all(suspect | (sizes >= eps**0.5 * top)) & (sizes <= 100 * eps * top)
    return suspect & null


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
        return vectors.where(count % probes == probes - 1, (swept, vectors.zeros_like(rows)), (known, rows))

    # The scale stays 0 for an entry that gives no answer.
    zeros = vectors.zeros_like(system.x)
    scale, _ = lax.fori_loop(jnp.int32(0), jnp.int32(sweeps * probes), probe, (zeros, zeros))
    # The estimates are rough, so they would only spoil unknowns that are already alike.
    largest = vectors.max_abs(scale)
    alike = largest * vectors.max_abs(jax.tree.map(lambda s: _scaled(jnp.ones_like(s), s), scale)) < 30
    return jax.tree.map(lambda s: jnp.where(alike | (s == 0), largest, s).astype(s.dtype) ** 2, scale)


class _Progress(NamedTuple):
    """Lengths are those of the preconditioned system.

    Attributes:
        cg: Linear CG on Hy = b.
        growth: ‖v‖²/‖r‖², for its direction v.
        yy: Σα²‖v‖², a lower bound on ‖y‖².
        softness: Σ‖v‖²/vᵀHv: the trace of the inverse Lanczos matrix, and so at least 1 / its least eigenvalue.
        steps: The steps taken.
    """

    cg: linear_cg.Krylov
    growth: Array
    yy: Array
    softness: Array
    steps: Array

    def as_kept(self) -> "_Progress":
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
        return now, vectors.where(cg.rz < best.cg.rz, now.as_kept(), best)

    z = precondition(b)
    bb = vectors.dot(b, z)
    cg = linear_cg.Krylov(vectors.zeros_like(b), vectors.scale(-1, b), z, bb)
    first = _Progress(cg, 0 * bb + 1, 0 * bb, 0 * bb, vectors.cast_like(0, bb.astype(jnp.int32)))
    _, best = lax.while_loop(going, step, (first, first.as_kept()))
    residual = vectors.subtract(b, system.hessian_times(system.x, best.cg.solution))
    true_rr = vectors.dot(residual, precondition(residual))
    # What CG left may lie along the softest direction. Rounding is spread over all n of them.
    error = best.softness * (jnp.sqrt(best.cg.rz) + (jnp.sqrt(true_rr) + eps * jnp.sqrt(bb)) / min(n, 100) ** 0.5)
    return best.cg.solution, (error <= _TOLERANCE * jnp.sqrt(best.yy)) & (true_rr <= eps**0.5 * bb)
