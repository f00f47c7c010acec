"""The test of success with no `gtol`: its two errors, its freedom from units, and what it says when it cannot tell."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained, each, quadratic

import cgjax
from cgjax import Status
from cgjax.problems import rosenbrock

PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
METHODS = {"dense": {}, "plain": {"rule": "za"}, "limited": {"memory": 2}, "bounded": {"bounds": (0, None)}}


def in_units(fun, over=jax.vmap, **options):
    return over(lambda x0, a, s: cgjax.solve(lambda x: a * fun(x / s), s * x0, **options))


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize(("n", "count", "least"), [(2, 1000, 995), (300, 40, 36)])
def test_far_starts_in_a_valley_give_no_false_success(x64, n, count, least):
    random = np.random.default_rng(3)
    starts = np.tile(random.normal(size=(count, 2)) * 10 ** random.uniform(0, 3, (count, 1)), n // 2)
    factors, units = 10 ** random.uniform(-12, 12, count), 10 ** random.uniform(-4, 4, count)
    with jax.enable_x64(x64):
        result = in_units(rosenbrock, max_steps=2000)(starts, factors, units)
    right = np.abs(np.asarray(result.x) / units[:, None] - 1).max(axis=1) < 1e-3
    assert right[np.asarray(result.success)].all() and np.sum(result.success) >= least


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize(("method", "n"), [*((name, 4) for name in METHODS), ("dense", 240)])
def test_powers_of_two_on_f_and_x_change_no_iterate_count_or_status(x64, method, n):
    factors, units = 2.0 ** np.array([0, -15, 13, 0, 0, 7]), 2.0 ** np.array([0, 0, 0, -9, 11, 3])
    with jax.enable_x64(x64):
        starts = np.tile(np.resize(START, n), (6, 1))
        way = {} if method == "dense" else {"over": each, "jit": False}
        result = in_units(lambda x: chained(x) + 1, **way, **METHODS[method])(starts, factors, units)
    assert result.success.all()
    for field in (result.x / units[:, None], result.gap / factors, result.num_evals, result.num_steps, result.status):
        np.testing.assert_array_equal(field, np.broadcast_to(field[0], field.shape))


def test_a_faint_bowl_from_zero():
    result = cgjax.solve(lambda x: 1e-7 * jnp.sum(x * x - 2 * x), jnp.zeros(2))
    assert result.success and np.allclose(result.x, 1)


@pytest.mark.thorough
def test_one_large_leaf_does_not_excuse_the_others():
    def fun(p):
        return 1e-2 * ((p[0] / 1e3 - 1) ** 2 + jnp.mean(jnp.linspace(1, 10, 300) * (jnp.concatenate(p[1:]) - 1) ** 2))

    with jax.enable_x64(False):
        result = cgjax.solve(fun, (jnp.array(1e3), *jnp.split(jnp.full(300, 0.5), 3)))
    assert result.success and np.allclose(np.concatenate(result.x[1:]), 1, atol=1e-4)


@pytest.mark.thorough
def test_a_half_precision_leaf_does_not_excuse_the_others():
    def fun(p):
        return 1e-2 * (chained(p["w"]) + jnp.sum((p["h"].astype(float) - 1) ** 2))

    starts = np.random.default_rng(0).uniform(0, 2, (100, 3))
    result = jax.vmap(lambda w: cgjax.solve(fun, {"w": w, "h": jnp.zeros(2, jnp.bfloat16)}))(starts)
    assert np.abs(result.x["w"] - 1)[result.success].max() < 1e-5 and result.success.mean() > 0.9


@pytest.mark.thorough
def test_entries_that_are_tiny_beside_their_start_are_not_taken_for_zero():
    c = 3 * np.random.default_rng(0).normal(size=(300, 8)).astype("f")
    sample = np.random.default_rng(0).normal(3e-12, 4e-13, 200)
    with jax.enable_x64(False):
        entropy = jax.vmap(
            lambda c: cgjax.solve(lambda x: jnp.sum(x * jnp.log(x) - c * x), jnp.ones(8), bounds=(1e-12, None))
        )(c)
    assert entropy.success.all()
    np.testing.assert_allclose(entropy.x, np.exp(c - 1), rtol=0.05)
    normal = cgjax.solve(lambda p: jnp.sum(((sample - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1])), np.ones(2))
    assert normal.success
    np.testing.assert_allclose(normal.x, [sample.mean(), sample.std()], rtol=1e-5)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("n", "options"), [(6, {}), (6, {"rule": "za"}), (6, {"memory": 2}), (250, {})])
def test_the_gap_is_the_fall_that_newtons_step_predicts(n, options):
    a, b, fun = quadratic(n, 50)
    result = cgjax.solve(fun, np.zeros(n), **options)
    g = np.asarray(result.grad)
    assert result.success and result.gap == pytest.approx(g @ np.linalg.solve(a, g) / 2, rel=1e-3, abs=0)


@pytest.mark.thorough
def test_the_gap_is_nan_where_it_was_not_measured():
    for options in ({"gtol": 1e-6}, {"max_steps": 3}):
        assert np.isnan(cgjax.solve(chained, START, **options).gap)
    assert cgjax.solve(chained, np.ones(4)).gap == 0


def cluster(x):
    i, j = np.triu_indices(len(x), 1)
    attraction = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


PRODUCT = np.outer([1.0, 2, 3], [0.3, -1, 2]) + np.diag([0.1, 0, 0])
DEGENERATE = {
    "shifts and turns": (cluster, (4, 3), -6),
    "a scaling": (lambda x: jnp.sum((jnp.outer(x[0], x[1]) - PRODUCT) ** 2), (2, 3), np.linalg.svd(PRODUCT)[1][1] ** 2),
    "a circle": (lambda x: (x @ x - 2) ** 2, (2,), 0),
    "an idle unknown": (lambda x: jnp.cosh(x[0] - 0.3), (2,), 1),
    "a flat minimum": (lambda x: jnp.sum((x - 0.3) ** 4), (3,), 0),
    "a flat minimum at zero": (cgjax.problems.powell, (4,), 0),
}


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize("name", DEGENERATE)
def test_symmetries_and_flat_minima_end_in_success(x64, name):
    fun, shape, least = DEGENERATE[name]
    with jax.enable_x64(x64):
        result = jax.vmap(lambda x: cgjax.solve(fun, x))(np.random.default_rng(0).uniform(-1, 1, (30, *shape)))
    # In float32 Powell's function can stall just short of where x counts as zero, and then says so.
    settled = result.success | ((result.status == Status.PRECISION_LIMIT) & (fun is cgjax.problems.powell and not x64))
    assert settled.all() and result.success.mean() > 0.8 and np.median(result.num_evals) < 250
    np.testing.assert_allclose(result.value, least, rtol=1e-4, atol=1e-9)


def _by_callback(x):
    def both(x):
        with jax.enable_x64(True):
            return tuple(map(np.asarray, (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, _slope(x))))

    return jax.pure_callback(both, (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct((2,), x.dtype)), x)


def _slope(x, np=np):
    return np.stack([-400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 200 * (x[1] - x[0] ** 2)]).astype(x.dtype)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    "both", [_by_callback, lambda x: (rosenbrock(x), jax.lax.stop_gradient(_slope(x, jnp)))], ids=["none", "zero"]
)
def test_an_objective_with_no_second_derivative_is_checked_by_differences(both):
    with jax.enable_x64(False):
        result = cgjax.solve(both, np.float32([-30, 70]), value_and_grad=True)
    assert result.success and np.allclose(result.x, 1, atol=1e-3) and 0 <= result.gap < 1e-6


def test_a_second_derivative_that_is_nan_at_the_answer():
    result = cgjax.solve(
        lambda x: x[0] + (x[0] ** 1.5 + x[1] - 2.3) ** 4 + jnp.cosh(x[1] - 2), np.ones(2), bounds=(0, 9)
    )
    assert result.success and result.x[0] == 0 and 0 <= result.gap < 1e-12


KINKS = [
    lambda x: jnp.sum(jnp.abs(x - 0.3)),
    lambda x: jnp.sum(jnp.abs(x)),
    lambda x: jnp.max(jnp.abs(x - jnp.array([0.3, -0.7]))),
    lambda x: jnp.linalg.norm(x - 0.3),
    lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
    lambda x: jnp.maximum(x @ x, (x - 1) @ (x - 1)),
]


@pytest.mark.thorough(after=1)
@PRECISIONS
@pytest.mark.parametrize("curvature", [lambda g: g, jax.lax.stop_gradient], ids=["autodiff", "differences"])
def test_no_stall_at_a_kink_is_a_success(x64, curvature):
    def run(x0, k):
        def both(x):
            value, grad = jax.lax.switch(k, [*map(jax.value_and_grad, KINKS)], x)
            return value, curvature(grad)

        return cgjax.solve(both, x0, value_and_grad=True)

    with jax.enable_x64(x64):
        result = jax.vmap(run)(np.random.default_rng(0).uniform(-2, 2, (120, 2)), np.arange(120) % len(KINKS))
    # A step can land on the very tip, where JAX takes the mean of the two gradients.
    assert not (result.success & (result.grad_norm > 1e-3)).any() and (result.status != Status.MAX_STEPS).all()


def test_a_plateau_with_nothing_to_gain_is_a_flat_success():
    with jax.enable_x64(False):
        result = cgjax.solve(lambda x: 1 + (x[0] - 1) ** 2 + 1e-9 / (1 + jnp.log(x[1])), np.float32([0, 2]))
    assert result.success and result.flat and result.value == 1 and "determine x[1]." in result.message


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("jit", "n"), [(False, 4), (True, 4), (True, 240)])
def test_a_check_counts_its_evaluations_keeps_to_the_budget_and_begins_again(jit, n):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(jnp.cosh(jnp.diff(x, prepend=0) - 1) + (x - 1) ** 2)

    run = partial(cgjax.solve, counted, np.zeros(n), jit=jit)
    whole = run()
    jax.effects_barrier()
    assert whole.success and len(calls) == whole.num_evals
    for short in (2, 3, 5):
        part = run(max_evals=whole.num_evals - short)
        assert part.status == Status.MAX_EVALS and part.num_evals <= whole.num_evals - short and np.isnan(part.gap)
        again = run(resume=part.state, max_evals=2)
        assert "being checked" in again.message and again.num_evals <= part.num_evals + 2
        rest = run(resume=again.state)
        assert rest.success and rest.gap == whole.gap and (rest.x == whole.x).all()


@pytest.mark.thorough
def test_a_check_that_is_resumed_under_other_options_passes_nothing_unseen():
    def run(upper, **options):
        return cgjax.solve(lambda x: rosenbrock(x[:2]) + (x[2] - 5) ** 2, START[:3], bounds=(None, upper), **options)

    held = np.array([9, 9, 1.0])
    paused = run(held, max_evals=int(run(held).num_evals) - 1)
    freed = run(np.full(3, 9.0), resume=paused.state)
    assert paused.status == Status.MAX_EVALS and freed.success and np.allclose(freed.x, [1, 1, 5])
    paused = run(held, max_evals=int(run(held).num_evals) - 3)
    assert run(held, resume=paused.state, stop=lambda at: True).status == Status.STOPPED
    passed = run(held, resume=paused.state, gtol=1.0)
    assert run(held, resume=passed.state).num_evals > passed.num_evals + 3
