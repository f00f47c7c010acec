"""The array functions, branches and loops of the algorithm. Each runs where its data is.

On NumPy data they are NumPy's and Python's own, so a run is stepped and nothing is compiled. On JAX's they are those of
`jax.numpy` and `xla`, so the same text traces into one program.

NumPy differs in three ways that the text must mind. An int32 times a float32 is a float64. `a |= b` writes into an
array, so scalars are never held as arrays. And it warns of overflow, so whoever steps a run sets `np.errstate`.
"""

from math import inf, nan

from cgjax._base.xp.arrays import (
    arange,
    asarray,
    astype,
    bool_,
    concatenate,
    eye,
    full,
    full_like,
    int32,
    iota,
    iscomplexobj,
    join,
    ones_like,
    repeated,
    row,
    rows,
    split,
    stack,
    with_row,
    zeros_like,
)
from cgjax._base.xp.entrywise import (
    abs,
    clip,
    complex,
    exp,
    first_of,
    fmax,
    fmin,
    hypot,
    isclose,
    isfinite,
    isinf,
    isnan,
    log,
    logical_not,
    logical_or,
    maximum,
    minimum,
    nan_to_num,
    sign,
    sqrt,
    square,
    where,
)
from cgjax._base.xp.flow import (
    call_back,
    either,
    in_place_if,
    once,
    one_of,
    repeat,
    update_if,
    while_loop,
)
from cgjax._base.xp.host import by_jax, by_jax_at_top, is_numpy, to_numpy
from cgjax._base.xp.reductions import any, any_of, largest, matrix_times, outer_sum, rows_times, sum, times_rows, totals
from cgjax._base.xp.types import finfo
