"""A decay fitted from a start of ones, with its standard errors and a band round the curve.

python examples/fit_with_band.py [figure.png]
"""

import sys

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import cgjax


def model(p: dict[str, jax.Array], t: jax.Array) -> jax.Array:
    return p["height"] * jnp.exp(-p["rate"] * t) + p["level"]


t, sigma = jnp.linspace(0, 60, 16), 60.0
y = 900 * jnp.exp(-0.07 * t) + 150 + sigma * jax.random.normal(jax.random.key(0), t.shape)
fit = cgjax.least_squares(
    lambda p: (model(p, t) - y) / sigma, {"height": 1.0, "rate": 1.0, "level": 1.0}, absolute_sigma=True
)
print(fit)

# The curve's variance is J C Jᵀ, where J is its derivative in the parameters.
times, (flat, rebuilt) = jnp.linspace(0, 80, 200), ravel_pytree(fit.x)
jacobian = jax.jacfwd(lambda v: model(rebuilt(v), times))(flat)
curve, band = model(fit.x, times), jnp.sqrt(jnp.sum(jacobian @ fit.covariance * jacobian, axis=1))

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.errorbar(t, y, sigma, fmt="o", color="black", markersize=3, linewidth=1, label="Data")
    axes.plot(times, curve, label="Fit")
    axes.fill_between(times, curve - 2 * band, curve + 2 * band, alpha=0.25, label="Two standard errors")
    axes.set(xlabel="Time", ylabel="Signal")
    axes.legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=120)
