"""Sums and maxima. `xla/reductions.py` says what each one promises."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from cgjax._base import xla
from cgjax._base.xp.host import of_list, of_one, of_two


def _over_all(function: np.ufunc) -> Any:
    return functools.partial(function.reduce, axis=None)


_any, _sum, _max = _over_all(np.logical_or), _over_all(np.add), _over_all(np.maximum)

any = of_one(_any, jnp.any)
any_of = of_one(_any, xla.any_of)
sum = of_one(_sum, jnp.sum)
totals = of_list(lambda terms: list(map(_sum, terms)), xla.totals)
largest = of_list(lambda moduli: functools.reduce(np.maximum, map(_max, moduli)), xla.largest)
matrix_times = of_two(np.matmul, xla.matrix_times)
outer_sum = of_two(lambda a, b: (a[:, :, None] * b[:, None]).sum(axis=0), xla.outer_sum)
rows_times = of_two(lambda rows, vector: rows.reshape(len(rows), -1) @ vector.ravel(), xla.rows_times)
times_rows = of_two(lambda c, rows: (c @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:]), xla.times_rows)
