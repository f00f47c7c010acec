"""Compressed sensing: the least ½‖Ax − b‖² + τ‖x‖₁, as a monotone equation.

With x = u − v and z = (u, v) ≥ 0 it is a quadratic q(z), whose minimisers are the roots of F(z) = min(z, ∇q(z)). That
is z less a projected gradient step, so it is monotone if ‖∇²q‖ = 2‖A‖² ≤ 2. The rows of A are orthonormal.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import checks
from cgjax.problems._monotone import non_negative
from cgjax.problems._problem import Pictures, Problem
from cgjax.problems._suite import chosen_sizes

_ENTRIES_PER_MEASUREMENT, _ENTRIES_PER_SPIKE = 4, 32
# The matrix A of the longest signal takes 512 MiB.
_LONGEST = 2**14
# τ, as a fraction of the least one for which x = 0.
_PENALTY = 0.05


def sparse_recovery(*, sizes: Iterable[int] | None = None, noise: float = 0.01, seed: int = 0) -> list[Problem]:
    """Signals of length N with N/32 spikes of ±1, to recover from N/4 noisy measurements. It adds the column `mse`.

    Each is named like `spikes/1024`, and has 2N unknowns: the positive and the negative parts.

    Args:
        sizes: Each N, from 32 to 16,384. None is 512, 1,024 and 2,048.
        noise: The standard deviation of the noise in each measurement.
        seed: Of the signals, the measurements and the noise.
    """
    wanted = chosen_sizes((512, 1024, 2048) if sizes is None else sizes, _ENTRIES_PER_SPIKE, _LONGEST)
    return [_problem(size, checks.non_negative("noise", noise), seed) for size in wanted]


def _problem(size: int, noise: float, seed: int) -> Problem:
    random, spikes = np.random.default_rng([seed, size]), size // _ENTRIES_PER_SPIKE
    signal = np.zeros(size)
    signal[random.choice(size, spikes, replace=False)] = random.choice([-1.0, 1.0], spikes)
    matrix = np.linalg.qr(random.normal(size=(size, size // _ENTRIES_PER_MEASUREMENT)))[0].T
    measured = matrix @ signal + noise * random.normal(size=len(matrix))
    x0 = measured @ matrix
    tau = _PENALTY * float(np.abs(x0).max())

    def joined(z: Any) -> Any:
        return z[:size] - z[size:]

    def equation(z: Array) -> Array:
        a, b = (array.astype(z.dtype) for array in (matrix, measured))
        grad = (a @ joined(z) - b) @ a
        return jnp.minimum(z, jnp.concatenate([tau + grad, tau - grad]))

    return Problem(
        f"spikes/{size}", equation, np.maximum(np.concatenate([x0, -x0]), 0), equation=True, project=non_negative,
        measures={"mse": lambda z: np.mean((joined(np.asarray(z)) - signal) ** 2)},
        pictures=Pictures(original=signal, damaged=measured, answer=joined),
    )  # fmt: skip
