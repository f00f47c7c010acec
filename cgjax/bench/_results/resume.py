"""Going on with a results file: the rows that it holds must have been run as this call would run them."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cgjax._base import checks
from cgjax.bench._results.fingerprint import digest
from cgjax.bench._results.migrate import same_settings
from cgjax.bench._results.store import append, line_of, notice, unguard

_REMEDY = "Choose another place for the new results, or move that file away."
_Rows = list[dict[str, str]]


def reopen(
    path: Path, columns: tuple[str, ...], conditions: tuple[Any, ...], settings: Mapping[str, str], replace: Any
) -> set[tuple[str, str]]:
    """Make `path` ready for more rows, and give the (problem, solver) pairs that it already holds.

    `conditions` is what all solvers share: the problems, the timing, the time limit and the precision. `replace` is
    that of `run`.
    """
    named = [] if isinstance(replace, bool) else [replace] if isinstance(replace, str) else replace
    named = {checks.look_up("solver to replace", name, {known: known for known in settings}) for name in named}
    header = line_of(columns).encode()
    content = path.read_bytes() if path.exists() else b""
    if header.startswith(content):
        append(path, header[len(content) :].decode())
        return set()
    if not content.replace(b"\r\n", b"\n").startswith(header):
        raise FileExistsError(f"{path} exists, and is not a results file with the columns of this run. {_REMEDY}")

    # A row ends with its run's digest, so a last line that does not was cut off.
    run = digest(conditions)
    whole = content if content.endswith((b"\n", run.encode())) else content[: content.rfind(b"\n") + 1]
    rows = list(csv.DictReader(io.StringIO(whole.decode(errors="replace")), restval=""))
    if difference := _difference(rows, conditions, settings):
        raise FileExistsError(f"{path} holds results with different settings: {difference}. {_REMEDY}")
    saved = dict.fromkeys((_solver(row), row["settings"]) for row in rows)
    changed = {name: old for name, old in saved if not same_settings(old, settings[name])}
    if replace is not True and (refused := changed.keys() - named):
        name = refused.pop()
        raise FileExistsError(
            f"{path} holds results with different settings: {name!r} ran with {changed[name]}, and would now run with "
            f"{settings[name]}. To run it again and keep the others, pass --replace, or `replace=True`."
        )
    if stale := (named | changed.keys()) & set(map(_solver, rows)):
        _set_aside(stale, path, rows, run)
    elif whole != content:
        os.truncate(path, len(whole))
    elif not whole.endswith(b"\n"):
        append(path, "\n")
    return {(unguard(row["problem"]), _solver(row)) for row in rows if _solver(row) not in stale}


def _solver(row: dict[str, str]) -> str:
    return unguard(row["solver"])


def _set_aside(solvers: set[str], path: Path, rows: _Rows, run: str) -> None:
    """Move those solvers' rows to a file beside `path`."""
    header = line_of(rows[0])
    going = [line_of(row.values()) for row in rows if _solver(row) in solvers]
    # The first release's digest covered the settings of the rows that are going.
    staying = [line_of((row | {"run": run}).values()) for row in rows if _solver(row) not in solvers]
    aside, partial = (path.with_suffix(suffix) for suffix in (".replaced.csv", ".partial"))
    append(aside, "".join(going if aside.exists() else [header, *going]))
    partial.unlink(missing_ok=True)
    append(partial, header + "".join(staying))
    os.replace(partial, path.resolve())
    notice(f"running {', '.join(sorted(solvers))} again; the old rows are in {aside}.")


def _difference(rows: _Rows, conditions: tuple[Any, ...], settings: Mapping[str, str]) -> str | None:
    for name in map(_solver, rows):
        if name not in settings:
            return f"it has the solver {name!r}, and this run does not (to add a solver, name the old ones too)"
    run = digest(conditions)
    early = {_solver(row): row["settings"] for row in rows if row["run"] != run}
    # The first release's digest covered all of a run's solvers, and a killed run may have no row for the last of them.
    listed = list(settings.items())
    candidates = (dict(listed[:count]) | early for count in range(len(listed) + 1) if early)
    early_digests = {digest((sorted(solvers.items()), *conditions)) for solvers in candidates}
    if {row["run"] for row in rows} - {run, *early_digests}:
        return "the problems, the precision, the timing or the time limit have changed"
    return None
