"""Paths and basins of an objective of two unknowns."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._api.minima import minima
from cgjax._api.multistart import multistart
from cgjax._api.solve import solve
from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.plot._style import axes_or_new, curve_style, finish

_MOST_STEPS = 100_000
_STAR = {"color": "white", "markeredgecolor": "black", "markersize": 13}
_Box = tuple[tuple[float, float], tuple[float, float]]


def _grid(box: _Box, resolution: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if np.shape(box) != (2, 2) or not all(low < high for low, high in box):
        raise ValueError(f"`box` must be ((left, right), (bottom, top)), not {box!r}.")
    u, v = np.meshgrid(*(np.linspace(*side, checks.size("resolution", resolution, 2)) for side in box))
    return u, v, np.stack([u.ravel(), v.ravel()], axis=1)


def _contours(ax: Any, fun: Callable[..., Any], box: _Box, options: Mapping[str, Any], colour: str) -> None:
    u, v, points = _grid(box, 200)
    values = jax.vmap(lambda x: fun(x, *options.get("args", ())))(points)
    heights = np.ma.masked_invalid(np.reshape(jax.tree.leaves(values)[0], u.shape))
    if heights.count():
        levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.06, 0.98, 14) ** 2))
        ax.contour(u, v, heights, levels, colors=colour, linewidths=0.5, linestyles="solid")
    ax.set(xlim=box[0], ylim=box[1])


def _iterates(fun: Callable[..., Any], x0: Any, options: dict[str, Any]) -> np.ndarray:
    most = options.get("max_steps", 1000)
    rows = max(1, _MOST_STEPS if most is None else int(min(most, _MOST_STEPS)))
    options = options | {"history": rows, "record": lambda iterate: iterate.x}
    options.pop("max_steps", None)
    # The start as the solver takes it, which is within any bounds.
    start, history = solve(fun, x0, max_steps=0, **options).x, solve(fun, x0, max_steps=most, **options).history
    assert history is not None
    return np.vstack([start, np.asarray(history.recorded)[: int(history.length)]])


def path(fun: Callable[..., Any], starts: Any, *, box: _Box | None = None, ax: Any = None, **options: Any) -> Any:
    """The iterates from one or several starts in the plane, on the contours of `fun`. A star marks each end.

    Args:
        fun: An objective of two unknowns.
        starts: One start, or a row for each.
        box: ((left, right), (bottom, top)). None fits the paths.
        ax: The axes to draw on.
        **options: Those of `cgjax.solve`.
    """
    starts = np.atleast_2d(np.asarray(starts, float))
    if starts.shape[1:] != (2,):
        raise ValueError(f"A path needs starts with two unknowns, but their shape is {starts.shape}.")
    paths = [_iterates(fun, jnp.asarray(x0), options) for x0 in starts]
    if box is None:
        low, high = np.concatenate(paths).min(axis=0), np.concatenate(paths).max(axis=0)
        margin = 0.15 * (high - low).max() or 1.0
        box = (low[0] - margin, high[0] + margin), (low[1] - margin, high[1] + margin)
    ax, curves = axes_or_new(ax), {}
    _contours(ax, fun, box, options, "0.7")
    for index, points in enumerate(paths):
        name = "from ({:g}, {:g})".format(*points[0])
        (curves[name],) = ax.plot(*points.T, **curve_style(index) | {"markersize": 4})
        ax.plot(*points[-1], "*", zorder=3, **_STAR)
    return finish(ax, "x₁", "x₂", curves)


def basins(fun: Callable[..., Any], box: _Box, *, resolution: int = 200, ax: Any = None, **options: Any) -> Any:
    """Which minimum each start of a grid reaches. A star marks each minimum, and failed starts are white.

    Args:
        fun: An objective of two unknowns.
        box: ((left, right), (bottom, top)).
        resolution: Starts along each side.
        ax: The axes to draw on.
        **options: Those of `cgjax.multistart`.
    """
    u, _, points = _grid(box, resolution)
    result = multistart(fun, points, **options)
    found, solved = minima(result), np.asarray(result.success)
    shades = np.full(len(points), np.nan)
    if solved.any():
        shades[solved] = need("scipy.spatial").KDTree(found.x).query(np.asarray(result.x)[solved])[1]
    ax = axes_or_new(ax)
    # Viridis runs from dark to light, so the basins differ in grey too.
    colours = need("matplotlib").colormaps["viridis"].with_extremes(bad="white")
    look = {"cmap": colours, "vmin": -0.5, "vmax": max(len(found.value) - 0.8, 0), "interpolation": "nearest"}
    ax.imshow(shades.reshape(u.shape), origin="lower", extent=(*box[0], *box[1]), aspect="auto", **look)
    _contours(ax, fun, box, options, "white")
    ax.plot(*found.x.T, "*", **_STAR)
    return finish(ax, "x₁", "x₂")
