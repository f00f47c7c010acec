"""Objectives and oracles that several test files use."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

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


def in_parts(run, **budget):
    """The result of calls that each have this budget, but for one that makes a check, which gets all it needs."""
    part = run(**budget)
    while part.status in (cgjax.Status.MAX_STEPS, cgjax.Status.MAX_EVALS):
        assert part.num_evals < 5000
        allowed = {"max_steps": 0} if "being checked" in part.message else budget
        part = run(resume=pickle.loads(pickle.dumps(part.state)), **allowed)
    return part


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True, text=True, timeout=400, env=os.environ | (env or {}), **options,
    )  # fmt: skip


@jax.custom_vjp
def own_square(x):
    return x**2


own_square.defvjp(lambda x: (own_square(x), x), lambda x, cotangent: (2 * x * cotangent,))


def descend(solver, fun, x, steps, *, from_state=True):
    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state) if from_state else jax.value_and_grad(fun)(x)
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    path, state = [x], solver.init(x)
    for _ in range(steps):
        x, new = step(x, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(new, state)
        path, state = [*path, x], new
    return np.array(path)
