"""What `eager.py` needs of a method. `solve`, `constrained.solve` and `monotone.solve` each have a subclass."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import xla, xp
from cgjax._base.caching import jit_loop
from cgjax._base.modes import standard_modes
from cgjax._base.vectors import Tree
from cgjax._tracing.staging import Program


class Loop(Protocol):
    """A method with its inputs, as a pytree. Its state is any pytree of arrays."""

    x0: Tree

    # A subclass must define these.

    @property
    def program(self) -> Program:
        """The user's function, whose length is most of the cost of compiling."""

    def begin(self) -> Any: ...

    def is_running(self, state: Any) -> Array: ...

    def evals(self, state: Any) -> Array: ...

    def turn(self, state: Any) -> Any:
        """The state after the next evaluation, or the next few."""

    def cost(self, state: Any) -> float:
        """The cost of stepping through one evaluation, in the unit of `costs.py`."""

    def result(self, state: Any, halt: Any) -> Any:
        """What the call returns. `halt` is the `Status` of a run that was cut short from outside, or 0."""

    # It may replace these.

    @property
    def inputs(self) -> Any:
        """All that the compiled loop depends on."""
        return self

    @property
    def carried(self) -> Any:
        """The arrays that each evaluation takes or gives."""
        return self.x0

    def iterate(self, state: Any) -> Any:
        """What a progress line shows."""
        return self.result(state, 0)

    def advanced(self, state: Any, pause: Array) -> Any:
        """The state once the run is over, or has made `pause` evaluations in all."""
        return xp.while_loop(lambda at: self.is_running(at) & (self.evals(at) < pause), self.turn, state)

    def packed(self, state: Any) -> Any:
        """The state in the form that passes between chunks."""
        return state

    def begin_packed(self) -> Any:
        """The first state in that form, on the device."""
        return _begin(self)

    def chunk(self, packed: Any, evals: Any, halt: Any, platform: str) -> tuple[Any, Any, Array]:
        """The result, the state and whether the run goes on, after about `evals` more. It overwrites `packed`."""
        return xla.jit_at_top(_chunk, platform, donate_argnums=1)(self, packed, evals, halt)


@jit_loop
@standard_modes
def _begin(loop: Loop) -> Any:
    # The chunks overwrite their state, and the caller's arrays must survive.
    return jax.tree.map(jnp.copy, loop.begin())


@standard_modes
def _chunk(loop: Loop, state: Any, evals: Array, halt: Array) -> tuple[Any, Any, Array]:
    made = loop.evals(state)
    state = loop.advanced(state, made + jnp.minimum(evals, jnp.iinfo(made.dtype).max - made))
    return loop.result(state, halt), state, loop.is_running(state)
