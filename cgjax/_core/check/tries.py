"""What the check could not measure is tried: the run goes on from another point, and keeps the lower end.

The first two tries jump either way along the directions in doubt. Along a plain symmetry each is one evaluation,
unless that is lower. A run that may not jump searches along the same directions.

A long step can also throw a rate or a width to where its exponential underflows, or send two terms off to cancel each
other. Those unknowns go back to their start, and then ever nearer to zero, where an exponential or a sigmoid is alive.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.newton import NOTHING
from cgjax._core.check.state import Kept, Outcome, Tries, Verdict
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Reason, Report

# The jumps, one either way. But for a plain symmetry, two more follow: longer along a valley, and otherwise shorter.
_JUMPS, _SHORTER, _LONGER = 2, 1 / 8, 4.0
# The returns towards the start, and the factor by which each brings the unknowns nearer to zero.
_RETURNS, _NEARER = 4, 6
# An unknown has run away if it is this many times the size of the whole start.
_FAR = 100
# A try is lower if it gains this many times the rounding in f.
_GAIN = 2


def planned(options: Options, old: Tries, at: Report, verdict: Verdict, has_progressed: Array) -> Tries:
    """The tries that the check of a point calls for, if the run should end there."""
    doubt, newton, rounding = verdict.doubt, verdict.newton, verdict.rounding.size
    assert doubt is not None and newton is not None
    if old.kept is None:
        wanted = xp.where(newton.is_settled & (doubt.fall > 0), _JUMPS, 0)
        return Tries(xp.where(has_progressed, 0, old.made), wanted, None)
    reach = _FAR * vectors.max_abs(old.kept.start)
    far = jax.tree.map(lambda x, in_doubt: in_doubt & (xp.abs(x) > reach) & (reach > 0), at.point.x, doubt.unknowns)
    returned = old.kept.returned + xp.minimum(old.made, old.kept.returns)
    # A return that led to another flat end has not found the way either. A misfit of nothing cannot be bettered.
    is_lost = doubt.is_plateau | feasible.any_of(far) | (doubt.is_flat & (returned > 0))
    is_lost &= options.safeguard & (xp.abs(at.point.value) > NOTHING * rounding)
    # From a start of zeros every return would be the same.
    has_size = jax.tree.map(lambda x0, in_doubt: in_doubt & (x0 != 0), old.kept.start, doubt.unknowns)
    returns = xp.where(is_lost, xp.maximum(xp.where(feasible.any_of(has_size), _RETURNS, 1) - returned, 0), 0)
    # A slope can vanish by chance. But a valley that the last jump went down is no symmetry.
    was_valley = (old.made > old.kept.returns) & ~old.kept.only_looks & (old.kept.later > 1)
    needs_run = doubt.needs_run | (doubt.is_flat & was_valley)
    jumps = xp.select([~doubt.exists, needs_run | doubt.is_degenerate], [0, 2 * _JUMPS], xp.int32(_JUMPS))
    is_unsettled = doubt.is_saddle | ~(newton.is_settled | newton.settles)
    kept = old.kept._replace(
        slack=xp.where(needs_run, rounding / 2, _GAIN * (rounding + newton.gap)), jump=doubt.jump,
        only_looks=~needs_run, is_degenerate=doubt.is_degenerate,
        later=xp.where(is_unsettled | ~needs_run, _SHORTER, xp.full_like(rounding, _LONGER)),
        returns=returns, returned=returned,
    )  # fmt: skip
    return Tries(xp.int32(0), returns + jumps, kept)


def keeping(tries: Tries, at: Report) -> Tries:
    """The tries, with the iterate as the lowest end."""
    if tries.kept is None:
        return tries
    return tries._replace(kept=tries.kept._replace(point=at.point, free_norm=_free_norm(at.region, at.point)))


def is_behind(tries: Tries | None, at: Report) -> Any:
    """Whether a try is under way that is still no lower than the end which is kept."""
    if tries is None or tries.kept is None:
        return xp.bool_(False)
    return (tries.made > 0) & ~(at.point.value < tries.kept.point.value - tries.kept.slack)


def is_return(tries: Tries | None) -> Any:
    """Whether the last try to begin went back towards the start."""
    if tries is None or tries.kept is None:
        return xp.bool_(False)
    return tries.made <= tries.kept.returns


def ends_at_once(tries: Tries, at: Report, in_doubt: Tree) -> Array:
    """Whether a try that is no lower ends at its first point: along a plain symmetry, or still on the plateau."""
    assert tries.kept is not None
    is_level = (at.point.value <= tries.kept.point.value + tries.kept.slack) & (at.reason == Reason.NO_DIRECTION.value)
    # A jump moves several unknowns, so one along which f rises can hide one along which it still falls.
    falls = jax.tree.map(
        lambda doubted, x, kept, g: doubted & (((x - kept).conj() * g).real < 0),
        in_doubt, at.point.x, tries.kept.point.x, at.point.grad,
    )  # fmt: skip
    leads_on = tries.kept.is_degenerate & feasible.any_of(falls)
    return xp.where(is_return(tries), is_level, tries.kept.only_looks & ~leads_on)


def sign(jumps: Array) -> Array:
    """The way that the last of so many jumps goes."""
    return xp.where(jumps % 2 == 1, 1, -1)


def start(options: Options, outcome: Outcome) -> Tree:
    """Where the last try to begin starts."""
    tries = outcome.tries
    assert tries is not None and tries.kept is not None
    kept: Kept = tries.kept
    jumps = tries.made - kept.returns
    length = xp.astype(sign(jumps), options.dtype) * xp.where(jumps > _JUMPS, kept.later, 1)
    jumped = feasible.moved(options.region, kept.point.x, vectors.scale(length, kept.jump))
    share = xp.exp(
        xp.astype(1 - kept.returned - tries.made, options.dtype) * xp.log(xp.asarray(_NEARER, options.dtype))
    )
    back = jax.tree.map(
        lambda lost, x0, x: xp.where(lost, share * x0, x), outcome.end.in_doubt, kept.start, kept.point.x
    )
    # The start itself would only lead here again, so the run goes as far the other way.
    is_start = vectors.max_abs(vectors.subtract(back, kept.start)) == 0
    back = vectors.add_scaled(back, xp.where(is_start, 1, 0), vectors.subtract(back, kept.point.x))
    return vectors.where(is_return(tries), vectors.cast_like(back, jumped), jumped)


def still_hold(options: Options, tries: Tries | None) -> Any:
    """For a resumed run: whether the point last checked is in this call's set, with the same entries held."""
    if tries is None or tries.kept is None:
        return True
    region, point = options.region, tries.kept.point
    is_inside = vectors.max_abs(vectors.subtract(region.enter(point.x)[0], point.x)) == 0
    return is_inside & xp.isclose(_free_norm(region, point), tries.kept.free_norm, atol=0)


def _free_norm(region: Any, point: Point) -> Array:
    return feasible.gradient_norm(region, point, 1) if region.has_boundary else xp.zeros_like(point.value)
