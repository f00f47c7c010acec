"""A diagonal scaling of the unknowns, measured for a run that stays slow under its learnt metric.

Steps teach a diagonal about one entry each, which is too slow where hundreds of entries are in unlike units. So g is
evaluated at x + δ, with signs that look random, and δ is scaled by Ruiz's iteration δᵢ ← δᵢ √(e/|δᵢ Δgᵢ|) until each
response |δᵢ Δgᵢ| is about the same e. Then δᵢ²/e stands in for 1/∇²fᵢᵢ. The search under way is left as it is.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.common import feasible, precision
from cgjax._core.common.report import Point, Report

# Each sweep about halves the logarithm of the error, and takes the root mean square over a few probes.
_SWEEPS, _PROBES = 4, 4
# The steps under a metric before the first measurement. Each later one waits this many times as long.
_FIRST, _LATER = 28, 4
# An entry that gives no response is moved this much further in the next sweep.
_BOLDER = 1000
# The learnt diagonal is replaced if the logarithms of their ratios have a standard deviation above this.
_UNLIKE = 1.2


class Units(NamedTuple):
    """The state of the measurement."""

    wait: Array  # The steps under the metric that remain before the next measurement.
    made: Array  # The probes of the measurement under way.
    target: Array  # The response that every entry should give, e.
    widths: Tree  # |δ|.
    responses: Tree  # The root sum of squares of δᵢ Δgᵢ in this sweep.


def blank(x: Tree, dtype: Any) -> Units:
    zeros = jax.tree.map(lambda zero: zero.real.astype(vectors.real_dtype(x)), vectors.zeros_like(x))
    return Units(xp.int32(_FIRST), xp.int32(0), xp.full((), 0, dtype, like=x), zeros, zeros)


def _widths(state: Units, at: Report) -> Tree:
    """|δ|. It starts as wide as a difference of gradients, and far narrower for an entry of 0, which has no size."""
    largest = vectors.max_abs(at.scale)

    def leaf(x: Array, width: Array) -> Array:
        size = xp.where(x == 0, precision.tolerance(at, x) * largest, xp.abs(x))
        first = precision.negligible_part(at, x, precision.WIDE) * size
        return xp.where(state.made == 0, first, width).astype(width.dtype)

    return jax.tree.map(leaf, at.scale, state.widths)


def next_point(state: Units, at: Report) -> Tree:
    x = at.point.x
    move = vectors.multiply(_widths(state, at), vectors.mixed_signs(x, at.evals))
    return feasible.moved(at.region, x, at.region.reflected(x, move))


def advance(old: Units, at: Report, probe: Point, learnt: Tree) -> tuple[Units, Tree, Array]:
    """The state after the probe at `next_point`; the diagonal so far; and whether to prefer it to the `learnt` one."""
    widths, made, largest = _widths(old, at), old.made + 1, vectors.max_abs(at.scale)
    swept, over = made % _PROBES == 0, made >= _PROBES * _SWEEPS

    def accumulated(sum_: Array, width: Array, new: Array, g: Array) -> Array:
        response = width * xp.abs(new - g)
        return xp.hypot(sum_, xp.where(xp.isfinite(response + probe.value), response, 0)).astype(sum_.dtype)

    responses = jax.tree.map(accumulated, old.responses, widths, probe.grad, at.point.grad)
    target = xp.where(made == _PROBES, vectors.max_abs(responses), old.target)

    def rescaled(width: Array, response: Array) -> Array:
        new = xp.fmin(width * xp.where(response > 0, xp.sqrt(target / response), _BOLDER), largest)
        return xp.where(swept, new, width).astype(width.dtype)

    widths = jax.tree.map(rescaled, widths, responses)
    diagonal, unlike = _fitted(learnt, widths, responses, target)
    responses = jax.tree.map(lambda response: xp.where(swept, 0, response), responses)
    wait = xp.where(over, (_LATER - 1) * xp.minimum(at.steps, 2**28), old.wait)
    return Units(wait, xp.where(over, 0, made), target, widths, responses), diagonal, over & unlike


def _fitted(learnt: Tree, widths: Tree, responses: Tree, target: Array) -> tuple[Tree, Array]:
    """The measured diagonal at the size of the learnt one, which fills its gaps; and whether the two are unlike."""
    logs = jax.tree.map(lambda width, old: xp.log(width / old * (width / target)), widths, learnt)
    known = jax.tree.map(lambda log, response: (xp.isfinite(log) & (response > 0)).astype(log.dtype), logs, responses)
    logs = jax.tree.map(lambda log, known: xp.where(known > 0, log, 0), logs, known)
    count, total = vectors.dots(known, known, logs)
    logs = vectors.add_scaled(logs, -total / count, known)
    diagonal = jax.tree.map(lambda old, log: (old * xp.exp(log)).astype(old.dtype), learnt, logs)
    return diagonal, vectors.dot(logs, logs) > _UNLIKE**2 * count
