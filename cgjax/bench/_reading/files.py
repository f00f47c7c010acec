"""A file as lines of text: its bytes decoded, or one sheet of a workbook with tabs between the cells."""

import io
import zipfile
from pathlib import Path
from unicodedata import normalize

from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.bench._reading.grid import Line, find_header, lines_of

MAX_BYTES = 256 * 2**20


def _check_size(file: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{file} is over the limit of {MAX_BYTES // 2**20} MiB. Split it, or drop unused columns.")


def read(file: Path, sheet: str | None) -> tuple[str, list[Line]]:
    """The name by which messages call the table, and its lines."""
    _check_size(file, file.stat().st_size)
    content = file.read_bytes()
    if zipfile.is_zipfile(io.BytesIO(content)):
        source, text = _read_sheet(file, content, sheet)
    else:
        # A byte-order mark decides. Without one, the encodings are tried in this order.
        decoded = need("bs4").UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"])
        source, text = str(file), decoded.unicode_markup
    if "\0" in text.partition("\n")[0]:
        raise ValueError(
            f"{file} is not text in UTF-8, Windows-1252 or UTF-16 with a byte-order mark, nor an .xlsx workbook. "
            "Save it as one."
        )
    return source, lines_of(normalize("NFC", text), source)


def _read_sheet(file: Path, content: bytes, sheet: str | None) -> tuple[str, str]:
    pandas, _ = need("pandas"), need("openpyxl")
    try:
        _check_size(file, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        as_they_are = {"header": None, "dtype": object, "na_filter": False}
        frames = pandas.read_excel(io.BytesIO(content), sheet_name=None, engine="openpyxl", **as_they_are)
    except Exception as error:  # A damaged workbook can fail in any layer: the archive, its XML or a cell.
        raise ValueError(f"{file} cannot be read as an .xlsx workbook: {error}") from error
    # With no line breaks in cells, a line's number is its row's.
    frames = {name: frame.map(lambda cell: " ".join(str(cell).split())) for name, frame in frames.items()}
    texts = {name: frame.to_csv(sep="\t", header=False, index=False) for name, frame in frames.items()}
    if sheet is None:
        headers = {name: find_header(lines_of(text, str(file))) for name, text in texts.items()}
        tables = [name for name, header in headers.items() if header and header.keys and header.separator != " "]
        if len(tables) > 1:
            raise ValueError(f"{file} has results on the sheets {', '.join(tables)}. Name one: --sheet, or `sheet=`.")
        sheet = tables[0] if tables else next(iter(texts))
    sheet = checks.look_up("sheet", sheet, {name: name for name in texts})
    return f"{file}, sheet {sheet}", texts[sheet]
