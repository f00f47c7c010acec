"""`least_squares` and `uncertainty`: a solution's standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._api.solve import solve
from cgjax._base import checks, vectors, xp
from cgjax._base.caching import Jitted
from cgjax._base.estimates import MOST_ENTRIES, MOST_UNKNOWNS, Entry, Fault, Fit, Uncertainty
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.pytree import split_data
from cgjax._base.result import Result, is_stationary, unknowns_of
from cgjax._base.status import Cause, Status, cause_of
from cgjax._base.vectors import Tree
from cgjax._core.configure import checked_start
from cgjax._core.curvature import covariance
from cgjax._core.curvature.products import hessian_times
from cgjax._sets.bounds import checked_box
from cgjax._sets.box import Box
from cgjax._tracing.layout import AS_IT_IS, Layout, split_model
from cgjax._tracing.objective import DERIVATIVE_ERRORS, stage_objective
from cgjax._tracing.staging import Staged, stage

# The sum of squares has underflowed if its root is under this fraction of the length of the residuals.
_UNDERFLOW = 0.99
# A fit is exact if that length is within this many rounding units of the model's terms.
_EXACT = 30
# x is the least squares solution if the Gauss-Newton step would remove no more than this fraction of that length.
_NEAR = 0.02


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
    if isinstance(options.get("bounds"), list):  # `curve_fit` takes no list of pairs, so this is (lower, upper).
        options["bounds"] = tuple(options["bounds"])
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
        fields, dof = _unmeasured(x, box, count, fault.value)
    else:
        data, rebuild = split_data(tuple(args))

        def flat(v: Array, data: list[Any]) -> Array:
            return as_vector(layout.whole(vectors.unflatten(v, x)), *rebuild(data))[0]

        bare = replace(result, x=x, aux=None, history=None, _packed=None)
        linearised = _linearised(_staged_jacobian(flat, x, data), data, x, box)
        fields, dof, status, cause = _fit_errors(linearised, bare, box, absolute_sigma)
        result = replace(result, status=status, _cause=cause)
    return Fit(result, dof, Uncertainty(result.x, *fields))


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


class _Linearised(NamedTuple):
    """All that the errors need of the data. Nothing here has their length, so one compilation serves what follows."""

    triangle: Array  # The R of J = QR, for the Jacobian in the free entries with its columns scaled.
    scales: Array  # The scale of each column.
    gradient: Array  # Jᵀr, with J scaled in the same way and r of length 1.
    points: Array  # The residuals that are data.
    length: Array  # The 2-norm of the residuals.
    is_finite: Array  # Whether that Jacobian is.


@Jitted
@jax.disable_jit()  # JAX would keep the trace of each `jnp` function, for each length of the data, for ever.
def _linearised(with_jacobian: Staged, data: list[Any], x: Tree, box: Box | None) -> _Linearised:
    values, jacobian = with_jacobian(vectors.flatten(x), data)
    free = vectors.flatten_real(_entries(x, box), x) == Entry.MEASURED.value
    # A point that is masked, padded or of weight 0 is no datum: its residual is 0 whatever x is.
    points = jnp.sum((values != 0) | jnp.any(jacobian != 0, axis=1))
    is_finite = jnp.all(jnp.isfinite(jacobian) | ~free)
    triangle, scales = covariance.factorised(jnp.where(is_finite, jacobian, 0), free)
    length = vectors.norm(values, 2)
    gradient = (values / length) @ jnp.where(free, jacobian / scales, 0)
    return _Linearised(triangle, scales, gradient, points, length, is_finite)


@Jitted
def _fit_errors(data: _Linearised, result: Result, box: Box | None, absolute_sigma: Any) -> Any:
    x, entries, eps = result.x, _entries(result.x, box), vectors.coarsest_eps(result.x)
    free = vectors.flatten_real(entries, x) == Entry.MEASURED.value
    inverse, is_too_few = covariance.of_jacobian(data.triangle, data.scales, free, eps), data.points < jnp.sum(free)
    flat = free & (vectors.flatten_real(result._undetermined, x) > 0)
    dof = data.points - jnp.sum(free) + jnp.where(data.is_finite & ~is_too_few, inverse.nullity, 0)
    # The solve cannot see a residual whose square is 0. That is no harm if it is only rounding, or x is right anyway.
    is_tiny = data.length < xp.finfo(data.length.dtype).tiny ** 0.25
    is_unseen = (jnp.sqrt(result.value) < _UNDERFLOW * data.length) & is_tiny
    is_exact = data.length <= _EXACT * eps * vectors.max_abs(jnp.where(free, data.scales * vectors.flatten(x), 0))
    is_near = jnp.linalg.norm(data.gradient @ (data.scales[:, None] * inverse.basis)) <= _NEAR
    has_underflowed = is_unseen & ~is_exact & ~is_near
    faults = {
        Fault.BAD_START: (result.status == Status.NON_FINITE_START.value) & ~jnp.isfinite(data.length),
        Fault.TOO_FEW: is_too_few,
        Fault.UNDERFLOW: has_underflowed,
        Fault.NOT_SOLVED: ~is_stationary(result),
        Fault.NOT_FINITE: ~data.is_finite,
        Fault.NO_FREEDOM: (dof == 0) & ~jnp.asarray(absolute_sigma),
    }
    scatter = jnp.where(absolute_sigma, 1, data.length / jnp.sqrt(dof)).astype(inverse.basis.dtype)
    fields = _uncertainty_fields(x, entries, scatter * inverse.basis, inverse.undetermined | flat, faults)
    failure = Status.PRECISION_LIMIT.value, result._cause - cause_of(result._cause) + Cause.SCALING.value
    ending = result.status, result._cause
    ending = xp.either(has_underflowed, vectors.cast_like(failure, ending), ending)
    return fields, dof.astype(jnp.int32), *ending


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
    unknowns, fixed_leaves = split_model(x)
    unknowns = checked_start(unknowns, "x")
    if (n := vectors.size(unknowns)) > MOST_UNKNOWNS:
        raise ValueError(f"`x` has {n:,} unknowns, too many for a dense covariance. The limit is {MOST_UNKNOWNS:,}.")
    layout, like = Layout(fixed_leaves), jax.ShapeDtypeStruct((n,), vectors.real_dtype(unknowns))
    objective = stage_objective(fun, unknowns, args, has_aux=False, value_and_grad=False, layout=layout)

    def on_vectors(function: Callable[..., Tree], *flats: Array) -> Array:
        return vectors.flatten(function(*(vectors.unflatten(flat, unknowns) for flat in flats)))

    gradient = stage(partial(on_vectors, lambda at: objective(at)[1]), like)
    times = stage(partial(on_vectors, partial(hessian_times, objective)), like, like)
    fields = _likelihood_errors(gradient, times, unknowns, checked_box(bounds, fixed, unknowns, AS_IT_IS))
    return Uncertainty(layout.whole(unknowns), *fields)


@Jitted
def _likelihood_errors(gradient: Staged, times: Staged, x: Tree, box: Box | None) -> Any:
    entries, at = _entries(x, box), vectors.flatten(x)
    free, grad = vectors.flatten_real(entries, x) == Entry.MEASURED.value, gradient(at)
    inverse = covariance.of_hessian(times, at, grad, free, vectors.coarsest_eps(x))
    is_finite = jnp.all(jnp.isfinite(at) & (jnp.isfinite(grad + times(at, free.astype(at.dtype))) | ~free))
    faults = {Fault.NOT_FINITE: ~is_finite, Fault.NOT_CONVEX: ~inverse.is_convex}
    return _uncertainty_fields(x, entries, inverse.basis, inverse.undetermined, faults)


def _entries(x: Tree, box: Box | None) -> Tree:
    """For each entry: whether it is fixed, on a bound, or to be measured. Equal bounds fix it too."""
    if box is None:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, np.int32), x)
    ones = jax.tree.map(jnp.ones_like, x)

    def leaf(above: Array, below: Array) -> Array:
        return jnp.select([above & below, above | below], [Entry.FIXED.value, Entry.ON_BOUND.value]).astype(np.int32)

    return jax.tree.map(leaf, box.blocked(x, ones), box.blocked(x, vectors.scale(-1, ones)))


def _uncertainty_fields(x: Tree, entries: Tree, basis: Array, undetermined: Array, faults: dict[Fault, Any]) -> Any:
    """The last fields of an `Uncertainty`. The covariance is BBᵀ. The first of the `faults` that holds is reported."""
    fault = jnp.select(list(faults.values()), [kind.value for kind in faults]).astype(np.int32)
    codes = vectors.flatten_real(entries, x)
    is_fixed, errors, matrix = codes == Entry.FIXED.value, covariance.row_norms(basis), basis @ basis.T
    is_measured = (fault == Fault.NONE.value) & (codes == Entry.MEASURED.value)
    undetermined = (undetermined | ~jnp.isfinite(errors)) & is_measured
    unknown = (fault != Fault.NONE.value) | (codes == Entry.ON_BOUND.value) | undetermined
    # The product of two errors may be out of range, though they are not.
    limits, product = xp.finfo(errors.dtype), errors * errors[:, None]
    in_range = (product >= limits.tiny / limits.eps**0.5) & (product <= limits.max)
    is_lost = (errors > 0) & (errors[:, None] > 0) & ~in_range
    matrix = jnp.where(unknown | unknown[:, None] | is_lost, jnp.nan, matrix)
    matrix = jnp.where(is_fixed | is_fixed[:, None], 0, matrix)
    errors = jnp.where(is_fixed, 0, jnp.where(unknown, jnp.nan, errors))
    marks = vectors.unflatten(undetermined.astype(matrix.dtype), x)
    entries = jax.tree.map(lambda code, mark: jnp.where(mark != 0, Entry.UNDETERMINED.value, code), entries, marks)
    return vectors.unflatten(errors, x), matrix, entries, fault


@Jitted
def _unmeasured(x: Tree, box: Box | None, count: int, fault: int) -> Any:
    entries = _entries(x, box)
    codes = vectors.flatten_real(entries, x)
    errors = vectors.unflatten(jnp.where(codes == Entry.FIXED.value, 0, jnp.nan), x)
    return (errors, None, entries, jnp.int32(fault)), (count - jnp.sum(codes == Entry.MEASURED.value)).astype(jnp.int32)
