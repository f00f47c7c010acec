"""Fits as people first write them: raw units, summed losses, a start of zeros or a rough guess.

Each `Job` has `fun(x, *args)`, a start, and the least value, found in float64 by Newton steps. An answer is right if
its value, in float64, is within `slack` of the least. For a negative log-likelihood, 0.02 is a fifth of a standard
error. The data are NumPy arrays, so JAX's setting decides the precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn import datasets


@dataclass(frozen=True)
class Job:
    name: str
    fun: Callable
    x0: np.ndarray
    args: tuple
    least: float
    slack: float

    def excess(self, x: Any) -> float:
        """How far the value at x is above the least, in slacks. Up to 1 is right, and past 10 is plainly wrong."""
        with jax.enable_x64(True):
            return (float(self.fun(jnp.asarray(np.asarray(x, float)), *self.args)) - self.least) / self.slack


def job(name, fun, x0, *args, near=None, slack=0.02):
    """`near` is a point in the answer's basin, from which the reference is polished."""
    with jax.enable_x64(True):
        x = np.asarray(x0 if near is None else near, float)
        both, hessian = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))

        def polish(x):
            unit = np.abs(np.diag(hessian(x, *args))) ** -0.5
            return unit * scipy.optimize.minimize(
                lambda z: float(both(z * unit, *args)[0]), x / unit, method="trust-exact", options={"gtol": 1e-9},
                jac=lambda z: np.asarray(both(z * unit, *args)[1]) * unit,
                hess=lambda z: np.asarray(hessian(z * unit, *args)) * np.outer(unit, unit),
            ).x  # fmt: skip

        x = polish(polish(polish(x)))
        value, grad = both(x, *args)
        assert abs(grad @ np.linalg.solve(hessian(x, *args), grad)) < 1e-3 * slack, name
    return Job(name, fun, np.asarray(x0, float), args, float(value), slack)


def with_intercept(columns):
    return np.column_stack([np.ones(len(columns)), np.asarray(columns, float)])


def logistic(w, design, labels):
    z = design @ w
    return jnp.sum(jnp.logaddexp(0, z) - labels * z)


def poisson(w, design, counts):
    z = design @ w
    return jnp.sum(jnp.exp(z) - counts * z)


def squares(w, design, targets, noise):
    return jnp.sum(((design @ w - targets) / noise) ** 2) / 2


def decay(p, times, counts):
    return jnp.sum((p[0] * jnp.exp(-times / p[1]) + p[2] - counts) ** 2 / counts) / 2


def peak(p, energies, counts):
    rate = p[0] * jnp.exp(-(((energies - p[1]) / p[2]) ** 2) / 2) + p[3]
    return jnp.sum(rate - counts - counts * jnp.log(rate / counts))


def normal(p, sample):
    return jnp.sum(((sample - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1]))


def mean_normal(p, sample):
    return normal(p, sample) / len(sample)


def gaussian_process(logs, inputs, targets):
    size, length, noise = jnp.exp(logs)
    kernel = size**2 * jnp.exp(-(((inputs[:, None] - inputs) / length) ** 2) / 2) + noise**2 * jnp.eye(len(inputs))
    factor = jnp.linalg.cholesky(kernel)
    white = jax.scipy.linalg.solve_triangular(factor, targets, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def softmax(w, design, classes):
    scores = jax.nn.log_softmax(design @ w.reshape(design.shape[1], -1))
    return -jnp.sum(jnp.take_along_axis(scores, classes[:, None], 1)) + w @ w / 200


def decays(count, seed=0):
    """Many small fits of `decay`: the times, a row of counts a fit, the true parameters, and one rough start."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 0.02, 64)
    truth = rng.uniform([5e3, 1.5e-3, 20], [2e4, 5e-3, 100], (count, 3))
    counts = rng.poisson(truth[:, :1] * np.exp(-times / truth[:, 1:2]) + truth[:, 2:]).astype(float)
    return times, counts, truth, np.array([1e4, 3e-3, 50])


def jobs():
    rng = np.random.default_rng(0)
    cancer, wine = datasets.load_breast_cancer(), datasets.load_wine()
    diabetes = datasets.load_diabetes(scaled=False)
    times, counts, truth, rough = decays(1)
    energies = np.linspace(640, 680, 80)
    spectrum = rng.poisson(900 * np.exp(-(((energies - 661.7) / 1.8) ** 2) / 2) + 40).astype(float)
    inputs = np.sort(rng.uniform(0, 10, 80))
    prices, widths = rng.normal(5e7, 1e7, 200), rng.normal(3e-6, 4e-7, 200)
    visits = with_intercept(rng.normal([45, 6e4, 0.5], [12, 2e4, 0.3], (20_000, 3)))
    return [
        job("logistic_cancer", logistic, np.zeros(11), with_intercept(cancer.data[:, :10]), cancer.target * 1.0),
        job("linear_diabetes", squares, np.zeros(11), with_intercept(diabetes.data), diabetes.target, 54.0),
        job("poisson_diabetes", poisson, np.zeros(11), with_intercept(diabetes.data), diabetes.target),
        job(
            "poisson_20000_rows",
            poisson,
            np.zeros(4),
            visits,
            rng.poisson(np.exp(visits @ [-1, 0.02, 5e-6, 0.4])) * 1.0,
        ),
        job("softmax_wine", softmax, np.zeros(42), with_intercept(wine.data), wine.target),
        job("decay", decay, rough, times, counts[0], near=truth[0]),
        job("peak", peak, [500, 660, 3, 20], energies, spectrum, near=[900, 661.7, 1.8, 40]),
        job("gaussian_process", gaussian_process, np.zeros(3), inputs, 3 * np.sin(inputs) + rng.normal(0, 0.3, 80)),
        job("normal_in_millions", mean_normal, np.ones(2), prices, near=[5e7, 1e7], slack=1e-4),
        job("normal_in_millionths", normal, [1e-6, 1e-6], widths, near=[3e-6, 4e-7]),
        job("tiny_values", lambda x: jnp.sum((1e-9 * (x - 5)) ** 2), np.ones(2), slack=1e-22),
        job("offset_from_zero", lambda x: jnp.sum(100 + (jnp.exp(x) - 0.1) ** 2), [0.0], near=[-2.3], slack=1e-4),
    ]


def decay_excess(found, times, counts, truth):
    """`Job.excess` for each fit of `decays`, against Newton steps from its true parameters."""

    def excess(x, p, row):
        def fun(p):
            return decay(p, times, row)

        best = jax.lax.fori_loop(0, 8, lambda _, p: p - jnp.linalg.solve(jax.hessian(fun)(p), jax.grad(fun)(p)), p)
        return (fun(x) - fun(best)) / 0.02

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(excess))(np.asarray(found, float), truth, counts))
