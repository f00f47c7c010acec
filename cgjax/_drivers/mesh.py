"""A `multistart` over the devices of a mesh, with a pool on each."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from cgjax._base import vectors
from cgjax._base.caching import jit_loop
from cgjax._base.result import Result
from cgjax._drivers import pool, shares
from cgjax._drivers.pool import Batch
from cgjax._drivers.supervisor import Supervisor


def solve_all(batch: Batch, width: int | None, mesh: Mesh, supervisor: Supervisor) -> Result:
    """The results of an eager call, in up to twenty shares, between which Ctrl-C acts."""
    width = width or pool.width_for(batch, mesh.local_devices[0].platform)
    size = -(-batch.size // shares.rounds(batch.size, width * mesh.size, most=20))
    everywhere = NamedSharding(mesh, PartitionSpec())
    batch = jax.tree.map(partial(_replicated, everywhere), batch)

    def solve(share: Batch, count: int) -> Result:
        if supervisor.should_stop():
            return shares.interrupted(share, on_mesh(share, np.int32(0), width, mesh), 0)
        results = jax.block_until_ready(on_mesh(share, np.int32(count), width, mesh))
        if not mesh.is_multi_process:  # Processes that stopped at different times would wait on each other.
            supervisor.listen()
        return results

    with jax.set_mesh(mesh):
        result = shares.solve_each(solve, batch, size, size, supervisor)
        return result if mesh.is_multi_process else jax.device_put(result, everywhere)


def _replicated(everywhere: NamedSharding, leaf: Any) -> Any:
    """The leaf in a form that every device can read whole. Each process must hold the same values."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if not leaf.is_fully_addressable and leaf.sharding.device_set != everywhere.device_set:
        raise ValueError("An array is spread over other devices than those of `mesh`. Use the mesh that it is on.")
    return vectors.on_host(leaf) if len(leaf.sharding.device_set) == 1 else jax.device_put(leaf, everywhere)


@partial(jit_loop, static_argnames=("width", "mesh"))
def on_mesh(batch: Batch, count: Any, width: int, mesh: Mesh) -> Result:
    """As `pool.solve_all`, with a pool on each device. Every process gets the whole result."""
    total, devices = batch.size, mesh.size
    per_device = -(-total // devices)

    def deal(leaf: Any) -> Any:
        # Rows are dealt round robin, so that a run of slow starts is shared out.
        padded = leaf[np.arange(per_device * devices).clip(max=total - 1)] if total % devices else leaf
        return padded.reshape(per_device, devices, *leaf.shape[1:])

    def on_device(shared: Any, rows: Any, count: Any) -> Result:
        count_here = (count - lax.axis_index("starts") + devices - 1) // devices
        result = pool.solve_all(replace(batch, shared=shared, rows=[leaf[:, 0] for leaf in rows]), count_here, width)
        return jax.tree.map(lambda leaf: lax.all_gather(leaf, "starts", axis=1), result)

    whole, dealt = PartitionSpec(), PartitionSpec(None, "starts")
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, dealt, whole), out_specs=whole, check_vma=False)
    result = spread(batch.shared, [deal(leaf) for leaf in batch.rows], count)
    return jax.tree.map(lambda leaf: leaf.reshape(per_device * devices, *leaf.shape[2:])[:total], result)


def checked_mesh(mesh: Any) -> Mesh:
    """The devices of `mesh` along one axis."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, as from `jax.make_mesh`, not {type(mesh).__name__}.")
    devices = [] if mesh.empty else list(mesh.devices.flat)
    if not devices or len(set(devices)) < len(devices):
        raise ValueError("`mesh` must hold at least one device, and none of them twice.")
    if not mesh.local_devices:
        raise ValueError("`mesh` holds no device of this process. Make it from `jax.devices()`.")
    return Mesh(np.array(devices), ("starts",), axis_types=(AxisType.Auto,))


def as_one_device_of(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """The context of the code inside `on_mesh`. A trace records its mesh, so users' functions are staged in it."""
    if mesh is None:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types({"starts": AxisType.Manual}))
