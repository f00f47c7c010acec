"""The last m pairs (s, y), and the BFGS updates that they make to any base map H₀.

It is the compact form of Byrd, Nocedal and Schnabel (1994):

    a = R⁻¹Sv,    r = H₀(v − Yᵀa),    Hv = r + SᵀR⁻ᵀ(Da − Yr)

The pairs are the rows of S and Y. R holds sᵢᵀyⱼ where pair i is no newer than pair j, and D is its diagonal. A long
memory is taken in blocks, with the older ones as the H₀ of each, so that its empty slots cost nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree

# A memory of up to this many pairs is one block. A longer one has blocks of the second size.
_ONE_BLOCK, _BLOCK = 32, 8


@pytree
class Pairs:
    """A ring of pairs."""

    s: Tree  # The steps, as a ring of m slots or a few more.
    y: Tree  # The changes in the gradient over them.
    sy: Array  # sᵀy for each slot.
    inverse: Array  # R⁻¹ for each block of slots.
    stored: Array  # The pairs stored so far. They go round the ring in order.
    slots: int = static()  # m.

    def block(self, index: Any, rings: Tree) -> tuple[Array, Tree]:
        """R⁻¹ of one block, and its rows of some arrays that have one for each slot."""
        blocks, size, _ = self.inverse.shape
        if blocks == 1:
            return self.inverse[0], rings
        return xp.row(self.inverse, index), vectors.tree_map(lambda ring: xp.rows(ring, index * size, size), rings)

    @property
    def ages(self) -> Array:
        """For each slot, the pairs that were stored after its own. It is `stored` or more for an empty slot."""
        return (self.stored - 1 - xp.arange(self.sy.size, like=self.sy)) % self.sy.size

    @property
    def filled(self) -> Array:
        return xp.minimum(self.stored, self.slots)


def empty(x: Tree, slots: int, dtype: Any) -> Pairs:
    # With several blocks, the one that is being written holds no pair from the last time round.
    blocks, size = (1, slots) if slots <= _ONE_BLOCK else (-(-slots // _BLOCK) + 1, _BLOCK)
    zero = xp.full((), 0, dtype, like=x)
    sy, inverse = xp.repeated(zero, (blocks * size,)), xp.repeated(zero, (blocks, size, size))
    ring = vectors.tree_map(lambda leaf: xp.repeated(leaf, sy.shape), vectors.zeros_like(x))
    return Pairs(ring, ring, sy, inverse, xp.int32(0), slots)


def times(pairs: Pairs, base: Callable[[Tree], Tree], vector: Tree, skipped: Any) -> Tree:
    """Hv, without the newest pair if that is `skipped`."""
    blocks, size, _ = pairs.inverse.shape
    in_use = (pairs.ages >= skipped) & (pairs.ages < pairs.filled)
    count = 1 if blocks == 1 else xp.minimum((pairs.stored + size - 1) // size, blocks)

    def block(age: Any) -> Any:
        index = ((pairs.stored - 1) // size - age) % blocks
        inverse, (s, y, sy, mask) = pairs.block(index, (pairs.s, pairs.y, pairs.sy, in_use))
        return s, y, sy, inverse, lambda entries: xp.astype(xp.where(mask, entries, 0), sy.dtype)

    def project(age: Any, state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        (s, y, _, inverse, used), (v, all_a) = block(age), state
        a = used(xp.rows_times(inverse, used(vectors.row_dots(s, v))))
        return vectors.add_rows(v, -a, y), xp.with_row(all_a, age, a)

    def restore(done: Any, r: Tree) -> Tree:
        (s, y, sy, inverse, used), a = block(count - 1 - done), xp.row(all_a, count - 1 - done)
        return vectors.add_rows(r, used(xp.times_rows(used(sy * a - vectors.row_dots(y, r)), inverse)), s)

    vector, all_a = xp.repeat(count, project, (vector, xp.zeros_like(pairs.sy.reshape(blocks, size))))
    return xp.repeat(count, restore, base(vector))


def extended(pairs: Pairs, s: Tree, y: Tree, sy: Array, admitted: Array) -> Pairs:
    """The pairs with this one in the place of the oldest, if it is `admitted`."""
    slot = pairs.stored % pairs.sy.size
    index = slot // pairs.inverse.shape[1]

    def put(ring: Array, new: Array) -> Array:
        return xp.with_row(ring, slot, xp.where(admitted, new, xp.row(ring, slot)))

    steps, changes, all_sy = vectors.tree_map(put, (pairs.s, pairs.y, pairs.sy), (s, y, sy))
    new = replace(pairs, s=steps, y=changes, sy=all_sy, stored=pairs.stored + admitted)
    # R is triangular, so dropping the oldest pair leaves the rest of R⁻¹ as it is. The new column c = Sy of R adds
    # the column −R⁻¹c/sᵀy.
    inverse, (steps, ages) = pairs.block(index, (steps, new.ages))
    here, older = admitted & (ages == 0), (ages > 0) & (ages < new.filled)
    column = xp.rows_times(inverse, xp.where(older, xp.astype(vectors.row_dots(steps, y), sy.dtype), 0))
    column = xp.where(here, 1, xp.where(older, -column, 0)) / sy
    inverse = xp.where(here[None], column[:, None], xp.where(here[:, None], 0, inverse))
    return replace(new, inverse=xp.with_row(pairs.inverse, index, inverse))
