"""The user's objective, checked and staged as `x -> (value, uphill gradient, aux)`."""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import caching, checks, vectors, xla, xp
from cgjax._base.pytree import pytree, split_data, static
from cgjax._base.vectors import Tree
from cgjax._tracing.jaxprs import OPAQUE, runs_a_loop, widest_from
from cgjax._tracing.layout import AS_IT_IS, Layout
from cgjax._tracing.staging import Staged, stage, stage_derivative

# What JAX raises when it has no derivative.
DERIVATIVE_ERRORS = (ValueError, TypeError, NotImplementedError, RuntimeError, AssertionError)
# The most unknowns for which a gradient is taken by forward mode unasked.
_MOST_FORWARD = 1000
_JITTED = type(jax.jit(len))
_last_staged: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


@pytree
class Objective:
    function: Staged  # `(x, batched_args, args) -> (value, aux)`, or `((value, aux), gradient)` if it `gives_grad`.
    batched_args: Any  # One start's row of `multistart`'s batched arguments.
    args: list[Any]  # The arrays and floats among the user's `args`.
    gives_grad: bool = static()
    # `(x, v, batched_args, args) -> (value, gradient, Hv)`, if cached code may not derive that itself.
    second: Staged | None = None

    @xp.by_jax_at_top
    def __call__(self, x: Tree) -> tuple[Array, Tree, Any]:
        def run(x: Tree) -> Any:
            return self.function(x, self.batched_args, self.args)

        both = run if self.gives_grad else jax.value_and_grad(run, has_aux=True)
        may_have_long_sums = self.work >= xla.LONG and self.widest >= xla.LONG
        (value, aux), grad = xla.with_vectorised_sums(both, x) if may_have_long_sums else both(x)
        return value, vectors.conj(grad), aux

    @property
    def work(self) -> float:
        """About how many numbers a value of f reads and writes. A gradient takes about twice as many again."""
        return self.function.program.work / (3 if self.gives_grad else 1)

    @property
    def widest(self) -> int:
        """The size of the largest array that it computes from x or from a row of the batched arguments."""
        jaxpr = self.function.program.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        return widest_from(jaxpr, inputs[len(self.function.constants) : len(inputs) - len(jax.tree.leaves(self.args))])

    @property
    def output_shapes(self) -> tuple[Any, Any]:
        """The shapes and dtypes of the value and of aux."""
        shapes = self.function.program.out_shape
        return shapes[0] if self.gives_grad else shapes

    def jvp(self, function: Callable[..., Any], point: Any, tangent: Any) -> tuple[Any, Any]:
        return jvp_through(self.function, function, point, tangent)

    def ready_for_products(self, x: Tree) -> "Objective":
        """The same objective, fit for `with_product` inside cached code, whose key cannot see custom rules."""
        return replace(self, second=self._stage_second(x)) if self.function.program.has_custom_rules else self

    def with_product(self, x: Tree, v: Tree) -> tuple[Array, Tree, Tree]:
        """The value, the gradient, and the Hessian times `v`, or None if JAX cannot take second derivatives."""
        if self.second is None and self.function.program.has_custom_rules:
            return *self(x)[:2], None
        return self._with_product(x, v)

    @xp.by_jax_at_top
    def _with_product(self, x: Tree, v: Tree) -> tuple[Array, Tree, Tree]:
        second = self.second or self._stage_second(x)
        return (*self(x)[:2], None) if second is None else second(x, v, self.batched_args, self.args)

    def linearised(self, x: Tree) -> Callable[[Tree, Tree], tuple[Array, Tree, Tree]] | None:
        """`with_product` for a compiled loop that stays at `x`: all that does not depend on `v` is done once, here.

        It is None where that cannot be had.
        """
        second = self.second or (None if self.function.program.has_custom_rules else self._stage_second(x))
        if second is None or second.program.uses(*OPAQUE) or second.program.jaxpr.effects:
            return None

        def product_first(v: Tree) -> tuple[Tree, tuple[Array, Tree]]:
            value, grad, product = second(x, v, self.batched_args, self.args)
            return product, (value, grad)

        _, times, (value, grad) = jax.linearize(product_first, vectors.zeros_like(x), has_aux=True)
        return lambda _, v: (value, grad, times(v))

    def _stage_second(self, x: Tree) -> Staged | None:
        def second(function: Staged, x: Tree, v: Tree, batched_args: Any, args: list[Any]) -> tuple[Array, Tree, Tree]:
            def gradient_and_value(at: Tree) -> tuple[Tree, Array]:
                value, grad, _ = Objective(function, batched_args, args, self.gives_grad)(at)
                return grad, jax.lax.stop_gradient(value)

            (grad, value), (product, _) = self.jvp(gradient_and_value, x, v)
            return value, grad, product

        # Only reverse mode is left, which cannot enter such a loop. Trying would take as long as the gradient did.
        if self.function.program.uses("custom_vjp_call") and runs_a_loop(self.function.program.jaxpr):
            return None
        try:
            name = f"product, {self.gives_grad=}"
            return stage_derivative(name, self.function, second, x, x, self.batched_args, self.args)
        except DERIVATIVE_ERRORS:
            return None


def jvp_through(called: Staged, function: Callable[..., Any], point: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` of a function that calls `called`, by reverse mode where a `custom_vjp` rules out forward mode."""
    if not called.program.uses("custom_vjp_call"):
        return jax.jvp(function, (point,), (tangent,))
    out, pull_back = jax.vjp(function, point)
    return out, jax.vjp(pull_back, jax.tree.map(_zero_tangent, out))[1]((tangent,))[0]


def _zero_tangent(leaf: Any) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def stage_objective(
    fun: Callable[..., Any],
    x: Tree,
    args: Any,
    *,
    has_aux: bool,
    value_and_grad: bool,
    batched_args: Any = (),
    layout: Layout = AS_IT_IS,
) -> Objective:
    """Trace `fun(x, *args, *batched_args)` once."""
    checks.function("fun", fun, "fun(x, *args)")
    traced, rebuild = split_data(checked_args(args))

    def checked(x: Tree, batched: Any, data: list[Any]) -> Any:
        out = fun(layout.whole(x), *rebuild(data), *batched)
        if not value_and_grad:
            return value_and_aux(out, has_aux)
        out, grad = _pair(out, "With `value_and_grad=True`", "(value, grad)")
        return value_and_aux(out, has_aux), layout.pack(_checked_gradient(grad, layout.unpack(x)))

    def stage_afresh() -> tuple[Staged, bool]:
        staged = stage(checked, x, batched_args, traced)
        if not value_and_grad and staged.program.may_lack_derivatives:
            return _with_gradient(staged, x, batched_args, traced), True
        return staged, bool(value_and_grad)

    has_values = not any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(x))
    is_one_eager_start = has_values and not batched_args and not vectors.is_traced((x, args))
    if type(fun) is _JITTED and is_one_eager_start and layout.fixed is None:
        settings = has_aux, value_and_grad, layout.joining
        staged, gives_grad = _once_for_trace(fun, (layout.whole(x), *args), settings, stage_afresh)
    else:
        staged, gives_grad = stage_afresh()
    return Objective(staged, batched_args, traced, gives_grad)


def _once_for_trace(jitted: Any, args: tuple[Any, ...], settings: Hashable, stage_afresh: Callable[[], Any]) -> Any:
    """`stage_afresh()`, or its last answer if JAX still gives `jitted(*args)` the same trace.

    So the objective goes stale no sooner than the user's `jax.jit` does.
    """
    data, rebuild = split_data(args)
    # Python's integers and the like are written into the staged function.
    constants, structure = jax.tree.flatten(rebuild([0.0] * len(data)))
    key = settings, caching.signature(data), structure, [(type(leaf), leaf) for leaf in constants]
    last_key, last_trace, answer = _last_staged.get(jitted, (None, None, None))
    if key != last_key or jitted.trace(*args).jaxpr is not last_trace:
        answer = stage_afresh()
        if not vectors.is_traced(answer):
            _last_staged[jitted] = key, jitted.trace(*args).jaxpr, answer
    return answer


def _with_gradient(function: Staged, x: Tree, *rest: Any) -> Staged:
    """`function` with its gradient: by reverse mode, or where that is impossible by forward mode."""

    def reverse(staged: Staged, *args: Any) -> Any:
        return jax.value_and_grad(staged, has_aux=True)(*args)

    def forward(x: Tree, *rest: Any) -> Any:
        slopes = jax.jacfwd(lambda flat: function(vectors.unflatten(flat, x), *rest)[0])(vectors.flatten(x))
        return function(x, *rest), vectors.conj(vectors.unflatten(slopes.astype(vectors.real_dtype(x)), x))

    try:
        return stage_derivative("gradient", function, reverse, x, *rest)
    except DERIVATIVE_ERRORS as error:
        reverse_error = error
    try:
        staged = stage(forward, x, *rest)
    except DERIVATIVE_ERRORS:
        raise TypeError(
            f"JAX cannot differentiate `fun` in either mode ({first_line(reverse_error)}). Return the gradient too: "
            "`solve(lambda x: (f(x), gradient(x)), x0, value_and_grad=True)`."
        ) from reverse_error
    if (n := vectors.size(x)) > _MOST_FORWARD:
        raise TypeError(
            f"`fun` has only forward-mode derivatives, so a gradient would cost {n:,} evaluations. Use a `lax.scan` "
            "in place of its `while_loop`, or accept that cost with "
            "`solve(lambda x: (f(x), jax.jacfwd(f)(x)), x0, value_and_grad=True)`."
        ) from reverse_error
    return staged


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")


def with_start_like_value(stage_at: Callable[[Tree], Objective], x0: Tree) -> tuple[Objective, Tree]:
    """The objective and the start, typed for `shard_map`: where f differs between devices, so will x."""
    objective = stage_at(x0)
    value_axes = objective.function.program.jaxpr.outvars[0].aval.manual_axis_type.varying
    axes = [vectors.varying_axes(leaf) for leaf in jax.tree.leaves(x0)]
    if split := frozenset().union(*axes) - value_axes:
        raise ValueError(
            f"Inside `shard_map`, `x0` differs along the mesh axis {min(map(repr, split))} but `fun` has one value "
            "across it, so each device would see only a part of x. Call `solve` outside `shard_map` with a sharded "
            "`x0`, and keep `shard_map` inside `fun`."
        )
    if all(of_leaf == value_axes for of_leaf in axes):
        return objective, x0
    x0 = vectors.varying_over(x0, value_axes)
    return stage_at(x0), x0


def checked_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list) or hasattr(args, "_fields"):
        raise TypeError(f"`args` must be a tuple, not {type(args).__name__}. For one argument write `args=(value,)`.")
    return tuple(args)


def _pair(out: Any, when: str, form: str) -> Any:
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise TypeError(f"{when}, `fun` must return a pair {form}.")
    return out


def value_and_aux(out: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = _pair(out, "With `has_aux=True`", "(value, aux)") if has_aux else (out, None)
    wanted = "`fun` must return a real scalar, but it returned"
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int | complex):
        remedy = "Set `has_aux=True` or `value_and_grad=True` if it returns more than the value."
        found = "None. Add a `return`." if value is None else f"a {type(value).__name__}. {remedy}"
        raise TypeError(f"{wanted} {found}")
    value = jnp.asarray(value)
    if value.ndim:
        raise TypeError(f"{wanted} an array of shape {value.shape}. Reduce it, for instance with `jnp.sum`.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        remedy = "Take `jnp.real` or `jnp.abs` of it." if jnp.iscomplexobj(value) else "Compute it in floating point."
        raise TypeError(f"{wanted} {value.dtype}. {remedy}")
    return value, aux


def _checked_gradient(grad: Tree, x: Tree) -> Tree:
    if vectors.layout(grad) != vectors.layout(x):
        given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (grad, x))
        raise TypeError(f"The gradient from `fun` must be shaped like `x0`, {wanted}, but it is shaped {given}.")
    return vectors.cast_like(grad, x)
