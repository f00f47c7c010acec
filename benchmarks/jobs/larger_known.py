"""Real work with 200 to 13,000 unknowns, as people write it: raw units, and a start of zeros or a rough guess.

The data are NumPy arrays, so JAX's setting decides the precision. It remembers the dtype that it gave such an array, so
call a job's function afresh for each precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Job(NamedTuple):
    """An answer is right if its value, in float64, is within `slack` of the `least` that any solver has found."""

    fun: Callable[[Any], Any]
    x0: Any
    least: float
    slack: float
    bounds: tuple[Any, Any] | None = None


def excess(make: Callable[[], Job], x: Any) -> float:
    """How far the value at x is above the least, in slacks. Up to 1 is right, and past 10 is plainly wrong."""
    with jax.enable_x64(True):
        job = make()
        return (
            float(job.fun(jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float)), x))) - job.least
        ) / job.slack


def softmax():
    """Six classes on 60 features whose scales run from 0.1 to 1,000."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(600, 60)) + 0.5 * rng.normal(size=(600, 1))
    classes = np.eye(6)[np.argmax(z @ rng.normal(size=(60, 6)) * 0.2 + rng.gumbel(size=(600, 6)), 1)]
    design = (z + rng.uniform(0, 2, 60)) * 10 ** rng.uniform(-1, 3, 60)

    def fun(p):
        return p @ p / 2 - jnp.sum(jax.nn.log_softmax(jnp.dot(design, p[:360].reshape(60, 6)) + p[360:]) * classes)

    return Job(fun, np.zeros(366), 569.3313366983, 0.05)


def shared_lifetimes():
    """70 decays, each with its own amplitudes in counts, that share two lifetimes in seconds."""
    rng, times = np.random.default_rng(1), np.linspace(0, 2e-8, 80)

    def model(p):
        return jnp.dot(p["amplitudes"], jnp.exp(-(1 / p["lifetimes"][:, None]) * times)) + p["background"][:, None]

    amplitudes, background = rng.uniform(500, 5000, (70, 2)), rng.uniform(10, 50, 70)
    counts = rng.poisson(amplitudes @ np.exp(-times / np.array([[1.2e-9], [5e-9]])) + background[:, None]) * 1.0
    x0 = {"amplitudes": np.full((70, 2), 2000.0), "background": np.full(70, 30.0), "lifetimes": np.array([1e-9, 4e-9])}
    return Job(lambda p: jnp.sum((model(p) - counts) ** 2 / (counts + 1)) / 2, x0, 2679.032539482, 0.05)


def condensate():
    """A Gross-Pitaevskii ground state in a trap and a lattice, on 96 by 96 points."""
    a, b = np.meshgrid(*[np.linspace(-10, 10, 96)] * 2)
    h, trap = 20 / 95, (a**2 + 1.5 * b**2) / 2 + 25 * (np.sin(np.pi * a / 4) ** 2 + np.sin(np.pi * b / 4) ** 2)

    def fun(p):
        u = p / (h * jnp.linalg.norm(p))
        kinetic = sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=axis) ** 2) for axis in (0, 1)) / 2
        return kinetic + h * h * jnp.sum(u**2 * trap + 250 * u**4)

    return Job(fun, np.exp(-(a**2 + b**2) / 8), 26.09971792012, 1e-4)


def cantilever():
    """A steel strip under a load at its tip, by the angles of its 500 segments."""
    load = 2 + 1.5 * (1 - (np.arange(500) + 0.5) / 500)

    def fun(angle):
        return 0.35 * 250 * jnp.sum(jnp.diff(jnp.pad(angle, (1, 0))) ** 2) + jnp.mean(jnp.sin(angle) * load)

    return Job(fun, np.zeros(500), -1.519628943552, 2e-5)


def argon():
    """A rattled crystal of 135 atoms, in metres and joules."""
    rng, sigma, epsilon = np.random.default_rng(2), 3.4e-10, 1.65e-21
    sites = np.array([site for site in np.ndindex(9, 9, 9) if sum(site) % 2 == 0]) - 4
    sites = sites[np.argsort((sites**2).sum(1), kind="stable")[:135]] * 1.12 / 2**0.5

    def fun(x):
        q, eye = x / sigma, jnp.eye(135)
        r6 = (1 - eye) / (sum((q[:, None, k] - q[:, k]) ** 2 for k in range(3)) + eye) ** 3
        return 2 * epsilon * jnp.sum(r6 * r6 - r6)

    return Job(fun, (sites + 0.06 * rng.normal(size=sites.shape)) * sigma, -777.7274890409 * epsilon, 1e-3 * epsilon)


def deblur():
    """Smoothed total variation on a blurred image of 112 by 112 counts."""
    rng, s, image = np.random.default_rng(4), np.arange(112), np.zeros((112, 112))
    for _ in range(12):
        inside = np.hypot(s[:, None] - rng.uniform(0, 112), s - rng.uniform(0, 112)) < rng.uniform(5, 25)
        image[inside] = rng.uniform(30, 255)
    blur = np.exp(-(((s[:, None] - s) / 2) ** 2) / 2) * (abs(s[:, None] - s) < 9)
    blur /= blur.sum(1, keepdims=True)
    seen = blur @ image @ blur.T + 2 * rng.normal(size=image.shape)

    def fun(u):
        across, down = jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])
        return jnp.sum((jnp.dot(jnp.dot(blur, u), blur.T) - seen) ** 2) / 2 + 0.3 * jnp.sum(
            jnp.sqrt(across**2 + down**2 + 0.01)
        )

    return Job(fun, seen, 49172.85081007, 0.5)


def spectra():
    """A non-negative factorisation of 120 spectra, of rank 6."""
    rng = np.random.default_rng(5)
    lines = (
        np.exp(-(((np.linspace(0, 1, 100) - np.linspace(0.1, 0.9, 6)[:, None]) / 0.07) ** 2) / 2)
        * np.logspace(1, 3, 6)[:, None]
    )
    counts = rng.poisson(rng.gamma(0.7, size=(120, 6)) @ lines + 1) * 1.0
    x0 = rng.uniform(0.5, 5, 1320)

    def fun(p):
        return jnp.sum((p[0] @ p[1] - counts) ** 2) / 2

    return Job(fun, (x0[:720].reshape(120, 6), x0[720:].reshape(6, 100)), 948902.322667, 10.0, (0, None))


def one_large_entry():
    """A bowl of 201 unknowns, of which one is a thousand times the others."""

    def fun(x):
        return 1e-2 * ((x[0] / 1e3 - 1) ** 2 + jnp.mean((x[1:] - 1) ** 2 * np.linspace(1, 10, 200)))

    return Job(fun, np.r_[1e3, np.full(200, 0.5)], 0.0, 1e-7)


JOBS = softmax, shared_lifetimes, condensate, cantilever, argon, deblur, spectra, one_large_entry
