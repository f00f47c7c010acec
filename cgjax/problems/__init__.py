"""Test problems: the paper's Table 1, four standard collections, and three applications."""

from cgjax.problems._andrei import andrei
from cgjax.problems._cutest import cutest, hock_schittkowski
from cgjax.problems._functions import (
    bd1,
    beale,
    booth,
    cliff,
    denschnb,
    diagonal2,
    diagonal4,
    dixmaana,
    dixmaanb,
    dqdrtic,
    generalized_tridiagonal1,
    himmelblau,
    nondia,
    nonscomp,
    perturbed_quadratic,
    powell,
    qf2,
    qp2,
    raydan2,
    rosenbrock,
    shallow,
    six_hump,
    sum_squares,
    three_hump,
    tridiagonal1,
    white_holst,
    zettl,
)
from cgjax.problems._mgh import mgh
from cgjax.problems._monotone import monotone
from cgjax.problems._problem import Pictures, Problem
from cgjax.problems._restoration import restoration
from cgjax.problems._sparse_recovery import sparse_recovery
from cgjax.problems._table1 import names, table1

__all__ = [
    "Pictures", "Problem", "andrei", "bd1", "beale", "booth", "cliff", "cutest", "denschnb", "diagonal2", "diagonal4",
    "dixmaana", "dixmaanb", "dqdrtic", "generalized_tridiagonal1", "himmelblau", "hock_schittkowski", "mgh",
    "monotone", "names", "nondia", "nonscomp", "perturbed_quadratic", "powell", "qf2", "qp2", "raydan2",
    "restoration", "rosenbrock", "shallow", "six_hump", "sparse_recovery", "sum_squares", "table1", "three_hump",
    "tridiagonal1", "white_holst", "zettl",
]  # fmt: skip
