"""The default method above 200 unknowns: plain ZA, until the run proves slow."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import chained, in_parts, quadratic

import cgjax
from cgjax import Restart, Status

N = 240
UNITS = 10 ** np.random.default_rng(0).uniform(-2, 2, N)
PLAIN = {"line_search": cgjax.line_search.strong_wolfe(interpolate=True)}


def regression(seed=0):
    """A design with columns in unlike units, and what it should predict."""
    random = np.random.default_rng(seed)
    design = random.normal(0.2, 1, (3 * N, N))
    return design * UNITS, design @ random.normal(size=N) + random.normal(size=3 * N)


def misfit(x, design, seen):
    return jnp.sum((jnp.dot(design, x) - seen) ** 2) / 2


def rugged(x):
    """Cheap, not quadratic, and in unlike units. Its minimum is at 1/UNITS."""
    u = x * UNITS - 1
    return jnp.sum(u**2 / (1 + jnp.sqrt(1 + u**2))) + jnp.sum(jnp.diff(u) ** 2)


def escalations(result):
    return np.flatnonzero(result.history.restart == Restart.ESCALATED)


@pytest.mark.thorough
@pytest.mark.parametrize("bits", [32, 64])
def test_a_regression_in_raw_units_is_solved_in_a_few_hundred_evaluations(bits):
    design, seen = regression()
    with jax.enable_x64(bits == 64):
        result = cgjax.solve(misfit, jnp.zeros(N), args=(design, seen))
    assert result.success and result.num_evals < 500
    exact = np.linalg.lstsq(design / UNITS, seen)[0]
    np.testing.assert_allclose(result.x * UNITS, exact, atol=2e-3 if bits == 32 else 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("bits", [32, 64])
def test_non_negative_least_squares_ends_in_success_on_scipys_answer(bits):
    design, seen = regression(1)
    with jax.enable_x64(bits == 64):
        result = cgjax.solve(misfit, jnp.zeros(N), args=(design, seen), bounds=(0, None))
    assert result.success and result.num_evals < 500
    exact = scipy.optimize.nnls(design / UNITS, seen)[0]
    np.testing.assert_allclose(result.x * UNITS, exact, atol=5e-3 if bits == 32 else 1e-5)


def test_the_history_shows_the_change_and_the_steps_before_it_are_plain():
    default, plain = (
        cgjax.solve(rugged, np.zeros(N), gtol=1e-6, history=400, **own) for own in ({}, PLAIN | {"jit": True})
    )
    (row,) = escalations(default)
    assert default.success and 10 * default.num_evals < plain.num_evals and not escalations(plain).size
    np.testing.assert_allclose(default.history.value[: row - 1], plain.history.value[: row - 1], rtol=1e-6)


@pytest.mark.thorough
def test_a_quick_run_stays_plain():
    def fun(x):
        return jnp.sum(np.linspace(1, 5, N) * (x - 1) ** 2 + (x - 1) ** 4)

    default, plain = (cgjax.solve(fun, np.zeros(N), gtol=1e-6, history=100, **own) for own in ({}, PLAIN))
    assert default.success and default.num_evals == plain.num_evals and not escalations(default).size


@pytest.mark.parametrize(
    "named", [{"memory": 0}, {"rule": "za"}, {"preconditioner": lambda v: v}, {"safeguard": False}]
)
def test_a_named_method_keeps_no_pairs(named):
    def copies(**options):
        state = jax.eval_shape(lambda x: cgjax.solve(rugged, x, **options).state, np.zeros(N))
        return sum(leaf.size for leaf in jax.tree.leaves(state)) / N

    assert copies(**named) < 12 and copies() > 22


@pytest.mark.parametrize(("n", "most"), [(1000, 2200), (10**5, 100), (999_999, 25), (10**6, 8)])
def test_the_pairs_keep_to_their_budget_however_dear_the_objective(n, most):
    def dear(x):
        return jax.lax.fori_loop(0, 10**4, lambda _, v: jnp.sin(v), x).sum()

    state = jax.eval_shape(lambda x: cgjax.solve(dear, x).state, jax.ShapeDtypeStruct((n,), float))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= most * n


@pytest.mark.thorough
def test_a_run_resumes_exactly_through_the_change_and_the_measurement_of_units():
    whole = cgjax.solve(rugged, np.zeros(N))
    part = in_parts(partial(cgjax.solve, rugged, np.zeros(N)), max_evals=7)
    assert whole.success and part.success and part.num_steps == whole.num_steps > 60
    np.testing.assert_allclose(part.x, whole.x, rtol=1e-9)


def test_a_power_of_two_on_f_and_on_x_changes_no_count():
    def run(f, unit):
        return cgjax.solve(lambda x, f, unit: f * rugged(x / unit), np.full(N, 0.01) * unit, args=(f, unit), jit=False)

    plain, scaled = run(1.0, 1.0), run(2.0**-30, 2.0**20)
    assert plain.success and plain.num_evals == scaled.num_evals
    np.testing.assert_array_equal(plain.x * 2.0**20, scaled.x)


def test_each_start_of_a_batch_escalates_for_itself():
    def fun(x, hard):
        return jnp.where(hard, rugged(x), jnp.sum((x * UNITS.mean() - 1) ** 2))

    hard = np.array([True, False, True])
    batch = jax.vmap(lambda hard: cgjax.solve(fun, np.zeros(N), args=(hard,), gtol=1e-6, history=400))(hard)
    assert batch.success.all()
    np.testing.assert_array_equal((batch.history.restart == Restart.ESCALATED).sum(1), hard)
    np.testing.assert_allclose(batch.x[hard] * UNITS, 1, atol=1e-3)


def test_the_scipy_stand_in_escalates():
    design, seen = regression()
    found = cgjax.scipy.minimize(
        lambda x: (np.sum((r := design @ x - seen) ** 2) / 2, r @ design), np.zeros(N), jac=True
    )
    assert found.success and found.nfev < 1000
    np.testing.assert_allclose(found.x * UNITS, np.linalg.lstsq(design / UNITS, seen)[0], atol=1e-5)


@pytest.mark.thorough
def test_the_optax_solver_escalates():
    solver, x = cgjax.optax.cg(), jnp.zeros(N)

    def step(_, both):
        x, state = both
        value, grad = jax.value_and_grad(rugged)(x)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=rugged)
        return optax.apply_updates(x, updates), state

    np.testing.assert_allclose(jax.lax.fori_loop(0, 400, step, (x, solver.init(x)))[0] * UNITS, 1, atol=1e-4)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("options", "advised"),
    [
        ({"rule": "za"}, {"`memory", "`preconditioner"}),
        ({}, {"`preconditioner"}),
        ({"preconditioner": lambda v: v}, {"`memory"}),
        ({"memory": 3, "preconditioner": lambda v: v}, set()),
    ],
)
def test_a_slow_run_is_advised_only_what_it_lacks(options, advised):
    message = cgjax.solve(quadratic(N, 1e10)[2], np.zeros(N), max_steps=100, gtol=0, **options).message
    assert "slow" in message and {name for name in ("`memory", "`preconditioner") if name in message} == advised


@pytest.mark.thorough
def test_float64_is_advised_only_in_float32():
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            result = cgjax.solve(lambda x: chained(x) + jnp.sum(jnp.sin(x)), jnp.zeros(3), gtol=1e-30)
        assert result.status == Status.PRECISION_LIMIT and ("float64" in result.message) == (bits == 32)


@pytest.mark.thorough
def test_bounds_are_advised_only_without_them():
    for bounds in (None, (-5, 5)):
        result = cgjax.solve(lambda x: jnp.where(x[0] < 1, jnp.nan, x[0]), jnp.full(1, 2.0), bounds=bounds)
        assert result.status == Status.NON_FINITE and ("`bounds`" in result.message) == (bounds is None)


def test_a_spell_of_plain_za_meets_a_gtol_in_an_endless_valley():
    (problem,) = (p for p in cgjax.problems.table1(functions=["nonscomp"], sizes=[500]) if p.name.endswith("/-1"))
    result = cgjax.solve(problem.fun, problem.x0, gtol=1e-6, norm=2, history=1200)
    assert result.success and result.num_steps < 1200
    assert np.flatnonzero(result.history.restart == cgjax.Restart.METRIC_SET_ASIDE).tolist() == [1024]
