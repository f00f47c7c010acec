"""What `eager.py` needs of a method. `solve`, `constrained.solve` and `monotone.solve` each have a subclass."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import xla
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._base.vectors import Tree
from cgjax._drivers.placement import Placement
from cgjax._tracing.staging import Program


class Loop:
    """A method with its inputs, as a pytree. Its state is any pytree of arrays."""

    x0: Tree

    @property
    def program(self) -> Program:
        """The user's function, whose length is most of the cost of compiling."""
        raise NotImplementedError

    @property
    def inputs(self) -> Any:
        """All that the compiled loop depends on."""
        return self

    @property
    def carried(self) -> Any:
        """The arrays that each evaluation takes or gives."""
        return self.x0

    def begin(self) -> Any:
        raise NotImplementedError

    def is_running(self, state: Any) -> Array:
        raise NotImplementedError

    def evals(self, state: Any) -> Array:
        raise NotImplementedError

    def result(self, state: Any, halt: Any) -> Any:
        """What the call returns. `halt` is the `Status` of a run that was cut short from outside, or 0."""
        raise NotImplementedError

    def iterate(self, state: Any) -> Any:
        """What a progress line shows."""
        return self.result(state, 0)

    # Stepped, on NumPy's arrays:

    def turn(self, state: Any) -> Any:
        """The state after the next evaluation, or the next few."""
        raise NotImplementedError

    def cost(self, state: Any) -> float:
        """That of stepping through one evaluation, in the unit of `costs.py`."""
        raise NotImplementedError

    # Compiled:

    def advanced(self, state: Any, pause: Array) -> Any:
        """The state once the run is over, or has made `pause` evaluations in all."""
        raise NotImplementedError

    def saved(self, state: Any) -> Any:
        """The state in the form that passes between chunks."""
        return state

    def opening(self) -> Any:
        """The same for the first state, on the device."""
        return _opening(self)

    def chunk(self, saved: Any, evals: Any, halt: Any, place: Placement) -> tuple[Any, Any, Array]:
        """About `evals` more evaluations: the result so far, the state, and whether the run would go on.

        `saved` is overwritten.
        """
        return xla.jit_at_top(_chunk, place.platform, donate_argnums=1)(self, saved, evals, halt)


@jit_loop
@standard_modes
def _opening(loop: Loop) -> Any:
    # Copied, since the chunks overwrite their state and the caller's arrays must survive.
    return jax.tree.map(jnp.copy, loop.begin())


@standard_modes
def _chunk(loop: Loop, state: Any, evals: Array, halt: Array) -> tuple[Any, Any, Array]:
    made = loop.evals(state)
    state = loop.advanced(state, made + jnp.minimum(evals, jnp.iinfo(made.dtype).max - made))
    return loop.result(state, halt), state, loop.is_running(state)
