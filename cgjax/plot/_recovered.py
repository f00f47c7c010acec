"""The figure of a paper on restoration or recovery: the original, the damaged one, and each solver's answer."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from cgjax._base.extras import need
from cgjax.bench._running import equations
from cgjax.bench._running.rig import Rig
from cgjax.bench._running.run import checked_suite
from cgjax.bench._solvers import entrants
from cgjax.plot._style import figure_class
from cgjax.problems import Problem

_MOST_PANELS = 200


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
    field, problems = entrants(solvers, options), checked_suite(suite)
    equations.check_options(field, problems)
    shape = len(problems), 2 + len(field)
    if shape[0] * shape[1] > _MOST_PANELS:
        raise ValueError(f"That is {shape[0] * shape[1]} panels, and the limit is {_MOST_PANELS}. Pass fewer problems.")
    if bare := [problem.name for problem in problems if problem.pictures is None]:
        raise ValueError(f"The problem {bare[0]!r} has no `pictures` to draw.")
    with jax.enable_x64(True):
        rows = [_panels(problem, field) for problem in problems]
    figure, grid = need("matplotlib.pyplot").subplots(
        *shape,
        squeeze=False,
        figsize=(2.3 * shape[1], 2.5 * shape[0]),
        layout="constrained",
        FigureClass=figure_class(),
    )
    text = {"fontsize": 9, "parse_math": math} | ({} if math else {"usetex": False})
    for problem, panels, axes in zip(problems, rows, grid, strict=True):
        axes[0].set_ylabel(problem.name, **text)
        for (title, picture), ax in zip(panels, axes, strict=True):
            ax.set_title(title, **text)
            if np.ndim(picture) == 2:
                ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
                ax.set(xticks=[], yticks=[])
            else:
                ax.plot(picture, color="black", linewidth=0.6)
                if ax not in axes[:2]:
                    ax.sharey(axes[0])
    return figure


def _panels(problem: Problem, field: list[Any]) -> list[tuple[str, Any]]:
    pictures: Any = problem.pictures
    panels = [("Original", pictures.original), ("Observed", pictures.damaged)]
    rig = Rig([problem], field, False, np.inf, lambda _: True)
    for solver in field:
        ((_, row),) = rig.rows(solver, [problem])
        if "error" in row:
            raise ValueError(f"{solver.name} raised on {problem.name}: {row['error']}")
        notes = [f"{name} {row[name]:.4g}" for name in problem.measures or ()]
        notes += [row["status"]] * (not row["success"])
        panels.append((f"{solver.name}\n{', '.join(notes)}", pictures.answer(jax.device_get(row["x"]))))
    return panels
