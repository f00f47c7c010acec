"""`least_squares` and `uncertainty`: a solution's standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._api.solve import solve
from cgjax._base import checks, vectors
from cgjax._base.estimates import MOST_ENTRIES, MOST_UNKNOWNS, Entry, Fault, Fit, Uncertainty
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.pytree import split_data
from cgjax._base.result import Result, is_stationary, unknowns_of
from cgjax._base.status import Status
from cgjax._base.vectors import Tree
from cgjax._core.configure import checked_start
from cgjax._core.curvature import covariance
from cgjax._core.curvature.products import hessian_times
from cgjax._sets.bounds import checked_box
from cgjax._sets.box import Box
from cgjax._tracing.layout import AS_IT_IS, Layout, split_model
from cgjax._tracing.objective import DERIVATIVE_ERRORS, stage_objective
from cgjax._tracing.staging import Staged, stage


@standard_modes
@full_precision
def least_squares(
    residuals: Callable[..., Any], x0: Tree, *, args: tuple[Any, ...] = (), absolute_sigma: bool = False, **options: Any
) -> Fit:
    """Minimise the sum of the squares of `residuals(x, *args)`, and give the standard errors of x.

    It works eagerly and under `jit` and `vmap`. The covariance is that of SciPy's `curve_fit`.

    Args:
        residuals: A JAX function that returns an array, or any pytree of them. Divide each by its sigma, if it has one.
        x0: The start, as for `solve`.
        args: Further arguments of `residuals`.
        absolute_sigma: Whether those sigmas are the true errors of the data. If not, the covariance is multiplied by
            `chi_square / dof`.
        **options: Those of `solve`, such as `bounds` and `fixed`, but for `value_and_grad`.

    Returns:
        A `Fit`. An error that cannot be measured is NaN, and `message` says why.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> t, y = jnp.arange(4.0), jnp.array([1.1, 2.9, 5.2, 6.8])
        >>> fit = cgjax.least_squares(lambda p: p["a"] + p["b"] * t - y, {"a": 0.0, "b": 0.0})
        >>> print(f"{fit.x['b']:.2f} ± {fit.errors['b']:.2f}")
        1.94 ± 0.09
    """
    checks.function("residuals", residuals, "residuals(x, *args)")
    if options.get("value_and_grad"):
        raise TypeError("`least_squares` takes no `value_and_grad`. Give `residuals` a `jax.custom_jvp`.")
    has_aux, counts = options.get("has_aux", False), []

    def as_vector(x: Tree, *args: Any) -> tuple[Array, Any]:
        out = residuals(x, *args)
        if has_aux and not (isinstance(out, tuple | list) and len(out) == 2):
            raise TypeError("With `has_aux=True`, `residuals` must return a pair (residuals, aux).")
        values = vectors.as_inexact(out[0] if has_aux else out, "residuals(x)")
        if not vectors.size(values):
            raise ValueError("`residuals` returned no numbers.")
        counts.append(vectors.size(values))
        return vectors.flatten(values), out[1] if has_aux else None

    def squares(x: Tree, *args: Any) -> Any:
        values, aux = as_vector(x, *args)
        return (jnp.sum(values**2), aux) if has_aux else jnp.sum(values**2)

    result = solve(squares, x0, args=args, **options)
    x, count, layout = unknowns_of(result), counts[0], Layout(split_model(x0)[1])
    box, n = checked_box(options.get("bounds"), options.get("fixed"), x, AS_IT_IS), vectors.size(x)
    if options.get("manifold") is not None or n > MOST_UNKNOWNS or n * count > MOST_ENTRIES:
        fault = Fault.TOO_LARGE if options.get("manifold") is None else Fault.ON_MANIFOLD
        own, dof = _unmeasured(x, box, count, fault.value)
    else:
        data, rebuild = split_data(tuple(args))

        def flat(v: Array, data: list[Any]) -> Array:
            return as_vector(layout.whole(vectors.unflatten(v, x)), *rebuild(data))[0]

        bare = replace(result, x=x, aux=None, history=None, _packed=None)
        own, dof = _of_fit(_staged_jacobian(flat, x, data), data, bare, box, absolute_sigma)
    return Fit(result, dof, Uncertainty(result.x, *own))


def _staged_jacobian(function: Callable[..., Array], x: Tree, data: list[Any]) -> Staged:
    """The values and their Jacobian: by forward mode, unless a custom rule has only reverse."""
    like = jax.ShapeDtypeStruct((vectors.size(x),), vectors.real_dtype(x))

    def by(mode: Any) -> Staged:
        return stage(lambda v, data: (function(v, data), mode(function)(v, data)), like, data)

    try:
        staged = by(jax.jacfwd)
    except DERIVATIVE_ERRORS:
        return by(jax.jacrev)
    return by(jax.jacrev) if staged.program.uses("custom_lin") else staged


@jax.jit
def _of_fit(linearised: Staged, data: list[Any], result: Result, box: Box | None, absolute_sigma: Any) -> Any:
    x, entries = result.x, _entries(result.x, box)
    (values, jacobian), codes = linearised(vectors.flatten(x), data), vectors.flatten_real(entries, x)
    free, unfixed = codes == Entry.MEASURED.value, jnp.sum(codes != Entry.FIXED.value)
    is_finite = jnp.all(jnp.isfinite(jacobian) | ~free)
    inverse = covariance.of_jacobian(jnp.where(is_finite, jacobian, 0), free, vectors.coarsest_eps(x))
    flat = free & (vectors.flatten_real(result._undetermined, x) > 0)
    dof = values.size - unfixed + jnp.where(is_finite & (values.size >= unfixed), inverse.nullity, 0)
    faults = {
        Fault.BAD_START: (result.status == Status.NON_FINITE_START.value) & ~jnp.all(jnp.isfinite(values)),
        Fault.TOO_FEW: values.size < unfixed,
        Fault.NOT_SOLVED: ~is_stationary(result),
        Fault.NOT_FINITE: ~is_finite,
        Fault.NO_FREEDOM: (dof == 0) & ~jnp.asarray(absolute_sigma),
    }
    matrix = inverse.matrix * jnp.where(absolute_sigma, 1, result.value / dof).astype(inverse.matrix.dtype)
    return _assembled(x, entries, matrix, inverse.undetermined | flat, faults), dof.astype(jnp.int32)


@standard_modes
@full_precision
def uncertainty(
    fun: Callable[..., Any], x: Tree, *, args: tuple[Any, ...] = (), bounds: Any = None, fixed: Any = None
) -> Uncertainty:
    """The standard errors of a maximum-likelihood estimate, from the inverse of the Hessian.

    It works eagerly and under `jit` and `vmap`.

    Args:
        fun: The negative log-likelihood, summed over the data. For a sum of squares, that is χ²/2.
        x: Its minimiser, such as the `x` of a solve.
        args: Further arguments of `fun`.
        bounds: Those of the solve.
        fixed: That of the solve.

    Returns:
        An `Uncertainty`. An error that cannot be measured is NaN, and `message` says why.

    Raises:
        ValueError: There are more than 2,000 unknowns.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> print(cgjax.uncertainty(lambda rate: rate - 25 * jnp.log(rate), 25.0).errors.round(3))
        5.0
    """
    unknowns, held = split_model(x)
    unknowns = checked_start(unknowns, "x")
    if (n := vectors.size(unknowns)) > MOST_UNKNOWNS:
        raise ValueError(f"`x` has {n:,} unknowns, too many for a dense covariance. The limit is {MOST_UNKNOWNS:,}.")
    layout, like = Layout(held), jax.ShapeDtypeStruct((n,), vectors.real_dtype(unknowns))
    objective = stage_objective(fun, unknowns, args, has_aux=False, value_and_grad=False, layout=layout)

    def on_vectors(function: Callable[..., Tree], *flats: Array) -> Array:
        return vectors.flatten(function(*(vectors.unflatten(flat, unknowns) for flat in flats)))

    gradient = stage(partial(on_vectors, lambda at: objective(at)[1]), like)
    times = stage(partial(on_vectors, partial(hessian_times, objective)), like, like)
    own = _of_likelihood(gradient, times, unknowns, checked_box(bounds, fixed, unknowns, AS_IT_IS))
    return Uncertainty(layout.whole(unknowns), *own)


@jax.jit
def _of_likelihood(gradient: Staged, times: Staged, x: Tree, box: Box | None) -> Any:
    entries, at = _entries(x, box), vectors.flatten(x)
    free, grad = vectors.flatten_real(entries, x) == Entry.MEASURED.value, gradient(at)
    inverse = covariance.of_hessian(times, at, grad, free, vectors.coarsest_eps(x))
    is_finite = jnp.all(jnp.isfinite(at) & (jnp.isfinite(grad + times(at, free.astype(at.dtype))) | ~free))
    faults = {Fault.NOT_FINITE: ~is_finite, Fault.NOT_CONVEX: ~inverse.is_convex}
    return _assembled(x, entries, inverse.matrix, inverse.undetermined, faults)


def _entries(x: Tree, box: Box | None) -> Tree:
    """For each entry: whether it is fixed, on a bound, or to be measured. Equal bounds fix it too."""
    if box is None:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, np.int32), x)
    ones = jax.tree.map(jnp.ones_like, x)

    def leaf(above: Array, below: Array) -> Array:
        return jnp.select([above & below, above | below], [Entry.FIXED.value, Entry.ON_BOUND.value]).astype(np.int32)

    return jax.tree.map(leaf, box.blocked(x, ones), box.blocked(x, vectors.scale(-1, ones)))


def _assembled(x: Tree, entries: Tree, matrix: Array, undetermined: Array, faults: dict[Fault, Any]) -> Any:
    """The last fields of an `Uncertainty`. The first of the `faults` that holds is the one reported."""
    fault = jnp.select(list(faults.values()), [own.value for own in faults]).astype(np.int32)
    codes = vectors.flatten_real(entries, x)
    is_fixed, variances = codes == Entry.FIXED.value, jnp.diag(matrix)
    undetermined = (undetermined | ~jnp.isfinite(variances)) & (fault == Fault.NONE.value) & (codes == 0)
    unknown = (fault != Fault.NONE.value) | (codes == Entry.ON_BOUND.value) | undetermined
    matrix = jnp.where(is_fixed | is_fixed[:, None], 0, jnp.where(unknown | unknown[:, None], jnp.nan, matrix))
    errors = jnp.where(is_fixed, 0, jnp.sqrt(jnp.where(is_fixed, 1, jnp.diag(matrix))))
    marks = vectors.unflatten(undetermined.astype(matrix.dtype), x)
    entries = jax.tree.map(lambda code, mark: jnp.where(mark != 0, Entry.UNDETERMINED.value, code), entries, marks)
    return vectors.unflatten(errors, x), matrix, entries, fault


@jax.jit
def _unmeasured(x: Tree, box: Box | None, count: int, fault: int) -> Any:
    entries = _entries(x, box)
    is_fixed = vectors.flatten_real(entries, x) == Entry.FIXED.value
    errors = vectors.unflatten(jnp.where(is_fixed, 0, jnp.nan), x)
    return (errors, None, entries, jnp.int32(fault)), (count - jnp.sum(~is_fixed)).astype(jnp.int32)
