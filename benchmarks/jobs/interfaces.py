"""The work of `../interfaces.py`. Each is drawn from a random generator, at a given size."""

import jax.numpy as jnp
import numpy as np


def logistic(rng, rows, n):
    design = rng.normal(size=(rows, n)) * np.geomspace(1, 10, n) / n**0.5
    labels = np.where(rng.random(rows) < 1 / (1 + np.exp(-design @ rng.normal(size=n) / 3)), 1.0, -1.0)
    return lambda w: jnp.mean(jnp.logaddexp(0, -labels * (design @ w))) + w @ w / rows, jnp.zeros(n)


def cloth(rng, side):
    """A sheet of springs that hangs from its top row."""
    rest = np.stack(np.meshgrid(np.arange(side), np.arange(side)), -1) * 1.0

    def energy(x):
        x = jnp.concatenate([rest[:1], x.reshape(side - 1, side, 2)])
        links = (x[1:] - x[:-1], 1), (x[:, 1:] - x[:, :-1], 1), (x[1:, 1:] - x[:-1, :-1], 2**0.5)
        return sum(jnp.sum((jnp.linalg.norm(d, axis=-1) - length) ** 2) for d, length in links) - 0.01 * x[..., 1].sum()

    return energy, jnp.asarray((rest[1:] + 0.05 * rng.normal(size=rest[1:].shape)).ravel())


def atoms(rng, count, starts):
    i, j = np.triu_indices(count, 1)

    def energy(x):
        r6 = jnp.sum((x.reshape(-1, 3)[i] - x.reshape(-1, 3)[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(r6 * r6 - r6)

    grid = 1.2 * np.stack(np.meshgrid(*[np.arange(3)] * 3), -1).reshape(-1, 3)[:count].ravel()
    return energy, jnp.asarray(grid + 0.1 * rng.normal(size=(starts, 3 * count)))


def wells(rng, starts):
    a, b = rng.uniform(6, 12, 2)
    return lambda x: (x[0] ** 2 + x[1] - a) ** 2 + (x[0] + x[1] ** 2 - b) ** 2, jnp.asarray(
        rng.uniform(-5, 5, (starts, 2))
    )


def decays(rng, count, points):
    t, truth = np.linspace(0, 5, points), rng.uniform([2, 0.5, 0], [5, 2, 1], (count, 3))
    return (
        t,
        truth[:, :1] * np.exp(-truth[:, 1:2] * t) + truth[:, 2:] + 0.05 * rng.normal(size=(count, points)),
        np.array([3, 1, 0.5]),
    )


def robust(rng, rows, n, starts):
    """Many starts on one matrix, whose products they could share."""
    design, y = rng.normal(size=(rows, n)) / n**0.5, rng.standard_t(2, rows)
    return lambda x: jnp.mean(jnp.log1p((design @ x - y) ** 2)), jnp.asarray(rng.normal(size=(starts, n)))
