"""The projection method of Solodov and Svaiter (1999), along CG directions.

A search finds z = x + td with −F(z)ᵀd > 0. As F is monotone, the hyperplane through z that is normal to F(z) then parts
x from every root. So a step onto it, and back into the set, comes nearer to them all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree, static
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._tracing.staging import Staged
from cgjax.monotone import _convergence
from cgjax.monotone._result import Result

_RUNNING = -1
# A run ends after this many bad steps since ‖F‖ last fell to a new low.
_PATIENCE = 50
# A step of this many roundings of x is negligible.
_ROUNDINGS = 16
# Progress falls with the square of the cosine between d and −F, and rules that divide by dᵀy can drive that to 0.
_LEAST_COSINE = 0.1
# The least sᵀy/yᵀy that is believed, as a part of ‖s‖/‖y‖.
_LEAST_SPECTRAL_STEP = 0.5


@pytree
class Method:
    """The user's functions, traced, and the options of `solve`."""

    F: Staged
    project: Callable[..., Any]
    first_state: Callable[..., Any]  # This and the next are those of `rules/_direction.py`, for the chosen rule.
    next_direction: Callable[..., Any]
    safeguard: Any
    tol: Any  # None for the test that has no units.
    max_steps: Any
    max_evals: Any
    first_step: Any
    rho: Any
    sigma: Any
    gamma: Any
    norm: float = static()


class Carry(NamedTuple):
    x: Tree
    g: Tree  # F(x).
    d: Tree
    gg: Array
    gd: Array
    dd: Array
    rule_state: Any
    t: Array  # The first trial along d.
    lipschitz: Array  # The largest ‖y‖/‖s‖ so far, or 0.
    test: _convergence.Scales | None  # What the test with no units has measured, or None under a `tol`.
    may_take_z: Array  # Whether a trial that is a root may still be taken as the next point.
    bad_steps: Array  # Those since the best point that were negligible, undone by the projection, or had sᵀy < 0.
    diagnosis: Array  # The status for the gravest of them.
    is_best: Array  # Whether the iterate has the least ‖F‖ so far.
    best: Result  # The result, were the run to end now. Its x is copied only when the run moves on to a worse point.


class _Trial(NamedTuple):
    """F(z) at z = x + td, with −F(z)ᵀd and ‖F(z)‖², and the run's evaluations so far."""

    t: Array
    f: Tree
    descent: Array
    ff: Array
    evals: Array


def iterate(method: Method, x0: Tree) -> Result:
    return result(xp.while_loop(is_running, lambda at: step(method, at), begin(method, x0)))


def result(at: Carry, halt: Any = 0) -> Result:
    """`halt` is the `Status` of a run that was cut short from outside."""
    status = xp.where(is_running(at), xp.int32(halt), at.best.status)
    return replace(at.best, x=xp.either(at.is_best, at.x, at.best.x), status=status)


def is_running(at: Carry) -> Array:
    return at.best.status == _RUNNING


def begin(method: Method, x0: Tree) -> Carry:
    x = method.project(x0)
    g, zero = method.F(x), xp.int32(0)
    size, gg = vectors.max_abs(x), vectors.dot(g, g)
    norm, yes = _norm(method, g, gg), xp.bool_(True)
    test = _convergence.begin(x, _length(g, gg)) if method.tol is None else None
    status = _status(method, norm <= (0 if method.tol is None else method.tol), zero, zero + 1)
    status = xp.where(xp.isfinite(size + gg), status, Status.NON_FINITE_START.value)
    return Carry(
        x, g, d=vectors.scale(-1, g), gg=gg, gd=-gg, dd=gg, rule_state=method.first_state(x),
        # The first step is −F, unless that would move x by more than its size.
        t=xp.minimum(1, xp.maximum(size, 1) / vectors.max_abs(g)) / method.gamma,
        lipschitz=0 * size, test=test, may_take_z=yes, bad_steps=zero, diagnosis=zero, is_best=yes,
        best=Result(x, norm, xp.int32(status), zero, zero + 1, zero),
    )  # fmt: skip


def _norm(method: Method, g: Tree, gg: Array) -> Array:
    return _length(g, gg) if method.norm == 2 else vectors.norm(g, method.norm)


def _length(g: Tree, gg: Array) -> Array:
    # Squares that underflow must not pass for a root.
    return xp.one_of(gg > xp.finfo(gg.dtype).tiny ** 0.5, lambda: vectors.norm(g, 2), lambda: xp.sqrt(gg), always=True)


def _status(method: Method, passed: Array, steps: Array, evals: Array) -> Array:
    endings = [
        (passed, Status.SUCCESS.value),
        (steps >= method.max_steps, Status.MAX_STEPS.value),
        (evals + 2 > method.max_evals, Status.MAX_EVALS.value),  # A step takes at least two.
    ]
    return xp.first_of(endings, _RUNNING)


def _search(method: Method, at: Carry) -> tuple[_Trial, Array, Array, Array]:
    """Shorten t until −F(z)ᵀd ≥ σt‖d‖². Also whether that holds, whether z is a root, and F's slope along d."""
    # σ has the units of F/x, and would forbid the long steps that a flat F needs.
    slope = at.lipschitz if at.test is None else xp.minimum(at.lipschitz, at.test.flattest)
    sigma = method.sigma * xp.where(slope > 0, xp.minimum(slope, 1), at.best.num_steps == 0)

    def evaluate(t: Array, evals: Array) -> _Trial:
        f = method.F(vectors.add_scaled(at.x, t, at.d))
        slope, ff = vectors.dots(f, at.d, f)
        return _Trial(t, f, -slope, ff, evals + 1)

    def passes(trial: _Trial) -> Array:
        return (trial.descent >= sigma * trial.t * at.dd) & (trial.ff > 0) & xp.isfinite(trial.ff)

    def is_root(trial: _Trial) -> Array:
        return at.may_take_z & (xp.sqrt(trial.ff) <= (method.tol if at.test is None else at.test.limit))

    def going(trial: _Trial) -> Array:
        may_shorten = (trial.evals + 2 <= method.max_evals) & (trial.t * method.rho > xp.finfo(at.dd.dtype).tiny)
        # Under `vmap`, a run that has ended still executes this loop, and must not hold up the others.
        return may_shorten & is_running(at) & xp.isfinite(trial.t) & ~passes(trial) & ~is_root(trial)

    first = evaluate(at.t if method.first_step is None else method.first_step, at.best.num_evals)
    last = xp.while_loop(going, lambda trial: evaluate(trial.t * method.rho, trial.evals), first)
    return last, passes(last), is_root(last), (-at.gd - first.descent) / (first.t * at.dd)


def step(method: Method, at: Carry) -> Carry:
    z, passed, is_root, along_d = _search(method, at)
    # x − γ(F(z)ᵀ(x − z)/‖F(z)‖²)F(z), or z itself if that is a root.
    length = xp.where(passed, method.gamma * z.t * (z.descent / z.ff), 0)
    move = xp.either(is_root, vectors.scale(z.t, at.d), vectors.scale(xp.where(passed, -length, 0), z.f))
    x = method.project(vectors.add_scaled(at.x, 1, move))
    g = method.F(x)
    s, y = vectors.subtract(x, at.x), vectors.subtract(g, at.g)
    gg, gy, gd, ss, sy, yy, xx = vectors.dot_pairs((g, g), (g, y), (g, at.d), (s, s), (s, y), (y, y), (x, x))

    # The next direction, and the first trial along it.
    known = {"alpha": z.t, "gg": gg, "gy": gy, "gd": gd, "pp": at.gg, "pd": at.gd}
    d, rule_state = xp.once(method.next_direction(g, at.g, at.d, s, known, at.rule_state, method.safeguard))
    slope, dd = vectors.dots(d, g, d)
    fails_angle_test = method.safeguard & ~(-slope >= _LEAST_COSINE * xp.sqrt(gg) * xp.sqrt(dd))
    d = xp.in_place_if(fails_angle_test, lambda _: vectors.scale(-1, g), d)
    slope, dd, age = xp.either(fails_angle_test, (-gg, gg, xp.int32(0)), (slope, dd, rule_state.steps_since_restart))
    rule_state = rule_state._replace(steps_since_restart=age)
    # With Barzilai and Borwein's curvature, the root along d is at (sᵀy/yᵀy)(−gᵀd/dᵀd). The step is γ times the trial.
    # Where F mostly turns, as in a game, sᵀy is near 0 and says nothing of how far to go.
    t = xp.maximum(sy / yy, _LEAST_SPECTRAL_STEP * xp.sqrt(ss / yy)) * (-slope / dd) / method.gamma
    t = xp.where((t > 0) & xp.isfinite(t), t, z.t / method.rho)
    lipschitz = xp.fmax(at.lipschitz, xp.sqrt(yy / ss))

    # Whether the step made progress, and if not, why.
    norm, eps = _norm(method, g, gg), vectors.coarsest_eps(x)
    finite = xp.isfinite(gg + xx)
    better = finite & (norm < at.best.residual_norm)
    # Rounding in F, from that in x or in the terms of F, can make sᵀy a little negative.
    is_not_monotone = sy < -(eps**0.5) * xp.sqrt(ss) * (lipschitz * xp.sqrt(xx) * eps**0.25 + norm)
    negligible = ss <= (_ROUNDINGS * eps) ** 2 * xx
    undone = negligible & (length * xp.sqrt(z.ff) > eps**0.5 * xp.sqrt(xx))
    symptoms = [
        (is_not_monotone, Status.NOT_MONOTONE.value),
        (undone, Status.INFEASIBLE.value),
        (negligible, Status.PRECISION_LIMIT.value),
    ]
    symptom = xp.first_of(symptoms, 0)
    bad_steps = xp.where(better, 0, at.bad_steps + (symptom != 0))
    diagnosis = xp.where(better, 0, xp.maximum(at.diagnosis, symptom))  # The graver status has the higher code.

    # Whether the run ends.
    found, steps, evals = passed | is_root, at.best.num_steps + 1, z.evals + 1
    kept = xp.in_place_if(at.is_best & ~better, lambda _: at.x, at.best.x)
    least = xp.where(better, norm, at.best.residual_norm)
    test = at.test and _convergence.updated(at.test, eps, xp.sqrt(xx), xp.sqrt(ss), _length(y, yy), along_d)
    is_solved = least <= method.tol if test is None else finite & (_length(g, gg) <= test.limit)
    status = _status(method, is_solved, steps, evals)
    # A search that the budget cut short has not failed.
    failed = ~found & (z.evals + 2 <= method.max_evals)
    is_uphill = ~method.safeguard & (status == _RUNNING) & ~((slope < 0) & xp.isfinite(dd))
    faults = [
        (failed & xp.isfinite(z.ff), Status.LINE_SEARCH_FAILED.value),
        (failed | (found & ~finite), Status.NON_FINITE.value),
        (bad_steps >= _PATIENCE, diagnosis),
        (is_uphill, Status.BAD_DIRECTION.value),
    ]
    fault = xp.first_of(faults, status)
    # A run that was given few evaluations may yet recover.
    ended = (fault != _RUNNING) & (fault != Status.MAX_EVALS.value)
    fault = xp.where(ended & (diagnosis == Status.NOT_MONOTONE.value), diagnosis, fault)
    status = xp.where(status == Status.SUCCESS.value, status, fault)
    restarts = at.best.num_restarts + ((at.rule_state.steps_since_restart == 0) & (steps > 1))
    best = Result(kept, least, status, steps, evals, restarts)
    may_take_z = at.may_take_z & ~is_root
    new = Carry(x, g, d, gg, slope, dd, rule_state, t, lipschitz, test, may_take_z, bad_steps, diagnosis, better, best)
    return vectors.cast_like(new, at)
