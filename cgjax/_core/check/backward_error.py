"""Why a run with a `gtol` or `converged` has stalled: whether a negligible change in x would account for g.

A probe is an evaluation at x + δ. Its signs look random, and since they can cancel, an entry gets several.

    narrow      δ is the negligible change. It shows the rounding in f.
    wide        δ is 128 times that. An entry passes if its response |Δgᵢ| is 32 times |gᵢ|. At a kink it is about |gᵢ|.
    downhill    After a stall, the entries still in doubt move as far as gains a part of f's rounding. That passes one
                whose gradient is all rounding, but not one on a plateau, where g only fades.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.probes import random_move, rounding_between
from cgjax._core.check.state import Findings, Rounding, Stalls, no_findings
from cgjax._core.common import feasible, precision
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Report
from cgjax._tracing.objective import Objective

_RESPONSE = 32
# The most wide probes. Each fails an entry at its rounding floor by chance about one time in fifty.
_MOST = 5
# The downhill probe gains this part of the rounding in f.
_DOWNHILL_GAIN = 1 / 64


class _Probes(NamedTuple):
    made: Array
    rounding: Rounding  # What the narrow one showed.
    response: Tree  # The largest |Δgᵢ| of the wide ones.
    is_small: Array  # Whether the backward error is small.
    is_complete: Array  # Whether no other is needed.


def diagnose(objective: Objective, options: Options, at: Report, stalls: Stalls, most: Any) -> Findings:
    """The findings, by at most `most` evaluations. They are never a success, which is for the user's test to decide."""

    def probe(old: _Probes) -> _Probes:
        x = feasible.moved(at.region, at.point.x, _next_move(old, at))
        return _counted(options, at, stalls, old, feasible.evaluate(objective, at.region, x))

    blank = no_findings(options, at.point)
    response = vectors.zeros_like(at.point.x)
    first = _Probes(blank.evals, blank.rounding, response, blank.has_small_error, blank.is_complete)
    last = xp.while_loop(lambda probes: ~probes.is_complete & (probes.made < most), probe, first, lean=True)
    return Findings(last.made, last.is_complete, last.rounding, last.is_small, None)


def _next_move(probes: _Probes, at: Report) -> Tree:
    def downhill(x: Array, g: Array, response: Array) -> Array:
        # The geometric mean of that move and |x| is as sure to pass the minimum, and far less likely to overflow.
        far, size = _DOWNHILL_GAIN * probes.rounding.size / xp.abs(g), xp.abs(x)
        length = xp.fmin(far, size * xp.sqrt(far / size))
        return xp.where(xp.abs(g) <= response.real / _RESPONSE, 0, -length * xp.sign(g)).astype(g.dtype)

    sizes = vectors.moduli(at.scale)
    narrow, wide = precision.negligible(at, sizes), precision.negligible(at, sizes, precision.WIDE)
    random = random_move(at, xp.either(probes.made == 0, narrow, wide), at.evals + probes.made)
    last = jax.tree.map(downhill, at.scale, feasible.projected(at.region, at.point), probes.response)
    return xp.either(probes.made > _MOST, last, random)


def _counted(options: Options, at: Report, stalls: Stalls, old: _Probes, probe: Point) -> _Probes:
    is_narrow, is_downhill = old.made == 0, old.made > _MOST
    grad, move = feasible.projected(at.region, at.point), at.region.chord(at.point.x, probe.x)
    change = feasible.free_part(at.region, at.point, vectors.subtract(probe.grad, at.point.grad))

    def largest_response(old: Array, new: Array) -> Array:
        new = xp.where(xp.isfinite(new + probe.value), xp.abs(new), 0)  # Outside the domain of f it shows nothing.
        return xp.where(is_narrow, 0, xp.maximum(old.real, new)).astype(old.dtype)

    response = jax.tree.map(largest_response, old.response, change)
    is_small = ~is_narrow & precision.all_within(grad, jax.tree.map(lambda change: change.real / _RESPONSE, response))
    # The downhill probe must also have found nothing lower, and be past the minimum.
    is_past = vectors.dot(vectors.add_scaled(grad, 0.5, change), move) > 0
    is_small &= ~is_downhill | ((probe.value - at.point.value >= -old.rounding.size) & is_past)
    rounding = xp.either(is_narrow, rounding_between(options, at, probe, move, change), old.rounding)
    is_complete = is_small | (old.made >= xp.where(stalls.has_progressed(at, rounding.size), _MOST, _MOST + 1))
    return _Probes(old.made + 1, rounding, response, is_small, is_complete)
