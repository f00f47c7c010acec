"""Frames as text for a terminal, Markdown or LaTeX."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cgjax._base import checks
from cgjax._base.extras import need

STYLES = ("text", "markdown", "latex", "longtable")
_GREEK = {c: unicodedata.name(c).split()[-1].replace("LAMDA", "LAMBDA") for c in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "−": "$-$", "≤": r"$\le$",
    "≥": r"$\ge$", "∞": r"$\infty$", "‖": r"$\|$",
} | {c: f"$\\{name.lower() if c.islower() else name.title()}$" for c, name in _GREEK.items()}  # fmt: skip
_MOST_DIGITS = 7
# Columns that papers print in a way of their own.
_FORMATS = {"psnr": ".2f", "own steps": ".2f"}


def _number_format(values: Sequence[Any]) -> str:
    """One format for these floats, which shows three digits of the least."""
    floats = [float(value) for value in values if isinstance(value, float | np.floating)]
    sizes = [abs(value) for value in floats if 0 < abs(value) < np.inf]
    least, most = (int(f"{size:.2e}".partition("e")[2]) for size in (min(sizes, default=1), max(sizes, default=1)))
    decimals = max(0, 2 - least)
    return f".{decimals}f" if max(most, 0) + 1 + decimals <= _MOST_DIGITS else ".2e"


def _cells(values: Sequence[Any], spec: str) -> list[str]:
    def cell(value: Any) -> str:
        if need("pandas").isna(value) is True:
            return "-"
        return format(value, spec) if isinstance(value, float | np.floating) else _one_line(value)

    return [cell(value) for value in values]


def _one_line(value: Any) -> str:
    return "".join(character if character.isprintable() else " " for character in str(value))


def _escaper(style: str, math: bool) -> Callable[[str], str]:
    def plain(text: str) -> str:
        if style in ("latex", "longtable"):
            # TeX would join two hyphens into a dash.
            return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in text))
        return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text) if style == "markdown" else text

    def formula(text: str) -> str:
        return text.replace("|", r"\|") if style == "markdown" else text

    def escape(text: str) -> str:
        parts = re.split(r"(\$[^$]+\$)", text) if math else [text]
        return "".join(formula(part) if index % 2 else plain(part) for index, part in enumerate(parts))

    return escape


def _columns(frame: Any) -> list[tuple[tuple[str, ...], list[str], bool]]:
    """Each column's headers from the top down, its cells, and whether they are numbers. The index comes first."""
    depth, index = frame.columns.nlevels, frame.index
    labels = [label if depth > 1 else (label,) for label in frame.columns]
    data = [frame.iloc[:, position] for position in range(len(labels))]
    # Under several solvers, the columns of one measure share a format, so that they can be compared.
    pooled: dict[Any, list[Any]] = {}
    for label, column in zip(labels, data, strict=True):
        pooled.setdefault(label[-1], []).extend(column)
    found = []
    # Unnamed whole numbers only count the rows.
    if index.nlevels > 1 or index.name is not None or getattr(index.dtype, "kind", "O") not in "iu":
        for level in map(index.get_level_values, range(index.nlevels)):
            found.append(((*[""] * (depth - 1), "" if level.name is None else level.name), level, list(level)))
    found += [(label, column, pooled[label[-1]]) for label, column in zip(labels, data, strict=True)]
    return [
        (
            tuple(map(_one_line, label)),
            _cells(column, _FORMATS.get(label[-1]) or _number_format(pool)),
            getattr(column.dtype, "kind", "O") in "iuf",
        )
        for label, column, pool in found
    ]


def format_table(frame: Any, *, style: str = "text", math: bool = False) -> str:
    """A frame, such as `summary` or `by_problem` gives, as a table. Each column of numbers has one format.

    Args:
        frame: Its index is shown, unless that is unnamed whole numbers.
        style: `text`, `markdown`, `latex`, or `longtable`: LaTeX that runs over pages, by the package of that name.
        math: Leave what stands between two `$` as mathematics. Otherwise names stay text.
    """
    style = checks.look_up("`style`", style, {name: name for name in STYLES})
    escape, columns = _escaper(style, math), _columns(frame)
    labels, right = [label for label, _, _ in columns], [numeric for _, _, numeric in columns]
    heads = [" ".join(label).strip() if style == "markdown" else label[-1] for label in labels]
    texts = [[escape(text) for text in (head, *cells)] for head, (_, cells, _) in zip(heads, columns, strict=True)]
    widths = [max(3, *map(len, column)) for column in texts]
    # Each upper line of headers, as names and the number of columns that each spans.
    groups = [
        [(escape(key[-1]), len(list(run))) for key, run in itertools.groupby(label[:level] for label in labels)]
        for level in range(1, frame.columns.nlevels)
    ]
    if style == "text":
        return _text(groups, texts, widths, right)
    head, *body = _padded(texts, widths, right)
    if style == "markdown":
        rule = ["-" * (width - 1) + (":" if numeric else "-") for width, numeric in zip(widths, right, strict=True)]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
    return _latex(groups, head, body, right, "tabular" if style == "latex" else "longtable")


def _padded(texts: list[list[str]], widths: list[int], right: list[bool]) -> list[list[str]]:
    rows = zip(*texts, strict=True)
    return [[c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True)] for row in rows]


def _spans(group: list[tuple[str, int]]) -> list[tuple[str, int, int]]:
    ends = itertools.accumulate(count for _, count in group)
    return [(name, end - count, end) for (name, count), end in zip(group, ends, strict=True)]


def _text(groups: list[list[tuple[str, int]]], texts: list[list[str]], widths: list[int], right: list[bool]) -> str:
    def span_width(start: int, end: int) -> int:
        return sum(widths[start:end]) + 2 * (end - start - 1)

    for name, start, end in itertools.chain(*map(_spans, groups)):
        widths[start] += max(0, len(name) - span_width(start, end))
    upper = [[name.rjust(span_width(start, end)) for name, start, end in _spans(group)] for group in groups]
    return "\n".join("  ".join(row).rstrip() for row in (*upper, *_padded(texts, widths, right)))


def _latex(
    groups: list[list[tuple[str, int]]], head: list[str], body: list[list[str]], right: list[bool], environment: str
) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    upper = [line([rf"\multicolumn{{{count}}}{{c}}{{{name}}}" for name, count in group]) for group in groups]
    # A space separates the groups of columns, which would otherwise run together.
    spec = ["r" if numeric else "l" for numeric in right]
    for _, start, _ in _spans(groups[0])[1:] if groups else ():
        spec[start] = r"@{\qquad}" + spec[start]
    top = [rf"\begin{{{environment}}}{{{''.join(spec)}}}", r"\hline", *upper, line(head), r"\hline"]
    repeat = [r"\endhead"] * (environment == "longtable")
    return "\n".join([*top, *repeat, *map(line, body), r"\hline", rf"\end{{{environment}}}"])
