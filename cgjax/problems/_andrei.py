"""The starts and known minima of Andrei's collection (Adv. Model. Optim. 10, 2008)."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cgjax.problems import _andrei_functions as f
from cgjax.problems import _functions as table1
from cgjax.problems import _mgh_functions as mgh
from cgjax.problems._problem import Problem
from cgjax.problems._suite import ONES, ZEROS, Entry, Known, blockwise, build, index
from cgjax.problems._table1 import MINIMA


def _entry(fun: Callable[..., Any], start: Any, known: Known | None = None, block: int = 1, smallest: int = 2) -> Entry:
    return Entry(fun, start, known or MINIMA.get(fun), 1000 - 1000 % block, block, smallest)


def _exponential(weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The minimum of Σ exp(xᵢ) − wᵢxᵢ."""
    return float(np.sum(weights * (1 - np.log(weights)))), np.log(weights)


def _diagonal9(n: int) -> tuple[float, np.ndarray]:
    value, point = _exponential(index(n - 1))
    return value, np.append(point, 0)


def _maratos() -> Known:
    u = float(np.roots([400, 0, -400, 1]).real.min())
    return blockwise([u, 0], u + 100 * (u**2 - 1) ** 2)


_ENTRIES = {
    entry.fun.__name__: entry
    for entry in (
        _entry(f.arwhead, 1, lambda n: (0.0, np.append(np.ones(n - 1), 0))),
        _entry(table1.bd1, 0.1, block=2),
        _entry(f.bdqrtic, 1, smallest=5),
        _entry(table1.beale, (1, 0.8), block=2),
        _entry(table1.cliff, (0, -1), block=2),
        _entry(f.cosine, 1, lambda n: (1.0 - n, np.full(n, (1 + math.sqrt(1 + 16 * math.pi)) / 4))),
        _entry(f.cragglvy, lambda n: np.minimum(index(n), 2), block=2, smallest=4),
        _entry(table1.denschnb, 1, block=2),
        _entry(f.denschnf, (2, 0), ONES, block=2),
        _entry(f.diagonal1, lambda n: 1 / n, lambda n: _exponential(index(n))),
        _entry(table1.diagonal2, lambda n: 1 / index(n)),
        _entry(f.diagonal3, 1),
        _entry(table1.diagonal4, 1, block=2),
        _entry(f.diagonal5, 1.1, blockwise([0], math.log(2))),
        _entry(f.diagonal7, 1),
        _entry(f.diagonal8, 1),
        _entry(f.diagonal9, 1, _diagonal9),
        _entry(table1.dixmaana, 2, block=3),
        _entry(table1.dixmaanb, 2, block=3),
        _entry(table1.dqdrtic, 3, smallest=3),
        _entry(f.edensch, 0),
        _entry(f.engval1, 2),
        _entry(f.ep1, 1.5, block=2),
        _entry(f.fh1, 0.01),
        _entry(f.fh2, 0.01, lambda n: (0.0, np.append([5, -4], np.zeros(n - 2)))),
        _entry(f.fh3, 1),
        _entry(f.fletchcr, 0, ONES),
        _entry(mgh.freudenstein_roth, (0.5, -2), blockwise([5, 4]), block=2),
        _entry(f.generalized_quartic, 1, ZEROS),
        _entry(f.generalized_rosenbrock, (-1.2, 1), ONES),
        _entry(table1.generalized_tridiagonal1, 2),
        _entry(f.generalized_white_holst, (-1.2, 1), ONES),
        _entry(f.hager, 1, lambda n: _exponential(np.sqrt(index(n)))),
        _entry(f.hiebert, 0, blockwise([10, 5000]), block=2),
        _entry(f.himmelbg, 1.5, ZEROS, block=2),
        _entry(table1.himmelblau, 1, block=2),
        _entry(f.liarwhd, 4, ONES),
        _entry(f.maratos, (1.1, 0.1), _maratos(), block=2),
        _entry(table1.nondia, -1),
        _entry(table1.nonscomp, 3),
        _entry(f.partial_perturbed_quadratic, 0.5, ZEROS),
        _entry(table1.perturbed_quadratic, 0.5),
        _entry(f.perturbed_tridiagonal_quadratic, 0.5, ZEROS, smallest=3),
        _entry(table1.powell, (3, -1, 0, 1), block=4),
        _entry(f.power, 1, ZEROS),
        _entry(f.psc1, (3, 0.1), block=2),
        _entry(f.qf1, 1, lambda n: (-0.5 / n, np.append(np.zeros(n - 1), 1 / n))),
        _entry(table1.qf2, 0.5),
        _entry(f.qp1, 1),
        _entry(table1.qp2, 1),
        _entry(f.quartc, 2, ONES),
        _entry(f.raydan1, 1, lambda n: (n * (n + 1) / 20, np.zeros(n))),
        _entry(table1.raydan2, 1),
        _entry(table1.rosenbrock, (-1.2, 1), block=2),
        _entry(f.tet, 0.1, blockwise([-math.log(2) / 2, 0], math.sqrt(8) * math.exp(-0.1)), block=2),
        _entry(f.tridia, 1, lambda n: (0.0, 0.5 ** np.arange(n))),
        _entry(table1.tridiagonal1, 2, block=2),
        _entry(f.tridiagonal2, 1),
        _entry(mgh.trigonometric, 0.2, ZEROS),
        _entry(table1.white_holst, (-1.2, 1), block=2),
        _entry(mgh.wood, (-3, -1), ONES, block=4),
    )
}


def andrei(*, functions: Iterable[str] | None = None, sizes: Iterable[int] | None = None) -> list[Problem]:
    """61 functions of Andrei's collection (2008), from their standard starts.

    Each is named like `raydan1/1000`: function and n. His "extended" functions go without that word.

    Args:
        functions: The names of those wanted. None is all.
        sizes: Each function comes at every one of these n that it can take: multiples of 12 suit all. None is 1,000,
            or 999 where n must be a multiple of 3.

    Examples:
        >>> from cgjax import problems
        >>> problems.andrei(functions=["wood"], sizes=[10, 100])
        [Problem('wood/100', n=100)]
    """
    return build(_ENTRIES, functions, sizes)
