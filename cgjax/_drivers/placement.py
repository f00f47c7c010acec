"""Where the arrays of an eager call live, and whether a run on them may be stepped."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax._base import vectors
from cgjax._drivers import payback


class Placement(NamedTuple):
    """Attributes:
    device: The device that some array is committed to, or None.
    platform: The platform that the call runs on.
    is_spread: Whether it runs on several devices.
    """

    device: Any
    platform: str
    is_spread: bool

    @classmethod
    def of(cls, inputs: Any) -> "Placement | None":
        """None if the call is traced, or spans processes, which would wait for ever if they paused apart."""
        # A new array shows an enclosing `jit`, a mesh that is set, and the default device.
        arrays = [leaf for leaf in jax.tree.leaves((inputs, jnp.zeros(()))) if isinstance(leaf, jax.Array)]
        if vectors.is_traced(arrays) or not all(array.is_fully_addressable for array in arrays):
            return None
        committed = {device for array in arrays if array.committed for device in array.devices()}
        device = next(iter(committed or arrays[-1].devices()))
        return cls(device if committed else None, device.platform, len(committed) > 1)

    def steps(self, jit: bool | None, carried: Any) -> bool:
        """Whether a run begins stepped, if each evaluation takes or gives those arrays."""
        if jit is False and self.is_spread:
            raise ValueError("`jit=False` steps on the host, so its arrays must be on one device. Leave it out.")
        return not (self.is_spread or payback.is_too_long(carried, self.platform)) if jit is None else not jit

    def as_default(self) -> Any:
        return jax.default_device(self.device) if self.device else contextlib.nullcontext()

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self.device)


def checked_jit(jit: Any, place: Placement | None) -> bool | None:
    if jit is not None and getattr(jit, "dtype", type(jit)) not in (bool, jnp.dtype(bool)):
        raise TypeError(f"`jit` must be None, True or False, not {jit!r}.")
    if place is None and jit is not None and not jit:
        raise ValueError(
            "`jit=False` needs an eager call in one process. Under `jax.jit` and `vmap` the loop is always compiled, "
            "so leave it out."
        )
    return None if jit is None else bool(jit)
