"""Which runs succeeded, by a column of exit flags."""

import re
from collections.abc import Sequence

from cgjax.bench._reading.cells import as_flag, as_number, is_cost
from cgjax.bench._reading.grid import Grid

SUCCESS_NAMES = ("success", "solved", "converged")
_FLAG_NAME = re.compile(
    r"flag|status|exit|succe|solved|converge|fail|terminat|outcome|reason|message|return_?code|retcode"
    r"|^(info|inform|ierr|istat|stat|code|result|stop|ok)$"
)
# The key in `frame.attrs` which says that its exit flags have been used, or noticed.
CHECKED = "flags_checked"
HOW_TO_SAY = "--success-values, or `success_values=`"


def is_flag_name(name: str) -> bool:
    return bool(_FLAG_NAME.search(name))


def holds_flags(name: str, cells: Sequence[str]) -> bool:
    """Whether a column looks like exit flags, by its header or by its words."""
    return is_flag_name(name) or any(not is_cost(cell) and as_flag(cell) is not None for cell in set(cells))


def _quoted(cells: Sequence[str]) -> str:
    values = list(dict.fromkeys(cells))
    return ", ".join(map(repr, values[:6])) + (", ..." if len(values) > 6 else "")


def choose_column(grid: Grid, others: Sequence[str], values: Sequence[str] | None) -> str | None:
    """The column that says which runs succeeded, when the user named none. `others` are the candidates."""
    if usual := grid.first_of(SUCCESS_NAMES):
        return usual
    found = [name for name in others if holds_flags(name, grid.column(name))]
    if values is not None:
        if len(found) != 1:
            grid.header.refuse("say which column holds the exit flags, with --success or `success=`")
        return found[0]
    for name in found:
        cells = grid.column(name)
        # Numbers settle nothing: SciPy's 0 and MATLAB's 1 both mean success.
        good = [cell for cell in cells if not is_cost(cell) and as_flag(cell)]
        if len(found) == 1 and good and all(as_flag(cell) is not None for cell in set(cells)):
            grid.notice(f"a run counts as solved if `{name}` is {_quoted(good)}.")
            return name
        grid.notice(
            f"the column `{name}` ({_quoted(cells)}) is not used, so a failed run may count as solved. "
            f"If it holds exit flags, pass --success {name}, and the flags that mean success in {HOW_TO_SAY}."
        )
    return None


def _comparable(cell: str) -> str | float:
    number = as_number(cell, ".")
    return cell.strip().casefold() if number is None or number != number else number


def successes(grid: Grid, name: str, values: Sequence[str] | None) -> list[bool]:
    """Whether each run succeeded. `values` are the flags that mean so; None takes the usual words, and 1."""
    cells = grid.column(name)
    if values is not None:
        wanted = set(map(_comparable, values))
        flags = [_comparable(cell) in wanted for cell in cells]
        if not any(flags):
            grid.notice(f"no run has the flag {_quoted(values)}; `{name}` holds {_quoted(cells)}.")
        return flags
    flags = []
    for line, cell in zip(grid.lines, cells, strict=True):
        if (flag := as_flag(cell)) is None:
            line.refuse(f"{cell!r} under `{name}` is neither true nor false; say which succeed with {HOW_TO_SAY}")
        flags.append(flag)
    if name not in SUCCESS_NAMES and {"0", "1"} & set(cells):
        grid.notice(f"1 under `{name}` counts as success. If it is 0 that does, pass --success-values 0.")
    return flags
