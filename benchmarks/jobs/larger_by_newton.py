"""Work of the kinds in `larger_known.py`, whose least values are computed here.

Five jobs helped to tune the defaults, and eight did not. Each least value comes from
 a closed form, from SciPy, or from Newton's method with the whole Hessian.
"""

from functools import cache, wraps

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from jobs.larger_known import Job


def by_newton(make):
    """The job that `make` describes by `(fun, x0, slack, a point near the minimum)`."""

    @cache
    def least():
        with jax.enable_x64(True):
            fun, _, _, near = make()
            x, rebuilt = ravel_pytree(near)
            flat = jax.jit(lambda x: fun(rebuilt(x)))
            grad, hessian = jax.jit(jax.grad(flat)), jax.jit(jax.hessian(flat))
            unit = np.abs(np.diag(hessian(x))) ** -0.5
            found = scipy.optimize.minimize(
                lambda u: float(flat(unit * u)), x / unit, method="trust-exact", tol=1e-7,
                jac=lambda u: unit * np.array(grad(unit * u)),
                hess=lambda u: np.outer(unit, unit) * np.array(hessian(unit * u)),
            )  # fmt: skip
            return found.fun

    @wraps(make)
    def job():
        fun, x0, slack, _ = make()
        return Job(fun, x0, least(), slack)

    return job


@by_newton
def house_prices():
    """A linear mixed model in euros: area and age, and an intercept and a slope for each of 150 districts."""
    rng = np.random.default_rng(10)
    district, area, age = rng.integers(0, 150, 3000), rng.uniform(30, 250, 3000), rng.uniform(0, 120, 3000)
    levels, slopes = rng.normal(0, 4e4, 150), rng.normal(0, 300, 150)
    price = 5e4 + (2800 + slopes[district]) * area - 400 * age + levels[district] + rng.normal(0, 3e4, 3000)

    def fun(p):
        mean = p["fixed"][0] + (p["fixed"][1] + p["slopes"][district]) * area + p["fixed"][2] * age
        misfit = jnp.sum(((mean + p["levels"][district] - price) / 3e4) ** 2)
        return (misfit + jnp.sum((p["levels"] / 4e4) ** 2) + jnp.sum((p["slopes"] / 300) ** 2)) / 2

    x0 = {"fixed": np.zeros(3), "levels": np.zeros(150), "slopes": np.zeros(150)}
    return fun, x0, 0.05, x0


@by_newton
def insurance_claims():
    """A Poisson mixed model with crossed effects for 400 postcodes and 120 makes of car, and raw covariates."""
    rng = np.random.default_rng(11)
    place, car = rng.integers(0, 400, 8000), rng.integers(0, 120, 8000)
    design = np.c_[np.ones(8000), rng.uniform(18, 80, 8000), rng.uniform(2e3, 4e4, 8000)]
    effects = rng.normal(0, 0.4, 400)[place] + rng.normal(0, 0.3, 120)[car]
    claims = rng.poisson(np.exp(design @ [0.5, -0.015, 2e-5] + effects)) * 1.0

    def fun(p):
        rate = jnp.dot(design, p[0]) + p[1][place] + p[2][car]
        return jnp.sum(jnp.exp(rate) - claims * rate) + (p[1] @ p[1] / 0.4**2 + p[2] @ p[2] / 0.3**2) / 2

    x0 = np.zeros(3), np.zeros(400), np.zeros(120)
    return fun, x0, 0.05, x0


@by_newton
def lorenz():
    """4D-Var: the first state of a Lorenz-96 ring of 400 sites, from every other site at eight later times."""
    rng = np.random.default_rng(12)

    def trend(x, xp):
        return (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8

    def step(x, xp):
        return x + 0.025 * trend(x + 0.0125 * trend(x, xp), xp)

    path = [rng.normal(2, 3, 400)]
    for _ in range(216):
        path.append(step(path[-1], np))
    truth, seen = path[200], np.array(path[202::2])[:, ::2] + rng.normal(0, 0.3, (8, 200))
    background = truth + rng.normal(0, 0.7, 400)

    def fun(x):
        states = jax.lax.scan(lambda x, _: (step(step(x, jnp), jnp),) * 2, x, length=8)[1]
        return (jnp.sum((states[:, ::2] - seen) ** 2) / 0.3**2 + jnp.sum((x - background) ** 2) / 0.7**2) / 2

    return fun, background, 0.05, truth


@by_newton
def sounding():
    """3D-Var: pascals, kelvins and kilograms of water a kilogram at 300 levels, from 150 radiances."""
    rng, height = np.random.default_rng(13), np.linspace(0, 1, 300)
    prior = np.array([1e5 * np.exp(-2 * height), 290 - 70 * height, 1e-2 * np.exp(-4 * height)])
    spread = np.array([np.full(300, 150.0), np.full(300, 2.0), 0.2 * prior[2]])
    weights = np.exp(-(((height - rng.uniform(0, 1, (150, 1))) / 0.06) ** 2)) / 30

    def radiance(x, xp):
        return xp.dot(weights, (x[1] / 250) ** 4 * xp.exp(-40 * x[2]) * (x[0] / 1e5) ** 0.3)

    seen = radiance(prior + spread * np.sin(rng.uniform(5, 30, (3, 1)) * height), np) + rng.normal(0, 2e-3, 150)

    def fun(x):
        z = (x - prior) / spread
        return (
            jnp.sum(z**2) / 20 + 10 * jnp.sum(jnp.diff(z) ** 2) + jnp.sum(((radiance(x, jnp) - seen) / 2e-3) ** 2)
        ) / 2

    return fun, prior, 0.05, prior


def _covariance(seed, size, units):
    """A Gaussian's precision matrix by its Cholesky factor. The minimum is at the sample covariance."""
    rng, lower = np.random.default_rng(seed), np.tril_indices(size, -1)
    sample = (rng.normal(size=(500, size)) + rng.normal(size=(500, 3)) @ rng.normal(size=(3, size))) * units(rng)
    scatter = sample.T @ sample / 500

    def fun(p):
        factor = jnp.diag(jnp.exp(p["log_diagonal"])).at[lower].set(p["below"])
        return 500 * (jnp.sum(jnp.dot(scatter, factor) * factor) / 2 - jnp.sum(p["log_diagonal"]))

    x0 = {"log_diagonal": -np.log(sample.std(0)), "below": np.zeros(len(lower[0]))}
    return Job(fun, x0, 250 * (size + np.linalg.slogdet(scatter)[1]), 0.05)


def daily_returns():
    """The covariance of 50 assets whose returns are about 1%."""
    return _covariance(14, 50, lambda rng: rng.uniform(0.003, 0.02, 50))


def sensors():
    """The covariance of 24 readings in units from 0.01 to 1,000."""
    return _covariance(15, 24, lambda rng: 10 ** rng.uniform(-2, 3, 24))


def _non_negative(matrix, seen):
    norms = np.linalg.norm(matrix, axis=0)
    least = scipy.optimize.nnls(matrix / norms, seen, maxiter=10**5)[1] ** 2 / 2
    return Job(lambda x: jnp.sum((jnp.dot(matrix, x) - seen) ** 2) / 2, np.zeros(len(norms)), least, 0.05, (0, None))


def unmixing():
    """Non-negative amounts of 300 compounds, whose signatures differ in strength by 10⁴."""
    rng = np.random.default_rng(16)
    strength = 10 ** rng.uniform(0, 4, 300)
    matrix = rng.gamma(0.3, size=(800, 300)) * strength
    return _non_negative(
        matrix, matrix @ (rng.exponential(20, 300) * (rng.random(300) < 0.3) / strength) + rng.normal(size=800)
    )


def spikes():
    """600 non-negative spike heights in moles, seen through a slow decay."""
    rng, lag = np.random.default_rng(17), np.arange(600)[:, None] - np.arange(600)
    matrix = 1e7 * (lag >= 0) * np.exp(-np.abs(lag) / 15)
    return _non_negative(
        matrix, matrix @ (rng.exponential(2e-6, 600) * (rng.random(600) < 0.08)) + rng.normal(size=600)
    )


@by_newton
def clinical_trial():
    """A logistic mixed model: dose in milligrams, age in days, and an intercept and a trend for 250 patients."""
    rng, patient, week = np.random.default_rng(18), np.repeat(np.arange(250), 16), np.tile(np.arange(16.0), 250)
    design = np.c_[np.ones(4000), rng.uniform(0, 800, 250)[patient], rng.uniform(7e3, 3e4, 250)[patient], week]
    own = rng.normal(0, 1, 250)[patient] + rng.normal(0, 0.08, 250)[patient] * week
    better = (rng.logistic(size=4000) < design @ [-0.5, 2e-3, -4e-5, 0.05] + own) * 1.0

    def fun(p):
        odds = jnp.dot(design, p[0]) + p[1][patient] + p[2][patient] * week
        return jnp.sum(jax.nn.softplus(odds) - better * odds) + (p[1] @ p[1] + p[2] @ p[2] / 0.08**2) / 2

    x0 = np.zeros(4), np.zeros(250), np.zeros(250)
    return fun, x0, 0.05, x0


@by_newton
def glider():
    """Weak-constraint 4D-Var: 120 positions in metres and velocities in metres a second, from ranges and bearings."""
    rng = np.random.default_rng(19)
    velocity = np.array([20.0, 5]) + np.cumsum(rng.normal(0, 1, (120, 2)), 0)
    place = np.array([3e3, 8e3]) + np.cumsum(10 * velocity, 0)
    ranges = np.hypot(*place.T) + rng.normal(0, 30, 120)
    bearings = np.arctan2(*place.T) + rng.normal(0, 0.01, 120)

    def fun(p):
        x, v = p["place"], p["velocity"]
        seen = ((jnp.hypot(*x.T) - ranges) / 30) ** 2 + ((jnp.arctan2(*x.T) - bearings) / 0.01) ** 2
        model = ((jnp.diff(x, axis=0) - 10 * v[1:]) / 3) ** 2 + jnp.diff(v, axis=0) ** 2
        return (jnp.sum(seen) + jnp.sum(model) + jnp.sum(v[0] ** 2) / 50**2) / 2

    x0 = {"place": np.c_[np.sin(bearings), np.cos(bearings)] * ranges[:, None], "velocity": np.zeros((120, 2))}
    return fun, x0, 0.05, {"place": place, "velocity": velocity}


def factors():
    """Probabilistic PCA: a covariance WWᵀ + σ²I of 80 voltages near 1e-5, with 4 factors (Tipping and Bishop)."""
    rng = np.random.default_rng(20)
    sample = 1e-5 * (rng.normal(size=(400, 4)) * [8, 4, 2, 1] @ rng.normal(size=(4, 80)) + rng.normal(size=(400, 80)))
    scatter = sample.T @ sample / 400

    def fun(p):
        covariance = jnp.dot(p["w"], p["w"].T) + p["noise"] ** 2 * jnp.eye(80)
        return 200 * (jnp.linalg.slogdet(covariance)[1] + jnp.trace(jnp.linalg.solve(covariance, scatter)))

    spectrum = np.linalg.eigvalsh(scatter)
    least = 200 * (np.log(spectrum[-4:]).sum() + 76 * np.log(spectrum[:-4].mean()) + 80)
    return Job(fun, {"w": 1e-5 * rng.normal(size=(80, 4)), "noise": np.array(5e-5)}, least, 0.05)


def tomography():
    """Non-negative absorption per metre in 24 by 24 cells, from 900 rays."""
    rng, (a, b) = np.random.default_rng(21), np.reshape(np.meshgrid(*[np.linspace(-1, 1, 24)] * 2), (2, -1))
    angle, offset = rng.uniform(0, np.pi, (900, 1)), rng.uniform(-1.2, 1.2, (900, 1))
    matrix = 2e-3 * np.maximum(1 - np.abs(a * np.cos(angle) + b * np.sin(angle) - offset) * 12, 0)
    truth = 4e3 * (np.hypot(a - 0.2, b) < 0.5) + 1e4 * (np.hypot(a + 0.5, b - 0.4) < 0.2)
    return _non_negative(matrix, matrix @ truth + rng.normal(size=900))


def emissions():
    """Non-negative rates of 400 chimneys, from grams to tonnes an hour, seen by 1,000 samplers downwind."""
    rng = np.random.default_rng(22)
    apart = np.linalg.norm(rng.uniform(0, 100, (1000, 1, 2)) - rng.uniform(0, 100, (400, 2)), axis=-1)
    unit = 10.0 ** rng.choice([0, 3, 6], 400)
    matrix = np.exp(-apart / 6) / unit
    rates = unit * rng.exponential(50, 400) * (rng.random(400) < 0.4)
    return _non_negative(matrix, matrix @ rates + rng.normal(size=1000))


TUNED_ON = house_prices, sounding, daily_returns, sensors, unmixing
UNSEEN = insurance_claims, clinical_trial, lorenz, glider, factors, spikes, tomography, emissions
