"""The usual maps, sets and starts of papers on projection methods for monotone equations."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax.problems._problem import Problem
from cgjax.problems._suite import chosen, chosen_sizes, index


def _before(x: Array) -> Array:
    return jnp.pad(x[:-1], (1, 0))


def _neighbours(x: Array) -> Array:
    return _before(x) + jnp.pad(x[1:], (0, 1))


def non_negative(x: Array) -> Array:
    return jnp.maximum(x, 0)


def _capped_sum(x: Array) -> Array:
    """The nearest point with x ≥ −1 and Σx ≤ n. It is max(x − λ, −1), for the least λ ≥ 0 that meets the cap."""

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The sum is convex and piecewise linear in λ, so Newton's steps rise to its root and end there.
        shift = state[1]
        excess = jnp.sum(jnp.maximum(x - shift, -1)) - x.size
        return shift, shift + jnp.maximum(excess, 0) / jnp.maximum(jnp.sum(x - shift > -1), 1).astype(x.dtype)

    zero = jnp.zeros((), x.dtype)
    return jnp.maximum(x - lax.while_loop(lambda state: state[1] > state[0], newton, (zero - 1, zero))[1], -1)


_MAPS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda x: jnp.exp(x) - 1,
    "coupled_exponential": lambda x: jnp.exp(x) + _before(x) - 1,
    "scaled_exponential": lambda x: jnp.arange(1, x.size + 1, dtype=x.dtype) / x.size * jnp.exp(x) - 1,
    "logarithmic": lambda x: jnp.log1p(jnp.abs(x)) - x / x.size,
    "sine": lambda x: 2 * x - jnp.sin(jnp.abs(x)),
    "shifted_sine": lambda x: x - jnp.sin(jnp.abs(x - 1)),
    "exponential_sine": lambda x: jnp.exp(x) ** 2 + 3 * jnp.sin(x) * jnp.cos(x) - 1,
    "tridiagonal_exponential": lambda x: x - jnp.exp(jnp.cos((x + _neighbours(x)) / (x.size + 1))),
    "tridiagonal_linear": lambda x: 2.5 * x + _neighbours(x) - 1,
    "boundary_value": lambda x: 2 * x - _neighbours(x) + jnp.exp(x) - 1,
}


def _graded(x: Array) -> Array:
    return jnp.geomspace(1e-3, 1, x.size, dtype=x.dtype)


# The condition numbers of these are about 1,000. Those above are nearly all under 10, which leaves a rule little to do.
_STIFF_MAPS: dict[str, Callable[[Array], Array]] = {
    "graded_linear": lambda x: _graded(x) * (x - 2),
    "graded_sine": lambda x: _graded(x) * (2 * x + jnp.sin(x) - 4),
    "graded_turning": lambda x: _graded(x) * (x - 2) + 1e-3 * (_neighbours(x) - 2 * _before(x)),
    "diffusion": lambda x: 2 * x - _neighbours(x) + 4e-3 * (x - 2),
    "reaction": lambda x: 2 * x - _neighbours(x) + 2e-3 * (jnp.exp(x) - 2),
    "convection": lambda x: 2 * x - _neighbours(x) + 0.1 * (x - _before(x)) + 4e-3 * (x - 2),
}
_STARTS: dict[str, Callable[[int], np.ndarray]] = {
    "ones": np.ones,
    "tenths": lambda n: np.full(n, 0.1),
    "halving": lambda n: 0.5 ** np.minimum(index(n), 1000),
    "harmonic": lambda n: 1 / index(n),
    "falling": lambda n: 1 - index(n) / n,
    "random": lambda n: np.random.default_rng(0).random(n),
}


def monotone(
    *, functions: Iterable[str] | None = None, sizes: Iterable[int] | None = None, stiff: bool = False
) -> list[Problem]:
    """Ten monotone equations on convex sets, each from six starts.

    Each is named like `sine/1000/ones`: map, n and start.

    Args:
        functions: The names of those wanted. None is all.
        sizes: Each n, from 2 up. None is 1,000, 10,000 and 100,000.
        stiff: Give instead six ill-conditioned maps, by default at n = 1,000.

    Examples:
        >>> from cgjax import problems
        >>> problems.monotone(functions=["sine"], sizes=[50])[0]
        Problem('sine/50/ones', n=50)
    """
    maps, usual = (_STIFF_MAPS, (1000,)) if stiff else (_MAPS, (1000, 10_000, 100_000))
    wanted = chosen_sizes(usual if sizes is None else sizes, 2)
    suite = []
    for function, fun in chosen("function", maps, functions).items():
        project = _capped_sum if function == "shifted_sine" else non_negative
        for n in wanted:
            for start, x0_of in _STARTS.items():
                name = f"{function}/{n}/{start}"
                suite.append(Problem(name, fun, x0_of(n), function=function, equation=True, project=project))
    return suite
