"""Preconditioned linear CG on Hp = −g, a product at a time (Nocedal and Wright, Algorithm 5.3).

The caller makes the products, chooses α, and decides when to stop.
"""

from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree


class Krylov(NamedTuple):
    solution: Tree  # p so far.
    residual: Tree  # r = g + Hp, by recurrence.
    direction: Tree  # The vector v to multiply by H next.
    rz: Array  # rᵀPr.


def moved(cg: Krylov, alpha: Array, product: Tree) -> Krylov:
    """After a step of α along v, where `product` is Hv. A step of 0 is safe even if that is not finite."""
    residual = xp.either(alpha == 0, cg.residual, vectors.add_scaled(cg.residual, alpha, product))
    return cg._replace(solution=vectors.add_scaled(cg.solution, alpha, cg.direction), residual=residual)


def turned(cg: Krylov, z: Tree, afresh: Any = False) -> Krylov:
    """With the next direction, −z + βv, where z = Pr. It is −z if CG starts `afresh`."""
    rz = vectors.dot(cg.residual, z).astype(cg.rz.dtype)
    beta = xp.where(afresh, 0, rz / cg.rz)
    return cg._replace(direction=vectors.add_scaled(vectors.scale(-1, z), beta, cg.direction), rz=rz)
