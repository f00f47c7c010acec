"""The sizes, starts and known minima of the paper's Table 1."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from cgjax.problems import _functions as f
from cgjax.problems._problem import Problem
from cgjax.problems._suite import ONES, ZEROS, Known, blockwise, chosen, chosen_sizes


def _diagonal2(n: int) -> tuple[float, np.ndarray]:
    i = np.arange(1, n + 1)
    return float(np.sum((1 + np.log(i)) / i)), -np.log(i)


def _qf2(n: int) -> tuple[float, np.ndarray]:
    last = float(np.roots([2 * n, 0, -2 * n, -1]).real.max())
    return n * (last**2 - 1) ** 2 / 2 - last, np.append(np.ones(n - 1), last)


class _Row(NamedTuple):
    fun: Callable[..., Any]
    sizes: tuple[int, ...]
    starts: tuple[Any, ...]
    known: Known | None


_SIZES, _DIXMAAN_SIZES = (2, 500, 1000, 5000, 10000), (300, 6000, 9000, 12000)
_STARTS, _ROSENBROCK_STARTS = (1, 5, 10, 15), ((-1.2, 1), 5, 10, 15)
_LOG_20 = math.log(20)
_ROWS = {
    row.fun.__name__: row
    for row in (
        _Row(f.white_holst, _SIZES, _ROSENBROCK_STARTS, ONES),
        _Row(f.rosenbrock, _SIZES, _ROSENBROCK_STARTS, ONES),
        _Row(f.six_hump, (2,), _STARTS, blockwise([0.0898420131003181, -0.7126564030207396], -1.0316284534898774)),
        _Row(f.beale, _SIZES, (-1, 0.5, 10, 1), blockwise([3, 0.5])),
        _Row(f.three_hump, (2,), _STARTS, ZEROS),
        _Row(f.himmelblau, _SIZES, _STARTS, blockwise([3, 2])),
        _Row(f.diagonal2, _SIZES, (0.2, 0.25, 0.5, 1), _diagonal2),
        _Row(f.nonscomp, _SIZES, (1, -1, -2, -5), ONES),
        _Row(f.denschnb, _SIZES, _STARTS, blockwise([2, -1])),
        _Row(f.shallow, _SIZES, (-2, 2, 5, 10), ONES),
        _Row(f.booth, (2,), _STARTS, blockwise([1, 3])),
        _Row(f.qp2, _SIZES, (2, 5, 10, 15), lambda n: (0.0, np.append(np.zeros(n - 1), 10))),
        _Row(f.dixmaana, _DIXMAAN_SIZES, (1, 2, 3, 5), blockwise([0], offset=1)),
        _Row(f.dixmaanb, _DIXMAAN_SIZES, (1, 2, 3, 5), blockwise([0], offset=1)),
        _Row(f.nondia, _SIZES, (-2, -1, 0, 1), ONES),
        _Row(f.tridiagonal1, _SIZES, _STARTS, blockwise([1, 2])),
        _Row(f.dqdrtic, _SIZES[1:], (-1, 1, 2, 3), ZEROS),
        _Row(f.diagonal4, _SIZES, _STARTS, ZEROS),
        _Row(f.cliff, _SIZES, _STARTS, blockwise([3, 3 + _LOG_20 / 20], (1 + _LOG_20) / 20)),
        _Row(f.raydan2, _SIZES, _STARTS, blockwise([0], 1)),
        _Row(f.bd1, _SIZES, (0.1, 0.2, 0.3, 0.4), ONES),
        _Row(f.generalized_tridiagonal1, _SIZES, _STARTS, None),
        _Row(f.powell, _SIZES[1:], _STARTS, ZEROS),
        _Row(f.perturbed_quadratic, _SIZES, (0.5, 2, 1, 10), ZEROS),
        _Row(f.qf2, _SIZES, (0.5, 1, 5, 10), _qf2),
        _Row(f.sum_squares, _SIZES, (-5, -1, 1, 5), ZEROS),
        _Row(f.zettl, (2,), _STARTS, blockwise([-0.0298959850506604, 0], -0.0037912372204689)),
    )
}
MINIMA = {row.fun: row.known for row in _ROWS.values()}


def names() -> tuple[str, ...]:
    """The names of Table 1's 27 functions."""
    return tuple(_ROWS)


def table1(*, functions: Iterable[str] | None = None, sizes: Iterable[int] | None = None) -> list[Problem]:
    """The 460 instances of the paper's Table 1, or those of some functions and sizes.

    Each is named like `rosenbrock/500/10`: function, n and start.

    Examples:
        >>> from cgjax import problems
        >>> problems.table1(functions=["booth"])[0]
        Problem('booth/2/1', n=2)
    """
    wanted = None if sizes is None else chosen_sizes(sizes)
    suite = []
    for function, row in chosen("function", _ROWS, functions).items():
        for n in (n for n in row.sizes if wanted is None or n in wanted):
            minimum, minimiser = row.known(n) if row.known else (None, None)
            for start in row.starts:
                x0 = np.resize(np.array(start, float), n)
                name = f"{function}/{n}/{x0[0]:g}"
                suite.append(Problem(name, row.fun, x0, function=function, minimum=minimum, minimiser=minimiser))
    return suite
