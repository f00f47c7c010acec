"""A file as text: its bytes decoded, or each sheet of a workbook with tabs between the cells."""

import csv
import io
import zipfile
from pathlib import Path
from typing import Any

from cgjax._base.extras import need

MAX_BYTES = 256 * 2**20


def _check_size(file: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{file} is over the limit of {MAX_BYTES // 2**20} MiB. Split it, or drop unused columns.")


def texts(file: Path) -> dict[str, str]:
    """The text of each sheet, by name. A plain file is one sheet with no name."""
    _check_size(file, file.stat().st_size)
    content = file.read_bytes()
    if zipfile.is_zipfile(io.BytesIO(content)):
        return _sheets(file, content)
    # A byte-order mark decides. Without one, the encodings are tried in this order.
    text = need("bs4").UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"]).unicode_markup
    if "\0" in text.partition("\n")[0]:
        raise ValueError(
            f"{file} is not text in UTF-8, Windows-1252 or UTF-16 with a byte-order mark, nor an .xlsx workbook. "
            "Save it as one."
        )
    return {"": text}


def _sheets(file: Path, content: bytes) -> dict[str, str]:
    pandas, _ = need("pandas"), need("openpyxl")
    try:
        _check_size(file, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        as_they_are = {"header": None, "dtype": object, "na_filter": False}
        sheets = pandas.read_excel(io.BytesIO(content), sheet_name=None, engine="openpyxl", **as_they_are)
    except Exception as error:  # A damaged workbook can fail in any layer: the archive, its XML or a cell.
        raise ValueError(f"{file} cannot be read as an .xlsx workbook: {error}") from error
    return {name: _tabbed(sheet) for name, sheet in sheets.items()}


def _tabbed(sheet: Any) -> str:
    text = io.StringIO()
    # With no line breaks in cells, a line's number is its row's.
    rows = ([" ".join(str(cell).split()) for cell in row] for row in sheet.itertuples(index=False))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
