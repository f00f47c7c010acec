"""One evaluation a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax

WEIGHTS, X0 = np.geomspace(1, 100, 400), np.resize([-1.2, 1.0], 400)


def bumpy(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2 + jnp.log1p(x * x)), x[0]


def test_it_saves_evaluations_and_marks_its_rows():
    result = cgjax.solve(bumpy, X0, has_aux=True, gtol=1e-6, history=200)
    plain = cgjax.solve(bumpy, X0, has_aux=True, gtol=1e-6, history=200, rule="za")
    marked = result.history.interpolated[: result.num_steps]
    assert result.success and result.num_evals < 0.65 * plain.num_evals
    assert marked.mean() > 0.7 and not marked[-1] and not plain.history.interpolated.any()


@pytest.mark.thorough
def test_the_point_returned_was_evaluated_within_the_budget_and_resumes_exactly():
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return bumpy(x)

    whole = cgjax.solve(watched, X0, has_aux=True)
    for budget in ({"max_steps": 30}, {"max_evals": 40}):
        seen.clear()
        part = cgjax.solve(watched, X0, has_aux=True, **budget)
        jax.effects_barrier()
        assert len(seen) == part.num_evals <= budget.get("max_evals", 99) and any(np.allclose(x, part.x) for x in seen)
        assert np.allclose(part.grad, jax.grad(bumpy, has_aux=True)(part.x)[0], rtol=1e-9) and part.aux == part.x[0]
        assert (cgjax.solve(watched, X0, has_aux=True, resume=part.state).x == whole.x).all()


@pytest.mark.thorough
def test_it_never_steps_past_a_wall_and_works_in_a_wide_pool():
    def walled(x):
        return jnp.where(jnp.max(x) < 0.9, bumpy(x)[0], jnp.nan)

    result = cgjax.multistart(walled, -np.abs(X0) * np.arange(1, 6)[:, None], width=2, max_steps=12)
    assert np.isfinite(result.value).all() and np.allclose(result.grad, jax.vmap(jax.grad(walled))(result.x), rtol=1e-9)
