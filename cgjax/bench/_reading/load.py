"""Reading results: cgjax's files, and anyone's table of problems, solvers and costs."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from cgjax._base.extras import need
from cgjax.bench._reading import files, layouts, perprof
from cgjax.bench._reading.columns import cost_columns, frame_of, measure_columns
from cgjax.bench._reading.flags import CHECKED
from cgjax.bench._reading.grid import SIZE_NAMES, Grid, Line, column_name, find_header, grid_under, lines_of, records
from cgjax.bench._results.store import notice

_Path = str | os.PathLike[str]


def load(
    path: _Path | Sequence[_Path],
    *,
    cost: str | None = None,
    success: str | None = None,
    success_values: Any = None,
    solvers: str | Sequence[str] | None = None,
    sheet: str | None = None,
) -> Any:
    """Read results, ours or anyone's, into a pandas frame with a row a run.

    A table has a `problem` column, and either a `solver` column and a cost, or a column of costs for each solver. It
    may be text or an `.xlsx` sheet. perprof's files are read too. Separators, decimal marks, encodings, title lines,
    blank rows and the letter case of headers are found by themselves. Files over 256 MiB are refused.

    Args:
        path: A file, a folder that holds `results.csv`, or a list of them.
        cost: A column that must exist and hold costs.
        success: The column that says whether a run succeeded, if it is not `success`, `solved` or `converged`.
        success_values: The value in that column that means success, or a list of them. Any other is a failure.
        solvers: The column that names the solvers, or a list of the columns that hold one solver's costs each.
        sheet: The name of the sheet to read, where a workbook has several with results.

    Raises:
        ValueError: A file cannot be read without guessing. The message gives the line.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not paths:
        raise ValueError("There is no file to read.")
    cost, success = (name and column_name(name) for name in (cost, success))
    values, origins, frames = _listed(success_values), [], []
    for file in map(results_file, paths):
        source, lines = files.read(file, sheet)
        header = find_header(lines)
        if header is None:
            raise ValueError(f"{source} is empty. It needs a header with `problem`, `solver` and a cost column.")
        if perprof.matches(lines, header, values):
            grid = perprof.read(lines, file.stem, values)
            frames.append(frame_of(grid, cost or "time", None, None))
        elif header.keys:
            file_solver = file.stem if len(paths) > 1 else None
            grid, cost_column = layouts.by_run(grid_under(header, lines), _listed(solvers), cost, file_solver)
            frames.append(frame_of(grid, cost_column, success, values))
        else:
            forms = "cgjax reads tables as text or in an .xlsx workbook, and perprof's files"
            header.line.refuse(f"the header has no `problem` and no `solver` column; {forms}")
        origins += grid.lines
    if not cost and len({frozenset(cost_columns(frame)) for frame in frames}) > 1:
        raise ValueError("The files have different columns of numbers. Name the cost with --cost, or `cost=`.")
    return _joined(frames, origins)


def results_file(path: Path) -> Path:
    return path / "results.csv" if path.is_dir() else path


def parse(text: str) -> Any:
    """The rows that `run` wrote, as `load` would give them from a file."""
    header, *rows = records(lines_of(text, "results"), ",")
    return _joined([frame_of(Grid(header, ",", list(header.cells), rows), None, None, None)], rows)


def _listed(given: Any) -> list[str] | None:
    if given is None:
        return None
    return [str(item) for item in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])]


def _joined(frames: list[Any], origins: list[Line]) -> Any:
    """One frame, in which each pair of a problem and a solver has one row. `origins` has the line of each row."""
    if any("success" in frame for frame in frames):
        frames = [frame if "success" in frame else frame.assign(success=True) for frame in frames]
    frame = need("pandas").concat(frames, ignore_index=True)
    measures = list(dict.fromkeys(name for part in frames for name in measure_columns(part)))
    for name in measures:  # Those of a later file have gone to the end.
        column = frame.pop(name)
        frame.insert(frame.columns.get_loc("error"), name, column)
    for line, problem, solver in zip(origins, frame["problem"], frame["solver"], strict=True):
        if not problem or not solver:
            line.refuse("the problem or the solver is blank")
    _notice_similar_names(frame)
    frame = _named_by_size(frame)
    seen: dict[tuple[str, str], int] = {}
    for row, (problem, solver) in enumerate(zip(frame["problem"], frame["solver"], strict=True)):
        if (first := seen.setdefault((problem, solver), row)) != row:
            line, earlier = origins[row], origins[first]
            # A file that was named twice repeats its line numbers, so its name is given then too.
            is_above = earlier.source == line.source and earlier.number < line.number
            where = f"line {earlier.number}" if is_above else f"line {earlier.number} of {earlier.source}"
            line.refuse(f"problem {problem!r} with solver {solver!r} is already on {where}")
    frame.attrs[CHECKED] = True
    return frame


def _notice_similar_names(frame: Any) -> None:
    for kind in ("solver", "problem"):
        spellings: dict[str, str] = {}
        for name in frame[kind].unique():
            if (first := spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
                how = "only in case" if first.casefold() == name.casefold() else "very little"
                notice(f"the {kind}s {first!r} and {name!r} differ {how}, and are counted apart.")
                break


def _named_by_size(frame: Any) -> Any:
    """Where a problem was run at several sizes, its name gains the size, and it becomes the `function`."""
    size = next((name for name in SIZE_NAMES if name in frame), None)
    if size is None or frame.groupby("problem")[size].nunique().max() < 2:
        return frame
    if not frame.duplicated(["problem", "solver"]).any():
        notice(f"solvers are compared on problems of one name, though `{size}` differs between them.")
        return frame
    sizes = [n if isinstance(n, str) else f"{n:.15g}" for n in frame[size].astype(object).fillna("")]
    names = [f"{problem}/{n}" if n else problem for problem, n in zip(frame["problem"], sizes, strict=True)]
    return frame.assign(problem=names, function=frame.get("function", frame["problem"]))
