"""Checks on four devices: in one process, or in two if it is given a coordinator's address and a rank."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cgjax
from cgjax.problems import himmelblau


def spread(array, mesh):
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, PartitionSpec("i")), lambda at: array[at])


def check_multistart(mesh):
    starts = np.random.default_rng(0).uniform(-5, 5, (40, 2))
    expected = np.asarray(jax.vmap(lambda x: cgjax.solve(himmelblau, x).x)(starts))
    for count, options in ((37, {}), (3, {"width": 2}), (37, {"progress": True})):
        result = cgjax.multistart(himmelblau, starts[:count], mesh=mesh, **options)
        np.testing.assert_allclose(result.x, expected[:count], atol=1e-7)
    assert cgjax.minima(result).count.sum() == 37
    np.testing.assert_allclose(cgjax.multistart(himmelblau, spread(starts, mesh)).x, expected, atol=1e-7)
    with jax.set_mesh(mesh):
        result = cgjax.multistart(lambda x, c: jnp.sum((x - c) ** 2), 0 * starts, batched_args=(starts,), mesh=mesh)
    np.testing.assert_allclose(result.x, starts, atol=1e-6)


def check_sharded_solve(mesh, memory):
    x0, weights = spread(np.zeros(4096), mesh), spread(np.linspace(1, 50, 4096), mesh)

    def run(x0, weights):
        return cgjax.solve(lambda x, w: jnp.sum(w * jnp.cosh(x - 1)), x0, args=(weights,), memory=memory or None)

    compiled = jax.jit(run).lower(x0, weights).compile()
    for result in (run(x0, weights), compiled(x0, weights)):
        assert result.success and result.x.sharding.is_equivalent_to(x0.sharding, 1)
        assert np.allclose(result.x.addressable_data(0), 1, atol=1e-5)
    text = compiled.as_text()
    assert not re.search(r" (all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\(", text)
    # Devices share only inner products: at most one for each pair of the metric at a time.
    shapes = re.findall(r"\[([\d,]*)\]", "".join(re.findall(r"= (.*) all-reduce(?:-start)?\(", text)))
    assert shapes and max(np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes) <= 12


def check_inside_shard_map(mesh):
    starts = np.random.default_rng(1).uniform(-5, 5, (8, 2))
    local = jax.vmap(lambda x: cgjax.solve(himmelblau, x).value)
    values = jax.shard_map(local, mesh=mesh, in_specs=PartitionSpec("i"), out_specs=PartitionSpec("i"))
    assert jnp.max(jax.jit(values)(spread(starts, mesh))) < 1e-12


def check_shared_parts_inside_shard_map(mesh):
    rows, dealt, whole = spread(np.arange(1.0, 13).reshape(4, 3), mesh), PartitionSpec("i"), PartitionSpec()

    def fit(rows, gain):
        def loss(x):
            return jnp.sum(jnp.exp(x) - gain * rows[0] * x)

        separate, pooled = (cgjax.solve(f, jnp.zeros(3)).x for f in (loss, lambda x: jax.lax.psum(loss(x), "i")))
        return separate[None], pooled

    fits = jax.shard_map(fit, mesh=mesh, in_specs=(dealt, whole), out_specs=(dealt, whole))
    (separate, pooled), slopes = jax.jit(lambda gain: jax.jvp(lambda gain: fits(rows, gain), (gain,), (gain / gain,)))(
        1.5
    )
    assert np.allclose(separate, np.log(1.5 * rows)) and np.allclose(pooled, np.log(1.5 * np.mean(np.asarray(rows), 0)))
    assert all(np.allclose(slope, 1 / 1.5) for slope in slopes)
    total = jax.jit(jax.grad(lambda gain: sum(map(jnp.sum, fits(rows, gain)))))(1.5)
    assert np.isclose(total, (12 + 3) / 1.5)
    split = jax.shard_map(
        lambda x: cgjax.solve(lambda x: jax.lax.psum(jnp.sum(x**2), "i"), x).x,
        mesh=mesh,
        in_specs=dealt,
        out_specs=dealt,
    )
    with pytest.raises(ValueError, match="outside `shard_map`"):
        jax.jit(split)(rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if sys.argv[1:]:
        jax.config.update("jax_num_cpu_devices", 2)
        where = {"coordinator_address": sys.argv[1], "coordinator_bind_address": sys.argv[1]}
        jax.distributed.initialize(
            **where, num_processes=2, process_id=int(sys.argv[2]), cluster_detection_method="deactivate"
        )
    assert jax.device_count() == 4
    for kind in (AxisType.Auto, AxisType.Explicit)[: 3 - jax.process_count()]:
        mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
        check_multistart(mesh)
        check_sharded_solve(mesh, 0)
        check_sharded_solve(mesh, 3)
        check_inside_shard_map(mesh)
    if jax.process_count() == 1:
        with jax.set_mesh(mesh):
            assert cgjax.multistart(himmelblau, np.ones((5, 2))).success.all()
        check_shared_parts_inside_shard_map(jax.make_mesh((4,), ("i",), axis_types=(AxisType.Auto,)))
    with pytest.raises(ValueError, match="twice"):
        cgjax.multistart(himmelblau, np.ones((4, 2)), mesh=jax.sharding.Mesh(jax.devices()[:1] * 2, "i"))
