"""cgjax inside other people's JAX programs."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained, descend

import cgjax
from cgjax import Status, rules

X, STARTS = np.float32([-1.2, 1.0]), np.arange(80, dtype="float32").reshape(40, 2) / 40


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def test_numpy_data_under_jit_and_vmap():
    def one(shift, row):
        return cgjax.solve(lambda u: jnp.sum(jnp.exp(u) - row * u) + shift, 0.0).x

    counts = np.arange(1.0, 13).reshape(4, 3)
    assert np.allclose(jax.jit(lambda shift: jax.vmap(one, (None, 0))(shift, counts))(0.0), np.log(counts.mean(1)))


@pytest.mark.thorough
def test_strict_promotion_and_nan_checks():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        assert jax.jit(lambda x: cgjax.solve(bowl, x))(X).success
        assert cgjax.multistart(bowl, STARTS, history=99).success.all()  # Its unused rows are NaN.
        assert np.allclose(descend(cgjax.optax.cg(), bowl, jnp.asarray(X), 12)[-1], 1, atol=1e-2)
        assert jax.grad(lambda c: cgjax.solve(lambda x: bowl(x - c), X).x[0])(0.5) == pytest.approx(1)


def test_any_pytree_is_a_state_and_a_test_may_have_one():
    class Alternate:
        def init(self, x0):
            return {"flag": False, "key": jax.random.key(0), "nothing": None, "mean": (0.0,)}

        def update(self, info, state):
            mean = (state["mean"][0] + info.dy / info.sy) / 2
            return state["flag"], state | {
                "flag": ~state["flag"],
                "key": jax.random.split(state["key"])[0],
                "mean": (mean,),
            }

    result = cgjax.solve(
        chained, START, rule=rules.restart(rules.fr(), Alternate()), safeguard=False, history=7, max_steps=7
    )
    assert result.history.restart.tolist() == [0, 0, 1, 0, 1, 0, 1]


@pytest.mark.thorough
def test_a_plain_rule_may_give_a_direction_and_run_on_a_scalar_with_memory():
    restarting = cgjax.solve(
        chained, START, rule=lambda *_: rules.Direction(0.1, restart=True), history=3, max_steps=3, safeguard=False
    )
    assert restarting.history.restart.tolist() == [0, 1, 1] and not restarting.history.beta.any()
    assert cgjax.solve(bowl, 0.0, rule=lambda g, p, d: g @ g / (p @ p), memory=11).success


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision(dtype):
    result = cgjax.solve(lambda x: jnp.sum(jnp.array([1, 4], dtype) * (x - 1.3) ** 2), X.astype(jnp.dtype(dtype)))
    assert result.success and result.x.dtype == dtype and np.allclose(result.x.astype(float), 1.3, atol=0.05)


def iterative_root(x, c):
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - c - x @ x) > 1e-13, lambda r: (r + (c + x @ x) / r) / 2, 1.0 + c
    )


@pytest.mark.thorough
def test_an_objective_with_only_forward_mode_is_solved_and_differentiated():
    def solution(root, c):
        return cgjax.solve(lambda x: root(x, c) + jnp.sum((x - 1) ** 2), np.zeros(2)).x[0]

    expected = jax.value_and_grad(solution, 1)(lambda x, c: jnp.sqrt(c + x @ x), 2.0)
    assert np.allclose(jax.value_and_grad(solution, 1)(iterative_root, 2.0), expected)
    with pytest.raises(TypeError, match="jax.jacfwd"):
        cgjax.solve(iterative_root, np.zeros(5000), args=(2.0,))
    with pytest.raises(TypeError, match="value_and_grad=True"):
        cgjax.solve(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), x), START)


@pytest.mark.thorough
def test_vmap_sends_a_batch_to_the_pool_with_batched_options_and_states():
    calls = []

    def fun(x, c):
        jax.debug.callback(lambda _: calls.append(1), x)
        return chained(x - c)

    def run(x0, c, gtol, state=None):
        return cgjax.solve(fun, x0, args=(c,), gtol=gtol, resume=state)

    starts, centres = np.ones((200, 4)) + 1e-3, np.array([0.0, 2.0])
    starts[0] = 3 * START
    nested = jax.vmap(jax.vmap(run, (0, None, None)), (None, 0, 0))(starts, centres, np.array([10.0, 1e-8]))
    jax.effects_barrier()
    assert nested.success.all() and (nested.grad_norm[1] <= 1e-8).all() and (nested.num_evals[0, 1:] == 1).all()
    if jax.default_backend() == "cpu":  # An accelerator has a lane for each of these starts.
        assert len(calls) < 0.7 * nested.num_evals.size * nested.num_evals.max()
    tightened = jax.vmap(run, (0, None, None, 0))(starts, 0.0, 1e-8, jax.tree.map(lambda leaf: leaf[0], nested.state))
    assert (tightened.grad_norm <= 1e-8).all()


@pytest.mark.thorough
@pytest.mark.parametrize("search", [None, "more_thuente"])
def test_no_run_ends_far_above_its_lowest_value_and_a_failed_one_ends_on_it(search):
    random = np.random.default_rng(0)
    a, b, starts = (np.float32(random.normal(size=shape)) for shape in ((20, 8), 20, (600, 8)))

    def wavy(x):
        return 1e5 + jnp.sum(jnp.cos(a @ x - b)) + 0.05 * x @ x  # One unit in the last place is 0.008.

    result = cgjax.multistart(wavy, 3 * starts, history=20, max_steps=20, gtol=1e-4, line_search=search)
    above, cut_short = result.value - np.nanmin(result.history.value, axis=1), result.status == Status.MAX_STEPS
    assert 10 < cut_short.sum() < 590
    assert above.max() < 0.5 and not above[cut_short].any() and (result.value <= jax.vmap(wavy)(3 * starts)).all()


def test_what_is_bounded_below_is_not_unbounded():
    def run(k, scale):
        shapes = [lambda x: 1 / x, lambda x: jnp.exp(-x), lambda x: -jnp.arctan(x), lambda x: -x]
        return cgjax.solve(lambda x: scale * jax.lax.switch(k, shapes, x), 1.0, rule="za", gtol=0).status

    statuses = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(np.arange(4), np.array([1.0, 1e250]))
    assert (statuses == Status.UNBOUNDED).tolist() == [[False, False, False, True]] * 2


@pytest.mark.thorough
def test_badly_scaled_sums_of_squares_are_not_unbounded():
    random, times = np.random.default_rng(0), np.linspace(0, 0.02, 64)
    truth = random.uniform([5e3, 1.5e-3, 20], [2e4, 5e-3, 100], (2000, 3))
    counts = random.poisson(truth[:, :1] * np.exp(-times / truth[:, 1:2]) + truth[:, 2:]).astype(float)

    def squares(p, row):
        return jnp.sum((p[0] * jnp.exp(-times / p[1]) + p[2] - row) ** 2 / row)

    result = cgjax.multistart(
        squares, np.tile([1e4, 3e-3, 50], (2000, 1)), batched_args=(counts,), rule="za", gtol=1e-6, max_steps=1000
    )
    assert not (result.status == Status.UNBOUNDED).any() and np.median(result.value) < 100  # χ² on 61 degrees.


@pytest.mark.parametrize("option", ["history", "memory"])
def test_an_absurd_size_is_refused_by_name(option):
    with pytest.raises(ValueError, match=option):
        cgjax.solve(chained, START, **{option: 10**10})


def test_advice_can_be_followed_from_multistart():
    message = cgjax.multistart(bowl, STARTS + 5, max_steps=1).message
    assert "result.x" in message and "state" not in message


@pytest.mark.thorough
@pytest.mark.parametrize("option", ["stop", "converged"])
def test_a_test_may_talk_across_a_vmap(option):
    def run(x0):
        return cgjax.solve(chained, x0, **{option: lambda at: jax.lax.pmin(at.value, "starts") < 1e-2})

    result = jax.vmap(run, axis_name="starts")(np.array([[-1.2, 1], [0.8, 0.5]]))
    assert result.value[1] < 1e-2 < result.value[0] and result.num_steps[0] < 20


def test_minima_of_a_tight_cloud_in_many_dimensions_are_the_greedy_ones():

    random = np.random.default_rng(0)
    x, free, expected = random.normal(0, 0.34e-3, (900, 100)), np.ones(900, bool), []
    for point in range(900):
        if free[point]:
            near = free & (np.abs(x - x[point]).max(axis=1) <= 1e-3)
            expected.append(near.sum())
            free &= ~near
    batch = dataclasses.replace(cgjax.solve(chained, START), x=x, value=np.arange(900.0), status=np.zeros(900, int))
    assert cgjax.minima(batch, tol=1e-3).count.tolist() == expected and 100 < len(expected) < 800


def _closed_over():
    """Each option as a concrete JAX array, on which any JAX function gives a tracer under `jit`."""
    a, searches, rules = jnp.asarray, cgjax.line_search, cgjax.rules
    return {
        "bounds": {"bounds": (jnp.zeros(2), jnp.ones(2))},
        "whole bounds": {"bounds": (jnp.zeros(2, int), [a(1), None])},
        "bounds beside a manifold": {
            "bounds": (jnp.full(2, -jnp.inf, "float32"), None),
            "manifold": cgjax.manifolds.sphere(),
        },
        "budgets": {"max_steps": a(50), "max_evals": a(1e3)},
        "tests": {"gtol": a(1e-3), "gtol_rel": a(1e-6), "norm": a(2)},
        "sizes": {"history": a(3), "memory": a(1)},
        "others": {"safeguard": a(True), "max_move": a(5.0)},
        "rule": {"rule": rules.clip(rules.restart(rules.hz(theta=a(1.0)), rules.every(a(3))), lower=a(0.0))},
        "search": {"line_search": searches.metric_wolfe(delta=a(0.01), sigma=a(0.5))},
        "resume": {"resume": cgjax.solve(jnp.sum, jnp.ones(2), memory=1, max_steps=0).state, "memory": 1},
    }


def test_every_option_may_be_a_jax_array_that_jit_closes_over():
    for name, options in _closed_over().items():
        run = partial(cgjax.solve, lambda x: jnp.sum((x - 2) ** 2), **options)
        assert jax.eval_shape(lambda x, run=run: run(x).x, jnp.ones(2)).shape == (2,), name
    numbers = {"tol": 1e-3, "norm": 2, "max_steps": 9, "max_evals": 30, "first_step": 1, "rho": 0.5, "gamma": 1.5}
    options = {name: jnp.asarray(number) for name, number in numbers.items()}
    assert jax.eval_shape(lambda x: cgjax.monotone.solve(jnp.sinh, x, **options).x, jnp.ones(2)).shape == (2,)


def test_closed_over_bounds_hold_under_jit_and_are_checked_there():
    def run(bounds):
        return jax.jit(lambda x: cgjax.solve(lambda x: jnp.sum((x - 2) ** 2), x, bounds=bounds).x)(jnp.zeros(2))

    assert run((jnp.zeros(2), jnp.ones(2))).tolist() == [1, 1]
    with pytest.raises(ValueError, match="allow no value"):
        run((jnp.ones(2), jnp.zeros(2)))
