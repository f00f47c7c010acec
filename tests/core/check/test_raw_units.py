"""The default method and its test of success, on fits in raw units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import START, chained

import cgjax
from cgjax import Status

RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(300), RANDOM.normal([50, 3e4, 0.2], [10, 1e4, 0.05], (300, 3))])
LABELS = 1.0 * (RANDOM.random(300) < 1 / (1 + np.exp(-DESIGN @ [-3, 0.05, 2e-5, -1])))
PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


def logistic(w, np=jnp):
    return np.sum(np.logaddexp(0, DESIGN @ w) - LABELS * (DESIGN @ w))


def least_logistic():
    w = np.zeros(4)
    for _ in range(20):
        p = 1 / (1 + np.exp(-DESIGN @ w))
        w -= np.linalg.solve(DESIGN.T * (p * (1 - p)) @ DESIGN, DESIGN.T @ (p - LABELS))
    return logistic(w, np)


def changes_of_units(count, n):
    random = np.random.default_rng(1)
    return (
        10 ** random.uniform(-10, 10, count),
        random.choice([0, 30.0, -1e3], count),
        10 ** random.uniform(-4, 4, (count, n)),
    )


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize("rule", [None, "za"])
def test_no_change_of_units_makes_a_wrong_success(x64, rule):
    units = changes_of_units(60, 4)
    with jax.enable_x64(x64):
        result = cgjax.multistart(
            lambda z, a, c, s: a * (logistic(s * z) + c),
            np.zeros((60, 4)),
            batched_args=units,
            rule=rule,
            max_steps=2000,
        )
    excess = np.array([logistic(w, np) for w in np.asarray(result.x) * units[2]]) - least_logistic()
    assert (excess[np.asarray(result.success)] < 0.02).all()
    assert np.mean(result.success) >= (0.8 if rule else 0.95) and (rule or np.median(result.num_evals) < 100)


SMOOTH = [
    (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 1),
    (lambda x: jnp.sum(x**4), 0),
    (lambda x: jnp.sum((x - 1) ** 4), 1),
    (lambda x: x[0] ** 2 + 5 * x[1] ** 2 + x[0] * x[1], 0),
]
TROUBLED = [
    (lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, "kink"),
    (lambda x: (x[0] - 1) ** 2 + (x[1] - 0.1 + 0.3 * x[0]) ** 2 + jnp.sum(jnp.abs(x)), "kink"),
    (
        lambda x: jnp.sum((x - 3) ** 2) + jax.lax.stop_gradient(100 * jnp.sin(1e17 * x[0]) * jnp.sin(3e16 * x[1])),
        "noisy",
    ),
    (lambda x: jnp.sum((x - 3) ** 2) - jax.lax.stop_gradient(2 * jnp.sum((x - 3) ** 2)), "gradient matches"),
]


def in_other_units(index, count=40):
    a, c, s = changes_of_units(count, 2)
    starts = np.random.default_rng(2).uniform(-2, 2, (count, 2)) / s

    def fun(z, a, c, s, k):
        return a * (jax.lax.switch(k, [f for f, _ in SMOOTH + TROUBLED], s * z) + c)

    return cgjax.multistart(fun, starts, batched_args=(a, c, s, np.full(count, index))), s


@pytest.mark.thorough(after=1)
@PRECISIONS
def test_curved_flat_and_zero_minima_end_soon_in_success(x64):
    for index, (_, answer) in enumerate(SMOOTH):
        with jax.enable_x64(x64):
            result, s = in_other_units(index)
        assert np.mean(result.success) >= 0.95 and result.num_evals.max() < 250
        assert np.abs(np.asarray(result.x) * s - answer)[np.asarray(result.success)].max() < 0.02


@PRECISIONS
def test_kinks_noise_and_wrong_gradients_get_their_own_advice(x64):
    for index, (_, words) in enumerate(TROUBLED, start=len(SMOOTH)):
        with jax.enable_x64(x64):
            result, s = in_other_units(index)
        # The noisy objective's gradient is exact, so a run on it may also reach the minimum.
        counts = {line: int(line.split()[0]) for line in result.message.splitlines() if "passed" not in line}
        # A few runs in forty stall where the evidence fits another cause.
        assert sum(count for line, count in counts.items() if words in line) >= 0.8 * sum(counts.values())
        assert np.allclose((np.asarray(result.x) * s)[np.asarray(result.success)], 3, atol=1e-4)
        assert words == "noisy" or not result.success.any()


@pytest.mark.thorough
def test_a_gtol_keeps_its_meaning_and_one_below_the_floor_says_so():
    with jax.enable_x64(False):

        def run(gain, gtol):
            # No float is a root of 2, so this gradient cannot round to zero by chance.
            return cgjax.solve(
                lambda w: logistic(gain * w[:4]) + ((gain * w[4]) ** 2 - 2) ** 2, jnp.eye(5)[4], gtol=gtol
            )

        assert run(1.0, 1e9).num_evals == 1 and run(1.0, 1e9).success
        floor = run(1.0, 1e-9)
        assert floor.status == Status.PRECISION_LIMIT and "as good as it can be" in floor.message
        np.testing.assert_allclose(jax.jacfwd(lambda gain: run(gain, 1e-9).x)(1.0), -floor.x, rtol=0.02)
        assert cgjax.minima(floor).count.tolist() == [1]


@pytest.mark.thorough
def test_the_plain_method_on_a_badly_scaled_fit_says_so_unless_a_check_can_mend_it():
    units = np.array([1, 1e3, 1e3, 1e-3])
    with jax.enable_x64(False):
        bare, checked = (
            cgjax.solve(lambda w: logistic(w * units), jnp.zeros(4), rule="fr", max_steps=300, gtol=gtol)
            for gtol in (1e-2, None)
        )
    assert not bare.success and "preconditioner" in bare.message
    assert checked.success and logistic(np.asarray(checked.x) * units, np) < least_logistic() + 0.02


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize("seed", range(4))
def test_starts_at_a_minimum_and_gradients_that_are_only_rounding(x64, seed):
    sample = np.random.default_rng(seed).normal(size=500)
    with jax.enable_x64(x64):
        for centre in (0.0, 1e4):
            data = sample - sample.mean() + centre
            first = cgjax.solve(lambda m, data: jnp.sum((data - m) ** 2), 0.0, args=(data,))
            again = cgjax.solve(lambda m, data: jnp.sum((data - m) ** 2), first.x, args=(data,))
            assert first.success and again.success and again.num_evals < 50 and abs(again.x - centre) < 1e-2


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("options", [{}, {"rule": "za"}])
def test_a_constant_in_f_does_not_change_the_first_step(options):
    def run(offset):
        return cgjax.solve(lambda x: offset + jnp.sum((jnp.exp(x) - 0.1) ** 2), np.zeros(1), history=1, **options)

    result = jax.vmap(run)(np.array([0, 100, -1e4]))
    assert np.ptp(result.history.alpha) < 1e-9 and np.allclose(result.x, np.log(0.1), atol=1e-4)


def test_a_large_problem_is_not_converged_by_its_units():
    units = np.where(np.arange(600) % 200, 1.0, 1e-7)
    result = cgjax.solve(lambda z: 1e-3 * jnp.sum(jnp.cosh(units * z - 2)), np.zeros(600))
    assert result.success and np.allclose(units * result.x, 2, atol=1e-2)


@pytest.mark.thorough
def test_naming_anything_gives_the_plain_method():
    def first_steps(**options):
        return cgjax.solve(chained, START, max_steps=6, **options).x

    plain = first_steps(rule="za")
    assert (first_steps(memory=0) == plain).all() and (first_steps(line_search="strong_wolfe") == plain).all()
    assert not np.allclose(first_steps(), plain, atol=1e-3)


def test_the_default_is_za_under_the_bfgs_matrix_of_the_earlier_steps():
    result = cgjax.solve(chained, START, history=16, record=lambda at: (at.x, at.grad))
    xs, gs = (
        np.vstack(pair) for pair in zip((START, scipy.optimize.rosen_der(START)), result.history.recorded, strict=True)
    )
    h, checked = np.eye(4), 0
    for k in range(1, 16):
        s, y, g, d = xs[k] - xs[k - 1], gs[k] - gs[k - 1], gs[k], (xs[k] - xs[k - 1]) / result.history.alpha[k - 1]
        h *= max(s @ y / (y @ h @ y), 0 if k == 1 else 1)
        if result.history.restart[k] == cgjax.Restart.NONE:
            assert g @ h @ g > abs(g @ h @ gs[k - 1]) and result.history.beta[k] == pytest.approx(g @ h @ y / (d @ y))
            checked += 1
        away = np.eye(4) - np.outer(s, y) / (s @ y)
        h = away @ h @ away.T + np.outer(s, s) / (s @ y)
    assert checked >= 2


def test_the_front_ends_are_not_fooled_by_units_either():
    def tiny(x):
        return np.sum((1e-9 * (x - 5)) ** 2)

    assert np.allclose(cgjax.scipy.minimize(tiny, [1.0, 1.0], jac=lambda x: 2e-18 * (x - 5)).x, 5)
    assert cgjax.scipy.minimize(tiny, [1.0, 1.0], jac=lambda x: 2e-18 * (x - 5), tol=1e-5).nit == 0


@pytest.mark.parametrize(("unit", "centre"), [(1e-6, 0), (1, 1000), (1e6, 0)])
def test_minima_follow_the_units(unit, centre):
    def fun(z, unit, centre):
        return unit * (((z[0] / unit - centre) ** 2 - 0.25) ** 2 + (z[1] / unit) ** 2)

    starts = unit * (np.random.default_rng(0).uniform(-2, 2, (30, 2)) + [centre, 0])
    result = cgjax.multistart(fun, starts, args=(float(unit), float(centre)))
    assert np.allclose(np.sort(cgjax.minima(result).x[:, 0]) / unit - centre, [-0.5, 0.5], atol=1e-4)
    assert cgjax.minima(result, by="value").count.tolist() == [30]


def test_a_first_trial_far_up_a_quartic_is_cut_back_in_float32():
    def fun(x):
        return (x[0] / 1e9 - 1.5) ** 2 + x[1] + 2 * x[2] + 0.36 * (x[1:] @ x[1:] - 1) ** 2

    with jax.enable_x64(False):
        result = cgjax.solve(fun, jnp.array([1.4999999e9, -0.6952176, -0.7187994]))
    assert result.success and np.isclose(result.x[2], 2 * result.x[1], rtol=1e-3)


def test_a_trial_far_up_an_exponential_is_cut_to_a_tenth():
    def run(wall):
        return cgjax.solve(lambda x: jnp.exp(wall * (x - 1.001)) / wall - x, 1.0, gtol=1e-2)

    # The first trial moves x by a hundredth, to where the slope is e⁶³.
    with jax.enable_x64(False):
        result = run(7000.0)
    assert result.success and result.num_evals <= 4
