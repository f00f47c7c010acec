"""Escapes from a point that may be no minimum: the run goes on from a perturbed point, and keeps the lower end.

The first two escapes are *jumps*, either way along the directions in doubt. Along a symmetry, where f has no slope and
no curvature, each is one evaluation, unless that is lower. A run that may not perturb x searches along them instead.

A long step can also throw a rate or a width to where its exponential underflows, or send two terms off to cancel each
other. In a *return* those unknowns go back to their start, and then ever nearer to zero, where an exponential or a
sigmoid still has a slope.
"""

from typing import Any

import jax
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.vectors import Tree
from cgjax._core.check.newton import NOTHING
from cgjax._core.check.state import Doubt, Escapes, Findings, Outcome
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.common.report import Point, Reason, Report

# The jumps, one either way. But for a symmetry, two more follow: longer along a valley, and otherwise shorter.
_JUMPS, _SHORTER, _LONGER = 2, 1 / 8, 4.0
# The returns towards the start, and the factor by which each brings the unknowns nearer to zero.
_RETURNS, _NEARER = 4, 6
# An unknown has run away if it is this many times the size of the whole start.
_FAR = 100
# An escape is lower if it gains this many times the rounding in f.
_GAIN = 2


def planned(options: Options, old: Escapes, at: Report, findings: Findings, has_fallen: Array) -> Escapes:
    """The escapes that the check of a point calls for, if the run should end there."""
    assert findings.newton is not None
    newton, doubt, rounding = findings.newton, findings.newton.doubt, findings.rounding.size
    if old.kept is None:
        wanted = xp.where(newton.is_stationary & (doubt.fall > 0), _JUMPS, 0)
        return Escapes(xp.where(has_fallen, 0, old.made), wanted, None)
    past_returns = old.kept.past_returns + xp.minimum(old.made, old.kept.returns)
    # A misfit of nothing cannot be bettered.
    may_return = options.safeguard & (xp.abs(at.point.value) > NOTHING * rounding)
    returns = xp.where(may_return, _returns(at.point.x, old.kept.start, doubt, past_returns), 0)

    # A slope can vanish by chance. But a valley that the last jump went down is no symmetry.
    was_valley = (old.made > old.kept.returns) & ~old.kept.is_one_evaluation & (old.kept.later_scale > 1)
    needs_run = doubt.needs_run | (doubt.is_flat & was_valley)
    jumps = xp.first_of([(~doubt.exists, 0), (needs_run | doubt.is_degenerate, 2 * _JUMPS)], xp.int32(_JUMPS))
    is_valley = needs_run & ~doubt.is_saddle & (newton.is_stationary | newton.is_last_step)
    kept = old.kept._replace(
        slack=xp.where(needs_run, rounding / 2, _GAIN * (rounding + newton.gap)),
        jump=doubt.jump,
        is_one_evaluation=~needs_run,
        is_degenerate=doubt.is_degenerate,
        later_scale=xp.where(is_valley, xp.full_like(rounding, _LONGER), _SHORTER),
        returns=returns,
        past_returns=past_returns,
    )
    return Escapes(xp.int32(0), returns + jumps, kept)


def _returns(x: Tree, start: Tree, doubt: Doubt, past_returns: Array) -> Array:
    """How many more times the unknowns in doubt should go back towards their `start`."""
    reach = _FAR * vectors.max_abs(start)
    far = jax.tree.map(lambda leaf, in_doubt: in_doubt & (xp.abs(leaf) > reach) & (reach > 0), x, doubt.unknowns)
    # A return that led to another flat end has not left the plateau either.
    is_lost = doubt.is_plateau | feasible.any_of(far) | (doubt.is_flat & (past_returns > 0))
    # From a start of zeros every return would be the same.
    has_size = jax.tree.map(lambda x0, in_doubt: in_doubt & (x0 != 0), start, doubt.unknowns)
    return xp.where(is_lost, xp.maximum(xp.where(feasible.any_of(has_size), _RETURNS, 1) - past_returns, 0), 0)


def keeping(escapes: Escapes, at: Report) -> Escapes:
    """The escapes, with the iterate as the lowest end."""
    if escapes.kept is None:
        return escapes
    return escapes._replace(kept=escapes.kept._replace(point=at.point, free_norm=_free_norm(at.region, at.point)))


def is_behind(escapes: Escapes | None, at: Report) -> Any:
    """Whether an escape is under way that is still no lower than the end which is kept."""
    if escapes is None or escapes.kept is None:
        return xp.bool_(False)
    return (escapes.made > 0) & ~(at.point.value < escapes.kept.point.value - escapes.kept.slack)


def is_return(escapes: Escapes) -> Array:
    """Whether the last escape to begin went back towards the start."""
    assert escapes.kept is not None
    return escapes.made <= escapes.kept.returns


def ends_at_once(escapes: Escapes, at: Report, in_doubt: Tree) -> Array:
    """Whether an escape that is no lower ends at its first point: along a symmetry, or still on the plateau."""
    kept, is_at_first_point = escapes.kept, at.reason == Reason.NO_DIRECTION.value
    assert kept is not None
    is_level = (at.point.value <= kept.point.value + kept.slack) & is_at_first_point
    # A jump moves several unknowns, so one along which f rises can hide one along which it still falls.
    jump = vectors.subtract(at.point.x, kept.point.x)
    falls = jax.tree.map(lambda doubted, v, g: doubted & ((v.conj() * g).real < 0), in_doubt, jump, at.point.grad)
    leads_on = kept.is_degenerate & feasible.any_of(falls)
    return xp.where(is_return(escapes), is_level, kept.is_one_evaluation & ~leads_on)


def sign(jumps: Array) -> Array:
    """The sign of the last of so many jumps."""
    return xp.where(jumps % 2 == 1, 1, -1)


def start(options: Options, outcome: Outcome) -> Tree:
    """Where the last escape to begin starts."""
    escapes = outcome.escapes
    assert escapes is not None and escapes.kept is not None
    kept, jumps = escapes.kept, escapes.made - escapes.kept.returns
    length = xp.astype(sign(jumps), options.dtype) * xp.where(jumps > _JUMPS, kept.later_scale, 1)
    jumped = feasible.moved(options.region, kept.point.x, vectors.scale(length, kept.jump))

    earlier_returns, lost = kept.past_returns + escapes.made - 1, outcome.end.in_doubt
    share = xp.exp(xp.astype(-earlier_returns, options.dtype) * xp.log(xp.asarray(_NEARER, options.dtype)))
    back = jax.tree.map(lambda is_lost, x0, x: xp.where(is_lost, share * x0, x), lost, kept.start, kept.point.x)
    # The start itself would only lead here again, so the run goes as far the other way.
    is_start = vectors.max_abs(vectors.subtract(back, kept.start)) == 0
    back = vectors.add_scaled(back, xp.where(is_start, 1, 0), vectors.subtract(back, kept.point.x))
    return xp.either(is_return(escapes), vectors.cast_like(back, jumped), jumped)


def still_hold(options: Options, escapes: Escapes | None) -> Any:
    """For a resumed run: whether the point last checked is in this call's set, with the same entries binding."""
    if escapes is None or escapes.kept is None:
        return True
    region, point = options.region, escapes.kept.point
    is_inside = vectors.max_abs(vectors.subtract(region.enter(point.x)[0], point.x)) == 0
    return is_inside & xp.isclose(_free_norm(region, point), escapes.kept.free_norm, atol=0)


def _free_norm(region: Any, point: Point) -> Array:
    return feasible.gradient_norm(region, point, 1) if region.has_boundary else xp.zeros_like(point.value)
