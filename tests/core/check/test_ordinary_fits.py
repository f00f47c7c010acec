"""Fits and controllers in raw units, whose least value an independent method gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jobs import raw_units
from numpy.testing import assert_allclose

import cgjax

PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


@PRECISIONS
def test_every_family_in_raw_units(x64, both_ways):
    with jax.enable_x64(x64):
        verdicts = []
        for family in raw_units.families(4, seed=7):
            runs = [cgjax.solve(family.fun, x0, args=row) for x0, *row in zip(family.starts, *family.args, strict=True)]
            verdicts += list(family.judge([run.x for run in runs], np.array([run.success for run in runs])))
    right, false = np.mean(verdicts, axis=0)
    assert right >= 0.9 and false == 0


@pytest.mark.parametrize(
    ("x64", "origin", "span", "degree"), [(False, 1.7e9, 30 * 86400, 1), (True, 2015, 10, 3)], ids=["Unix", "years"]
)
def test_a_polynomial_and_its_leading_error(x64, origin, span, degree):
    random, t = np.random.default_rng(1), (origin + np.linspace(0, span, 51)).astype("d" if x64 else "f")
    centred = t.astype(float) - origin
    y = (np.polyval(10 * random.normal(size=degree + 1), centred / span) + 300 + random.normal(size=51)).astype(t.dtype)
    wanted, covariance = np.polyfit(centred, y.astype(float), degree, cov=True)
    with jax.enable_x64(x64):
        fit = cgjax.least_squares(lambda p: jnp.polyval(p, t) - y, np.zeros(degree + 1, t.dtype))
    assert fit.success and fit.chi_square < 1.01 * np.sum((np.polyval(wanted, centred) - y) ** 2)
    assert_allclose(fit.errors[0], covariance[0, 0] ** 0.5, rtol=0.03)


@pytest.mark.parametrize("others", [0, 100])
@pytest.mark.parametrize(("x64", "height"), [(False, 3e-9), (True, 3e-19)])
def test_a_tiny_decay_from_ones(x64, height, others):
    t = np.linspace(0, 1, 30)
    y = height * (np.exp(-2 * t) + 0.003 * np.random.default_rng(0).normal(size=30))

    def fun(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2) + height**2 * jnp.sum((p[2:] - 2) ** 2)

    with jax.enable_x64(x64):
        result = cgjax.solve(fun, jnp.ones(2 + others))
    assert result.success and not result.flat
    assert_allclose(result.x[:2], [height, 2], rtol=0.02)


def test_a_narrow_peak_in_unix_time():
    u = np.linspace(-5, 5, 101)
    y, t = 10 * np.exp(-0.5 * (u - 0.3) ** 2) + 2 + 0.1 * np.random.default_rng(0).normal(size=101), 1.7e9 + 30 * u
    far, near = (
        cgjax.least_squares(
            lambda p, t: p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y,
            np.array([8, centre - 15, 45, 1]),
            args=(t - 1.7e9 + centre,),
        )
        for centre in (1.7e9, 0)
    )
    assert far.success and not far.result.flat
    assert_allclose(far.x - np.array([0, 1.7e9, 0, 0]), near.x, rtol=1e-5)
    assert_allclose(far.errors, near.errors, rtol=1e-3)


def test_a_tiny_intercept_does_not_hide_the_valley_of_a_line():
    with jax.enable_x64(False):
        for seed in range(2, 8):
            family = raw_units.families(seed=seed)[0]
            runs = [cgjax.solve(family.fun, x0, args=row) for x0, *row in zip(family.starts, *family.args, strict=True)]
            assert not family.judge([run.x for run in runs], np.array([run.success for run in runs]))[:, 1].any()


def test_an_unknown_that_is_tiny_by_chance_is_not_taken_for_idle():
    with jax.enable_x64(False):
        result = cgjax.solve(lambda x: 1 + (x[0] - 1) ** 2 + 1e-6 * (x[1] - 300) ** 2, np.float32([1, 1e-22]))
    assert result.success and not result.flat and np.isclose(result.x[1], 300, rtol=1e-3)


def test_a_controller_at_its_set_point_has_a_derivative():
    def cost(torques, state):
        def step(s, u):
            speed = s[1] + 0.05 * (-9.81 * jnp.sin(s[0]) - 0.1 * s[1] + u)
            s = jnp.array([s[0] + 0.05 * speed, speed])
            return s, 5 * (s[0] - jnp.pi) ** 2 + 0.1 * speed**2 + 0.01 * u * u

        return jax.lax.scan(step, state, torques)[1].sum()

    def plan(state):
        return cgjax.solve(cost, jnp.zeros(30), args=(state,))

    state = jnp.array([jnp.pi, 0.0])
    hessian = jax.hessian(cost, (0, 1))(jnp.zeros(30), state)[0]
    assert plan(state).success
    assert_allclose(jax.grad(lambda s: plan(s).x[0])(state), -np.linalg.solve(*hessian)[0], rtol=1e-6)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("seed", range(4))
def test_a_length_scale_that_goes_to_infinity_is_not_chased(seed):
    random = np.random.default_rng(seed)
    inputs = random.uniform(-3, 3, (100, 4))
    y = np.sin(inputs[:, 0]) + 0.3 * inputs[:, 1] ** 2 + 0.1 * random.normal(size=100)

    def likelihood(logs):
        z = inputs / jnp.exp(logs[2:])
        kernel = jnp.exp(2 * logs[0] - ((z[:, None] - z) ** 2).sum(-1) / 2)
        factor = jnp.linalg.cholesky(kernel + (jnp.exp(2 * logs[1]) + 1e-6) * jnp.eye(100))
        whitened = jax.scipy.linalg.solve_triangular(factor, y - y.mean(), lower=True)
        return jnp.sum(whitened**2 / 2 + jnp.log(jnp.diag(factor)))

    result = cgjax.solve(likelihood, np.zeros(6))
    assert result.success and result.flat and result.num_evals < 320
