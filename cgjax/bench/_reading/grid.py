"""Text as a header and lines of cells, each of which knows its place in the file."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from cgjax.bench._reading.cells import is_cost
from cgjax.bench._results.store import notice

# Headers, the most telling first.
PROBLEM_NAMES = ("problem", "problem_name", "test_problem", "instance", "function", "test_function", "name")
SOLVER_NAMES = ("solver", "method", "algorithm")
SIZE_NAMES = ("n", "dim", "dimension", "size")
# Numbers that are no cost, and so may be negative.
NOT_COSTS = (*SIZE_NAMES, "format_version", "value", "f", "fval", "minimum", "seed", "sigma")


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]


class Grid:
    def __init__(self, source: str, separator: str, header: Line, lines: list[Line]) -> None:
        self.source, self.separator, self.header, self.lines = source, separator, header, lines
        self.names = [column_name(cell) for cell in header.cells]

    def refuse(self, line: Line, problem: str) -> NoReturn:
        refuse(self.source, line, problem)

    def recast(self, names: list[str], lines: list[Line]) -> "Grid":
        """Other columns, whose messages still quote the same file and header."""
        return Grid(self.source, self.separator, self.header._replace(cells=names), lines)

    def cells(self, index: int) -> list[str]:
        return [line.cells[index].strip() if index < len(line.cells) else "" for line in self.lines]

    def column(self, name: str) -> list[str]:
        return self.cells(self.names.index(name))

    def first_of(self, names: Sequence[str]) -> str | None:
        return next((name for name in names if name in self.names), None)


def refuse(source: str, line: Line, problem: str) -> NoReturn:
    shown = line.text if len(line.text) <= 160 else line.text[:157] + "..."
    shown = "".join(character if character.isprintable() else " " for character in shown)
    raise ValueError(f"{source}, line {line.number}: {problem}. The line is: {shown}")


def column_name(cell: str) -> str:
    return re.sub(r"\s+", "_", cell.strip().lstrip("#% ").lower())


def lines_of(text: str) -> list[str]:
    return io.StringIO(text, newline=None).readlines()


def records(lines: list[str], separator: str, offset: int, source: str) -> list[Line]:
    fed = [line.strip() + "\n" for line in lines] if separator == " " else lines
    reader = csv.reader(fed, delimiter=separator, skipinitialspace=True)
    found, start = [], 0
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                found.append(Line(offset + start + 1, lines[start].strip(), cells))
            start = reader.line_num
    except csv.Error as error:
        refuse(source, Line(offset + start + 1, lines[start].strip(), []), f"{error}; look for a stray quote")
    return found


class Header(NamedTuple):
    """The likeliest header. `keys` counts what it names, of the problem and the solver."""

    line: Line
    separator: str
    keys: int


def find_header(lines: list[str], source: str) -> Header | None:
    """Anything above the header is a title. None if there is no text."""
    ranked = []
    for separator in ",;\t| ":
        rows = [row for index, line in enumerate(lines[:100]) for row in records([line], separator, index, source)]
        for position, row in enumerate(rows):
            names = [column_name(cell) for cell in row.cells]
            below = [after.cells for after in rows[position + 1 :][:3] if not after.text.startswith("#")]
            heads_numbers = bool(below) and any(map(is_cost, below[0][1:]))
            # pandas and R leave the header of a column of row names blank.
            unnamed = not row.cells[0].strip() and len(names) > 2 and all(names[1:]) and heads_numbers
            keys = (unnamed or not set(names).isdisjoint(PROBLEM_NAMES)) + (not set(names).isdisjoint(SOLVER_NAMES))
            # A title can hold both words, so splitting on spaces comes last.
            usual = {"problem", "solver"} <= set(names) and separator != " "
            rank = usual, keys > 0 and heads_numbers, keys, not unnamed, separator != " " and len(names) > 1
            ranked.append(((*rank, len(names) > 2, -row.number), Header(row, separator, keys)))
    return max(ranked, key=lambda candidate: candidate[0])[1] if ranked else None


def grid_under(header: Header, lines: list[str], source: str) -> Grid:
    """The header with the lines of results below it, less comments, closing notes and repeats of the header."""
    top = header.line
    below = records(lines[top.number :], header.separator, top.number, source)
    grid = Grid(source, header.separator, top, [line for line in below if line.cells != top.cells])
    width, cut_off = len(grid.names), "format_version" in grid.names and not lines[-1].endswith("\n")
    if cut_off and grid.lines and len(grid.lines[-1].cells) < width:
        notice(f"{source}, line {grid.lines.pop().number}: skipped a row that was cut off.")
    grid.lines = [line for line in grid.lines if not (line.text.startswith("#") and len(line.cells) < width)]
    while grid.lines and sum(bool(cell.strip()) for cell in grid.lines[-1].cells) == 1:
        line = grid.lines.pop()
        notice(f"{source}, line {line.number}: skipped a closing note: {line.text[:80]}")
    for line in grid.lines:
        if any(cell.strip() for cell in line.cells[width:]):
            hint = " A decimal comma needs quotes, or semicolons between cells" if grid.separator == "," else ""
            grid.refuse(line, f"there are {len(line.cells)} cells under {width} headers.{hint}".rstrip("."))
    if not grid.lines:
        grid.refuse(top, "there are no results under this header")
    return grid
