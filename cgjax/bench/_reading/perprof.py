"""The files of perprof-py, one a solver: options in YAML between two `---`, then lines of `problem flag time`."""

import re
from collections.abc import Sequence
from typing import Any

from cgjax._base.extras import need
from cgjax.bench._reading.cells import as_flag, is_cost
from cgjax.bench._reading.flags import successes
from cgjax.bench._reading.grid import Grid, Header, Line
from cgjax.bench._results.store import notice

_COLUMNS = {"col_name": 1, "col_exit": 2, "col_time": 3}
# The older way to name the solver.
_NAME = re.compile(r"#name\s+(\S+)", re.IGNORECASE)


def _rows(lines: list[Line]) -> list[Line]:
    return [line._replace(cells=line.text.split()) for line in lines if line.text]


def matches(lines: list[Line], header: Header, values: Sequence[str] | None) -> bool:
    rows = _rows(lines[:100])
    if header.keys == 2:
        return False
    opening = next((row.text for row in rows if not row.text.startswith("#")), "")
    if opening == "---" or any(_NAME.fullmatch(row.text) for row in rows):
        return True
    flags = [row.cells[1] for row in rows if len(row.cells) > 2 and is_cost(row.cells[2])]
    known = (flag in (values or ()) or not is_cost(flag) and as_flag(flag) is not None for flag in flags)
    return not header.keys and any(known)


def _options(lines: list[Line]) -> tuple[dict[str, Any], list[Line]]:
    """The options, and the lines after them."""
    fences = [line for line in lines if line.text == "---"]
    if not fences:
        return {}, lines
    if len(fences) != 2:
        fences[-1].refuse("perprof's options go between two lines of `---`, in one file for each solver")
    yaml, (first, last) = need("yaml"), fences
    try:
        # This loader makes text of every value, so that a solver called 1.10 or NO keeps its name.
        options = yaml.load("".join(line.raw for line in lines[first.number : last.number - 1]), yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        first.refuse(f"the options below are not YAML: {' '.join(str(error).split())}")
    if not isinstance(options, dict):
        first.refuse("the options below must be lines such as `algname: ZA`")
    options = {key.lower(): value for key, value in options.items()}
    for key in sorted(options.keys() - {*_COLUMNS, "algname", "success", "free_format"}):
        notice(f"{first.source}: the option `{key}` is not applied.")
    for key in _COLUMNS.keys() & options.keys():
        if not re.fullmatch(r"[1-9]\d?", str(options[key])):
            first.refuse(f"`{key}` must be the number of a column, from 1, not {options[key]!r}")
    return options, lines[last.number :]


def read(lines: list[Line], stem: str, values: Sequence[str] | None) -> Grid:
    """The runs, with a `success` of 1 or 0. The solver is named in the file, or else by the file's `stem`."""
    options, body = _options(lines)
    named = [match[1] for line in body if (match := _NAME.fullmatch(line.text))]
    solver = str(options.get("algname") or (named[0] if named else stem))
    rows = [row for row in _rows(body) if not row.text.startswith("#")]
    if not rows:
        raise ValueError(f"{lines[0].source} holds no runs. Each needs a line of a problem, an exit flag and a time.")
    positions = [int(options.get(key, usual)) - 1 for key, usual in _COLUMNS.items()]
    for row in rows:
        if len(row.cells) <= max(positions[:2]):
            row.refuse("a run needs a problem, an exit flag and a time, with spaces between them")
    picked = [row._replace(cells=[row.cells[i] if i < len(row.cells) else "" for i in positions]) for row in rows]
    grid = Grid(rows[0], " ", ["problem", "flag", "time"], picked)

    stated = options.get("success", "c" if as_flag(str(options.get("free_format", ""))) else None)
    values = values or (stated.split(",") if isinstance(stated, str) else stated and list(map(str, stated)))
    runs = []
    for row, solved in zip(picked, successes(grid, "flag", values or None), strict=True):
        problem, _, time = row.cells
        if solved and not time:
            row.refuse("a run that succeeded needs a time")
        # perprof never reads the time of a failure, so programs write anything there.
        usable = solved or (is_cost(time) and not time.startswith("-"))
        runs.append(row._replace(cells=[problem, solver, time if usable else "", str(int(solved))]))
    return Grid(rows[0], " ", ["problem", "solver", "time", "success"], runs)
