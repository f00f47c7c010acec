"""Objectives and oracles that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cgjax

ROOT = Path(__file__).parent.parent
START = np.array([-1.2, 1.0, 0.7, -0.4])


def chained(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(n, condition, seed=0):
    """A, b and the objective x'Ax/2 - b'x, written about its minimiser."""
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    curvatures, solution = np.geomspace(1, condition, n), random.normal(size=n)
    a = rotation * curvatures @ rotation.T
    return a, a @ solution, lambda x: jnp.sum(curvatures * (rotation.T @ (x - solution)) ** 2) / 2


def each(function):
    """As `jax.vmap`, by one eager call a row. For a few short runs, stepping them is quicker than compiling."""
    return lambda *columns: jax.tree.map(lambda *rows: np.stack(rows), *map(function, *columns))


def iterates(fun, x0, steps, **options):
    """The results after 0, 1, ..., `steps` steps, as one batch."""
    return each(lambda k: cgjax.solve(fun, x0, max_steps=k, history=steps, jit=False, **options))(range(steps + 1))


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True, text=True, timeout=400, env=os.environ | (env or {}), **options,
    )  # fmt: skip
