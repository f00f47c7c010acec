"""Text as a header and lines of cells, each of which knows its place in the file."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from cgjax.bench._reading.cells import is_cost, printable
from cgjax.bench._results.store import notice

# Headers, the most telling first.
PROBLEM_NAMES = ("problem", "problem_name", "test_problem", "instance", "function", "test_function", "name")
SOLVER_NAMES = ("solver", "method", "algorithm")
SIZE_NAMES = ("n", "dim", "dimension", "size")
# Numbers that are no cost, and so may be negative.
NOT_COSTS = (*SIZE_NAMES, "format_version", "value", "f", "fval", "minimum", "seed", "sigma")


class Line(NamedTuple):
    source: str
    number: int
    raw: str
    text: str  # With no space at its ends.
    cells: Sequence[str] = ()

    def refuse(self, fault: str) -> NoReturn:
        shown = self.text if len(self.text) <= 160 else self.text[:157] + "..."
        raise ValueError(f"{self.source}, line {self.number}: {fault}. The line is: {printable(shown)}")


@dataclass
class Grid:
    """A table. Its `names` and `lines` may be rearranged, while messages still quote the `header` as it was written."""

    header: Line
    separator: str
    names: list[str]
    lines: list[Line]

    def notice(self, text: str) -> None:
        notice(f"{self.header.source}: {text}")

    def cells(self, index: int) -> list[str]:
        return [line.cells[index].strip() if index < len(line.cells) else "" for line in self.lines]

    def column(self, name: str) -> list[str]:
        return self.cells(self.names.index(name))

    def first_of(self, names: Sequence[str]) -> str | None:
        return next((name for name in names if name in self.names), None)

    def skip_last(self, reason: str) -> None:
        line = self.lines.pop()
        notice(f"{line.source}, line {line.number}: skipped {reason}")


class Header(NamedTuple):
    line: Line
    separator: str
    keys: int  # How many it names, of the problem and the solver.


def column_name(cell: str) -> str:
    return re.sub(r"\s+", "_", cell.strip().lstrip("#% ").lower())


def lines_of(text: str, source: str) -> list[Line]:
    return [Line(source, number, raw, raw.strip()) for number, raw in enumerate(io.StringIO(text, newline=None), 1)]


def records(lines: list[Line], separator: str) -> list[Line]:
    """The lines that are not blank, with their cells. A record with a line break in quotes goes by its first line."""
    texts = (line.text + "\n" if separator == " " else line.raw for line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    found, start = [], 0
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                found.append(lines[start]._replace(cells=cells))
            start = reader.line_num
    except csv.Error as error:
        lines[start].refuse(f"{error}; look for a stray quote")
    return found


def find_header(lines: list[Line]) -> Header | None:
    """The likeliest header, or None if there is no text. Anything above it is a title."""
    ranked = []
    for separator in ",;\t| ":
        rows = [row for line in lines[:100] for row in records([line], separator)]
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


def grid_under(header: Header, lines: list[Line]) -> Grid:
    """The header with the lines of results below it, less comments, closing notes and repeats of the header."""
    top, width = header.line, len(header.line.cells)
    below = [line for line in records(lines[top.number :], header.separator) if line.cells != top.cells]
    grid = Grid(top, header.separator, list(map(column_name, top.cells)), below)
    if "format_version" in grid.names and below and len(below[-1].cells) < width and not lines[-1].raw.endswith("\n"):
        grid.skip_last("a row that was cut off.")
    grid.lines = [line for line in grid.lines if not (line.text.startswith("#") and len(line.cells) < width)]
    while grid.lines and sum(bool(cell.strip()) for cell in grid.lines[-1].cells) == 1:
        grid.skip_last(f"a closing note: {grid.lines[-1].text[:80]}")
    for line in grid.lines:
        if any(cell.strip() for cell in line.cells[width:]):
            hint = ". A decimal comma needs quotes, or semicolons between cells" if grid.separator == "," else ""
            line.refuse(f"there are {len(line.cells)} cells under {width} headers{hint}")
    if not grid.lines:
        top.refuse("there are no results under this header")
    return grid
