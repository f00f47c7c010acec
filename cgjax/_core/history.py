"""The rows of `result.history`, and the user's `callback`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Trial
from cgjax._base.result import History
from cgjax._core import stopping
from cgjax._core.carry import Carry
from cgjax._core.options import Options


def initial(options: Options, x: Any) -> History | None:
    if not options.history:
        return None

    def column(shape: tuple[int, ...], dtype: Any) -> Array:
        blank = np.nan if jax.dtypes.issubdtype(dtype, np.inexact) else 0
        return xp.full((options.history, *shape), blank, dtype, like=x)

    reals, counts, flags = (column((), dtype) for dtype in (options.dtype, np.int32, bool))
    recorded = options.record and jax.tree.map(
        lambda row: column(row.shape, row.dtype), options.record.program.out_shape
    )
    return History(reals, reals, reals, reals, reals, counts, counts, xp.int32(0), xp.bool_(False), flags, recorded)


def call_back(options: Options, carry: Carry, moved: Array) -> None:
    """Show the user's `callback` the iterate, if it has just `moved`."""
    if options.callback is not None:
        xp.call_back(moved, options.callback, lambda: stopping.iterate_of(options, carry))


def extended(options: Options, carry: Carry, after: Carry, trial: Trial, moved: Array) -> History | None:
    """The history with a row for the step from `carry` to `after`, if x has `moved`."""
    if (old := carry.history) is None:
        return None
    room = old.length < old.value.size
    row: dict[str, Any] = {
        "value": trial.value,
        "grad_norm": stopping.gradient_norm(options, after.x, after.grad),
        "alpha": trial.step,
        "beta": carry.direction.beta,
        "descent": carry.line.slope / carry.direction.gg,
        "num_evals": carry.counts.evals,
        "restart": carry.direction.restart,
        "interpolated": after.is_interpolated,
    }
    if (record := options.record) is not None:
        unused = jax.tree.map(lambda column: column[0], old.recorded)

        def recorded() -> Any:
            return vectors.cast_like(record(stopping.iterate_of(options, after)), unused)

        row["recorded"] = xp.one_of(moved & room, lambda: unused, recorded, always=True)

    def put(column: Array, entry: Array) -> Array:
        entry = xp.where(moved & room, entry, xp.row(column, old.length))
        return xp.with_row(column, old.length, xp.astype(entry, column.dtype))

    columns: dict[str, Any] = {name: jax.tree.map(put, getattr(old, name), entry) for name, entry in row.items()}
    return replace(old, **columns, length=old.length + (moved & room), overflowed=old.overflowed | (moved & ~room))
