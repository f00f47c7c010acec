"""Tables that name the solver in another way, recast with the columns `problem` and `solver`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from cgjax.bench._reading.cells import is_cost
from cgjax.bench._reading.flags import holds_flags, is_flag_name
from cgjax.bench._reading.grid import NOT_COSTS, PROBLEM_NAMES, SIZE_NAMES, SOLVER_NAMES, Grid, column_name
from cgjax.bench._results.store import notice

_LABELS = (*PROBLEM_NAMES, *NOT_COSTS, "", "no", "no.", "nr", "id", "index", "m", "x0", "start", "initial_point")
_MEASURE = re.compile(
    r"(cpu|run|wall)?times?|cpu|sec(ond)?s?|cost|steps|(n|no)?it(er(ation)?)?s?|n?[fg]?evals?|evaluations"
    r"|n[ifg]e?v?|no[ifg]|nfg|njev"
)
_TOTALS = ("total", "totals", "sum", "mean", "average", "median")
_HOW_TO_SAY = "name the column of solvers, or the column of each solver, with --solvers or `solvers=`"


def by_run(
    grid: Grid, solvers: Sequence[str] | None, cost: str | None, file_solver: str | None
) -> tuple[Grid, str | None]:
    """The table with a row a run, and its column of costs if that is known.

    `file_solver` is the solver of a file that is one of several, and that names none.
    """
    problem = grid.first_of(PROBLEM_NAMES)
    if problem is None and grid.header.cells[0].strip():
        grid.header.refuse("the header has no `problem` column")
    grid.names[grid.names.index(problem or "")] = "problem"

    chosen = [_position(grid, name) for name in solvers or ()]
    if len(chosen) == 1 and not _holds_costs(grid, chosen[0]):
        grid.names = ["" if name == "solver" else name for name in grid.names]
        grid.names[chosen[0]] = "solver"
        return grid, cost
    if chosen:
        return _stacked(grid, {index: grid.header.cells[index].strip() for index in chosen}, cost)
    named = [name for name in SOLVER_NAMES if name in grid.names]
    if len(named) > 1 and "solver" not in named:
        grid.header.refuse(f"either `method` or `algorithm` could be the solver; {_HOW_TO_SAY}")
    if named:
        grid.names[grid.names.index(named[0])] = "solver"
        return grid, cost
    if file_solver and any(map(_is_measure, grid.names)):
        lines = [line._replace(cells=[file_solver, *line.cells]) for line in grid.lines]
        return replace(grid, names=["solver", *grid.names], lines=lines), cost
    columns = _solver_columns(grid, cost)
    notice(f"{grid.header.source} has a column for each solver: {', '.join(columns.values())}.")
    return _stacked(grid, columns, cost)


def _position(grid: Grid, name: str) -> int:
    headers = [cell.strip() for cell in grid.header.cells]
    if name not in headers and column_name(name) not in grid.names:
        grid.header.refuse(f"the header has no `{name}` column")
    return headers.index(name) if name in headers else grid.names.index(column_name(name))


def _holds_costs(grid: Grid, index: int) -> bool:
    cells = grid.cells(index)
    return all(map(is_cost, cells)) or any(is_cost(cell) and re.search(r"\d", cell) for cell in cells)


def _is_measure(name: str) -> bool:
    return any(_MEASURE.fullmatch(word) for word in re.split(r"[\W_]+", name))


def _solver_columns(grid: Grid, cost: str | None) -> dict[int, str]:
    """The name of the solver in each column of costs."""
    keys = [grid.column(name) for name in ("problem", *SIZE_NAMES) if name in grid.names]
    # Where a problem has several rows, a column of text may well name the solvers.
    columns, repeats = {}, len(set(zip(*keys, strict=True))) < len(grid.lines)
    for index, (name, header) in enumerate(zip(grid.names, grid.header.cells, strict=True)):
        if index and not header.strip() and any(grid.cells(index)):
            grid.header.refuse(f"column {index + 1} has no header; give each column one, on a single line")
        if name in _LABELS:
            continue
        if not is_flag_name(name) and _holds_costs(grid, index):
            columns[index] = header.strip()
        elif repeats or holds_flags(name, grid.cells(index)):
            grid.header.refuse(f"there is no `solver` column, and `{name}` holds no costs; {_HOW_TO_SAY}")
    # Headers such as "ZA time" and "ZA iterations" name a solver and a cost.
    word = re.compile(rf"(^|[\s_./(\[-]+){re.escape(cost or '')}($|[\s_./)\]-]+)", re.IGNORECASE)
    picked = {index: word.sub(" ", name).strip() for index, name in columns.items() if cost and word.search(name)}
    if len(picked) > 1 and all(picked.values()):
        return picked
    if measure := next((name for name in columns.values() if _is_measure(name.lower())), None):
        grid.header.refuse(
            f"there is no `solver` column, and `{measure}` could be a solver or a kind of cost; {_HOW_TO_SAY}, "
            "or give the word that their headers share with --cost",
        )
    if len(columns) < 2:
        grid.header.refuse(f"the header has no `solver` column, nor a column of costs for each; {_HOW_TO_SAY}")
    return columns


def _stacked(grid: Grid, columns: dict[int, str], cost: str | None) -> tuple[Grid, str]:
    for index, name in enumerate(grid.names):
        if index not in columns and name not in _LABELS and holds_flags(name, grid.cells(index)):
            grid.notice(f"the column `{name}` is not used. Mark a failed run by an F in place of its cost.")
    while len(grid.lines) > 1 and grid.column("problem")[-1].lower().rstrip(":") in _TOTALS:
        grid.skip_last("a row of totals.")
    kept = [name for name in ("problem", "function", grid.first_of(SIZE_NAMES)) if name and name in grid.names]
    labels = zip(*map(grid.column, kept), strict=True)
    costs = zip(*map(grid.cells, columns), strict=True)
    lines = [
        line._replace(cells=[*label, solver, cell])
        for line, label, cells in zip(grid.lines, labels, costs, strict=True)
        for solver, cell in zip(columns.values(), cells, strict=True)
    ]
    cost = cost or "cost"
    return replace(grid, names=[*kept, "solver", cost], lines=lines), cost
