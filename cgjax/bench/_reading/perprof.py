"""The files of perprof-py, one a solver: options in YAML between two `---`, then lines of `problem flag time`."""

import re
from collections.abc import Sequence
from typing import Any

from cgjax._base.extras import need
from cgjax.bench._reading.cells import as_flag, is_cost
from cgjax.bench._reading.flags import successes
from cgjax.bench._reading.grid import Grid, Header, Line, refuse
from cgjax.bench._results.store import notice

_COLUMNS = {"col_name": 1, "col_exit": 2, "col_time": 3}
# The older way to name the solver.
_NAME = re.compile(r"#name\s+(\S+)", re.IGNORECASE)


def _rows(lines: list[str]) -> list[Line]:
    return [Line(number, line.strip(), line.split()) for number, line in enumerate(lines, 1) if line.strip()]


def matches(lines: list[str], header: Header, values: Sequence[str] | None) -> bool:
    rows = _rows(lines[:100])
    if header.keys == 2 or not rows:
        return False
    opening = next((row.text for row in rows if not row.text.startswith("#")), "")
    if opening == "---" or any(_NAME.fullmatch(row.text) for row in rows):
        return True
    flags = [row.cells[1] for row in rows if len(row.cells) > 2 and is_cost(row.cells[2])]
    known = (flag in (values or ()) or not is_cost(flag) and as_flag(flag) is not None for flag in flags)
    return not header.keys and any(known)


def _options(lines: list[str], rows: list[Line], source: str) -> tuple[dict[str, Any], list[Line]]:
    """The options, and the rows after them."""
    fences = [row for row in rows if row.text == "---"]
    if not fences:
        return {}, rows
    if len(fences) != 2:
        refuse(source, fences[-1], "perprof's options go between two lines of `---`, in one file for each solver")
    yaml, (first, last) = need("yaml"), fences
    try:
        # This loader makes text of every value, so that a solver called 1.10 or NO keeps its name.
        options = yaml.load("".join(lines[first.number : last.number - 1]), yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        refuse(source, first, f"the options below are not YAML: {' '.join(str(error).split())}")
    if not isinstance(options, dict):
        refuse(source, first, "the options below must be lines such as `algname: ZA`")
    options = {key.lower(): value for key, value in options.items()}
    for key in options.keys() - {*_COLUMNS, "algname", "success", "free_format"}:
        notice(f"{source}: the option `{key}` is not applied.")
    for key in _COLUMNS.keys() & options.keys():
        if not re.fullmatch(r"[1-9]\d?", str(options[key])):
            refuse(source, first, f"`{key}` must be the number of a column, from 1, not {options[key]!r}")
    return options, [row for row in rows if row.number > last.number]


def read(lines: list[str], source: str, stem: str, values: Sequence[str] | None) -> Grid:
    """The runs, with a `success` of 1 or 0. The solver is named in the file, or else by the file's `stem`."""
    options, rows = _options(lines, _rows(lines), source)
    named = [match[1] for row in rows if (match := _NAME.fullmatch(row.text))]
    solver = str(options.get("algname") or (named[0] if named else stem))
    rows = [row for row in rows if not row.text.startswith("#")]
    if not rows:
        raise ValueError(f"{source} holds no runs. Each needs a line of a problem, an exit flag and a time.")
    positions = [int(options.get(key, usual)) - 1 for key, usual in _COLUMNS.items()]
    for row in rows:
        if len(row.cells) <= max(positions[:2]):
            refuse(source, row, "a run needs a problem, an exit flag and a time, with spaces between them")
    picked = [row._replace(cells=[row.cells[i] if i < len(row.cells) else "" for i in positions]) for row in rows]
    grid = Grid(source, " ", rows[0]._replace(cells=["problem", "flag", "time"]), picked)

    stated = options.get("success", "c" if as_flag(str(options.get("free_format", ""))) else None)
    values = values or (stated.split(",") if isinstance(stated, str) else stated and list(map(str, stated)))
    runs = []
    for row, solved in zip(picked, successes(grid, "flag", values or None), strict=True):
        problem, _, time = row.cells
        if solved and not time:
            refuse(source, row, "a run that succeeded needs a time")
        # perprof never reads the time of a failure, so programs write anything there.
        usable = solved or (is_cost(time) and not time.startswith("-"))
        runs.append(row._replace(cells=[problem, solver, time if usable else "", str(int(solved))]))
    return grid.recast(["problem", "solver", "time", "success"], runs)
