"""Numbers and flags as people and their programs write them."""

import math
import re
from collections.abc import Sequence

_MISSING = {"", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "null", "none", "f", "fail", "failed", "failure", "*"}
_TRUE = {"1", "true", "t", "yes", "y", "ok", "success", "solved", "converged", "wahr", "vrai", "verdadero", ".true."}
_FALSE = {"0", "false", "no", "n", "unsolved", "falsch", "faux", "falso", ".false."} | _MISSING
# Exit flags. c and d are perprof's.
_TRUE |= {"c", "optimal", "first_order"}
_FALSE |= {"d", "diverged", "error", "timeout", "time_limit", "max_time", "maxiter", "max_iter", "max_eval", "stalled"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _normalised(cell: str) -> str:
    text = cell.strip().lower().replace("−", "-").replace("∞", "inf")
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", text)
    return re.sub(r"(?<=[\d.,])d(?=[+-]?\d)", "e", text)  # Fortran writes 1.0D-3.


def _grouped(text: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use. 1,234 and 1.234 prove nothing."""
    marks = set()
    for text in map(_normalised, cells):
        if not re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?", text):
            continue
        for mark, other in (".,", ",."):
            last = text.rfind(mark) > text.rfind(other) and text.count(mark) == 1
            if (last and not _grouped(text, mark)) or (text.count(other) > 1 and _grouped(text, other)):
                marks.add(mark)
    return marks


def is_ambiguous(cell: str, mark: str) -> bool:
    """Whether the cell has one `mark` that may be decimal or may group thousands."""
    return _grouped(_normalised(cell), mark) and cell.count(mark) == 1


def as_number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN for a missing one, or None if it is not a number."""
    text = _normalised(cell)
    if text in _MISSING:
        return math.nan
    group = "," if decimal == "." else "."
    whole, _, fraction = text.partition(decimal)
    if group in text and (not _grouped(whole, group) or group in fraction):
        return None
    text = text.replace(group, "").replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def is_cost(cell: str) -> bool:
    """Whether the cell is a number, by either decimal mark, or the mark of a missing one."""
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def as_flag(cell: str) -> bool | None:
    text = re.sub(r"^([01])[.,]0*$", r"\1", cell.strip().lower())
    return True if text in _TRUE else False if text in _FALSE else None
