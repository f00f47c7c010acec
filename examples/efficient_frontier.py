"""The least risk of a long-only portfolio for each floor on its yield, from one `vmap`.

python examples/efficient_frontier.py [figure.png]
"""

import sys

import jax
import jax.numpy as jnp

import cgjax

keys = jax.random.split(jax.random.key(0), 3)
loads, own = 0.1 * jax.random.normal(keys[0], (12, 3)), jax.random.uniform(keys[1], (12,), minval=0.01, maxval=0.08)
covariance = loads @ loads.T + jnp.diag(own)
yields = 0.35 * jnp.sqrt(jnp.diag(covariance)) + 0.02 * jax.random.normal(keys[2], (12,))


def safest(floor: jax.Array) -> cgjax.constrained.Result:
    return cgjax.constrained.solve(
        lambda w: w @ covariance @ w,
        jnp.full(12, 1 / 12),
        eq=lambda w: jnp.sum(w) - 1,
        ineq=lambda w: w @ yields - floor,
        bounds=(0, None),
    )


floors = jnp.linspace(yields.mean() - 0.01, yields.max() - 1e-4, 100)
result = jax.vmap(safest)(floors)
print(result.message)
print(f"At a yield of {floors[50]:.3f}, each further point costs {result.multipliers.ineq[50] / 100:.4f} in variance.")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.plot(jnp.sqrt(result.value), result.x @ yields, label="Efficient frontier")
    left.plot(jnp.sqrt(jnp.diag(covariance)), yields, "o", color="black", markersize=3, label="Assets")
    left.set(xlabel="Standard deviation", ylabel="Yield")
    left.legend(frameon=False)
    right.stackplot(floors, result.x.T, colors=plt.get_cmap("Set3").colors)
    right.set(xlabel="Floor on the yield", ylabel="Share of each asset", xmargin=0, ymargin=0)
    figure.savefig(sys.argv[1], dpi=110)
