from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize._dcsrch import DCSRCH
from support import START, chained, each, iterates

import cgjax
from cgjax import line_search
from cgjax.line_search import Line, Trial, Verdict


def wiggly(t, beta=0.01, waves=39):
    base = jnp.where(t <= 1 - beta, 1 - t, jnp.where(t >= 1 + beta, t - 1, (t - 1) ** 2 / (2 * beta) + beta / 2))
    return base + 2 * (1 - beta) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * t / 2)


def yanai(b1, b2):
    g1, g2 = np.sqrt(1 + b1**2) - b1, np.sqrt(1 + b2**2) - b2
    return lambda t: g1 * jnp.sqrt((1 - t) ** 2 + b2**2) + g2 * jnp.sqrt(t**2 + b1**2)


# The six functions of Moré and Thuente (1994), with delta, sigma and the evaluations in its Tables 1 to 6.
SIX = [
    (lambda t: -t / (t**2 + 2), 0.001, 0.1, [6, 3, 1, 4]),
    (lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4, 0.1, 0.1, [12, 8, 8, 11]),
    (wiggly, 0.1, 0.1, [12, 12, 10, 13]),
    (yanai(0.001, 0.001), 0.001, 0.001, [4, 1, 3, 4]),
    (yanai(0.01, 0.001), 0.001, 0.001, [6, 3, 7, 8]),
    (yanai(0.001, 0.01), 0.001, 0.001, [13, 11, 8, 11]),
]
FIRST_STEPS = (1e-3, 1e-1, 1e1, 1e3)
update = jax.jit(lambda search, *given: search.update(*given))


@cache
def with_slope(phi):
    return jax.jit(jax.value_and_grad(phi))


def trials(search, phi, first):
    both = with_slope(phi)
    line = Line(*both(0.0), *map(jnp.float64, (first, np.inf, 0)), jnp.int32(0), jnp.float64(100))
    step, state = search.start(line, search.init(line))
    steps = []
    for _ in range(60):
        steps.append(float(step))
        verdict, step, state = update(search, line, Trial(step, *both(step)), state)
        if verdict != Verdict.TRY:
            break
    assert verdict == Verdict.ACCEPT
    return steps


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("phi", "delta", "sigma", "counts"), SIX)
def test_more_thuente_tries_the_same_steps_as_scipy(phi, delta, sigma, counts):
    for first, count in zip(FIRST_STEPS, counts, strict=True):
        tried = []

        def value(t, tried=tried):
            tried.append(float(t))
            return float(phi(t))

        slope = jax.grad(phi)
        DCSRCH(value, lambda t, slope=slope: float(slope(float(t))), delta, sigma, 1e-14, 0, 1e10)(first)
        ours = trials(line_search.more_thuente(delta=delta, sigma=sigma), phi, first)
        np.testing.assert_allclose(ours, tried[1:], rtol=1e-6)
        assert len(ours) == count


SEARCHES = {
    "strong": (line_search.strong_wolfe(sigma=0.1), 0.01, -0.1, 0.1),
    "default": (line_search.strong_wolfe(), 0.01, -0.2, 0.2),
    "plain": (line_search.strong_wolfe(tuned=False), 0.01, -0.1, 0.1),
    "weak": (line_search.weak_wolfe(), 0.01, -0.1, np.inf),
    "more_thuente": (line_search.more_thuente(), 0.01, -0.1, 0.1),
    "exact": (line_search.exact(), 0, -1e-7, 1e-7),
    "hager_zhang": (line_search.hager_zhang(epsilon=0), 0.1, -0.9, np.inf),
    "armijo": (line_search.armijo(), 0.01, -np.inf, np.inf),
}


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", SEARCHES)
def test_accepted_steps_meet_the_conditions(name):
    search, delta, least, most = SEARCHES[name]
    runs = iterates(chained, 2 * START, 20, line_search=search)
    moves = np.diff(runs.x, axis=0)
    before, after = (moves * runs.grad[:-1]).sum(1), (moves * runs.grad[1:]).sum(1)
    assert (before < 0).all() and (np.diff(runs.value) <= delta * before).all()
    # The default search allows σ = 0.5 on its first line.
    opening = (-0.5, 0.5) if name == "default" else (least, most)
    ratios = after / -before
    assert opening[0] <= ratios[0] <= opening[1] and (least <= ratios[1:]).all() and (ratios[1:] <= most).all()
    least, most = opening
    for phi, *_ in SIX:

        def slope(t, phi=phi):
            return with_slope(phi)(t)[1]

        for step in (trials(search, phi, first)[-1] for first in FIRST_STEPS):
            assert phi(step) <= phi(0.0) + delta * step * slope(0.0)
            assert least * -slope(0.0) - 1e-9 <= slope(step) <= most * -slope(0.0) + 1e-9


@pytest.mark.thorough
@pytest.mark.parametrize("name", line_search.names())
def test_every_search_copes_with_walls_rounding_and_float32(name):
    def fun(x, offset):
        return jnp.sum(20 * x - jnp.array([0.2, 0.5, 3], x.dtype) * jnp.log(x)) + offset

    for dtype, gtol, offsets in (("float64", 1e-6, [0, 1e12]), ("float32", 1e-3, [0, 10])):
        x0 = np.full(3, 0.4, dtype)
        for offset in np.array(offsets, dtype):
            result = cgjax.solve(fun, x0, args=(offset,), line_search=name, gtol=gtol)
            assert result.success.all() and result.x.dtype == dtype and np.allclose(result.x, [0.01, 0.025, 0.15], 1e-3)


def test_no_two_searches_make_the_same_trials():
    sequences = {tuple(trials(line_search.get(name), SIX[1][0], 10.0)) for name in line_search.names()}
    assert len(sequences) == len(line_search.names())


def test_the_plain_search_starts_at_one_and_doubles():
    assert trials(line_search.strong_wolfe(tuned=False), lambda t: (t - 11) ** 2, 0.3) == [1, 2, 4, 8, 16, 11]


class Halving:
    def init(self, line):
        return ()

    def start(self, line, state):
        return 1.0, state

    def update(self, line, trial, state):
        enough = trial.value <= line.value + 0.3 * trial.step * line.slope
        return jnp.where(enough, Verdict.ACCEPT, Verdict.TRY), trial.step / 2, state


def test_a_users_search_sets_the_steps():
    result = cgjax.solve(chained, START, line_search=Halving(), history=20)
    assert result.success and not (np.log2(result.history.alpha) % 1).any()


@pytest.mark.thorough
def test_a_search_that_never_answers_is_cut_off():
    class Stubborn(Halving):
        def update(self, line, trial, state):
            return Verdict.TRY, trial.step, state

    result = cgjax.solve(chained, START, line_search=Stubborn())
    assert result.status != cgjax.Status.SUCCESS and result.num_evals < 200 and (result.x == START).all()


@pytest.mark.parametrize("name", ["strong_wolfe", "weak_wolfe", "more_thuente", "hager_zhang"])
def test_constants_out_of_order_are_refused(name):
    with pytest.raises(ValueError, match="`delta`.*`sigma`"):
        getattr(line_search, name)(delta=0.4, sigma=0.1)
    with pytest.raises(ValueError, match="`sigma`"):
        getattr(line_search, name)(sigma=1)


def test_a_search_that_creeps_does_not_call_the_objective_unbounded():
    class Creeping:
        def init(self, line):
            return ()

        def start(self, line, state):
            return 1e-6 * line.guess, state

        def update(self, line, trial, state):
            return Verdict.TRY, 1.1 * trial.step, state

    result = cgjax.solve(lambda x: x @ x, jnp.ones(2), line_search=Creeping())
    assert result.status == cgjax.Status.LINE_SEARCH_FAILED and result.value < 2


def test_a_users_search_can_ask_for_a_restart_or_give_up():
    class Answering(Halving):
        def __init__(self, verdict):
            self.verdict = verdict

        def update(self, line, trial, state):
            enough = line_search.sufficient_decrease(line, trial, 0.1)
            step = jnp.clip(line_search.parabola(line.origin, trial), trial.step / 10, trial.step / 2)
            return jnp.where(enough, self.verdict, Verdict.TRY), step, state

    def run(verdict, safeguard):
        options = {"rule": "fr", "history": 4, "max_steps": 4, "gtol": 0, "safeguard": safeguard}
        return cgjax.solve(chained, START, line_search=Answering(verdict), **options)

    result = each(run)(np.array([Verdict.RESTART, Verdict.RESTART, Verdict.FAIL]), np.array([True, False, False]))
    assert result.history.restart[:2].tolist() == [[0, *[cgjax.Restart.SEARCH_ASKED] * 3], [0] * 4]
    assert not result.success[2] and result.num_steps[2] == 1
    assert result.value[2] == result.history.value[0, 0]


@pytest.mark.thorough
def test_the_default_search_asks_for_restarts_unless_told_not_to():
    def run(restarts):
        return cgjax.solve(
            chained, START, line_search=line_search.strong_wolfe(restarts=restarts), rule="fr", history=200
        )

    asked = jax.vmap(run)(np.array([True, False])).history.restart == cgjax.Restart.SEARCH_ASKED
    assert asked.any(axis=1).tolist() == [True, False]


def test_the_interpolants_are_exact_on_their_polynomials():
    def trials_of(coefficients):
        return [Trial(t, np.polyval(coefficients, t), np.polyval(np.polyder(coefficients), t)) for t in (0.5, 4.0)]

    parabola, cubic = trials_of([1, -6, 7]), trials_of([1, 0, -12, 7])
    assert np.allclose(
        [line_search.secant(*parabola), line_search.parabola(*parabola), line_search.cubic(*cubic)], [3, 3, 2]
    )


@pytest.mark.thorough
def test_a_search_sees_the_lengths_of_d_and_g():
    class Lengths(Halving):
        def start(self, line, state):
            return 1e-4 * line.gg / line.dd, state

    result = cgjax.solve(
        chained,
        START,
        line_search=Lengths(),
        preconditioner=lambda v: v * np.arange(1, 5),
        history=3,
        record=lambda at: (at.x, at.grad),
        max_steps=3,
    )
    (x, g), alpha = result.history.recorded, result.history.alpha
    d = np.diff(x, axis=0) / alpha[1:, None]
    assert np.allclose(alpha[1:], 1e-4 * (g[:-1] ** 2).sum(1) / (d**2).sum(1))


@pytest.mark.thorough
def test_the_nonmonotone_search_keeps_its_conditions_and_solves_rosenbrock_from_everywhere():
    starts = np.mgrid[-10:11:2, -10:11:2].reshape(2, -1).T.astype(float)
    options = {
        "rule": "spectral",
        "line_search": "nonmonotone_wolfe",
        "history": 3000,
        "record": lambda at: (at.x, at.grad),
    }
    result = cgjax.multistart(chained, starts, **options)
    assert result.success.all() and np.allclose(result.x, 1, atol=1e-4)
    values, (x, g) = np.asarray(result.history.value), map(np.asarray, result.history.recorded)
    assert (np.diff(values[:, :20]) > 0).any()
    average, weight = jax.vmap(chained)(starts), 1
    for k in range(10):
        average, weight = (0.85 * weight * average + values[:, k]) / (0.85 * weight + 1), 0.85 * weight + 1
        before, after = (((x[:, k + 1] - x[:, k]) * g[:, at]).sum(1) for at in (k, k + 1))
        assert not (values[:, k + 1] > average + 1e-4 * before).any() and not (after < 0.9 * before).any()


@pytest.mark.parametrize(
    "search",
    [
        line_search.accelerated(line_search.weak_wolfe(delta=1e-4, sigma=0.9)),
        line_search.weak_wolfe(sigma=0.9, cubic=True),
    ],
    ids=repr,
)
def test_a_loose_search_gives_linear_cg_on_a_quadratic_and_never_climbs(search):
    curvatures, x = np.geomspace(1, 50, 10), np.ones(10)

    def run(bend, steps):
        def fun(x):
            return jnp.sum(curvatures * x**2 / 2 + bend * (jnp.cos(9 * x) + x**6))

        return cgjax.solve(fun, np.ones(10), rule="fr", line_search=search, gtol=1e-7, max_steps=steps, history=300)

    quadratic, bumpy = run(0.0, 7), run(5.0, 3000)
    g = d = -curvatures * x
    for alpha in quadratic.history.alpha[:7].tolist():
        assert alpha == pytest.approx(g @ g / (d @ (curvatures * d)), rel=1e-8)
        g, p = g - alpha * curvatures * d, g
        d = g + g @ g / (p @ p) * d
    assert bumpy.success and np.nanmax(np.diff(bumpy.history.value)) < 1e-12


def test_acceleration_goes_back_to_the_accepted_step_if_the_secant_step_is_worse():
    search, one = line_search.accelerated("armijo"), jnp.ones(())
    line = line_search.Line(0 * one, -one, one / 4, jnp.inf, 0 * one, 0, 1)
    step, state = search.start(line, search.init(line))
    answers = []
    for value, slope in ((-0.9, -0.75), (np.nan, np.nan), (-0.9, -0.75)):
        verdict, step, state = search.update(line, line_search.Trial(step, value * one, slope * one), state)
        answers.append((int(verdict), float(step)))
    assert answers == [(0, 4), (0, 1), (1, 1)]


def test_settings_saved_with_the_older_name_of_weak_wolfes_cubic_still_match():
    from cgjax.bench._results.migrate import same_settings

    new = repr(line_search.weak_wolfe(cubic=True))
    assert new != repr(line_search.weak_wolfe())
    assert same_settings(f'{{"line_search": "{new.replace("cubic", "interpolate")}"}}', f'{{"line_search": "{new}"}}')
