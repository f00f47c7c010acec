"""Writing results: a CSV that grows a row at a time, and survives being killed."""

import contextlib
import csv
import io
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from cgjax._base.extras import need

FORMAT_VERSION = 1
TEXTS = ("problem", "function", "solver", "status", "error", "settings", "versions", "run")
COUNTS = ("format_version", "n", "iterations", "evaluations", "gradient_evaluations", "cost", "restarts", "uphill")
COLUMNS = (
    "format_version", "problem", "function", "n", "solver", "status", "success", "iterations", "evaluations",
    "gradient_evaluations", "cost", "restarts", "uphill", "value", "grad_norm", "time", "compile_time", "error",
    "settings", "versions", "run",
)  # fmt: skip

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def notice(text: str) -> None:
    print(f"cgjax: {text}", file=sys.stderr)


def guard(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def line_of(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def append(path: Path, text: str) -> None:
    with path.open("ab") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out of `path`. The lock goes with the process, so a killed run leaves none behind."""
    filelock = need("filelock")
    path.parent.mkdir(parents=True, exist_ok=True)
    real = path.resolve()
    try:
        lock = filelock.FileLock(real.with_name(f".{real.name}.lock")).acquire(blocking=False)
    except filelock.Timeout:
        raise FileExistsError(
            f"Another run is writing to {path}. Wait for it to end, or choose another place."
        ) from None
    with lock:
        yield
