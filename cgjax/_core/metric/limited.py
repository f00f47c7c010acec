"""A metric learnt from the last m steps, by the limited-memory BFGS formula over a learnt diagonal.

A metric that changes on every step costs CG its finite termination. So while f stays quadratic the memory takes m
more steps over a fixed base and is then frozen, which leaves true preconditioned CG (Buckley and LeNir).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import departure_from_parabola
from cgjax._base.pytree import pytree, static
from cgjax._base.vectors import Tree
from cgjax._core.common.metric import LearntMetric, Metric, Mode
from cgjax._core.common.precision import is_positive_finite
from cgjax._core.common.report import Move, Report
from cgjax._core.metric import pairs

# f is quadratic along a step if it departs from a parabola by under this part of α |φ′(0)|.
_QUADRATIC = 1e-6
# The frozen base H₀ and the diagonal D still being learnt are compared by gain ← 0.9 gain + log(sᵀH₀⁻¹s / sᵀD⁻¹s).
# Once the gain passes 12, D fits so much better that it is worth a restart to adopt. Both were tuned on CUTEst.
_FADE, _WORTH_ADOPTING = 0.9, 12.0
# D learns at the rate (1 − m/n)³: the more of the space the pairs span, the more a change in it disturbs them.
_SLOWING = 3


class Memory(NamedTuple):
    """The state of `Limited`."""

    pairs: pairs.Pairs  # The last m pairs.
    admitted: Array  # Whether the last step's pair is among them.
    base: Tree  # H₀: a factor for each unknown, or one for each leaf to multiply the preconditioner.
    diagonal: Tree  # The newest estimate of the factors, which goes on learning while `base` is frozen.
    gain: Array  # How much better `diagonal` has lately fitted than `base`.
    quadratic_steps: Array  # The steps in a row along which f was quadratic.

    @property
    def is_frozen(self) -> Array:
        return self.quadratic_steps > self.pairs.slots

    def with_diagonal(self, diagonal: Tree) -> "Memory":
        return self._replace(base=diagonal, diagonal=diagonal, quadratic_steps=xp.zeros_like(self.quadratic_steps))


def _updated_diagonal(sy: Array, y_ratio: Array, s_ratio: Array, rate: Array, old: Array, s: Array, y: Array) -> Array:
    """The diagonal of the BFGS update of a diagonal Hessian (Gilbert and Lemaréchal, 1989), as an inverse.

    The square applies it twice. The floor lets one step enlarge an entry at most a hundredfold.
    """
    change = (old * xp.abs(y) * xp.abs(y) / y_ratio - xp.abs(s) / old * xp.abs(s) / s_ratio) / sy
    return (old / y_ratio / xp.maximum(1 + rate * change, 0.1) ** 2).astype(old.dtype)


@pytree
class Limited(LearntMetric):
    """L-BFGS."""

    memory: int = static()  # m.
    # Whether the newest pair is left to the rule: under an exact search, β d_prev is its BFGS correction.
    lags: bool = static(default=True)

    def init(self, x: Tree, dtype: Any) -> Memory:
        ones = vectors.tree_map(lambda zero: zero + 1, vectors.moduli(vectors.zeros_like(x)))
        base = vectors.tree_map(lambda leaf: xp.full((), 1, leaf.dtype, like=x), ones) if self.preconditioner else ones
        ring, zero = pairs.empty(x, self.memory + self.lags, dtype), xp.full((), 0, dtype, like=x)
        return Memory(ring, xp.bool_(False), base, None if self.preconditioner else base, zero, xp.int32(0))

    def apply(self, state: Memory, vector: Tree) -> Tree:
        skipped = self.lags and state.admitted
        return pairs.times(state.pairs, lambda v: self._times_base(state.base, v), vector, skipped)

    def _times_base(self, base: Tree, vector: Tree) -> Tree:
        return vectors.multiply(base, Metric.apply(self, None, vector))

    def update(self, state: Memory, move: Move) -> Memory:
        s, y, sy, line = move.s, move.y, move.sy, move.line
        usable = is_positive_finite(sy) & xp.isfinite(1 / sy)
        allowed = line.noise - _QUADRATIC * move.trial.step * line.slope
        is_quadratic = departure_from_parabola(line.origin, move.trial) <= allowed

        def where_positive(new: Tree, old: Tree) -> Tree:
            return vectors.tree_map(lambda a, b: xp.where(usable & is_positive_finite(a), a, b), new, old)

        def ratios(base: Tree) -> tuple[Array, Array]:
            """yᵀH₀y/sᵀy and sᵀH₀⁻¹s/sᵀy. Barzilai and Borwein's two sizes for H₀ are 1/the first, and the second."""
            divided = vectors.tree_map(lambda v, c: (v / c).astype(v.dtype), s, base)
            return vectors.dot(y, self._times_base(base, y)) / sy, vectors.dot(s, divided) / sy

        # While f is quadratic H₀ is only rescaled. Otherwise it becomes the diagonal, if one is being learnt.
        y_ratio, s_ratio = ratios(state.base)
        base = vectors.scale(1 / y_ratio, state.base)
        diagonal, gain = state.diagonal, state.gain
        if diagonal is not None:
            n = float(vectors.size(s))
            new_y_ratio, new_s_ratio = ratios(diagonal)
            rate = (1 - state.pairs.filled.astype(sy.dtype) / n) ** _SLOWING
            updated = partial(_updated_diagonal, sy, new_y_ratio, new_s_ratio, rate)
            diagonal = where_positive(vectors.tree_map(updated, diagonal, s, y), diagonal)
            gain = _FADE * gain + xp.log((y_ratio * s_ratio) / (new_y_ratio * new_s_ratio))
            is_quadratic &= (gain <= _WORTH_ADOPTING) & (state.pairs.slots < n)
            base = xp.either(is_quadratic, base, diagonal)
            gain = xp.where(is_quadratic, gain, 0)

        quadratic_steps = xp.where(is_quadratic, state.quadratic_steps + 1, 0)
        new = state._replace(diagonal=diagonal, gain=gain, quadratic_steps=quadratic_steps)
        base = xp.either(new.is_frozen, state.base, where_positive(base, state.base))
        admitted = usable & ~new.is_frozen
        return new._replace(pairs=pairs.extended(state.pairs, s, y, sy, admitted), admitted=admitted, base=base)

    def mode(self, state: Memory) -> Mode:
        return Mode(learning=True, changing=~state.is_frozen, has_learnt=state.pairs.stored > 0)

    def numbers(self, n: int) -> int:
        return 2 * self.memory * n

    def restarted(self, state: Memory, at: Report, keep: Any) -> tuple[Memory, Tree]:
        # The ring's vectors stay, but none is read.
        blank = self.init(at.point.x, state.gain.dtype)._replace(pairs=replace(state.pairs, stored=xp.int32(0)))
        # Rounding makes any short step look quadratic, so a memory that is kept must thaw.
        thawed = state._replace(quadratic_steps=blank.quadratic_steps)
        return Metric.restarted(self, xp.either(keep, thawed, blank), at, keep)
