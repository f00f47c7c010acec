"""Each heuristic of the default method, switched off in turn on work that needs it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import chained, quadratic

import cgjax
from cgjax._base.protocols import Trial
from cgjax._core.carry import begin
from cgjax._core.check import ahead, ending, escapes, krylov, newton, probes
from cgjax._core.check.state import no_findings
from cgjax._core.common import precision
from cgjax._core.common.metric import Metric
from cgjax._core.common.report import RUNNING, Reason
from cgjax._core.configure import configure
from cgjax._core.metric import dense, equilibration, escalating, limited
from cgjax._core.step import direction, interpolation, restart, search, stopping
from cgjax.line_search import _cubic_wolfe, _strong_wolfe

RANDOM = np.random.default_rng(0)
TIMES, UNITS = np.linspace(0, 1.15, 24), 10 ** RANDOM.uniform(-2, 2, 240)
DESIGN, SEEN = RANDOM.normal(0.2, 1, (400, 240)), RANDOM.normal(size=400)
ZEROS, TIGHT = [np.zeros(240)], {"line_search": "strong_wolfe", "memory": 3}


def fresh(array):
    """JAX remembers the dtype that it gave a NumPy array, and these serve in both precisions."""
    return jnp.asarray(np.array(array))


def near(start, count=4, by=0.2):
    return np.asarray(start) * np.random.default_rng(2).normal(1, by, (count, len(start)))


def fit(model, truth, noise):
    seen = model(np.array(truth), TIMES, np) + noise * np.sin(1e3 * TIMES)
    return lambda p: jnp.sum((model(p, fresh(TIMES), jnp) - fresh(seen)) ** 2)


def bowl(n, condition, least=0.0):
    root = np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0] * np.geomspace(1, condition**-0.5, n)
    return lambda x: jnp.sum(((x - 1) @ fresh(root)) ** 2) + least


def rugged(x):
    u = x * fresh(UNITS) - 1
    return jnp.sum(u**2 / (1 + jnp.sqrt(1 + u**2))) + jnp.sum(jnp.diff(u) ** 2)


def squares(x):
    return jnp.sum((fresh(DESIGN) @ x - fresh(SEEN)) ** 2)


def table1(name):
    problems = list(cgjax.problems.table1(functions=[name], sizes=[1000]))
    return problems[0].fun, [problem.x0 for problem in problems]


def work(fun, starts, bits=64, **options):
    return fun, starts, bits, {"max_evals": 600, "jit": False} | options


def cancelling(x):
    return jax.lax.optimization_barrier(chained(x) + 3e4) - (3e4 - 1)


def factors(x):
    return jnp.sum((jnp.outer(x[:120], x[120:]) - fresh(DESIGN[:120, :120])) ** 2)


def set_point(u):
    return jnp.sum((jax.lax.optimization_barrier(21 + 1e-11 + jnp.cumsum(u) / 10) - 21) ** 2) + u @ u / 10


def centred(m):
    return jnp.sum((fresh(SEEN - SEEN.mean()) - m[0]) ** 2) + (m[1] - 1) ** 2


decay = fit(lambda p, t, np: p[0] * np.exp(-p[1] * t), [2.0, 3], 0.01)
bennett = fit(lambda p, t, _: p[0] * (p[1] + 7 + 4 * t) ** (-1 / p[2]), [-2523, 46.7, 0.93], 2e-3)
meyer = fit(lambda p, t, np: p[0] * np.exp(p[1] / (65 * t + 50 + p[2])), [5.6e-3, 6181, 345], 2.0)
WORK = {
    "decay in raw units": work(lambda p: decay(p * jnp.array([1e-4, 1e3])), near([1e4, 1e-3])),
    "soft valley": work(bennett, near([-2000, 50, 0.8], 12, 0.1), 32),
    "beside a plateau": work(meyer, near([0.02, 4000, 250], 12), 32, max_evals=150),
    "cancelling": work(cancelling, near([-1.2, 1, 0.7], 8), gtol=1e-11),
    "small quadratic": work(quadratic(9, 1e6)[2], near(np.ones(9), 8, 3)),
    "quartic": work(lambda x: jnp.sum((x - 1) ** 4) + (x[0] - x[1]) ** 4, near(np.ones(4), 4, 3)),
    "minimum at zero": work(lambda x: jnp.sum(x**4) + x[0] ** 2 * x[1] ** 2, near([1, 2], 1)),
    "tiny minimum": work(lambda x: jnp.sum((x - 1e-9) ** 4), near([1, 2])),
    "set point": work(set_point, [np.zeros(6)]),
    "on a plateau": work(decay, [[1, 2000]]),
    "centred": work(centred, [[0, 0], [0, 1]], 32),
    "loud": work(lambda x: 1e22 * jnp.sum((x - 1) ** 2 * jnp.array([1, 3]) + (x - 1) ** 4), [[-1, 2]], 32, rule="za"),
    "wrong gradient": work(lambda x: jax.lax.stop_gradient(2 * x @ x) - x @ x, near([1, 2])),
    "bend": work(chained, near(np.ones(8), 8, 1), bounds=(np.linspace(0, 2, 8), None), gtol=1e-6, **TIGHT),
    "long quadratic": work(bowl(30, 1e8, 1e9), [np.zeros(30)], rule="za", gtol=1e-11, max_evals=5000),
    "exponentials": work(lambda x: jnp.sum(jnp.exp(x) - x + x**4), near([9, 20, 5]), rule="za", gtol=1e-6),
    "memory": work(quadratic(20, 1e6)[2], [np.zeros(20)], memory=11, gtol=1e-5),
    "raw memory": work(lambda x: jnp.geomspace(1, 1e6, 100) @ (x - 1) ** 2, [np.zeros(100)], memory=11, gtol=1e-5),
    "long memory": work(chained, near(-np.ones(14)), memory=11),
    "rugged": work(rugged, ZEROS),
    "bumpy": work(lambda x: jnp.sum(jnp.geomspace(1, 30, 240) * (x - 1) ** 2 + jnp.log1p(x * x)), ZEROS, gtol=1e-6),
    "string": work(lambda x: jnp.sum(jnp.diff(x, prepend=0, append=1) ** 2), ZEROS),
    "round bowl": work(bowl(240, 10), ZEROS),
    "bounded squares": work(lambda x: squares(x * UNITS**0.2), ZEROS, bounds=(0, None), gtol=1e-6),
    "symmetry": work(factors, [np.ones(240)], 32),
    "valleys": work(*table1("rosenbrock"), gtol=1e-6),
    "bowls": work(*table1("denschnb"), gtol=1e-6),
}


class Score(NamedTuple):
    """`false` counts the successes that end a fifth above the lowest run."""

    successes: int
    false: int
    evals: int
    highest: float


def score(name):
    fun, starts, bits, options = WORK[name]
    with jax.enable_x64(bits == 64):
        runs = [cgjax.solve(fun, np.array(x0, f"float{bits}"), **options) for x0 in starts]
        success, evals, values = np.array([(run.success, run.num_evals, run.value) for run in runs], float).T
    return Score(success.sum(), success @ (values > 1.2 * values.min()), evals.sum(), values.max())


usual_score = functools.cache(score)


def fails(on, off):
    return off.successes < on.successes


def costs(on, off):
    return off.evals >= 1.03 * on.evals


def ends_higher(on, off):
    return off.highest > 1.1 * on.highest


def misleads(on, off):
    return off.false > on.false


def same_fall(_, info, new):
    return info.alpha * info.pd / new.slope


def unflagged(owner, name):
    """A switch that makes a method's last argument False."""
    method = getattr(owner, name)
    return owner, name, lambda *args: method(*args[:-1], False)


# The harm of doing without it, the work that shows this, and the switch.
HEURISTICS = {
    "interpolated steps": (costs, "bumpy", interpolation, "_TOLERANCE", 0.0),
    "an overshoot after a parabola": (costs, "bumpy", interpolation, "_OVERSHOOT", 1.0),
    "few trials from an interpolated point": (costs, "valleys", search, "_FEW_TRIALS", 60),
    "a first trial from the last curvature": (costs, "exponentials", direction, "_first_trial", same_fall),
    "a bold first move with no metric": (costs, "bowls", restart, "_FIRST_MOVE", 0.01),
    "a cautious first move under a metric": (ends_higher, "beside a plateau", precision, "CAUTIOUS_MOVE", 0.43),
    "a loose search once escalated": (costs, "rugged", search, "_in_force", lambda options, _: options.search),
    "an allowance for cancellation": (costs, "cancelling", search, "_CANCELLING", 0.0),
    "a step past a breakpoint": (costs, "bend", search, "_decreases_past_breakpoint", lambda *_: False),
    "a stalled search is cut off": (costs, "centred", search, "_is_cut_off", lambda *_: False),
    "less patience in the rounding": (costs, "centred", dense.Dense, "patience_in_rounding", 80),
    "more patience in a long run": (fails, "long quadratic", stopping, "_PATIENCE_DIVISOR", 10**9),
    "products must be in range": (fails, "loud", stopping, "is_in_range", lambda *_: np.True_),
    "steps go on past a small entry": (costs, "tiny minimum", precision, "_PAST_ZERO", 1.0),
    "an early check": (costs, "decay in raw units", precision, "_EARLY", 1.0),
    "an entry that heads for zero is tried there": (costs, "minimum at zero", ahead, "_SHRINKING", 0.0),
    "an unfelt probe is widened": (fails, "set point", probes, "_MOST", 1),
    "a jump along a valley": (ends_higher, "soft valley", newton.Model, "confirm", lambda *_: None),
    "returns from a plateau": (ends_higher, "on a plateau", escapes, "_RETURNS", 0),
    "like curvatures are levelled": (costs, "round bowl", krylov, "_ALIKE", 1),
    "a loose solve for a hidden gain": (costs, "symmetry", krylov, "_LOOSEST_FORCING", 1e-3),
    "the first matrix has the units of x": (costs, "decay in raw units", dense, "_first_diagonal", np.ones_like),
    "later pairs enlarge it": (costs, "quartic", dense, "_ENLARGE_ABOVE", np.inf),
    "the memory freezes on a quadratic": (fails, "memory", limited, "_QUADRATIC", -np.inf),
    "and thaws for a better diagonal": (fails, "raw memory", limited, "_WORTH_ADOPTING", np.inf),
    "the diagonal learns": (fails, "raw memory", limited, "_SLOWING", 1000),
    "more slowly as the pairs fill the space": (costs, "long memory", limited, "_SLOWING", 0),
    "a slow run escalates": (fails, "rugged", escalating.Escalating, "after_step", Metric.after_step),
    "so does one that meets a bound": (costs, "bounded squares", *unflagged(escalating.Escalating, "after_step")),
    "units are measured": (fails, "rugged", equilibration, "_FIRST", 10**9),
    "and adopted only if unlike": (costs, "string", equilibration, "_UNLIKE", 0.0),
    "a model for a flattening line": (costs, "bowls", _strong_wolfe, "_FLATTENING", -np.inf),
    "a long cycle on a quadratic": (fails, "long quadratic", _strong_wolfe, "_QUADRATIC_CYCLES", 6),
    "an exact step on a parabola": (costs, "small quadratic", _cubic_wolfe, "_PARABOLA", 0.0),
    "a straight bracket fails": (costs, "wrong gradient", _cubic_wolfe, "_STRAIGHT", 0.0),
}  # fmt: skip


@pytest.mark.thorough(after=6)
@pytest.mark.parametrize("name", HEURISTICS)
def test_it_earns_its_place(name, monkeypatch):
    harm, job, *switch = HEURISTICS[name]
    on = usual_score(job)
    monkeypatch.setattr(*switch)
    off = score(job)
    assert harm(on, off), (on, off)


def blank(**options):
    options = configure(np.ones(2), np.float64, **options)
    carry = begin(options, np.ones(2))
    return options, carry._replace(cg=carry.cg._replace(line=carry.cg.line._replace(value=np.float64(0))))


def test_a_failed_search_falls_back_on_a_level_step_that_still_slopes_down():
    options, carry = blank()
    failed = search.Answer(np.False_, 0, np.True_, np.float64(4), carry.cg.search.internal)
    assert search.reject_trial(options, carry.cg, Trial(*np.array([2.0, 0, -1])), failed).search.step == 2


@pytest.mark.parametrize(("steps", "stalls"), [(0, 3), (2, 9)])
@np.errstate(all="ignore")
def test_a_run_that_still_moves_may_stall_more_often(steps, stalls):
    options, carry = blank()
    outcome, at, count = carry.outcome, carry.cg.report(options)._replace(reason=np.int32(Reason.NO_PROGRESS)), 0
    at = at._replace(point=at.point._replace(grad=np.ones(2)))
    while outcome.status == RUNNING:
        outcome, count = ending.after_stop(options, outcome, at, no_findings(options, at.point))[0], count + 1
        at = at._replace(steps=at.steps + steps)
    assert count == stalls


def test_a_jump_in_f_is_not_taken_for_its_rounding():
    def noisy(x):
        return chained(x) + 1 + jax.lax.stop_gradient(0.3 * jnp.sin(1e12 * x.sum()))

    assert sum("noisy" in cgjax.solve(noisy, x0).message for x0 in near([-1.2, 1])) >= 3


def test_a_frozen_memory_thaws_at_a_check():
    options, carry = blank(memory=1)
    frozen = carry.metric._replace(quadratic_steps=np.int32(9))
    assert frozen.is_frozen and not options.metric.restarted(frozen, carry.cg.report(options), True)[0].is_frozen


@pytest.mark.parametrize("memory", [0, 1])
def test_a_run_with_a_memory_goes_further_into_the_rounding(memory):
    options, carry = blank(memory=memory)
    state = carry.cg._replace(counts=carry.cg.counts._replace(evals=10))
    assert stopping.is_out_of_patience(options, state, 0.0) == (not memory)
