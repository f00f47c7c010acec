"""A metric learnt from the last m steps, by the limited-memory BFGS recursion over a learnt diagonal.

A metric that changes on every step costs CG its finite termination. So while f stays quadratic the memory takes m
more steps over a fixed base and is then frozen, which leaves true preconditioned CG (Buckley and LeNir).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree

Preconditioner = Callable[[Tree], Tree]

# The frozen base D and the diagonal D′ still being learnt are compared by gain ← 0.9 gain + log(sᵀD⁻¹s / sᵀD′⁻¹s).
# Once the gain passes 12, D′ fits so much better that it is worth a restart to adopt. Both were tuned on CUTEst.
_FADE, _WORTH_ADOPTING = 0.9, 12.0


@pytree
class Memory:
    """The last m pairs, and the base map that they correct.

    Attributes:
        s: The steps, as a ring of m slots.
        y: The changes in the gradient over them.
        weight: 1/sᵀy for each slot.
        stored: The pairs stored so far. The next goes to slot `stored % m`.
        admitted: Whether the last step's pair is among them.
        scale: The base: a factor for each unknown, or one for each leaf to multiply the user's preconditioner.
        diagonal: The newest estimate of the factors, which goes on learning while `scale` is frozen.
        gain: How much better `diagonal` has lately fitted than `scale`.
        quadratic_steps: The steps in a row along which f was quadratic.
        product: The metric times the gradient at the iterate.
    """

    s: Tree
    y: Tree
    weight: Array
    stored: Array
    admitted: Array
    scale: Tree
    diagonal: Tree
    gain: Array
    quadratic_steps: Array
    product: Tree

    @property
    def is_frozen(self) -> Array:
        return self.quadratic_steps > self.weight.size

    @property
    def filled(self) -> Array:
        return xp.minimum(self.stored, self.weight.size)


def initial(x: Tree, slots: int, dtype: Any, preconditioner: Preconditioner | None) -> Memory:
    zeros, real, none = vectors.zeros_like(x), vectors.real_dtype(x), xp.int32(0)
    zero, one = xp.full((), 0, dtype, like=x), xp.full((), 1, real, like=x)
    ring = jax.tree.map(lambda leaf: xp.repeated(leaf, slots), zeros)
    scale = jax.tree.map(lambda zero: one if preconditioner else zero.real.astype(real) + 1, zeros)
    return Memory(
        s=ring, y=ring, weight=xp.repeated(zero, slots), stored=none, admitted=xp.bool_(False), scale=scale,
        diagonal=None if preconditioner else scale, gain=zero, quadratic_steps=none, product=zeros,
    )  # fmt: skip


def emptied(memory: Memory) -> Memory:
    """Its vectors stay, but none is read."""
    scale, diagonal = jax.tree.map(lambda c: xp.zeros_like(c) + 1, (memory.scale, memory.diagonal))
    none = xp.zeros_like(memory.stored)
    return replace(memory, stored=none, scale=scale, diagonal=diagonal, quadratic_steps=none)


@pytree
class Metric:
    """The learnt map v -> Hv (Nocedal and Wright's Algorithm 7.4), less the `skipped` newest pairs."""

    memory: Memory
    preconditioner: Preconditioner | None
    skipped: Any = 0

    def __call__(self, vector: Tree) -> Tree:
        memory, first = self.memory, xp.int32(self.skipped)

        def pair(age: Array) -> tuple[Tree, Tree, Array]:
            slot = (memory.stored - 1 - age) % memory.weight.size
            return jax.tree.map(lambda leaf: xp.row(leaf, slot), (memory.s, memory.y, memory.weight))

        def project(age: Array, state: tuple[Tree, Array]) -> tuple[Tree, Array]:
            (s, y, weight), (v, alongs) = pair(age), state
            along = weight * vectors.dot(s, v)
            return vectors.add_scaled(v, -along, y), xp.with_row(alongs, age, along)

        def restore(count: Array, v: Tree) -> Tree:
            age = memory.filled - 1 - (count - first)
            s, y, weight = pair(age)
            return vectors.add_scaled(v, xp.row(alongs, age) - weight * vectors.dot(y, v), s)

        vector, alongs = xp.fori_loop(first, memory.filled, project, (vector, xp.zeros_like(memory.weight)))
        vector = vectors.multiply(memory.scale, self.preconditioner(vector) if self.preconditioner else vector)
        return xp.fori_loop(first, memory.filled, restore, vector)


def learn(
    memory: Memory, s: Tree, y: Tree, sy: Array, quadratic: Array, preconditioner: Preconditioner | None
) -> Memory:
    """The memory after the pair (s, y). `quadratic` says that f was quadratic along the step."""
    usable = (sy > 0) & xp.isfinite(sy) & xp.isfinite(1 / sy)

    def sound(new: Tree, old: Tree) -> Tree:
        return jax.tree.map(lambda a, b: xp.where(usable & (a > 0) & xp.isfinite(a), a, b), new, old)

    def lengths(base: Tree) -> tuple[Array, Array]:
        """yᵀDy/sᵀy and sᵀD⁻¹s/sᵀy. Barzilai and Borwein's two sizes for D are 1/the first, and the second."""
        scaled = vectors.multiply(base, preconditioner(y) if preconditioner else y)
        divided = jax.tree.map(lambda v, c: (v / c).astype(v.dtype), s, base)
        return vectors.dot(y, scaled) / sy, vectors.dot(s, divided) / sy

    n, (yy, ss) = float(vectors.size(s)), lengths(memory.scale)
    scale, diagonal, gain = vectors.scale(1 / yy, memory.scale), memory.diagonal, memory.gain
    if diagonal is not None:
        new_yy, new_ss = lengths(diagonal)
        # The more of the space the pairs span, the less the base has to learn, and the more a change in it disturbs.
        rate = (1 - memory.filled.astype(sy.dtype) / n) ** 3

        def updated(c: Array, u: Array, v: Array) -> Array:
            # The diagonal of the BFGS update of a diagonal Hessian (Gilbert and Lemaréchal, 1989), applied twice.
            change = (c * xp.abs(v) * xp.abs(v) / new_yy - xp.abs(u) / c * xp.abs(u) / new_ss) / sy
            return (c / new_yy / xp.maximum(1 + rate * change, 0.1) ** 2).astype(c.dtype)

        diagonal = sound(jax.tree.map(updated, diagonal, s, y), diagonal)
        gain = _FADE * gain + xp.log((yy * ss) / (new_yy * new_ss))
        quadratic &= (gain <= _WORTH_ADOPTING) & (memory.weight.size < n)
        scale, gain = vectors.where(quadratic, scale, diagonal), xp.where(quadratic, gain, 0)
        if memory.weight.size >= n:
            # Once the pairs span much of the space, a large base does no harm, and BFGS is slow to enlarge a small one.
            scale = vectors.scale(xp.where(memory.stored >= n / 2, new_yy * new_ss, 1), scale)
    memory = replace(
        memory, diagonal=diagonal, gain=gain, quadratic_steps=xp.where(quadratic, memory.quadratic_steps + 1, 0)
    )
    admitted, slot = usable & ~memory.is_frozen, memory.stored % memory.weight.size

    def put(ring: Array, new: Array) -> Array:
        return xp.with_row(ring, slot, xp.where(admitted, new, xp.row(ring, slot)))

    s, y = jax.tree.map(put, (memory.s, memory.y), (s, y))
    weight = xp.where(admitted & (xp.arange(memory.weight.size, like=sy) == slot), 1 / sy, memory.weight)
    scale = vectors.where(memory.is_frozen, memory.scale, sound(scale, memory.scale))
    return replace(memory, s=s, y=y, weight=weight, stored=memory.stored + admitted, admitted=admitted, scale=scale)
