"""The rows of `result.history`, and the user's `callback`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.result import History
from cgjax._core.common import feasible
from cgjax._core.common.options import Options
from cgjax._core.step.state import CGState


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


def call_back(options: Options, cg: CGState, moved: Array) -> None:
    """Show the user's `callback` the iterate, if it has just `moved`."""
    if options.callback is not None:
        xp.call_back(moved, options.callback, lambda: cg.iterate(options))


def extended(options: Options, old: History | None, before: CGState, after: CGState, alpha: Array) -> History | None:
    """The history with a row for the step of `alpha` from `before` to `after`, unless that is 0."""
    if old is None:
        return None
    moved, fits = alpha > 0, old.length < old.value.size
    row: dict[str, Any] = {
        "value": after.line.value,
        "grad_norm": feasible.gradient_norm(options.region, after.point, options.norm),
        "alpha": alpha,
        "beta": before.direction.beta,
        "descent": before.line.slope / before.direction.gPg,
        "num_evals": after.counts.evals,
        "restart": before.direction.restart,
        "interpolated": after.is_interpolated,
    }
    if (record := options.record) is not None:
        unused = jax.tree.map(lambda column: column[0], old.recorded)

        def recorded() -> Any:
            return vectors.cast_like(record(after.iterate(options)), unused)

        row["recorded"] = xp.one_of(moved & fits, lambda: unused, recorded, always=True)

    def put(column: Array, entry: Array) -> Array:
        entry = xp.where(moved & fits, entry, xp.row(column, old.length))
        return xp.with_row(column, old.length, xp.astype(entry, column.dtype))

    columns: dict[str, Any] = {name: jax.tree.map(put, getattr(old, name), entry) for name, entry in row.items()}
    return replace(old, **columns, length=old.length + (moved & fits), overflowed=old.overflowed | (moved & ~fits))
