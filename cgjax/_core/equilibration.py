"""The units of the unknowns, measured for a run that stays slow under its learnt metric.

Steps teach a diagonal about one entry each, which is too slow where hundreds of entries are in unlike units. So the
outer loop evaluates g at x + δ, with signs that look random, and scales δ by Ruiz's iteration δᵢ ← δᵢ √(e/|δᵢ Δgᵢ|),
until each entry answers with about the same e. Then δᵢ²/e stands in for 1/∇²fᵢᵢ. The line under way is left as it is.
"""

from dataclasses import replace
from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core import backward_error, feasible, precision
from cgjax._core.carry import NO_DIRECTION, Carry, Equilibration, Point
from cgjax._core.options import Options

# Each sweep about halves the logarithm of the error, and takes the root mean square over a few probes.
_SWEEPS, _PROBES = 4, 4
# The steps under a metric before the first measurement. Each later one waits this many times as long.
_FIRST, _LATER = 28, 4
# An entry that gives no answer is moved this much further in the next sweep.
_BOLDER = 1000
# The learnt diagonal is replaced if the logarithms of their ratios have a standard deviation above this.
_UNLIKE = 1.2


def blank(options: Options, x: Tree) -> Equilibration:
    zeros = jax.tree.map(lambda zero: zero.real.astype(vectors.real_dtype(x)), vectors.zeros_like(x))
    return Equilibration(xp.int32(_FIRST), xp.int32(0), xp.full((), 0, options.dtype, like=x), zeros, zeros)


def is_due(carry: Carry) -> Any:
    """Whether the inner loop must wait for a probe. Differences need a gradient that was evaluated."""
    if carry.equilibration is None:
        return False
    return (carry.equilibration.wait <= 0) & (carry.events < NO_DIRECTION) & ~carry.is_interpolated


def _widths(options: Options, carry: Carry, state: Equilibration) -> Tree:
    """|δ|. It starts as wide as a review's probes, and far narrower for an entry of 0, which has no size."""
    scale = options.region.scale(carry.x)
    largest = vectors.max_abs(scale)

    def leaf(x: Array, width: Array) -> Array:
        tolerance = precision.tolerance(options, x)
        size = xp.where(x == 0, tolerance * largest, xp.abs(x))
        return xp.where(state.made == 0, min(backward_error.WIDE * tolerance, 0.5) * size, width).astype(width.dtype)

    return jax.tree.map(leaf, scale, state.widths)


def next_point(options: Options, carry: Carry) -> Tree:
    assert carry.equilibration is not None
    move = vectors.multiply(
        _widths(options, carry, carry.equilibration), vectors.mixed_signs(carry.x, carry.counts.evals)
    )
    return feasible.moved(options, carry.x, options.region.reflected(carry.x, move))


def advance(options: Options, carry: Carry, point: Point) -> Carry:
    """The carry after the probe at `next_point`."""
    old, memory = carry.equilibration, carry.metric
    assert old is not None
    widths, made = _widths(options, carry, old), old.made + 1
    swept, over = made % _PROBES == 0, made >= _PROBES * _SWEEPS

    def answer(sum_: Array, width: Array, new: Array, g: Array) -> Array:
        own = width * xp.abs(new - g)
        return xp.hypot(sum_, xp.where(xp.isfinite(own + point.value), own, 0)).astype(sum_.dtype)

    answers = jax.tree.map(answer, old.answers, widths, point.grad, carry.grad)
    aim = xp.where(made == _PROBES, vectors.max_abs(answers), old.aim)
    largest = vectors.max_abs(options.region.scale(carry.x))
    extent = xp.abs(carry.line.value) + carry.start.value - carry.line.value

    def rescaled(width: Array, answer: Array, g: Array) -> Array:
        # Where f hardly curves, a step of δ²g/e must still not predict a fall of more than all of f.
        most = xp.fmin(aim * xp.sqrt(extent / aim) / xp.abs(g), largest)
        new = xp.fmin(width * xp.where(answer > 0, xp.sqrt(aim / answer), _BOLDER), most)
        return xp.where(swept, new, width).astype(width.dtype)

    widths = jax.tree.map(rescaled, widths, answers, feasible.projected(options, carry.x, carry.grad))
    diagonal, unlike = _fitted(memory.diagonal, widths, answers, aim)
    adopted = replace(memory, diagonal=diagonal, scale=diagonal, quadratic_steps=xp.int32(0))
    answers = jax.tree.map(lambda answer: xp.where(swept, 0, answer), answers)
    wait = xp.where(over, (_LATER - 1) * xp.minimum(carry.counts.steps, 2**28), old.wait)
    return carry._replace(
        equilibration=Equilibration(wait, xp.where(over, 0, made), aim, widths, answers),
        metric=vectors.where(over & unlike, adopted, memory),
        records=carry.records._replace(evals=carry.records.evals + 1),  # A probe is no sign of a stall.
    )


def _fitted(learnt: Tree, widths: Tree, answers: Tree, aim: Array) -> tuple[Tree, Array]:
    """The measured diagonal at the size of the learnt one, which fills its gaps; and whether the two are unlike."""
    logs = jax.tree.map(lambda width, old: xp.log(width / old * (width / aim)), widths, learnt)
    known = jax.tree.map(lambda log, answer: (xp.isfinite(log) & (answer > 0)).astype(log.dtype), logs, answers)
    logs = jax.tree.map(lambda log, known: xp.where(known > 0, log, 0), logs, known)
    count, total = vectors.dots(known, known, logs)
    logs = vectors.add_scaled(logs, -total / count, known)
    diagonal = jax.tree.map(lambda old, log: (old * xp.exp(log)).astype(old.dtype), learnt, logs)
    return diagonal, vectors.dot(logs, logs) > _UNLIKE**2 * count
