"""A metric learnt from the last m steps, by the limited-memory BFGS formula over a learnt diagonal.

A metric that changes on every step costs CG its finite termination. So while f stays quadratic the memory takes m
more steps over a fixed base and is then frozen, which leaves true preconditioned CG (Buckley and LeNir).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree

Preconditioner = Callable[[Tree], Tree]

# The frozen base D and the diagonal D′ still being learnt are compared by gain ← 0.9 gain + log(sᵀD⁻¹s / sᵀD′⁻¹s).
# Once the gain passes 12, D′ fits so much better that it is worth a restart to adopt. Both were tuned on CUTEst.
_FADE, _WORTH_ADOPTING = 0.9, 12.0
# A memory of up to this many pairs is one block. A longer one has blocks of the second size.
_ONE_BLOCK, _BLOCK = 32, 8


@pytree
class Memory:
    """The last m pairs, and the base map that they correct.

    Attributes:
        s: The steps, as a ring of m slots or a few more.
        y: The changes in the gradient over them.
        sy: sᵀy for each slot.
        inverse: For each block of slots, the matrix R⁻¹ of `Metric`.
        stored: The pairs stored so far. They go round the ring in order.
        admitted: Whether the last step's pair is among them.
        scale: The base: a factor for each unknown, or one for each leaf to multiply the user's preconditioner.
        diagonal: The newest estimate of the factors, which goes on learning while `scale` is frozen.
        gain: How much better `diagonal` has lately fitted than `scale`.
        quadratic_steps: The steps in a row along which f was quadratic.
        product: The metric times the gradient at the iterate.
        slots: m.
    """

    s: Tree
    y: Tree
    sy: Array
    inverse: Array
    stored: Array
    admitted: Array
    scale: Tree
    diagonal: Tree
    gain: Array
    quadratic_steps: Array
    product: Tree
    slots: int = static()

    def block(self, index: Any, rings: Tree) -> tuple[Array, Tree]:
        """R⁻¹ of one block, and its rows of some arrays that have one for each slot."""
        blocks, size, _ = self.inverse.shape
        if blocks == 1:
            return self.inverse[0], rings
        return xp.row(self.inverse, index), jax.tree.map(lambda ring: xp.rows(ring, index * size, size), rings)

    @property
    def ages(self) -> Array:
        """For each slot, the pairs that were stored after its own. It is `stored` or more for an empty slot."""
        return (self.stored - 1 - xp.arange(self.sy.size, like=self.sy)) % self.sy.size

    @property
    def is_frozen(self) -> Array:
        return self.quadratic_steps > self.slots

    @property
    def filled(self) -> Array:
        return xp.minimum(self.stored, self.slots)


def initial(x: Tree, slots: int, dtype: Any, preconditioner: Preconditioner | None) -> Memory:
    zeros, real, none = vectors.zeros_like(x), vectors.real_dtype(x), xp.int32(0)
    zero, one = xp.full((), 0, dtype, like=x), xp.full((), 1, real, like=x)
    # With several blocks, the one that is being written holds no pair from the last time round.
    blocks, size = (1, slots) if slots <= _ONE_BLOCK else (-(-slots // _BLOCK) + 1, _BLOCK)
    sy, inverse = xp.repeated(zero, (blocks * size,)), xp.repeated(zero, (blocks, size, size))
    ring = jax.tree.map(lambda leaf: xp.repeated(leaf, sy.shape), zeros)
    scale = jax.tree.map(lambda zero: one if preconditioner else zero.real.astype(real) + 1, zeros)
    return Memory(
        s=ring, y=ring, sy=sy, inverse=inverse, stored=none, admitted=xp.bool_(False), scale=scale,
        diagonal=None if preconditioner else scale, gain=zero, quadratic_steps=none, product=zeros, slots=slots,
    )  # fmt: skip


def emptied(memory: Memory) -> Memory:
    """Its vectors stay, but none is read."""
    scale, diagonal = jax.tree.map(lambda c: xp.zeros_like(c) + 1, (memory.scale, memory.diagonal))
    none = xp.zeros_like(memory.stored)
    return replace(memory, stored=none, scale=scale, diagonal=diagonal, quadratic_steps=none)


@pytree
class Metric:
    """The learnt map v -> Hv, without the newest pair if that is `skipped`.

    It is the compact form of Byrd, Nocedal and Schnabel (1994), arranged so that the base H₀ may be any map:

        a = R⁻¹Sv,    r = H₀(v − Yᵀa),    Hv = r + SᵀR⁻ᵀ(Da − Yr)

    The pairs are the rows of S and Y. R holds sᵢᵀyⱼ where pair i is no newer than pair j, and D is its diagonal. A long
    memory is taken in blocks, with the older ones as the H₀ of each, so that its empty slots cost nothing.
    """

    memory: Memory
    preconditioner: Preconditioner | None
    skipped: Any = False

    def __call__(self, vector: Tree) -> Tree:
        memory, (blocks, size, _) = self.memory, self.memory.inverse.shape
        in_use = (memory.ages >= self.skipped) & (memory.ages < memory.filled)
        count = 1 if blocks == 1 else xp.minimum((memory.stored + size - 1) // size, blocks)

        def block(age: Any) -> Any:
            index = ((memory.stored - 1) // size - age) % blocks
            inverse, (s, y, sy, mask) = memory.block(index, (memory.s, memory.y, memory.sy, in_use))
            return s, y, sy, inverse, lambda entries: xp.astype(xp.where(mask, entries, 0), sy.dtype)

        def project(age: Any, state: tuple[Tree, Array]) -> tuple[Tree, Array]:
            (s, y, _, inverse, used), (v, all_a) = block(age), state
            a = used(xp.rows_times(inverse, used(vectors.row_dots(s, v))))
            return vectors.add_rows(v, -a, y), xp.with_row(all_a, age, a)

        def restore(done: Any, r: Tree) -> Tree:
            (s, y, sy, inverse, used), a = block(count - 1 - done), xp.row(all_a, count - 1 - done)
            return vectors.add_rows(r, used(xp.times_rows(used(sy * a - vectors.row_dots(y, r)), inverse)), s)

        vector, all_a = xp.repeat(count, project, (vector, xp.zeros_like(memory.sy.reshape(blocks, size))))
        vector = vectors.multiply(memory.scale, self.preconditioner(vector) if self.preconditioner else vector)
        return xp.repeat(count, restore, vector)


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
        quadratic &= (gain <= _WORTH_ADOPTING) & (memory.slots < n)
        scale, gain = vectors.where(quadratic, scale, diagonal), xp.where(quadratic, gain, 0)
        if memory.slots >= n:
            # Once the pairs span much of the space, a large base does no harm, and BFGS is slow to enlarge a small one.
            scale = vectors.scale(xp.where(memory.stored >= n / 2, new_yy * new_ss, 1), scale)
    memory = replace(
        memory, diagonal=diagonal, gain=gain, quadratic_steps=xp.where(quadratic, memory.quadratic_steps + 1, 0)
    )
    scale = vectors.where(memory.is_frozen, memory.scale, sound(scale, memory.scale))
    return _with_pair(replace(memory, scale=scale, admitted=usable & ~memory.is_frozen), s, y, sy)


def _with_pair(memory: Memory, s: Tree, y: Tree, sy: Array) -> Memory:
    """The memory with this pair in the place of its oldest, if the pair is `admitted`."""
    slot = memory.stored % memory.sy.size
    index = slot // memory.inverse.shape[1]

    def put(ring: Array, new: Array) -> Array:
        return xp.with_row(ring, slot, xp.where(memory.admitted, new, xp.row(ring, slot)))

    steps, changes, all_sy = jax.tree.map(put, (memory.s, memory.y, memory.sy), (s, y, sy))
    new = replace(memory, s=steps, y=changes, sy=all_sy, stored=memory.stored + memory.admitted)
    # R is triangular, so dropping the oldest pair leaves the rest of R⁻¹ as it is. The new column c = Sy of R adds
    # the column −R⁻¹c/sᵀy.
    inverse, (steps, ages) = memory.block(index, (steps, new.ages))
    here, older = memory.admitted & (ages == 0), (ages > 0) & (ages < new.filled)
    column = xp.rows_times(inverse, xp.where(older, xp.astype(vectors.row_dots(steps, y), sy.dtype), 0))
    column = xp.where(here, 1, xp.where(older, -column, 0)) / sy
    inverse = xp.where(here[None], column[:, None], xp.where(here[:, None], 0, inverse))
    return replace(new, inverse=xp.with_row(memory.inverse, index, inverse))
