"""The figure of a paper on restoration or recovery: the original, the damaged one, and each solver's answer."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from cgjax._base.extras import need
from cgjax.bench._running import kinds
from cgjax.bench._running.run import checked_suite
from cgjax.bench._running.runner import Runner
from cgjax.bench._solvers import as_solvers
from cgjax.plot._style import figure_class, text_style
from cgjax.problems import Problem

_MOST_PANELS = 200
# In inches: the text width of a page, the limits of a panel, and the height of a caption.
_PAGE, _WIDEST_PANEL, _NARROWEST_PANEL, _CAPTION = 6.8, 2.2, 1.1, 0.2
_CAPTIONS = {"psnr": "PSNR {:.2f} dB", "mse": "MSE {:.2e}"}


def recovered(solvers: Any, suite: Problem | Iterable[Problem], *, math: bool = False, **options: Any) -> Any:
    """Solve each problem, and draw a row for it: the original, the damaged one, and each answer with its measures.

    Args:
        solvers: As for `bench.run`.
        suite: Problems that have `pictures`, such as those of `restoration` or `sparse_recovery`.
        math: Set what stands between two `$` in a name as mathematics.
        **options: Options for every solver, as for `bench.run`. The runs are in float64.

    Returns:
        The matplotlib figure.
    """
    solvers, problems = as_solvers(solvers, options), checked_suite(suite)
    kinds.check_options(solvers, problems)
    shape = len(problems), 2 + len(solvers)
    if shape[0] * shape[1] > _MOST_PANELS:
        raise ValueError(f"That is {shape[0] * shape[1]} panels, and the limit is {_MOST_PANELS}. Pass fewer problems.")
    if bare := [problem.name for problem in problems if problem.pictures is None]:
        raise ValueError(f"The problem {bare[0]!r} has no `pictures` to draw.")
    with jax.enable_x64(True):
        rows = [_panels(problem, solvers) for problem in problems]
    side = min(_WIDEST_PANEL, max(_PAGE / shape[1], _NARROWEST_PANEL))
    size = side * shape[1], (side + _CAPTION) * shape[0] + _CAPTION
    figure, grid = need("matplotlib.pyplot").subplots(
        *shape, squeeze=False, figsize=size, layout="compressed", FigureClass=figure_class()
    )
    text = text_style(math) | {"fontsize": 8}
    for title, ax in zip(("Original", "Observed", *(solver.name for solver in solvers)), grid[0], strict=True):
        ax.set_title(title, **text)
    for problem, panels, axes in zip(problems, rows, grid, strict=True):
        axes[0].set_ylabel(problem.name, **text)
        for (caption, picture), ax in zip(panels, axes, strict=True):
            ax.set_xlabel(caption, **text)
            ax.tick_params(labelsize=7)
            if np.ndim(picture) == 2:
                # With no interpolation, a PDF holds the very pixels.
                ax.imshow(picture, cmap="gray", vmin=0, vmax=255, interpolation="none")
                ax.set(xticks=[], yticks=[], frame_on=False)
            else:
                ax.plot(picture, color="black", linewidth=0.5)
                if ax not in axes[:2]:
                    ax.sharey(axes[0])
    return figure


def _panels(problem: Problem, solvers: list[Any]) -> list[tuple[str, Any]]:
    pictures: Any = problem.pictures
    panels = [("", pictures.original), ("", pictures.damaged)]
    runner = Runner([problem], solvers, timed=False, time_limit=np.inf, reads_slopes=lambda _: True)
    for solver in solvers:
        row = runner.row(solver, problem)
        if "error" in row:
            raise ValueError(f"{solver.name} raised on {problem.name}: {row['error']}")
        notes = [_CAPTIONS.get(name, "{1} {0:.4g}").format(row[name], name) for name in problem.measures or ()]
        notes += [row["status"]] * (not row["success"])
        panels.append(("\n".join(notes), pictures.answer(jax.device_get(row["x"]))))
    return panels
