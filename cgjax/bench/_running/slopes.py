"""Whether a search reads the slopes of its trials.

The solver takes a gradient with every value, but a paper charges backtracking for one gradient a step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cgjax import line_search
from cgjax._base import vectors
from cgjax._base.pytree import Deferred, is_self_contained
from cgjax._tracing.plugins import stage_search
from cgjax.bench._solvers import Solver
from cgjax.line_search import Line, Trial, Verdict
from cgjax.line_search._armijo import Armijo

_LINES, _TRIALS = 256, 4


class SlopeTest:
    """Says whether a solver's search reads slopes, and tries each of the user's searches once."""

    def __init__(self) -> None:
        self.known: dict[int, bool] = {}

    def __call__(self, solver: Solver) -> bool:
        search = line_search.get(solver.options.get("line_search"))
        if is_self_contained(search):
            return not isinstance(search, Armijo)
        # The settings of one tuning differ only in their numbers.
        key = id(search.rebuild if isinstance(search, Deferred) else search)
        if key not in self.known:
            self.known[key] = _reads_slopes(search)
        return self.known[key]


def _reads_slopes(search: Any) -> bool:
    """Whether, on made-up lines, other slopes change any verdict or any next trial.

    The code alone would not tell, since `sufficient_decrease` reads the slope where rounding hides the values.
    """
    random = np.random.default_rng(0)
    # Curvatures of φ(t) = 1 − t + ct²/2 for which a first trial near 1 is far too short, about right, or far too long.
    curvatures = np.tile(np.geomspace(1e-3, 1e5, _LINES), 2)
    slopes = random.choice([-1, 1], (2 * _LINES, _TRIALS)) * 10 ** random.uniform(-3, 1, (2 * _LINES, _TRIALS))
    staged = stage_search(search, jax.ShapeDtypeStruct((), jnp.result_type(float)))

    def answers(curvature: Any, slopes: Any) -> Any:
        one = jnp.ones_like(curvature)
        known = {"slope": -one, "max_step": jnp.inf * one, "noise": 0 * one, "steps_since_restart": jnp.int32(1)}
        line = Line(**dict.fromkeys(Line._fields, one) | known)
        step, state = staged.start(line, staged.init(line))

        def trial(carry: Any, slope: Any) -> Any:
            searching, step, state = carry
            verdict, step, new = staged.update(line, Trial(step, 1 - step + curvature * step**2 / 2, slope), state)
            verdict = jnp.where(searching, verdict, -1)
            searching = verdict == Verdict.TRY.value
            return (searching, step * one, vectors.cast_like(new, state)), (verdict, jnp.where(searching, step, 0))

        return jnp.stack(lax.scan(trial, (True, step * one, state), slopes)[1])

    first, second = np.split(np.asarray(jax.jit(jax.vmap(answers))(curvatures, slopes)), 2)
    return not np.allclose(first, second, rtol=1e-5, atol=0, equal_nan=True)
