"""A user's manifold: any object with `project` and `tangent`, and perhaps `retract`. `check` tests one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.modes import full_precision, standard_modes
from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold, check_leaf
from cgjax.manifolds._level_set import Equations

_SAMPLES = 3


def is_manifold(spec: Any) -> bool:
    return not isinstance(spec, type) and all(callable(getattr(spec, name, None)) for name in ("project", "tangent"))


def methods_of(spec: Any, name: str) -> tuple[Callable[..., Array], Callable[..., Array], Callable[..., Array]]:
    """`project`, `tangent` and the retraction, each checked to keep the shape of the leaf called `name`."""
    if not is_manifold(spec):
        raise TypeError(
            f"The `manifold` for `{name}` must be None, a call such as `cgjax.manifolds.sphere()`, or an object with "
            f"the methods `project(x)` and `tangent(x, v)`, not {spec!r}."
        )

    def call(method: str, x: Array, *v: Array) -> Array:
        answer = getattr(spec, method)(x, *v)
        if (shape := getattr(answer, "shape", None)) != x.shape:
            raise ValueError(f"The manifold's `{method}` must keep the shape of `{name}`, {x.shape}, but gave {shape}.")
        return vectors.cast_like(answer, x)

    def retract(x: Array, v: Array) -> Array:
        # Projecting after a user's retraction too keeps its rounding from adding up.
        return call("project", call("retract", x, v) if hasattr(spec, "retract") else x + v)

    return lambda x: call("project", x), lambda x, v: call("tangent", x, v), retract


def _autodiff_errors(tangent: Callable[..., Array], retract: Callable[..., Array], x: Array, v: Array) -> Array:
    """How far autodiff of the curve γ(t) = R(x, tv) is from γ′ = v and (I − Π)γ″ = (DΠ[v])v, as a relative error."""

    def velocity(t: Array) -> Array:
        return jax.jvp(lambda step: retract(x, step), (t * v,), (v,))[1]

    zero = jnp.zeros((), jnp.finfo(x.dtype).dtype)
    first, second = jax.jvp(velocity, (zero,), (zero + 1,))
    normal_acceleration, speed = jax.jvp(lambda at: tangent(at, v), (x,), (v,))[1], vectors.max_abs(v)
    # On a flat manifold both sides are rounding, which is judged beside the curvature of a circle through x.
    curvature = vectors.max_abs(normal_acceleration) + speed**2 / vectors.max_abs(x)
    velocity_error = vectors.max_abs(first - v) / speed
    acceleration_error = vectors.max_abs(second - tangent(x, second) - normal_acceleration) / curvature
    return jnp.where(speed > 0, jnp.maximum(velocity_error, acceleration_error), 0)


@pytree
class UserDefined(Manifold):
    """The functions of `methods_of`, staged.

    Autodiff of a retraction can be wrong, as that of an SVD is where singular values meet. So it is checked.
    """

    project: Any
    tangent: Any
    retract: Any

    _bad_start = "`project` gives NaN or infinity there"

    def _project(self, x: Array) -> Array:
        return self.project(x)

    @xp.by_jax
    def _tangent(self, x: Array, v: Array) -> Array:
        return self.tangent(x, v)

    def _rounding(self, x: Array, projected: Array) -> Array:
        # A projection may mix its entries. Making it twice shows how much that leaves in each.
        return super()._rounding(x, projected) + vectors.max_abs(self.project(projected) - projected)

    @xp.by_jax
    def _path(self, x: Array, t: Array, d: Array) -> tuple[Array, Array]:
        point, velocity = super()._path(x, t, d)
        # On a smooth curve the velocity has turned about twice as far as the chord.
        plausible = vectors.max_abs(t * (velocity - d)) <= 8 * vectors.max_abs(point - x - t * d)
        return point, jnp.where(plausible, velocity, d)

    def _chart(self, x: Array, v: Array) -> Array:
        tangent, retract = vectors.frozen(self.tangent.function), self.retract.function
        probe = tangent(x, vectors.mixed_signs(x, jnp.int32(1)))
        sound = _autodiff_errors(tangent, vectors.frozen(retract), x, probe) <= vectors.coarsest_eps(x) ** 0.5
        return retract(x, tangent(x, v)) * jnp.where(sound, 1, jnp.nan)


@standard_modes
@full_precision
def check(manifold: Any, x: Array) -> None:
    """Test a manifold's methods against each other, on random vectors at the projection of `x`.

    Args:
        manifold: An object with `project(x)` and `tangent(x, v)`, and perhaps `retract(x, v)`.
        x: An array on or near it. The test is sharper in float64.

    Raises:
        ValueError: Some property fails. The message lists each one that does.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> cgjax.manifolds.check(cgjax.manifolds.stiefel(), jnp.eye(4, 2))
    """
    if isinstance(manifold, Equations):
        raise TypeError("A level set has no methods of yours to check. `solve` gives a status if its constraints fail.")
    project, tangent, retract = methods_of(manifold, "x")
    given = vectors.as_inexact(jnp.asarray(x), "x")
    built_in = manifold if isinstance(manifold, Manifold) else Manifold()
    check_leaf(given, "x")
    built_in._check(given, "x")
    x, eps = project(given), vectors.coarsest_eps(given)
    if not np.isfinite(x).all():
        raise ValueError("`project(x)` is not finite. Check at a point on or near the manifold.")
    # Differences over this step are good to about eps^(2/3), if the manifold curves on the scale of x.
    h, tolerance = eps ** (1 / 3) * (vectors.max_abs(built_in._scale(x)) or 1), 10 * eps**0.5

    def gap(a: Array, b: Array) -> Array:
        return vectors.norm(a - b, 2) / jnp.maximum(vectors.norm(b, 2), eps)

    def errors(seed: int) -> dict[str, Array]:
        a, b = (vectors.mixed_signs(x, jnp.int32(2 * seed + k)) for k in (1, 2))
        u, w = tangent(x, a), tangent(x, b)
        along, moved = built_in._to_ambient(x, u), retract(x, 10 * h * u)
        found = {
            "`project` must leave a point of the manifold as it is": gap(project(moved), moved) + gap(project(x), x),
            "`tangent` must be linear in v": gap(tangent(x, a - 2 * b), u - 2 * w),
            "`tangent` must leave a tangent vector as it is": gap(tangent(x, u), u),
            "`tangent` must be an orthogonal projection": jnp.abs(vectors.dot(a - u, w)) / np.sqrt(x.size),
            "a step along a tangent vector v must begin as x + v": gap(
                (retract(x, h * u) - retract(x, -h * u)) / (2 * h), along
            ),
        }
        if not isinstance(manifold, Manifold):
            chord = (project(x + h * a) - project(x - h * a)) / (2 * h)
            found["`tangent` must keep every direction along the manifold"] = gap(a + tangent(x, chord) - chord, a)
            found["autodiff of a step must be right, or derivatives of a solution will be NaN"] = _autodiff_errors(
                tangent, retract, x, u
            )
        return found

    worst = jax.tree.map(lambda *samples: np.max(samples), *map(errors, range(_SAMPLES)))
    if faults := [f"  {rule} (error {error:.1e})" for rule, error in worst.items() if not error <= tolerance]:
        raise ValueError("\n".join(["The manifold fails its check:", *faults]))
