"""The work that the speed benchmarks race on. Data is made on call, in JAX's precision at the time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import cgjax


def chained_rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def bowl_or_valley(x: jax.Array) -> jax.Array:
    return jnp.where(x[0] > 500, jnp.sum(jnp.sqrt(1 + (x - 1000) ** 2)) - 10, chained_rosenbrock(x))


def many_starts() -> dict[str, tuple[Any, jax.Array]]:
    rng = np.random.default_rng(0)
    starts = [
        rng.uniform(-reach, reach, shape) for reach, shape in ((5, (20_000, 2)), (2, (1000, 10)), (1.5, (200, 39)))
    ]
    # One start in a hundred lies in a stiff valley, and the rest in a round bowl.
    mixed = np.random.default_rng(0).uniform(-2, 2, (10_000, 10)) + 1000 * (np.arange(10_000) % 100 > 0)[:, None]
    rng = np.random.default_rng(0)
    a, b = jnp.asarray(rng.normal(size=(2000, 200)) / 14), jnp.asarray(rng.standard_t(2, 2000))
    workloads = {
        "Himmelblau, 20,000 starts": (cgjax.problems.himmelblau, starts[0]),
        "Chained Rosenbrock, n = 10, 1,000 starts": (chained_rosenbrock, starts[1]),
        "Lennard-Jones, 13 atoms, 200 starts": (lennard_jones, starts[2]),
        "Stragglers, n = 10, 10,000 starts": (bowl_or_valley, mixed),
        "A shared 2,000 by 200 matrix, 64 starts": (
            lambda x: jnp.mean(jnp.log1p((a @ x - b) ** 2)),
            rng.normal(size=(64, 200)),
        ),
    }
    return {name: (fun, jnp.asarray(rows)) for name, (fun, rows) in workloads.items()}


def weighted(weights: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(weights * (x - 1) ** 2 + jnp.log1p(x * x))


def many_variables(n: int) -> tuple[jax.Array, jax.Array]:
    """The weights for `weighted`, and a start."""
    return jnp.asarray(np.logspace(0, 2, n)), jnp.asarray(np.resize([-1.2, 1.0], n) + 0.01 * np.sin(np.arange(n)))


def many_leaves(count: int) -> tuple[Any, list[jax.Array]]:
    return (lambda leaves: sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in leaves)), [jnp.zeros(4)] * count


def predator_and_prey() -> tuple[Any, jax.Array]:
    """A fit of the four rates of Lotka and Volterra's equations. Its adaptive solver takes seconds to compile."""
    import diffrax

    times, truth = np.linspace(0, 8, 30), np.array([1.1, 0.4, 0.4, 0.1])

    exact = scipy.integrate.solve_ivp(
        lambda t, y: y * [truth[0] - truth[1] * y[1], truth[3] * y[0] - truth[2]], (0, 8), [10, 5], t_eval=times
    )
    counts = exact.y.T + np.random.default_rng(0).normal(0, 0.05, (30, 2))

    def misfit(rates: jax.Array) -> jax.Array:
        def field(t: Any, y: jax.Array, _: None) -> jax.Array:
            return y * jnp.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])

        path = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, 8, 0.1, jnp.array([10.0, 5.0]),
            saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-6, 1e-6), throw=False,
        )  # fmt: skip
        return jnp.sum((path.ys - counts) ** 2)

    return misfit, jnp.array([1.0, 0.5, 0.5, 0.12])
