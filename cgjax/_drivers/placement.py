"""Where the arrays of an eager call live, and whether a run on them may be stepped."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.dtypes import canonicalize_dtype

from cgjax._base import vectors
from cgjax._base.xp.host import NOT_JAX
from cgjax._drivers import costs


@jax.jit
def new_array() -> jax.Array:
    """An array that shows an enclosing `jit`, a mesh that is set, and the default device."""
    return jnp.zeros(())


class Placement(NamedTuple):
    device: Any  # The device that some array is committed to, or None.
    platform: str
    is_spread: bool  # Whether the call runs on several devices.
    is_plain: bool  # Whether NumPy can hold every input, so that it comes back with the type that it had.

    @classmethod
    def of(cls, inputs: Any) -> "Placement | None":
        """None if the call is traced, or spans processes, which would wait for ever if they paused apart."""
        leaves = jax.tree.leaves((inputs, new_array()))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if vectors.is_traced(arrays) or not all(array.is_fully_addressable for array in arrays):
            return None
        committed = {device for array in arrays if array.committed for device in array.devices()}
        device = next(iter(committed or arrays[-1].devices()))
        return cls(device if committed else None, device.platform, len(committed) > 1, all(map(_is_plain, leaves)))

    def begins_stepped(self, jit: bool | None, carried: Any) -> bool:
        """Whether a run begins stepped, if each evaluation takes or gives those arrays."""
        may_step = self.is_plain and not self.is_spread and all(map(_is_plain, jax.tree.leaves(carried)))
        if jit is False and not may_step:
            raise ValueError(
                "`jit=False` steps in NumPy, so it needs plain arrays on one device: no mesh, no `jax.Ref`, and no "
                "float64 unless x64 is on. Leave it out."
            )
        return may_step and not costs.is_too_long(carried, self.platform) if jit is None else not jit

    def as_default(self) -> Any:
        return jax.default_device(self.device) if self.device else contextlib.nullcontext()


def _is_plain(leaf: Any) -> bool:
    """Whether its type is only a shape, and a dtype that JAX would give to NumPy's array too."""
    if isinstance(leaf, NOT_JAX):
        return True
    kind = jax.typeof(leaf)
    if not isinstance(kind, jax.core.ShapedArray) or not kind.sharding.mesh.empty:
        return False
    return vectors.is_key(kind) or kind.dtype == canonicalize_dtype(kind.dtype)


def checked_jit(jit: Any, place: Placement | None) -> bool | None:
    if jit is not None and getattr(jit, "dtype", type(jit)) not in (bool, jnp.dtype(bool)):
        raise TypeError(f"`jit` must be None, True or False, not {jit!r}.")
    if place is None and jit is not None and not jit:
        raise ValueError(
            "`jit=False` needs an eager call in one process. Under `jax.jit` and `vmap` the loop is always compiled, "
            "so leave it out."
        )
    return None if jit is None else bool(jit)
