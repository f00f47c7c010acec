import inspect
from dataclasses import FrozenInstanceError
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained, each, in_parts, iterates, own_square, python

import cgjax
from cgjax import Restart, Status
from cgjax._core.configure import OPTION_NAMES, configure


@pytest.mark.thorough
class WithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_pytree_keeps_shapes_and_dtypes(self):
        x0 = {"w": jnp.ones((2, 3), jnp.float32), "z": (jnp.zeros(2, complex), jnp.ones(()))}

        def fun(p):
            return jnp.sum((p["w"] - 2) ** 2) + 3 * jnp.sum(jnp.abs(p["z"][0] - 1j) ** 2) + jnp.cosh(p["z"][1])

        result = self.variant(lambda x: cgjax.solve(fun, x))(x0)
        chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.grad, x0)
        chex.assert_shape([result.value, result.grad_norm, result.status, result.num_evals], ())
        chex.assert_trees_all_close(result.x, {"w": 2 * x0["w"], "z": (jnp.full(2, 1j), 0.0)}, atol=1e-4)

    @chex.variants(with_jit=True, without_jit=True)
    def test_args_aux_and_own_gradient(self):
        def fun(x, centre, power, label):
            assert (power, label) == (2, "text")
            return jnp.sum((x - centre) ** power), {"twice": 2 * x}

        def run(centre, own):
            given = jax.value_and_grad(fun, has_aux=True) if own else fun
            return cgjax.solve(given, jnp.zeros(2), args=(centre, 2, "text"), has_aux=True, value_and_grad=own)

        for own in (False, True):
            result = self.variant(run, static_argnums=1)(jnp.array([1.0, -2.0]), own)
            chex.assert_trees_all_close(result.aux, {"twice": jnp.array([2.0, -4.0])}, atol=1e-6)

    @chex.variants(with_jit=True, without_jit=True)
    def test_vmap_gives_each_lane_its_own_solve(self):
        starts = np.random.default_rng(0).uniform(-4, 4, (12, 2))
        batch = self.variant(jax.vmap(lambda x: cgjax.solve(cgjax.problems.himmelblau, x)))(starts)
        alone = jax.jit(lambda x: cgjax.solve(cgjax.problems.himmelblau, x))
        for lane, x0 in enumerate(starts):
            single = alone(x0)
            assert (batch.status[lane], batch.num_evals[lane]) == (Status.SUCCESS, single.num_evals)
            chex.assert_trees_all_close(batch.x[lane], single.x, rtol=1e-15)


DATA = np.random.default_rng(0).normal(size=(20_000, 4))
OBJECTIVES = {
    "fft": lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x - 1) * jnp.arange(1, 5)) ** 2),
    "cholesky": lambda x: jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(jnp.eye(4) + jnp.outer(x - 1, x - 1))))),
    "indexing": lambda x: jnp.sum((x[jnp.array([0, 1, 2, 3, 3])] - 1) ** 2),
    "scan": lambda x: jax.lax.scan(lambda total, v: (total / 2 + (v - 1) ** 2, None), 0.0, x)[0],
    "custom_vjp": lambda x: jnp.sum(own_square(x - 1)),
    "data": lambda x: jnp.mean((DATA @ (x - 1)) ** 2),
    "random": lambda x: jnp.sum((1 + jax.random.uniform(jax.random.key(0), (4,))) * (x - 1) ** 2),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", OBJECTIVES)
def test_any_differentiable_function_is_an_objective(name):
    assert np.allclose(cgjax.solve(OBJECTIVES[name], START).x, 1, atol=1e-4)


@pytest.mark.thorough
def test_and_so_it_is_for_many_starts():
    def together(x):
        return sum(objective(x) for objective in OBJECTIVES.values())

    assert np.allclose(cgjax.multistart(together, np.stack([START, -START]), width=2).x, 1, atol=1e-4)


def test_it_runs_with_jit_disabled():
    with jax.disable_jit():
        assert np.allclose(cgjax.solve(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2)).x, 3)


def test_complex_gradient_points_uphill():
    result = cgjax.solve(lambda z: jnp.sum(jnp.abs(z - (1 + 2j)) ** 2), jnp.zeros(1, complex), max_steps=0)
    assert np.allclose(result.grad, -2 - 4j)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("order", [1, 2, 3.5, np.inf])
def test_the_run_stops_at_the_first_iterate_that_passes(order):
    result = cgjax.solve(chained, START, norm=order, gtol=1e-3, history=200)
    norms = result.history.grad_norm[: result.num_steps]
    assert np.isclose(norms[-1], np.linalg.norm(jax.grad(chained)(result.x), order))
    assert norms[-1] == result.grad_norm <= 1e-3 < norms[:-1].min()


def test_a_relative_tolerance():
    loose = cgjax.solve(chained, START, gtol_rel=1e-3)
    assert loose.success and 1e-6 < loose.grad_norm <= 1e-3 * np.abs(jax.grad(chained)(START)).max()


def test_budgets_are_exact_and_every_evaluation_is_counted():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return chained(x)

    result = cgjax.solve(counted, START, max_evals=17)
    jax.effects_barrier()
    assert (result.status, result.num_evals, len(calls)) == (Status.MAX_EVALS, 17, 17)
    assert np.isclose(result.value, chained(result.x))
    result = cgjax.solve(chained, START, max_steps=5)
    assert (result.status, result.num_steps) == (Status.MAX_STEPS, 5)


def test_a_sweep_over_sigma_and_tolerance_is_one_vmap():
    def run(sigma, gtol):
        return cgjax.solve(chained, START, line_search=cgjax.line_search.strong_wolfe(sigma=sigma), gtol=gtol)

    result = jax.vmap(run)(jnp.array([0.02, 0.1, 0.5]), jnp.array([1e-2, 1e-5, 1e-8]))
    assert (result.grad_norm <= np.array([1e-2, 1e-5, 1e-8])).all() and len(set(result.num_evals.tolist())) == 3


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("budget", [{"max_steps": 1}, {"max_evals": 3}])
@pytest.mark.parametrize("options", [{"history": 8}, {"memory": 2}])
def test_resuming_repeats_an_unbroken_run(budget, options):
    whole = cgjax.solve(chained, START, **options)
    part = in_parts(partial(cgjax.solve, chained, START, **options), **budget)
    # A check that is cut short begins again.
    repeated = part.num_evals - whole.num_evals
    assert part.success and part.num_steps == whole.num_steps and 0 <= repeated <= 2 * budget.get("max_evals", 0)
    np.testing.assert_array_equal(part.x, whole.x)


@pytest.mark.thorough
def test_resuming_tightens_a_finished_solve_and_leaves_its_state_usable():
    loose, whole = (cgjax.solve(chained, START, gtol=gtol, jit=False) for gtol in (1e-2, None))
    for _ in range(2):
        tightened = cgjax.solve(chained, START, resume=loose.state, jit=False)
        assert tightened.num_steps == whole.num_steps and tightened.x.tolist() == whole.x.tolist()


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_result_may_leave_its_state_out(jit):
    whole, lean = (cgjax.solve(chained, START, max_steps=9, resumable=flag, jit=jit) for flag in (True, False))
    assert lean.state is None and lean.x.tolist() == whole.x.tolist() and "resume" not in lean.message


def test_a_batch_with_no_state_is_a_few_copies_of_x():
    starts = jax.ShapeDtypeStruct((50, 200), float)
    batch = jax.eval_shape(jax.vmap(lambda x: cgjax.solve(chained, x, resumable=False)), starts)
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch)) < 3.2 * 8 * starts.size


@pytest.mark.thorough
def test_history_describes_each_step():
    runs = iterates(chained, START, 12, rule="za")
    history = jax.tree.map(lambda column: column[-1], runs.history)
    d = np.diff(runs.x, axis=0) / history.alpha[:, None]
    g = runs.grad[:-1]
    np.testing.assert_allclose(history.value, runs.value[1:])
    np.testing.assert_array_equal(history.num_evals, runs.num_evals[1:])
    np.testing.assert_allclose(history.descent, (g * d).sum(1) / (g * g).sum(1), rtol=1e-8)
    np.testing.assert_allclose(d[1:], -g[1:] + history.beta[1:, None] * d[:-1], rtol=1e-7, atol=1e-9)
    assert runs.num_restarts[-1] == np.count_nonzero(history.restart) > 0 and not history.overflowed


@pytest.mark.thorough
def test_history_keeps_the_first_steps_and_says_when_it_overflows():
    short, long = (cgjax.solve(chained, START, history=rows).history for rows in (3, 200))
    assert short.overflowed and short.length == 3 and np.isnan(long.value[long.length :]).all()
    np.testing.assert_allclose(short.value, long.value[:3])


def test_max_move_caps_every_step():
    runs = iterates(lambda x: jnp.sum((x - 5) ** 2 * jnp.arange(1, 5)), START, 70, max_move=0.25)
    moves = np.abs(np.diff(runs.x, axis=0)).max(axis=1)
    assert np.isclose(moves[0], 0.25) and moves.max() <= 0.25 + 1e-12 and (np.diff(runs.value) <= 0).all()
    assert runs.success[-1] and Restart.CAPPED in runs.history.restart[-1]


def test_stop_sees_each_iterate():
    result = cgjax.solve(chained, START, stop=lambda at: (at.value < 5) & (at.num_steps > 0), history=100)
    assert result.status == Status.STOPPED and result.value < 5 <= result.history.value[result.num_steps - 2]


@pytest.mark.thorough
def test_results_are_frozen_and_print_well():
    result = cgjax.solve(chained, START)
    with pytest.raises(FrozenInstanceError):
        result.x = None
    assert "SUCCESS" in repr(result) and result.message == Status.SUCCESS.message
    batch = each(lambda x: cgjax.solve(chained, x))(np.stack([START, START * np.nan]))
    assert "1 SUCCESS, 1 NON_FINITE_START" in repr(batch) and len(batch.message.splitlines()) == 2


def test_status_codes_never_change():
    assert [status.name for status in map(Status, range(len(Status)))] == [
        "SUCCESS", "MAX_STEPS", "MAX_EVALS", "NON_FINITE_START", "UNBOUNDED", "LINE_SEARCH_FAILED", "PRECISION_LIMIT",
        "BAD_DIRECTION", "STOPPED", "NON_FINITE", "TIME_LIMIT", "INTERRUPTED", "INVALID_BOUNDS", "INFEASIBLE",
        "DEPENDENT_CONSTRAINTS", "NOT_MONOTONE",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"fun": lambda x: x}, TypeError, "real scalar.*jnp.sum"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "complex"),
        ({"fun": lambda x: (x[0], 1)}, TypeError, "has_aux"),
        ({"fun": lambda x: None}, TypeError, "return"),
        ({"fun": 3}, TypeError, "`fun`"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"fun": lambda x: (x[0], x[:2]), "value_and_grad": True}, TypeError, "shaped like `x0`"),
        ({"x0": {}}, ValueError, "`x0`"),
        ({"x0": "text"}, TypeError, "`x0`"),
        ({"args": np.ones(2)}, TypeError, "tuple"),
        ({"rule": "prp++"}, ValueError, r"Did you mean 'prp\+'"),
        ({"rule": lambda g, p, d: g * p}, TypeError, "`rule`.*scalar"),
        ({"rule": cgjax.rules.za}, TypeError, "factory"),
        ({"line_search": "wolfe"}, ValueError, "weak_wolfe"),
        ({"line_search": cgjax.line_search.exact}, TypeError, "Call it"),
        ({"gtol": -1}, ValueError, "`gtol`"),
        ({"gtol": np.nan}, ValueError, "`gtol`"),
        ({"gtol": "1e-6"}, TypeError, "`gtol`"),
        ({"gtol_rel": -1}, ValueError, "`gtol_rel`"),
        ({"max_steps": -1}, ValueError, "`max_steps`"),
        ({"max_evals": 2.5}, ValueError, "`max_evals`"),
        ({"max_move": 0}, ValueError, "`max_move`"),
        ({"norm": 0}, ValueError, "`norm`"),
        ({"memory": -1}, ValueError, "`memory`"),
        ({"history": True}, TypeError, "`history`"),
        ({"safeguard": "no"}, TypeError, "`safeguard`"),
        ({"stop": lambda at: at.x > 0}, TypeError, "`stop`"),
        ({"preconditioner": lambda v: v[:2]}, TypeError, "`preconditioner`"),
        ({"preconditioner": lambda v: v, "rule": lambda g, p, d: 0.0}, ValueError, "from_info"),
        ({"resume": START}, TypeError, "`resume`"),
        ({"time_limit": 0}, ValueError, "`time_limit`"),
    ],
)
def test_mistakes_are_named_before_the_run(change, error, words):
    with pytest.raises(error, match=words):
        cgjax.solve(**{"fun": chained, "x0": START} | change)


def test_a_state_from_other_settings_is_refused():
    with pytest.raises(ValueError, match="`resume` does not fit"):
        cgjax.solve(chained, START, resume=cgjax.solve(chained, START).state, memory=2)


def test_import_is_light_and_changes_no_setting():
    heavy = "{'matplotlib', 'pandas', 'optax', 'scipy.optimize', 'tqdm', 'cgjax.bench'}"
    done = python("-c", f"import sys, cgjax, jax; print({heavy} & set(sys.modules), jax.config.jax_enable_x64)")
    assert done.stdout.split() == ["set()", "False"]


def test_every_front_end_has_the_defaults_that_solve_shows():
    shown = inspect.signature(cgjax.solve).parameters
    assert {name: shown[name].default for name in OPTION_NAMES} == configure.__kwdefaults__
