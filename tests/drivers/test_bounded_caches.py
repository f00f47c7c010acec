"""What repeated calls keep, and the inputs that NumPy cannot hold."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cgjax
from cgjax._base import caching
from cgjax._drivers import costs, solving
from cgjax._tracing.staging import stage


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def test_only_the_latest_shapes_keep_their_code():
    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    traces = []
    doubled = caching.Jitted(lambda x: traces.append(x.size) or 2 * x, most=3)
    before = executables()
    for size in (1, 2, 1, 3, 1, 4, 1, 5, 1, 6, 1, 2):
        assert np.asarray(doubled(np.ones(size))).sum() == 2 * size
    assert traces == [1, 2, 3, 4, 5, 6, 2] and executables() - before <= 3


def test_a_fresh_callback_compiles_nothing_and_is_not_kept(monkeypatch):
    def watched():
        seen = []

        def callback(at):
            seen.append(at.value)

        result = cgjax.solve(cgjax.problems.rosenbrock, jnp.zeros(2), gtol=1e-3, callback=callback, jit=True)
        assert len(seen) == result.num_steps > 5
        return weakref.ref(callback)

    watched()
    monkeypatch.setattr(solving.loops, "run", None)  # Another trace would fail.
    callback = watched()
    gc.collect()
    assert callback() is None


def test_a_callback_may_make_a_solve_with_a_callback():
    outer, inner = [], []

    def nested(at):
        outer.append(cgjax.solve(bowl, jnp.zeros(2), gtol=1e-3, callback=inner.append).num_steps)

    result = cgjax.solve(cgjax.problems.rosenbrock, jnp.zeros(2), max_steps=3, callback=nested)
    assert len(outer) == result.num_steps == 3 and len(inner) == sum(outer)


def test_no_long_sum_goes_to_the_library_that_leaks():
    data = jnp.linspace(0, 1, 50_000)

    def fun(p):
        return jnp.mean((p["x"] - p["level"] * data) ** 2) + jnp.linalg.norm(p["x"] - 2) + p["x"] @ data

    start = {"x": data + 1, "level": 1.0}
    compiled = jax.jit(lambda p: cgjax.solve(fun, p, gtol=0, max_steps=0, memory=0)).lower(start).compile()
    result = compiled(start)
    assert "ynn" not in compiled.as_text()
    jax.tree.map(np.testing.assert_allclose, (result.value, result.grad), jax.value_and_grad(fun)(start))


def test_an_accelerator_hands_over_an_objective_that_would_dwarf_stepping_on_a_cpu():
    program = stage(lambda a, x: bowl(a @ x), jax.ShapeDtypeStruct((50_000, 100), "f4"), jnp.zeros(100, "f4")).program
    accounts = [costs.Account(program, platform) for platform in ("cpu", "gpu")]
    for account in accounts:
        account.charge(costs.plain_turn(100), 10_000)
    assert [account.should_compile for account in accounts] == [False, True]


def test_a_mesh_of_one_device():
    mesh = jax.make_mesh((1,), ("a",), axis_types=(AxisType.Explicit,), devices=jax.devices()[:1])
    with jax.set_mesh(mesh):
        x0 = jax.device_put(jnp.zeros(4), NamedSharding(mesh, PartitionSpec("a")))
        result = cgjax.solve(lambda x: jnp.sum(jnp.where(x > 0, x - 1, 2 * x - 1) ** 2), x0)
        assert result.success and jax.typeof(result.x) == jax.typeof(x0)
        with pytest.raises(ValueError, match="plain arrays"):
            cgjax.solve(bowl, x0, jit=False)


def test_the_default_test_inside_shard_map():
    mesh = jax.make_mesh((1,), ("a",), axis_types=(AxisType.Auto,), devices=jax.devices()[:1])

    def fit(centres):  # The data differ between devices, and x does not.
        return cgjax.solve(lambda x: jax.lax.psum(jnp.sum(jnp.cosh(x - centres)), "a"), jnp.zeros(2)).x

    fits = jax.shard_map(fit, mesh=mesh, in_specs=PartitionSpec("a"), out_specs=PartitionSpec())
    assert jnp.allclose(jax.jit(fits)(jnp.array([0.5, 2.0])), jnp.array([0.5, 2.0]))


def test_explicit_float64_with_x64_off():
    before = jax.config.jax_explicit_x64_dtypes
    jax.config.update("jax_explicit_x64_dtypes", "allow")
    try:
        with jax.enable_x64(False):
            result = cgjax.solve(cgjax.problems.rosenbrock, jnp.array([-1.2, 1], jnp.float64), gtol=1e-10)
            on_circle = cgjax.constrained.solve(bowl, result.x, eq=lambda x: x @ x - 1)
    finally:
        jax.config.update("jax_explicit_x64_dtypes", before)
    assert result.success and result.x.dtype == np.float64
    assert abs(on_circle.multipliers.eq.item() - (1 - 2**0.5)) < 1e-12


def test_an_objective_that_writes_to_a_ref():
    calls = jax.new_ref(jnp.zeros(()))

    def counted(x):
        calls[...] += 1
        return bowl(x)

    result = cgjax.solve(counted, jnp.zeros(2), gtol=1e-4)
    assert result.success and calls[...] == result.num_evals


def test_a_python_float_under_an_eager_grad():
    def first(centre):
        return cgjax.solve(lambda x: jnp.sum((centre - x) ** 2), jnp.zeros(2)).x[0]

    assert np.isclose(jax.grad(first)(1.0), 1)
