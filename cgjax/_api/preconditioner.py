"""A ready preconditioner: the inverse of the Hessian's diagonal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgjax._base import checks, vectors
from cgjax._base.caching import Jitted
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.pytree import pytree
from cgjax._base.vectors import Tree
from cgjax._core.configure import checked_start
from cgjax._core.curvature import products
from cgjax._tracing.layout import Layout, split_model
from cgjax._tracing.objective import stage_objective
from cgjax._tracing.staging import Staged, stage


@pytree
class Diagonal:
    inverse: Tree

    def __call__(self, vector: Tree) -> Tree:
        return vectors.multiply(self.inverse, vector)


@standard_modes
@full_precision
def diagonal_preconditioner(
    fun: Callable[..., Any],
    x: Tree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    value_and_grad: bool = False,
    probes: int = 32,
    key: Array | None = None,
) -> Callable[[Tree], Tree]:
    """A `preconditioner` that undoes the scales of the unknowns, from Hessian-vector products at `x`.

    With n ≤ `probes` it divides by the magnitude of the Hessian's exact diagonal. Otherwise unknowns share probes,
    with random signs, and the diagonal is an estimate: exact if the Hessian's half-bandwidth is below `probes`.
    An entry that is zero or not finite is replaced by the geometric mean of the others.

    Args:
        fun: The objective, as for `solve`.
        x: Where to take the Hessian, usually the start.
        args: As for `solve`.
        has_aux: As for `solve`.
        value_and_grad: As for `solve`.
        probes: The number of Hessian-vector products.
        key: A random key for the signs. None is a fixed one.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> f = lambda x: jnp.sum(jnp.array([1.0, 1e4]) * (x - 1) ** 2)
        >>> P = cgjax.diagonal_preconditioner(f, jnp.zeros(2))
        >>> int(cgjax.solve(f, jnp.zeros(2), preconditioner=P, gtol=0.01).num_steps) <= 2
        True
    """
    x, fixed = split_model(x)
    x = checked_start(x, "x")
    objective = stage_objective(fun, x, args, has_aux=has_aux, value_and_grad=value_and_grad, layout=Layout(fixed))
    colours = jnp.arange(min(checks.size("probes", probes, 1), vectors.size(x)))
    objective, x = vectors.frozen((objective, x))
    # Staged here, since cached code must not differentiate through custom rules that its key cannot see.
    hessian_times = stage(partial(products.hessian_times, objective), x, x)
    return Diagonal(_inverse_diagonal(hessian_times, x, colours, key))


@Jitted
def _inverse_diagonal(hessian_times: Staged, x: Tree, colours: Array, key: Array | None) -> Tree:
    n, dtype = vectors.size(x), vectors.real_dtype(x)
    signs = jax.random.rademacher(jax.random.key(0) if key is None else key, (n,), dtype)

    def probe(diagonal: Array, colour: Array) -> tuple[Array, None]:
        vector = jnp.where(jnp.arange(n) % len(colours) == colour, signs, 0)
        image = vectors.flatten(hessian_times(x, vectors.unflatten(vector, x)))
        return jnp.where(vector != 0, vector * image, diagonal), None

    # The real and imaginary parts of an unknown share one scale.
    magnitudes = vectors.unflatten(jnp.abs(lax.scan(probe, jnp.zeros(n, dtype), colours)[0]), x)
    magnitudes = jax.tree.map(lambda m: (m.real + m.imag) / 2 if jnp.iscomplexobj(m) else m, magnitudes)
    flat = vectors.flatten(magnitudes)
    peak = jnp.max(jnp.where(jnp.isfinite(flat), flat, 0))

    def is_usable(m: Array) -> Array:
        return jnp.isfinite(m) & (m > jnp.finfo(dtype).eps ** 2 * peak)

    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(is_usable(flat), flat, 1))) / jnp.maximum(jnp.sum(is_usable(flat)), 1))
    return jax.tree.map(lambda m: 1 / jnp.where(is_usable(m), m, typical), magnitudes)
