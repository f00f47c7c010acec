"""The look that all the pictures share."""

from collections.abc import Mapping
from typing import Any

from cgjax._base.extras import need

# The three cycles have coprime lengths, so no two curves share both a dash and a marker, in colour or in grey.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#5d3a9b", "#56b4e9", "#777777")
_MARKERS = "os^Dv*PX<hp"
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)))
# Opaque, since EPS has no transparency.
GRID_COLOUR = "0.92"
FIGURE_SIZE = (6.8, 4.2)


def curve_style(index: int) -> dict[str, Any]:
    colour = _COLOURS[index % len(_COLOURS)]
    line = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.3}
    face = "white" if index % 2 else colour
    return line | {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 5.5, "markerfacecolor": face}


def text_style(math: bool) -> dict[str, Any]:
    return {"parse_math": True} if math else {"parse_math": False, "usetex": False}


def figure_class() -> Any:
    need("matplotlib")
    return need("cgjax.bench._figure").Figure


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    return need("matplotlib.pyplot").subplots(figsize=FIGURE_SIZE, layout="constrained", FigureClass=figure_class())[1]


def finish(ax: Any, x: str, y: str, curves: Mapping[Any, Any] | None = None, math: bool = False) -> Any:
    """Label the axes. Names are read as mathematics only if asked, and never hidden for starting with an underscore."""
    style = text_style(math)
    ax.set_xlabel(x, **style)
    ax.set_ylabel(y, **style)
    if curves:
        where = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": 1 + len(curves) // 18}
        legend = ax.legend(curves.values(), ["name"] * len(curves), handlelength=3.2, frameon=False, **where)
        for text, name in zip(legend.get_texts(), curves, strict=True):
            text.set(text=str(name), fontsize=9, **style)
    return ax
