"""The sizes, starts and known minima of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cgjax.problems import _functions as table1
from cgjax.problems import _mgh_functions as f
from cgjax.problems._problem import Problem
from cgjax.problems._suite import ONES, ZEROS, Entry, Known, blockwise, build, index


def _fixed(fun: Callable[..., Any], start: Sequence[float], known: Known) -> Entry:
    return Entry(fun, start, known, len(start), smallest=len(start), largest=len(start))


def _least(value: float) -> Known:
    """A least value that holds at every n, with no minimiser in closed form."""
    return lambda n: (value, None)


def _by_size(minima: dict[int, float]) -> Known:
    return lambda n: (minima.get(n), None)


def _grid(n: int) -> np.ndarray:
    return index(n) / (n + 1)


def _parabola(n: int) -> np.ndarray:
    return _grid(n) * (_grid(n) - 1)


_ZERO_RESIDUAL = _least(0.0)
# Chebyquad's published 6.50395e-3 for n = 10 is left out, as it is only a local minimum.
_CHEBYQUAD = _by_size({**dict.fromkeys((2, 3, 4, 5, 6, 7, 9), 0.0), 8: 3.51687e-3})
_ENTRIES = {
    "rosenbrock": _fixed(table1.rosenbrock, (-1.2, 1), ONES),
    "freudenstein_roth": _fixed(f.freudenstein_roth, (0.5, -2), blockwise([5, 4])),
    "powell_badly_scaled": _fixed(f.powell_badly_scaled, (0, 1), _ZERO_RESIDUAL),
    "brown_badly_scaled": _fixed(f.brown_badly_scaled, (1, 1), blockwise([1e6, 2e-6])),
    "beale": _fixed(table1.beale, (1, 1), blockwise([3, 0.5])),
    "jennrich_sampson": _fixed(f.jennrich_sampson, (0.3, 0.4), _least(124.362)),
    "helical_valley": _fixed(f.helical_valley, (-1, 0, 0), blockwise([1, 0, 0])),
    "bard": _fixed(f.bard, (1, 1, 1), _least(8.21487e-3)),
    "gaussian": _fixed(f.gaussian, (0.4, 1, 0), _least(1.12793e-8)),
    "meyer": _fixed(f.meyer, (0.02, 4000, 250), _least(87.9458)),
    "gulf": _fixed(f.gulf, (5, 2.5, 0.15), blockwise([50, 25, 1.5])),
    "box3": _fixed(f.box3, (0, 10, 20), blockwise([1, 10, 1])),
    "powell_singular": _fixed(table1.powell, (3, -1, 0, 1), ZEROS),
    "wood": _fixed(f.wood, (-3, -1, -3, -1), ONES),
    "kowalik_osborne": _fixed(f.kowalik_osborne, (0.25, 0.39, 0.415, 0.39), _least(3.07505e-4)),
    "brown_dennis": _fixed(f.brown_dennis, (25, 5, -5, -1), _least(85822.2)),
    "osborne1": _fixed(f.osborne1, (0.5, 1.5, -1, 0.01, 0.02), _least(5.46489e-5)),
    "biggs_exp6": _fixed(f.biggs_exp6, (1, 2, 1, 1, 1, 1), blockwise([1, 10, 1, 5, 4, 3])),
    "osborne2": _fixed(f.osborne2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), _least(4.01377e-2)),
    "watson": Entry(f.watson, 0, _by_size({6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}), 9, largest=31),
    "extended_rosenbrock": Entry(table1.rosenbrock, (-1.2, 1), ONES, 10, block=2),
    "extended_powell": Entry(table1.powell, (3, -1, 0, 1), ZEROS, 12, block=4),
    "penalty1": Entry(f.penalty1, index, _by_size({4: 2.24997e-5, 10: 7.08765e-5}), 10),
    "penalty2": Entry(f.penalty2, 0.5, _by_size({4: 9.37629e-6, 10: 2.93660e-4}), 10),
    "variably_dimensioned": Entry(f.variably_dimensioned, lambda n: 1 - index(n) / n, ONES, 10),
    "trigonometric": Entry(f.trigonometric, lambda n: 1 / n, ZEROS, 10),
    "brown_almost_linear": Entry(f.brown_almost_linear, 0.5, ONES, 10),
    "discrete_boundary_value": Entry(f.discrete_boundary_value, _parabola, _ZERO_RESIDUAL, 10),
    "discrete_integral_equation": Entry(f.discrete_integral_equation, _parabola, _ZERO_RESIDUAL, 10),
    "broyden_tridiagonal": Entry(f.broyden_tridiagonal, -1, _ZERO_RESIDUAL, 10),
    "broyden_banded": Entry(f.broyden_banded, -1, _ZERO_RESIDUAL, 10),
    "linear_full_rank": Entry(f.linear_full_rank, 1, blockwise([-1], 1), 10),
    "linear_rank1": Entry(f.linear_rank1, 1, lambda n: (n * (2 * n - 1) / (4 * n + 1), None), 10),
    "linear_rank1_zeros": Entry(
        f.linear_rank1_zeros, 1, lambda n: ((2 * n**2 + 3 * n - 3) / (4 * n - 3), None), 10, smallest=3
    ),
    "chebyquad": Entry(f.chebyquad, _grid, _CHEBYQUAD, 8),
}


def mgh(*, functions: Iterable[str] | None = None, sizes: Iterable[int] | None = None) -> list[Problem]:
    """The 35 problems of Moré, Garbow and Hillstrom (1981), in their order and from their standard starts.

    Each is named like `watson/9`: function and n. A `minimum` with no closed form has the six published digits.

    Args:
        functions: The names of those wanted. None is all.
        sizes: Each function comes at every one of these n that it can take. None is one usual size, at most 12.

    Examples:
        >>> from cgjax import problems
        >>> problems.mgh(functions=["watson"], sizes=[6, 12])
        [Problem('watson/6', n=6), Problem('watson/12', n=12)]
    """
    return build(_ENTRIES, functions, sizes)
