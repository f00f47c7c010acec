"""A grid of cells with a row a run, as a frame with columns of numbers, flags and text."""

import math
from collections.abc import Sequence
from typing import Any

from cgjax._base.extras import need
from cgjax.bench._reading.cells import as_number, decimal_marks, is_ambiguous, is_cost
from cgjax.bench._reading.flags import SUCCESS_NAMES, choose_column, successes
from cgjax.bench._reading.grid import NOT_COSTS, PROBLEM_NAMES, SOLVER_NAMES, Grid
from cgjax.bench._results.store import COLUMNS, COUNTS, FORMAT_VERSION, TEXTS, unguard


def _numbers(grid: Grid, name: str, marks_elsewhere: set[str], required: bool) -> list[float] | None:
    """The column as numbers, or None if it is a column of text."""
    cells = grid.column(name)
    marks = decimal_marks(cells) or marks_elsewhere
    commas_are_likely = grid.separator == ";" and (marks or any("," in cell for cell in cells))
    decimal = next(iter(marks)) if len(marks) == 1 else "," if commas_are_likely else "."
    values = [as_number(cell, decimal) for cell in cells]
    if not required and sum(value is not None and not math.isnan(value) for value in values) <= values.count(None):
        return None
    # Alone, 1.234 is a decimal. Beside whole numbers in a file with semicolons it may well be a thousand.
    doubtful = "," if grid.separator != ";" else "." if any(map(str.isdigit, cells)) else None
    is_count = name in COUNTS and "format_version" in grid.names
    for line, cell, value in zip(grid.lines, cells, values, strict=True):
        if value is None:
            line.refuse(f"{cell!r} under `{name}` is not a number (the decimal mark here is {decimal!r})")
        if is_count and not math.isnan(value) and not (value.is_integer() and abs(value) < 2**63):
            line.refuse(f"{cell!r} under `{name}` is not a whole number")
        if not marks and doubtful and is_ambiguous(cell, doubtful):
            line.refuse(f"the mark in {cell!r} may be decimal or may group thousands; remove any grouping")
    return values  # type: ignore[return-value]


def is_measure_name(name: Any) -> bool:
    """Whether a file of ours can have a measure of that name."""
    taken = *COLUMNS, *NOT_COSTS, *PROBLEM_NAMES, *SOLVER_NAMES, *SUCCESS_NAMES, "x", "rule", "held_out"
    return isinstance(name, str) and name.isidentifier() and name == name.lower() and name not in taken


def _measures_among(names: list[str]) -> list[str]:
    """Those between `compile_time` and `error`. If the columns were reordered, all that could name a measure."""
    if not {"format_version", "compile_time", "error"} <= set(names):
        return []
    if [name for name in names if name in COLUMNS] == [name for name in COLUMNS if name in names]:
        names = names[names.index("compile_time") : names.index("error")]
    return list(filter(is_measure_name, names))


def measure_columns(frame: Any) -> list[str]:
    return [name for name in _measures_among(list(frame.columns)) if name in frame.select_dtypes("number")]


def cost_columns(frame: Any) -> list[str]:
    others = *NOT_COSTS, *measure_columns(frame), "success", "problem", "solver", "function"
    return [name for name in frame.select_dtypes("number") if name not in others]


def frame_of(grid: Grid, cost: str | None, success: str | None, success_values: Sequence[str] | None) -> Any:
    is_ours = "format_version" in grid.names
    for name in filter(None, [*grid.names, cost, success]):
        if grid.names.count(name) != 1:
            grid.header.refuse(f"the header has {grid.names.count(name) or 'no'} `{name}` column(s)")
    texts = TEXTS if is_ours else ("problem", "solver", "function")
    others = [name for name in grid.names if name and name not in texts]
    flags = success or choose_column(grid, [name for name in others if name != cost], success_values)

    numeric = [name for name in others if name != flags]
    marks = decimal_marks([cell for name in numeric for cell in grid.column(name)])
    columns: dict[str, Any] = {}
    # A measure that is a number in some row must be one in all.
    measures = [n for n in _measures_among(grid.names) if any(map(is_cost, filter(None, grid.column(n))))]
    required = (*COUNTS, *measures) if is_ours else ()
    for name in filter(None, grid.names):
        values = _numbers(grid, name, marks, name == cost or name in required) if name in numeric else None
        if name == flags:
            if not success and name not in SUCCESS_NAMES:
                columns[name] = grid.column(name)
            columns["success"] = successes(grid, name, success_values)
        elif values is not None:
            columns.setdefault(name, values)
        elif is_ours and name in numeric and not any(grid.column(name)):
            columns[name] = [math.nan] * len(grid.lines)
        else:
            columns.setdefault(name, [unguard(cell) if is_ours else cell for cell in grid.column(name)])

    if is_ours:
        for line, version in zip(grid.lines, columns["format_version"], strict=True):
            if version != FORMAT_VERSION:
                line.refuse(f"this is format {version:g}, and this cgjax reads {FORMAT_VERSION}; upgrade it")
    frame = need("pandas").DataFrame(columns)
    costs = [cost] if cost else cost_columns(frame)
    for name in costs if cost or is_ours or len(costs) == 1 else ():
        for line, value in zip(grid.lines, columns[name], strict=True):
            if value < 0:
                line.refuse(f"the cost {value:g} under `{name}` is negative; leave a failure's cost blank")
    if not costs:
        grid.header.refuse("there is no column of numbers to use as the cost")
    return frame.astype({name: "Int64" for name in COUNTS if is_ours and name in frame})
