"""Models as `x0`, many leaves, and the functions that watch a run."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained

import cgjax
from cgjax import Status

T = np.linspace(-1, 1, 12)[:, None]


@pytest.mark.thorough
def test_an_equinox_model_comes_back_fitted_with_its_settings_as_they_were():
    key = jax.random.key(0)
    model = eqx.nn.Sequential([eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=key), eqx.nn.Dropout(0.25, inference=True)])

    def loss(model):
        return jnp.mean((jax.vmap(model)(T) - T**2) ** 2)

    first = cgjax.solve(loss, model, max_steps=10)
    result = cgjax.solve(loss, model, resume=first.state, max_steps=100)
    assert result.value == pytest.approx(loss(result.x)) and result.value < 1e-4 < first.value
    assert result.x.layers[1].p == 0.25 and result.x.layers[0].activation is jnp.tanh
    assert result.grad.layers[1].p is None and "MAX_STEPS" in repr(first)


def test_a_flax_model_keeps_its_statistics_and_its_random_stream():
    nnx = pytest.importorskip("flax.nnx", reason="Flax lags behind the newest JAX.", exc_type=ImportError)

    class Model(nnx.Module):
        def __init__(self, rngs):
            self.norm = nnx.BatchNorm(1, use_running_average=True, rngs=rngs)
            self.drop, self.line = nnx.Dropout(0.5, deterministic=True, rngs=rngs), nnx.Linear(1, 1, rngs=rngs)

        def __call__(self, t):
            return self.line(self.drop(self.norm(t)))

    result = cgjax.solve(lambda model: jnp.mean((model(T) - 3 * T - 1) ** 2), Model(nnx.Rngs(0)))
    assert result.success and np.allclose(result.x(T), 3 * T + 1, atol=1e-3)
    assert result.x.norm.mean[...] == 0 and result.x.norm.var[...] == 1


def test_functions_strings_and_keys_are_held_fixed_for_many_starts_too():
    keys = jax.random.split(jax.random.key(0), 3)
    starts = {"w": np.zeros(3), "key": keys, "link": jnp.square, "name": "text"}
    result = cgjax.multistart(lambda p: p["link"](p["w"] - jax.random.normal(p["key"])), starts)
    assert np.allclose(result.x["w"], jax.vmap(jax.random.normal)(keys)) and result.x["name"] == "text"
    assert cgjax.minima(result).x["key"].shape == (3,)


@pytest.mark.thorough
def test_many_leaves_make_the_loop_no_longer_and_are_seen_as_they_were_given():
    def fun(leaves):
        return chained(jnp.concatenate([leaf.ravel() for leaf in leaves.values()]))

    x0 = {f"{index:02}": np.full((1, 2), -0.1 * index) for index in range(20)}
    options = {"bounds": (None, dict.fromkeys(x0) | {"03": 0.5}), "max_steps": 8}
    result = cgjax.solve(
        fun, x0, history=8, record=lambda at: at.x["07"], preconditioner=lambda v: v | {"00": 2 * v["00"]}, **options
    )
    scale, upper = np.where(np.arange(40) < 2, 2, 1), np.where(np.arange(40) // 2 == 3, 0.5, np.inf)
    flat = cgjax.solve(
        chained, np.ravel(list(x0.values())), bounds=(None, upper), preconditioner=lambda v: scale * v, max_steps=8
    )
    assert (
        np.allclose(np.ravel(list(result.x.values())), flat.x) and (result.history.recorded[-1] == result.x["07"]).all()
    )

    def reductions(x0):
        return str(jax.make_jaxpr(lambda x: cgjax.solve(fun, x, rule="za").x)(x0)).count("reduce_sum")

    assert reductions(dict(list(x0.items())[:16])) == reductions(dict(list(x0.items())[:5])) > 0


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_record_and_callback_see_each_step(wrap):
    seen = []

    def run(x0):
        return cgjax.solve(
            lambda x: (chained(x), {"twice": 2 * x}),
            x0,
            has_aux=True,
            history=99,
            record=lambda at: at,
            callback=seen.append,
        )

    result = wrap(run)(START)
    jax.effects_barrier()
    steps, history = int(result.num_steps), result.history
    rows = jax.tree.map(lambda column: column[:steps], history.recorded)
    assert np.array_equal([at.x for at in seen], rows.x) and (rows.x[-1] == result.x).all()
    assert np.allclose(rows.value, jax.vmap(chained)(rows.x)) and (rows.aux["twice"] == 2 * rows.x).all()
    assert (
        np.allclose(rows.value_prev, [chained(START), *rows.value[:-1]]) and np.isnan(history.recorded.x[steps:]).all()
    )
    assert (rows.num_steps == np.arange(1, steps + 1)).all() and (rows.num_evals == history.num_evals[:steps]).all()
    assert (rows.grad_norm == np.abs(rows.grad).max(axis=1)).all()


def test_a_callback_under_vmap_is_called_once_a_step():
    seen = []
    result = jax.vmap(lambda x: cgjax.solve(chained, x, callback=seen.append))(np.stack([START, np.ones(4), -START]))
    jax.effects_barrier()
    assert len(seen) == result.num_steps.sum()


def test_a_users_own_test_counts_as_success_and_replaces_the_default():
    def run(tolerance):
        return cgjax.solve(
            lambda x: chained(x) + 1,
            START,
            rule="za",
            converged=lambda at: at.grad_norm <= tolerance * (1 + abs(at.value)),
        )

    loose, tight = run(np.float64(1e-1)), run(np.float64(1e-11))
    assert loose.status == tight.status == Status.SUCCESS and tight.grad_norm < 3e-11 < 1e-3 < loose.grad_norm


def test_a_zero_gradient_does_not_pass_a_users_test():
    result = cgjax.solve(lambda x: (x**2 - 1) ** 2, 0.0, converged=lambda at: at.value < 1e-8)
    assert result.status == Status.PRECISION_LIMIT


@pytest.mark.thorough
def test_a_stopped_run_goes_on_without_stop_and_under_another_method():
    def fun(x):
        return jnp.sum(np.geomspace(1, 50, 300) * (x - 1) ** 2)

    stopped = cgjax.solve(fun, np.zeros(300), stop=lambda at: at.num_steps == 3)
    for options in ({}, {"rule": "hz"}):
        result = cgjax.solve(fun, np.zeros(300), resume=stopped.state, **options)
        assert stopped.status == Status.STOPPED and result.success


def test_a_record_needs_a_history():
    with pytest.raises(ValueError, match="history=k"):
        cgjax.solve(chained, START, record=lambda at: at.x)
