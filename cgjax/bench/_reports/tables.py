"""Frames as text for a terminal, Markdown or LaTeX."""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.bench._reading.cells import printable

STYLES = ("text", "markdown", "latex", "longtable")
_GREEK = {c: unicodedata.name(c).split()[-1].replace("LAMDA", "LAMBDA") for c in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "−": "$-$", "≤": r"$\le$",
    "≥": r"$\ge$", "∞": r"$\infty$", "‖": r"$\|$",
} | {c: f"$\\{name.lower() if c.islower() else name.title()}$" for c, name in _GREEK.items()}  # fmt: skip
_MOST_DIGITS = 7
# Columns that are printed with two decimals, whatever their size.
_FORMATS = {"psnr": ".2f", "own steps": ".2f"}
# An upper line of headers: each name, with the positions of the columns that it spans.
_Spans = list[tuple[str, list[int]]]


class _Column(NamedTuple):
    headers: tuple[str, ...]  # From the top down.
    cells: list[str]
    is_numeric: bool


def _number_format(values: Iterable[Any]) -> str:
    """One format for these floats, which shows three digits of the least."""
    floats = [float(value) for value in values if isinstance(value, float | np.floating)]
    sizes = [abs(value) for value in floats if 0 < abs(value) < np.inf]
    least, most = (int(f"{size:.2e}".partition("e")[2]) for size in (min(sizes, default=1), max(sizes, default=1)))
    decimals = max(0, 2 - least)
    return f".{decimals}f" if max(most, 0) + 1 + decimals <= _MOST_DIGITS else ".2e"


def _cell(value: Any, spec: str) -> str:
    if need("pandas").isna(value) is True:
        return "-"
    return format(value, spec) if isinstance(value, float | np.floating) else printable(str(value))


def _escaped(text: str, style: str, math: bool) -> str:
    # Words stand at the even places, and formulas at the odd ones.
    parts = re.split(r"(\$[^$]+\$)", text) if math else [text]
    if style == "markdown":
        parts[::2] = [re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", words) for words in parts[::2]]
        parts[1::2] = [formula.replace("|", r"\|") for formula in parts[1::2]]
    elif style != "text":
        # TeX would join two hyphens into a dash.
        parts[::2] = [re.sub("-(?=-)", "-{}", words.translate(str.maketrans(_LATEX))) for words in parts[::2]]
    return "".join(parts)


def _columns(frame: Any) -> list[_Column]:
    """The levels of the index, and then the frame's columns."""

    def formatted(label: tuple[Any, ...], values: Any, alike: Iterable[Any]) -> _Column:
        spec = _FORMATS.get(label[-1]) or _number_format(alike)
        headers = tuple(printable(str(name)) for name in label)
        return _Column(headers, [_cell(value, spec) for value in values], getattr(values.dtype, "kind", "O") in "iuf")

    depth, index, columns = frame.columns.nlevels, frame.index, []
    # Unnamed whole numbers only count the rows.
    if index.nlevels > 1 or index.name is not None or getattr(index.dtype, "kind", "O") not in "iu":
        for level in map(index.get_level_values, range(index.nlevels)):
            columns.append(formatted((*[""] * (depth - 1), "" if level.name is None else level.name), level, level))
    labelled = [(label if depth > 1 else (label,), values) for label, values in frame.items()]
    # Under several solvers, the columns of one measure share a format, so that they can be compared.
    pooled: dict[Any, list[Any]] = {}
    for label, values in labelled:
        pooled.setdefault(label[-1], []).extend(values)
    return columns + [formatted(label, values, pooled[label[-1]]) for label, values in labelled]


def format_table(frame: Any, *, style: str = "text", math: bool = False) -> str:
    """A frame, such as `summary` or `by_problem` gives, as a table. Each column of numbers has one format.

    Args:
        frame: Its index is shown, unless that is unnamed whole numbers.
        style: `text`, `markdown`, `latex`, or `longtable`: LaTeX that runs over pages, by the package of that name.
        math: Leave what stands between two `$` as mathematics. Otherwise names stay text.
    """
    style = checks.look_up("`style`", style, {name: name for name in STYLES})
    columns, texts = _columns(frame), []
    for column in columns:
        # Markdown has only one line of headers.
        header = " ".join(column.headers).strip() if style == "markdown" else column.headers[-1]
        texts.append([_escaped(text, style, math) for text in (header, *column.cells)])
    widths, right = [max(3, *map(len, text)) for text in texts], [column.is_numeric for column in columns]
    upper: list[_Spans] = []
    for level in range(1, frame.columns.nlevels):
        keys = [column.headers[:level] for column in columns]
        groups = itertools.groupby(range(len(columns)), keys.__getitem__)
        upper.append([(_escaped(key[-1], style, math), list(span)) for key, span in groups])
    if style == "text":
        return _text(upper, texts, widths, right)
    head, *body = _padded(texts, widths, right)
    if style == "markdown":
        rule = ["-" * (width - 1) + (":" if numeric else "-") for width, numeric in zip(widths, right, strict=True)]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
    return _latex(upper, head, body, right, "tabular" if style == "latex" else "longtable")


def _padded(texts: list[list[str]], widths: list[int], right: list[bool]) -> list[list[str]]:
    rows = zip(*texts, strict=True)
    return [[c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True)] for row in rows]


def _text(upper: list[_Spans], texts: list[list[str]], widths: list[int], right: list[bool]) -> str:
    def width_of(span: list[int]) -> int:
        return sum(widths[position] for position in span) + 2 * (len(span) - 1)

    for name, span in itertools.chain(*upper):
        widths[span[0]] += max(0, len(name) - width_of(span))
    top = [[name.rjust(width_of(span)) for name, span in spans] for spans in upper]
    return "\n".join("  ".join(row).rstrip() for row in (*top, *_padded(texts, widths, right)))


def _latex(upper: list[_Spans], head: list[str], body: list[list[str]], right: list[bool], environment: str) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    names = [line([rf"\multicolumn{{{len(span)}}}{{c}}{{{name}}}" for name, span in spans]) for spans in upper]
    # A space separates the groups of columns, which would otherwise run together.
    spec = ["r" if numeric else "l" for numeric in right]
    for _, (first, *_) in upper[0][1:] if upper else ():
        spec[first] = r"@{\qquad}" + spec[first]
    top = [rf"\begin{{{environment}}}{{{''.join(spec)}}}", r"\hline", *names, line(head), r"\hline"]
    repeat = [r"\endhead"] if environment == "longtable" else []
    return "\n".join([*top, *repeat, *map(line, body), r"\hline", rf"\end{{{environment}}}"])
