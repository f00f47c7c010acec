"""`multistart`: check the starts, choose a pool, and spread the work."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cgjax._api import derivatives
from cgjax._base import checks, vectors
from cgjax._base.caching import jit_loop
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.result import Result
from cgjax._base.vectors import Tree
from cgjax._core.configure import OPTION_NAMES, checked_start, configure, takes_any_layout
from cgjax._drivers import mesh as meshes
from cgjax._drivers import pool, threads
from cgjax._drivers.compiled import Task
from cgjax._drivers.placement import new_array
from cgjax._drivers.pool import Batch
from cgjax._drivers.supervisor import Supervisor
from cgjax._tracing.layout import Layout, split_model
from cgjax._tracing.objective import stage_objective

_solve_all = jit_loop(pool.solve_all, static_argnames="width")


@standard_modes
@full_precision
def multistart(
    fun: Callable[..., Any],
    starts: Tree,
    *,
    args: tuple[Any, ...] = (),
    batched_args: tuple[Any, ...] = (),
    has_aux: bool = False,
    value_and_grad: bool = False,
    width: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args, *batched_args)` from many starts, none waiting for another.

    Call it without `jit`: it compiles itself, and only an eager call can use every core of a CPU.

    Args:
        fun: The objective of one start, as for `solve`.
        starts: A pytree whose leaves have a row for each start.
        args: Arguments shared by all starts.
        batched_args: Arguments with a row for each start, such as a data set each.
        has_aux: As for `solve`.
        value_and_grad: As for `solve`.
        width: The number of lanes in a pool. None chooses by the device and the work.
        mesh: Devices to deal the starts over, in one process or several. None is the default device, or the mesh
            that `starts` is sharded over, or that `jax.set_mesh` has set.
        progress: Show a progress line on standard error. Eager calls only.
        **options: Those of `solve`, but for `resume`, `resumable` and `time_limit`.

    Returns:
        A `Result` with a row for each start, in their order, and with no `state`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.multistart(lambda x: (x**2 - 1) ** 2, jnp.array([-2.0, 0.5, 3.0]))
        >>> jnp.abs(result.x).round(3).tolist()
        [1.0, 1.0, 1.0]
    """
    for name in options.keys() - OPTION_NAMES:
        if name in ("resume", "resumable", "time_limit"):
            raise TypeError(
                f"`multistart` takes no `{name}`. Bound it with `max_evals`, and start again from `result.x`."
            )
        raise TypeError(f"`multistart` has no option `{name}`. Those of `solve` are: {', '.join(OPTION_NAMES)}.")
    width = None if width is None else checks.size("width", width, 1)
    if options.get("callback") is not None:
        width = 1  # A lane that is idle must not call back.
    mesh = _mesh_of(starts) if mesh is None else meshes.checked_mesh(mesh)
    starts, fixed = split_model(starts)
    total = _count_rows(starts, batched_args)
    starts, data = checked_start(starts, "starts"), jax.tree.map(jnp.asarray, tuple(batched_args))
    # A model's fixed arrays, such as its random keys, have a row for each start too.
    fixed_rows = [leaf for leaf in jax.tree.leaves(fixed) if np.ndim(leaf)]
    if fixed_rows:
        _count_rows(starts, fixed_rows)
        fun, data = _with_fixed_rows(fun, fixed), (*data, fixed_rows)
    x, row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (starts, data))
    common = jax.tree.map(lambda leaf: None if np.ndim(leaf) else leaf, fixed)
    layout = Layout.of(x, common, join=takes_any_layout(options.get("rule"), options.get("manifold")))
    if layout.joining:
        starts, x = layout.pack(starts, 1), jax.eval_shape(layout.pack, x)
    shown = replace(layout, fixed=fixed).shown

    with meshes.as_one_device_of(mesh):
        objective = stage_objective(
            fun, x, args, has_aux=has_aux, value_and_grad=value_and_grad, batched_args=row, layout=layout
        )
        value, aux = objective.output_shapes
        settled = replace(configure(x, value.dtype, aux, layout, objective.work, **options), resumable=False)
        ready = objective.ready_for_products(x) if settled.default_test else objective
    tasks = Task(replace(ready, batched_args=data), settled, starts)
    shared, batched = (jax.tree.map(lambda _, flag=flag: flag, tasks) for flag in (False, True))
    has_rows = Task(replace(shared.objective, batched_args=batched.objective.batched_args), shared.options, batched.x0)
    batch = Batch.of(vectors.frozen(tasks), has_rows)
    if not vectors.is_traced((tasks, new_array())):
        return shown(_run(batch, width, mesh, progress))
    if progress:
        raise ValueError("`progress` needs an eager call, outside `jit`, `vmap` and `grad`.")

    inputs = batch, np.int32(total), width or pool.width_for(batch, jax.default_backend())
    result = meshes.on_mesh(*inputs, mesh) if mesh else _solve_all(*inputs)

    def attach(data: Any, result: Result, start: Tree) -> Result:
        return derivatives.attach(replace(objective, batched_args=data), settled, result, start)

    return shown(jax.vmap(attach)(data, result, starts))


def _with_fixed_rows(fun: Callable[..., Any], fixed: Tree) -> Callable[..., Any]:
    """`fun` on a model's unknowns, with one start's row of its fixed arrays as a last argument."""

    def on_unknowns(unknowns: Tree, *args: Any) -> Any:
        row = iter(args[-1])
        leaves = jax.tree.map(lambda leaf: next(row) if np.ndim(leaf) else leaf, fixed)
        return fun(Layout(leaves).whole(unknowns), *args[:-1])

    return on_unknowns


def _count_rows(starts: Tree, batched_args: Any) -> int:
    if not isinstance(batched_args, tuple | list):
        raise TypeError("`batched_args` must be a tuple. For one argument write `batched_args=(value,)`.")
    rows = starts, tuple(batched_args)
    lengths = {}
    for name, tree in zip(("starts", "batched_args"), rows, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree):
            where = f"`{name}{jax.tree_util.keystr(path)}`"
            if not np.ndim(leaf):
                mend = "Stack the starts in an array." if name == "starts" else "Pass what is shared in `args`."
                raise ValueError(f"{where} is a scalar, but it needs a row for each start. {mend}")
            lengths[where] = len(leaf)
    if not jax.tree.leaves(rows[0]) or not any(lengths.values()):
        raise ValueError("`starts` is empty. Give at least one start, as a row.")
    if isinstance(starts, list) and all(vectors.layout(item) == vectors.layout(starts[0]) for item in starts):
        raise ValueError(
            "`starts` is a list of like items, which could be starts or the parts of one. Stack starts along a first "
            "axis, as with `jnp.stack(starts)`, and put the parts of a pytree in a tuple or a dict."
        )
    (first, total), *others = lengths.items()
    for where, length in others:
        if length != total:
            raise ValueError(f"The numbers of starts disagree: {first} has {total} rows, but {where} has {length}.")
    return total


def _mesh_of(starts: Tree) -> Mesh | None:
    for leaf in jax.tree.leaves(starts):
        sharding = None if vectors.is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
            return meshes.checked_mesh(sharding.mesh)
    try:
        ambient = jax.sharding.get_mesh()
    except ValueError:  # Under a transformation, which keeps the mesh to itself.
        return None
    return None if ambient.empty else meshes.checked_mesh(ambient)


def _run(batch: Batch, width: int | None, mesh: Mesh | None, progress: bool) -> Result:
    device = mesh.local_devices[0] if mesh else next(iter(batch.rows[-1].devices()))
    with Supervisor(progress=progress) as supervisor:
        solve_all: Any = meshes.solve_all if mesh else threads.solve_all
        result = solve_all(batch, width, mesh or device, supervisor)
    # Arrays on one mesh cannot be used while another is set.
    ambient = jax.sharding.get_mesh()
    return result if ambient.empty else jax.device_put(result, NamedSharding(ambient, PartitionSpec()))
