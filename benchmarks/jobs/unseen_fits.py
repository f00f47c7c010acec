"""More fits of the kinds in `fits.py`. No default was tuned on these."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from jobs.fits import job, logistic, poisson, squares, with_intercept


def curve(model):
    return lambda p, t, y, noise: jnp.sum(((model(p, t) - y) / noise) ** 2) / 2


def michaelis_menten(p, t):
    return p[0] * t / (p[1] + t)


def growth(p, t):
    return p[0] / (1 + jnp.exp(-(t - p[1]) / p[2]))


def arrhenius(p, t):
    return p[0] - p[1] / (8.314 * t)


def lorentzian(p, t):
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3]


def two_decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)


def weibull(p, sample):
    return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(sample / p[1]) - (sample / p[1]) ** p[0])


def gamma(p, sample):
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(sample, p[0], scale=p[1]))


def robust(w, design, targets, noise):
    return jnp.sum(jnp.sqrt(1 + ((design @ w - targets) / noise) ** 2))


def mean_squares(w, design, targets):
    return jnp.mean((design @ w - targets) ** 2)


def jobs():
    rng = np.random.default_rng(1)

    def fit(name, model, truth, start, t, noise):
        with jax.enable_x64(True):
            y = np.asarray(model(np.array(truth), t)) + rng.normal(0, noise, len(t))
        return job(name, curve(model), start, t, y, noise, near=truth)

    houses = with_intercept(rng.normal([1800, 3, 1985, 9000], [600, 1, 20, 4000], (1500, 4)))
    coefficients = [-1.5e6, 150, 8000, 800, 2]
    prices = houses @ coefficients + rng.normal(0, 4e4, 1500)
    centred = rng.normal(size=(400, 6))
    centred, weak = with_intercept(centred - centred.mean(0)), rng.normal(size=400)
    loans = with_intercept(rng.normal([5e4, 680, 0.3], [2e4, 60, 0.1], (5000, 3)))
    defaults = rng.random(5000) < 1 / (1 + np.exp(-loans @ [4, -2e-5, -0.008, 3]))
    iris, years = datasets.load_iris(), with_intercept(np.arange(1980.0, 2025)[:, None])
    powers = np.linspace(0, 30, 60)[:, None] ** np.arange(4)
    return [
        job("house_prices", squares, np.zeros(5), houses, prices, 4e4),
        job("house_prices_mean", mean_squares, np.zeros(5), houses, prices, near=coefficients, slack=4e4),
        job("robust_prices", robust, np.zeros(5), houses, prices, 4e4, near=coefficients),
        job("centred_weak_signal", squares, np.zeros(7), centred, weak - weak.mean(), 1.0),
        job("cubic", squares, np.zeros(4), powers, powers @ [5, -2, 0.3, -0.01] + rng.normal(size=60), 1.0),
        job("logistic_loans", logistic, np.zeros(4), loans, defaults * 1.0),
        job("logistic_iris", logistic, np.zeros(5), with_intercept(iris.data[50:]), iris.target[50:] - 1.0),
        job("poisson_by_year", poisson, np.zeros(2), years, rng.poisson(np.exp(years @ [-56, 0.03])) * 1.0),
        fit("michaelis_menten", michaelis_menten, [2e-7, 4e-5], [1e-7, 1e-5], np.geomspace(1e-6, 1e-3, 24), 4e-9),
        fit("growth", growth, [3e8, 1950, 40], [1e8, 1900, 20], np.arange(1800.0, 2021, 10), 3e6),
        fit("arrhenius", arrhenius, [25, 7.5e4], [0, 0], np.linspace(290, 360, 15), 0.05),
        fit(
            "lorentzian",
            lorentzian,
            [4e-3, 2.4e9, 3e6, 1e-4],
            [1e-3, 2.401e9, 1e7, 0],
            np.linspace(2.38e9, 2.42e9, 200),
            5e-5,
        ),
        fit("two_decays", two_decays, [800, 2.0, 200, 0.2], [500, 1, 100, 0.1], np.linspace(0, 20, 120), 3.0),
        job("weibull", weibull, [1, 1000], 12_000 * rng.weibull(2.5, 300), near=[2.5, 12_000]),
        job("gamma", gamma, [1, 1], rng.gamma(4, 2e-4, 500), near=[4, 2e-4]),
    ]
