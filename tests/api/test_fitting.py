"""`least_squares` and `uncertainty`, against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import curve_fit

import cgjax

PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
RANDOM = np.random.default_rng(0)
TIMES, SIGMA, YEARS = np.linspace(0, 3e-3, 40), RANDOM.uniform(50, 300, 40), np.linspace(1975, 2025, 40)
SEEN = 2e4 * np.exp(-900 * TIMES) + 500 + SIGMA * RANDOM.normal(size=40)
START = {"height": 1e4, "level": 100.0, "rate": 1e3}


def model(t, height, level, rate, np=np):
    return height * np.exp(-rate * t) + level


def misfit(p, y=SEEN):
    return (model(TIMES.copy(), **p, np=jnp) - y.copy()) / SIGMA.copy()


def half_squares(residuals):
    return lambda p: jnp.sum(residuals(p) ** 2) / 2


@PRECISIONS
@pytest.mark.parametrize("absolute", [False, True])
def test_it_agrees_with_curve_fit(x64, absolute):
    x, covariance = curve_fit(model, TIMES, SEEN, list(START.values()), SIGMA, absolute)
    with jax.enable_x64(x64):
        fit = cgjax.least_squares(misfit, START, absolute_sigma=absolute)
        assert fit.success and fit.dof == 37 and np.isclose(fit.chi_square, np.sum(misfit(fit.x) ** 2), rtol=1e-4)
    np.testing.assert_allclose(list(fit.x.values()), x, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(list(fit.errors.values()), np.diag(covariance) ** 0.5, rtol=1e-3)
    assert fit.errors["rate"].dtype == fit.x["rate"].dtype


def test_a_fixed_entry_has_no_error_and_one_on_a_bound_has_nan():
    _, covariance = curve_fit(lambda t, a, k: model(t, a, 100, k), TIMES, SEEN, [1e4, 1e3], SIGMA)
    fit = cgjax.least_squares(misfit, START, fixed={"level": True})
    assert fit.dof == 38 and fit.errors["level"] == 0 and not fit.covariance[1].any()
    np.testing.assert_allclose(fit.covariance[::2, ::2], covariance, rtol=1e-4)
    held = cgjax.least_squares(misfit, START, bounds=(None, {"level": 100}))
    assert held.success and np.isnan(held.errors["level"]) and "on a bound: x['level']" in held.message
    np.testing.assert_allclose(held.covariance[::2, ::2], covariance, rtol=1e-4)
    estimate = cgjax.uncertainty(half_squares(misfit), held.x, bounds=(None, {"level": 100}), fixed={"rate": True})
    assert np.isnan(estimate.errors["level"]) and estimate.errors["rate"] == 0 and "x['level']" in estimate.message
    assert np.isclose(estimate.errors["height"], np.sum((np.exp(-held.x["rate"] * TIMES) / SIGMA) ** 2) ** -0.5)


@PRECISIONS
@pytest.mark.parametrize("slope", [lambda p: p[1] + p[2], lambda p: p[1] * p[2], lambda p: p[1] + 0 * p[2]])
def test_only_what_is_not_determined_has_nan(x64, slope):
    t, y = np.linspace(-1, 2, 30), 3 * np.linspace(-1, 2, 30) + np.sin(np.arange(30) ** 2)
    design = np.c_[np.ones(30), t]
    wanted = np.linalg.inv(design.T @ design)[0, 0] ** 0.5

    def residuals(p):
        return p[0] + slope(p) * t - y

    with jax.enable_x64(x64):
        fit = cgjax.least_squares(residuals, np.array([1.0, 1, 2]), absolute_sigma=True)
        for estimate in (fit, cgjax.uncertainty(half_squares(residuals), fit.x)):
            assert np.isclose(estimate.errors[0], wanted, rtol=1e-3) and np.isnan(estimate.errors[2])
            assert np.isnan(estimate.errors[1]) == (slope([0, 2, 3]) != 2) and "not determined" in estimate.message
    assert fit.success and fit.dof == 28


@PRECISIONS
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_errors_in_raw_units_are_right_or_nan(x64, degree):
    design = np.vander(YEARS, degree + 1)
    centred = np.vander((YEARS - 2000) / 25, degree + 1)
    back = np.array([np.pad((np.poly1d([1 / 25, -80]) ** k).c, (degree - k, 0)) for k in range(degree, -1, -1)]).T
    wanted = np.diag(back @ np.linalg.inv(centred.T @ centred) @ back.T) ** 0.5
    with jax.enable_x64(x64):
        x0, residuals = np.zeros(degree + 1), lambda p: design @ p
        fit = cgjax.least_squares(residuals, x0, absolute_sigma=True)
        for estimate in (fit, cgjax.uncertainty(half_squares(residuals), x0)):
            known = np.isfinite(estimate.errors)
            np.testing.assert_allclose(np.asarray(estimate.errors)[known], wanted[known], rtol=0.03)
            assert known.all() or degree > (2 if x64 else 1)


def test_a_likelihood_with_a_closed_form():
    data = np.random.default_rng(1).normal(1e4, 1e-2, 200)

    def normal(p, data):
        return jnp.sum((data - p["mean"]) ** 2) / (2 * p["width"] ** 2) + data.size * jnp.log(p["width"])

    estimate = cgjax.uncertainty(normal, {"mean": data.mean(), "width": data.std()}, args=(data,))
    np.testing.assert_allclose(list(estimate.errors.values()), data.std() / np.sqrt([200, 400]), rtol=1e-6)
    upside_down = cgjax.uncertainty(lambda p: -normal(p, data), estimate.x)
    assert np.isnan(upside_down.errors["mean"]) and "no minimum" in upside_down.message


@pytest.mark.thorough
def test_many_data_sets_under_jit_and_vmap_scatter_as_predicted():
    data = 2e4 * np.exp(-900 * TIMES) + 500 + SIGMA * np.random.default_rng(2).normal(size=(400, 40))
    data[0, 3] = np.nan

    def both(y):
        fit = cgjax.least_squares(misfit, START, args=(y,), absolute_sigma=True)
        return fit, cgjax.uncertainty(half_squares(lambda p: misfit(p, y)), fit.x)

    fit, estimate = jax.jit(jax.vmap(both))(data)
    assert fit.success[1:].all() and "1 of 400: Some residuals are not finite" in repr(fit)
    for name in START:
        assert np.isnan(fit.errors[name][0]) and np.isnan(estimate.errors[name][0])
        np.testing.assert_allclose(fit.errors[name][1:], np.std(fit.x[name][1:]), rtol=0.15)
        np.testing.assert_allclose(estimate.errors[name][1:], fit.errors[name][1:], rtol=0.05)


def test_a_printed_fit_is_a_table_and_it_pickles():
    fit = cgjax.least_squares(misfit, START, fixed={"height": True})
    lines = [line.split() for line in repr(pickle.loads(pickle.dumps(fit))).splitlines()]
    assert ["x['height']", "10000", "0", "fixed"] in lines
    assert ["x['rate']", f"{fit.x['rate']:.7g}", f"{fit.errors['rate']:.3g}"] in lines
    line = cgjax.least_squares(lambda p: p[0] + p[1] * YEARS - SEEN, np.zeros(2))
    assert "correlation of x[0] and x[1]: -1.0000" in repr(line)


def test_trees_of_residuals_complex_numbers_aux_and_custom_rules():
    @jax.custom_vjp
    def double(z):
        return 2 * z

    double.defvjp(lambda z: (2 * z, None), lambda _, g: (2 * g,))
    fit = cgjax.least_squares(
        lambda z: ({"a": double(z) - 2j, "b": jnp.ones(5) * z - 1j}, z.real), 1 + 0j, has_aux=True, absolute_sigma=True
    )
    assert np.isclose(fit.x, 1j) and np.isclose(fit.errors, (1 + 1j) / 3) and fit.dof == 10 and "x.imag" in repr(fit)


@pytest.mark.parametrize(
    ("residuals", "n", "success", "words"),
    [
        (lambda x: jnp.log(x - np.arange(2.0)[:, None]), 1, False, "residuals are not finite at the start"),
        (lambda x: x[:2] - 2, 3, True, "fewer residuals than unknowns"),
        (lambda x: x - 2, 3, True, "no degree of freedom"),
        (lambda x: jnp.tile(x, 2) - 2, 50_000, True, "too many unknowns"),
    ],
)
def test_bad_input_is_named_and_the_fit_is_kept(residuals, n, success, words):
    fit = cgjax.least_squares(residuals, np.ones(n))
    assert fit.success == success and words in repr(fit) and np.isnan(fit.errors).all()
    assert np.isclose(fit.x[0], 2 if success else 1)


def test_uncertainty_refuses_too_many_unknowns():
    with pytest.raises(ValueError, match="too many for a dense covariance"):
        cgjax.uncertainty(lambda x: x @ x, np.zeros(10**5))


def _line(points, noise=1.0):
    t = np.linspace(0, 5, points)
    return t, 2 * t - 3 + noise * np.random.default_rng(0).normal(size=points)


def _by_polyfit(t, y):
    return np.sqrt(np.diag(np.polyfit(t, y, 1, cov=True)[1]))


def test_padded_and_masked_points_are_no_data():
    (t, y), kept = _line(40), np.arange(40) < np.array([[40], [9], [1]])
    fits = jax.vmap(lambda w: cgjax.least_squares(lambda p: w * (p[0] * t + p[1] - y), jnp.ones(2)))(kept * 1.0)
    assert fits.dof.tolist() == [38, 7, -1] and np.isnan(fits.errors[2]).all()
    np.testing.assert_allclose(fits.errors[:2], [_by_polyfit(t, y), _by_polyfit(t[:9], y[:9])], rtol=1e-6)


def test_an_unknown_on_a_bound_takes_no_degree_of_freedom():
    t, y = _line(5)
    fit = cgjax.least_squares(lambda p: p[0] * t + p[1] - y, jnp.ones(2), bounds=(0, None))
    assert fit.x[1] == 0 and fit.dof == 4
    assert np.isclose(fit.errors[0], np.sqrt(np.linalg.lstsq(t[:, None], y)[1][0] / 4 / (t @ t)))


@pytest.mark.parametrize(("data", "unknowns"), [(1e-18, 1e-18), (1, 1e-18), (1, 1e-25), (1e-25, 1e-25), (1e-21, 1)])
def test_errors_of_tiny_numbers_are_right_or_the_fit_has_failed(data, unknowns):
    t, y = _line(12, 0.05)
    with jax.enable_x64(False):
        args = jnp.array(np.c_[t, t**0] * data / unknowns), jnp.array(y * data)
        fit = cgjax.least_squares(lambda p, a, b: a @ p - b, jnp.full(2, unknowns), args=args)
    if data < 1e-20:
        assert not fit.success and np.isnan(fit.errors).all() and "underflow" in fit.message
    else:
        np.testing.assert_allclose(np.asarray(fit.errors, float) / unknowns, _by_polyfit(t, y), rtol=1e-3)
        assert np.isnan(fit.covariance).all()


@pytest.mark.parametrize("tail", [lambda u: 1 / u, lambda u: u**-2.0, lambda u: jnp.exp(-u / 1e7)])
def test_an_unknown_that_heads_for_infinity_has_no_error(tail):
    found = cgjax.uncertainty(lambda p: (p[0] - 1) ** 2 / 2 + tail(p[1]), jnp.array([1.0, 3e8]))
    assert np.isclose(found.errors[0], 1) and np.isnan(found.errors[1]) and "not determined: x[1]" in found.message


def test_no_array_is_square_in_the_data_on_a_gpu():
    def errors(y):
        return cgjax.least_squares(lambda p: p[0] * jnp.arange(777) + p[1] - y, jnp.ones(2), gtol=1e-6).errors

    text = jax.jit(errors).trace(jnp.zeros(777)).lower(lowering_platforms=("cuda",)).as_text()
    assert "779x2x" in text and "779x779x" not in text


def test_a_gradient_that_alone_is_nan_is_named_and_its_remedy_works():
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 2)
    y = 100 / (1 + (dose / 4) ** 0.7)

    def fit(power):
        return cgjax.least_squares(lambda p: p[0] / (1 + power(p[1], p[2])) - y, jnp.array([80.0, 1, 1]))

    assert "f is finite, but its gradient is not" in fit(lambda k, n: (dose / k) ** n).message
    mended = fit(lambda k, n: jnp.where(dose > 0, (jnp.where(dose > 0, dose, 1) / k) ** n, 0))
    np.testing.assert_allclose(mended.x, [100, 4, 0.7], rtol=1e-6)


@pytest.mark.parametrize("start", [(0.0, 0.0), [0.0, 0.0], np.zeros(2)])
@pytest.mark.parametrize("bounds", [(-5, [1.5, 3.0]), [(-9, -9), (1.5, np.inf)], scipy.optimize.Bounds(-5, [1.5, 3])])
def test_bounds_as_curve_fit_takes_them(start, bounds):
    t, y = _line(9)
    wanted = scipy.optimize.curve_fit(lambda t, a, b: a * t + b, t, y, start, bounds=bounds)[0]
    fit = cgjax.least_squares(lambda p: p[0] * t + p[1] - y, start, bounds=bounds)
    np.testing.assert_allclose(np.array(fit.x), wanted, rtol=1e-5)
