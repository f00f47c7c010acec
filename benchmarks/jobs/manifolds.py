"""Constrained work with known answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize


class Job(NamedTuple):
    """`manifold` is a name in `cgjax.manifolds`, and `least` is the least value of `fun` there."""

    name: str
    manifold: str
    fun: Callable[[Any], Any]
    x0: np.ndarray
    least: float


def is_right(job: Job, value: Any) -> Any:
    return np.abs(value - job.least) <= (1e-9 if jax.config.jax_enable_x64 else 1e-5) * max(abs(job.least), 1)


def unit(a: np.ndarray) -> np.ndarray:
    return a / np.linalg.norm(a, axis=-1, keepdims=True)


def coulomb(x: Any, xp: Any = jnp) -> Any:
    i, j = np.triu_indices(len(x), 1)
    return xp.sum(1 / xp.linalg.norm(x[i] - x[j], axis=1))


def jobs(seed: int) -> list[Job]:
    rng = np.random.default_rng(seed)

    def frame(*shape: int) -> np.ndarray:
        return np.linalg.qr(rng.normal(size=shape))[0]

    well = 2 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1) + np.diag(np.linspace(-1, 1, 300) ** 2)
    levels, weights, target = np.linalg.eigvalsh(well), np.arange(8.0, 0, -1), rng.normal(size=(20, 5))
    golden = (1 + 5**0.5) / 2
    icosahedron = np.array([np.roll([0, a, b * golden], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)])
    rows = rng.normal(size=(200, 25)) @ (np.eye(25) + 0.1 * rng.normal(size=(25, 25))) * 10 ** rng.uniform(-1, 2, 25)
    sample = rows.T @ rows / 200

    def energies(x: Any) -> Any:
        return x * jnp.dot(well, x)

    def likelihood(x: Any) -> Any:
        return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, sample))

    misfit = np.sum((scipy.linalg.polar(target)[0] - target) ** 2)
    return [
        Job("lowest_state", "sphere", lambda x: x @ jnp.dot(well, x), unit(rng.normal(size=300)), levels[0]),
        Job("twelve_charges", "sphere", coulomb, unit(rng.normal(size=(12, 3))), coulomb(unit(icosahedron), np)),
        Job("ordered_states", "stiefel", lambda x: jnp.sum(energies(x) * weights), frame(300, 8), levels[:8] @ weights),
        Job("procrustes", "stiefel", lambda x: jnp.sum((x - target) ** 2), frame(20, 5), misfit),
        Job("lowest_subspace", "grassmann", lambda x: jnp.sum(energies(x)), frame(300, 8), levels[:8].sum()),
        Job("covariance", "positive_definite", likelihood, np.diag(np.diag(sample)), np.linalg.slogdet(sample)[1] + 25),
    ]


def hanging_chain(links: int = 150) -> tuple[Job, Callable[[Any], Any]]:
    """A chain of length 1.5 between two hooks 1 apart, from a start that breaks its constraints; and those."""
    t, link = np.linspace(0, 1, links + 1)[1:-1], 1.5 / links

    def c(x: Any) -> Any:
        joints = jnp.concatenate([jnp.zeros((1, 2)), x, jnp.array([[1.0, 0]])])
        return jnp.sum(jnp.diff(joints, axis=0) ** 2, 1) / link**2 - 1

    # Equal weights at the joints make the slopes of the links an arithmetic sequence.
    k = np.arange(links) - (links - 1) / 2
    rate = scipy.optimize.brentq(lambda a: np.sum(link / np.hypot(1, a * k)) - 1, 0, 1e3, xtol=1e-15)
    least = np.cumsum(link * rate * k / np.hypot(1, rate * k)).sum() / links
    return Job("hanging_chain", "level_set", lambda x: jnp.sum(x[:, 1]) / links, np.c_[t, -2 * t * (1 - t)], least), c
