"""The user's JAX functions, checked and traced into a `Problem`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax._base import checks, vectors, xp
from cgjax._base.pytree import pytree, split_data
from cgjax._base.vectors import Tree
from cgjax._tracing.layout import Layout
from cgjax._tracing.objective import Objective, checked_args, jvp_through, stage_objective, value_and_aux
from cgjax._tracing.staging import Staged, stage
from cgjax.constrained._kkt import Jacobian
from cgjax.constrained._lagrangian import Terms, Values

# The rows of J are measured by this many products: exactly if there are no more unknowns, and otherwise at random.
_PRODUCTS = 16
# The most numbers that those products hold at once.
_AT_ONCE = 2**16


class Functions(NamedTuple):
    f: Staged  # `(x, data) -> (value, aux)`.
    c: Staged  # `(x, data) -> constraints`, as one vector.
    data: list[Any]  # The arrays and floats among the user's `args`.


@pytree
class _Jacobian(Jacobian):
    """J at x, from `(x, v, data) -> Jv` and `(x, y, data) -> Jᵀy`."""

    forward: Staged
    reverse: Staged
    data: list[Any]
    x: Tree = None

    def times(self, v: Tree) -> Array:
        return self.forward(self.x, vectors.cast_like(v, self.x), self.data)

    def transposed(self, y: Array) -> Tree:
        return self.reverse(self.x, y, self.data)

    # Its iterations are many and cheap, so even a stepped run compiles them.
    projected = xp.by_jax(Jacobian.projected)


@pytree
class Traced:
    objective: Objective  # L, whose batched arguments are its `Terms`.
    constraints: Staged  # `(x, data) -> c`.
    products: _Jacobian  # Those with J, at no point yet.

    @property
    def aux_like(self) -> Values:
        return self.objective.output_shapes[1]

    @property
    def has_products(self) -> bool:
        return self.objective.second is not None or not self.objective.function.program.has_custom_rules

    def lagrangian(self, terms: Terms) -> Objective:
        return replace(self.objective, batched_args=tuple(terms))

    def jacobian(self, x: Tree) -> _Jacobian:
        return replace(self.products, x=x)

    @xp.by_jax
    def slopes(self, x: Tree, multipliers: Array, sizes: list[Tree], nearby: Tree) -> tuple[Any, ...]:
        jacobian = self.jacobian(x)
        row_norms = _row_norms(jacobian, sizes, multipliers)
        c_nearby = self.constraints(nearby, jacobian.data)
        return jacobian.transposed(multipliers), jacobian.times(x), row_norms, c_nearby


def functions(fun: Any, eq: Any, ineq: Any, x: Tree, args: Any, has_aux: bool, layout: Layout) -> tuple[Functions, Any]:
    """The functions, and the shapes of `eq(x)` and `ineq(x)`."""
    checks.function("fun", fun, "fun(x, *args)")
    (data, rebuild), shapes = split_data(checked_args(args)), []

    def constraints(x: Tree, data: list[Any]) -> Array:
        parts = [_called(name, c, layout.whole(x), rebuild(data)) for name, c in (("eq", eq), ("ineq", ineq))]
        shapes.extend(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), parts))
        # With no constraint there is one that always holds, so that no array is empty.
        rows = vectors.flatten(parts) if vectors.size(parts) else jnp.ones(1, np.float32)
        return rows.astype(vectors.real_dtype((x, rows, f.program.out_shape[0])))

    f = stage(lambda x, data: value_and_aux(fun(layout.whole(x), *rebuild(data)), has_aux), x, data)
    return Functions(f, stage(constraints, x, data), data), shapes


def _called(name: str, c: Callable[..., Tree] | None, x: Tree, args: tuple[Any, ...]) -> Tree:
    if c is None:
        return None
    if not callable(c):
        raise TypeError(
            f"`{name}` must be one function `{name}(x)`, not {type(c).__name__}. It may return a tuple or a dict of "
            "constraints."
        )
    out = c(x, *args) if args and _asks_for_args(c) else c(x)
    if out is None:
        raise TypeError(f"`{name}` returned None. Add a `return`.")
    written = "a == b, write a - b" if name == "eq" else "a <= b, write b - a"
    for leaf in jax.tree.leaves(out):
        kind = jnp.result_type(leaf).kind if isinstance(leaf, jax.Array | np.ndarray | np.generic | Number) else "O"
        if kind in "bO" or (kind == "c" and name == "ineq"):
            what = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(f"`{name}` must return real numbers, but it returned {what}. For {written}.")
    return vectors.as_inexact(out, f"{name}(x)")


def _asks_for_args(c: Callable[..., Tree]) -> bool:
    """Whether it needs more than x, or takes `*args`. A default, like the `n` of `jnp.diff`, is left as it is."""
    signature = inspect.signature(c)
    try:
        signature.bind(None)
    except TypeError:
        return True
    return any(parameter.kind == parameter.VAR_POSITIONAL for parameter in signature.parameters.values())


def traced(staged: Functions, equalities: int, x: Tree) -> Traced:
    vector = staged.c.program.jaxpr.outvars[0].aval
    scalar = vector.update(shape=())

    def lagrangian(x: Tree, data: list[Any], *terms: Array) -> tuple[Array, Values]:
        value, aux = staged.f(x, data)
        at = Values(value.astype(vector.dtype), staged.c(x, data), aux, equalities)
        return Terms(*terms).value(at), at

    objective = stage_objective(
        lagrangian, x, (staged.data,), has_aux=True, value_and_grad=False, batched_args=(vector, vector, scalar, scalar)
    )

    def forward(x: Tree, v: Tree, data: list[Any]) -> Array:
        return jvp_through(staged.c, lambda x: staged.c(x, data), x, v)[1]

    def reverse(x: Tree, y: Array, data: list[Any]) -> Tree:
        weighted = stage_objective(lambda x: jnp.sum(y * staged.c(x, data)), x, (), has_aux=False, value_and_grad=False)
        return weighted(x)[1]

    products = _Jacobian(stage(forward, x, x, staged.data), stage(reverse, x, vector, staged.data), staged.data)
    return Traced(replace(objective.ready_for_products(x), batched_args=()), staged.c, products)


def _row_norms(jacobian: _Jacobian, sizes: list[Tree], like: Array) -> list[Array]:
    """For each of the trees u in `sizes`, the 2-norm of each row of J diag(u)."""
    x, n = jacobian.x, vectors.size(jacobian.x)

    def direction(index: Array) -> Tree:
        if n <= _PRODUCTS:
            return vectors.unflatten(jax.nn.one_hot(index, n), x)
        # The mean square of these is 7/12. With ±1 alone, the two terms of a row could cancel in every product.
        return vectors.scale((_PRODUCTS * 7 / 12) ** -0.5, vectors.mixed_signs(x, index))

    def norms(size: Tree) -> Array:
        def row(index: Array) -> Array:
            return jacobian.times(vectors.multiply(size, direction(index)))

        indices = jnp.arange(min(n, _PRODUCTS), dtype=jnp.int32)
        if _PRODUCTS * (n + like.size) > _AT_ONCE:
            return lax.scan(lambda norms, index: (jnp.hypot(norms, row(index)), None), 0 * like, indices)[0]
        rows = jnp.abs(jax.vmap(row)(indices))
        peaks = jnp.max(rows, axis=0)
        return peaks * jnp.linalg.norm(rows / jnp.where(peaks > 0, peaks, 1), axis=0)

    return [norms(size) for size in sizes]
