"""A user's own manifold: any object with `project` and `tangent`, and perhaps `retract`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.pytree import pytree
from cgjax.manifolds._base import Manifold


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


def autodiff_errors(tangent: Callable[..., Array], retract: Callable[..., Array], x: Array, v: Array) -> Array:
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
class Own(Manifold):
    """The three functions of `methods_of`, staged.

    Autodiff of a retraction can be wrong, as that of an SVD is where singular values meet. So it is checked.
    Results files hold a digest of this class's name.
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
        sound = autodiff_errors(tangent, vectors.frozen(retract), x, probe) <= vectors.coarsest_eps(x) ** 0.5
        return retract(x, tangent(x, v)) * jnp.where(sound, 1, jnp.nan)
