"""Chains of Wolfe steps, made up or from real runs, with the directions that a rule gives them.

Every chain starts from the steepest descent, so a rule is never blamed for a direction that it could not have made.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgjax import line_search, problems, rules
from cgjax._api.solve import solve
from cgjax._base import vectors
from cgjax._base.protocols import asks_for_restart, make_info
from cgjax._base.safeguard import keeps_theta

# δ in the first Wolfe condition, for a σ of at least 0.1.
_DELTA = 0.01
_REAL_STEPS = 300


class Chain(NamedTuple):
    """Steps from p and d, through α, to g, β and the new direction. The arrays are indexed by chain, then by step."""

    p: Any
    d: Any
    alpha: Any
    g: Any
    value_prev: Any  # f at p.
    value: Any  # f at g.
    age: Any  # The steps since a restart, this one included.
    beta: Any
    d_new: Any
    valid: Any  # Whether every step so far descends and meets the Wolfe conditions.

    @property
    def ratio(self) -> Any:
        """gᵀd_new/‖g‖², which is negative for a descent direction."""
        return (self.g * self.d_new).sum(-1) / (self.g * self.g).sum(-1)


def _decrease(p: Array, d: Array, g: Array, fraction: Any) -> Array:
    """The decrease in f per unit of α: that `fraction` of −pᵀd. If that is NaN, a parabola's, but at least −pᵀd/4."""
    return -jnp.where(jnp.isnan(fraction), jnp.minimum((p @ d + g @ d) / 2, p @ d / 4), fraction * (p @ d))


def apply_rule(
    rule: rules.Rule, state: Any, p: Array, d: Array, g: Array, alpha: Any, steps: Any, age: Any, *values: Any
) -> Any:
    """β, the new direction, whether it is a restart, and the rule's state.

    `values` are f at p and at g. Without them, f decreases as on a parabola.
    """
    before, after = values or (jnp.zeros(()), -alpha * _decrease(p, d, g, jnp.nan))
    counts = {"num_steps": jnp.int32(steps), "steps_since_restart": jnp.int32(age)}
    direction, state = rule.update(make_info(g, p, d, alpha=alpha, value=after, value_prev=before, **counts), state)
    beta = jnp.where(direction.restart, 0.0, direction.beta)
    extra = 0 if direction.extra is None else jnp.where(direction.restart, 0, direction.extra)
    restarts = asks_for_restart(direction)
    theta = jnp.where(restarts & ~keeps_theta(direction.theta, restarts), 1, direction.theta)
    return beta, -theta * g + beta * d + extra, restarts, state


def _meets_curvature(p: Array, d: Array, g: Array, sigma: float, strong: bool) -> Array:
    """The curvature condition: gᵀd ≥ σ pᵀd, and in its strong form also gᵀd ≤ −σ pᵀd. `g` may have several rows."""
    ratio = g @ d / -(p @ d)
    return (ratio >= -sigma) & (ratio <= (sigma if strong else np.inf))


def _chains(rule: rules.Rule, sigma: float, strong: bool, take_step: Any, starts: Any, draws: Any) -> Chain:
    """A chain from each of the `starts`, which are f and g, with a step for each of its `draws`.

    `take_step(draw, p, d, value)` gives α, and g and f at the end of the step.
    """

    def step(carry: Any, draw: Any) -> tuple[Any, Chain]:
        p, d, before, state, steps, age, valid = carry
        alpha, g, after = take_step(draw, p, d, before)
        valid &= (p @ d < 0) & _meets_curvature(p, d, g, sigma, strong) & (g @ g > 0)
        # A rule that subtracts values of f must not be blamed for a change that is lost in rounding.
        valid &= before - after >= 1e-10 * jnp.abs(after)
        beta, d_new, restarted, new = apply_rule(rule, state, p, d, g, alpha, steps + 1, age + 1, before, after)
        carry = g, d_new, after, vectors.cast_like(new, state), steps + 1, jnp.where(restarted, 0, age + 1), valid
        return carry, Chain(p, d, alpha, g, before, after, age + 1, beta, d_new, valid)

    def chain(value: Array, g: Array, draws: Any) -> Chain:
        zero, state = jnp.int32(0), jax.tree.map(jnp.asarray, rule.init(g))
        return lax.scan(step, (g, -g, value, state, zero, zero, jnp.bool_(True)), draws)[1]

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(chain))(*starts, draws))


def whole_number_chains(rule: rules.Rule, sigma: float, strong: bool, count: int, random: np.random.Generator) -> Chain:
    """Chains of three steps in the plane, with small whole gradients and α = 1."""
    largest = random.choice([1, 2, 3, 5, 10, 20], (count, 4, 1, 1))
    gradients = random.integers(-largest, largest + 1, (count, 4, 12, 2)).astype(float)
    fractions = random.choice([np.nan, np.nan, 0.1, 0.5, 1, 2], (count, 3))

    def first_allowed(draw: tuple[Array, Array], p: Array, d: Array, value: Array) -> Any:
        candidates, fraction = draw
        allowed = _meets_curvature(p, d, candidates, sigma, strong) & jnp.any(candidates != 0, axis=1)
        g = candidates[jnp.argmax(allowed)]
        return jnp.ones(()), g, value - _decrease(p, d, g, fraction)

    starts = np.zeros(count), gradients[:, 0, 0]
    return _chains(rule, sigma, strong, first_allowed, starts, (gradients[:, 1:], fractions))


def wide_chains(rule: rules.Rule, sigma: float, strong: bool, count: int, random: np.random.Generator) -> Chain:
    """Chains of five steps in three unknowns, whose gradients and steps vary widely in size."""
    shape = (count, 5, 1)
    slopes = sigma * np.clip(random.uniform(-1.4, 1.4, shape), -1, 1) * (1 - 1e-9)
    if not strong:
        slopes = np.where(random.random(shape) < 0.5, 10 ** random.uniform(-1, 1.5, shape), slopes)
    offsets = random.normal(size=(count, 5, 3)) * 10 ** random.uniform(-2, 1.5, shape)
    # The first Wolfe condition allows any decrease in f above δ's. Most searches meet one that is near a parabola's.
    fractions = np.where(random.random((count, 5)) < 0.5, np.nan, _DELTA * 200 ** random.random((count, 5)))

    def with_slope(draw: tuple[Array, ...], p: Array, d: Array, value: Array) -> Any:
        slope, offset, alpha, fraction = draw
        free = offset * jnp.linalg.norm(p)
        g = free + d * (-slope[0] * (p @ d) - free @ d) / (d @ d)
        return alpha, g, value - alpha * _decrease(p, d, g, fraction)

    starts = np.zeros(count), random.normal(size=(count, 3)) * 10 ** random.uniform(-1, 1, (count, 1))
    alphas = 10 ** random.uniform(-2, 1, (count, 5))
    return _chains(rule, sigma, strong, with_slope, starts, (slopes, offsets, alphas, fractions))


def real_runs(rule: rules.Rule, sigma: float, strong: bool, x0s: np.ndarray) -> Chain:
    """The solver's steps on Rosenbrock's function, put to the rule again, since a history holds no directions."""
    wolfe = line_search.strong_wolfe if strong else line_search.weak_wolfe
    search = wolfe(delta=min(_DELTA, sigma / 10), sigma=sigma)
    options: dict[str, Any] = {"rule": rule, "line_search": search, "safeguard": False, "gtol": 1e-6}
    options |= {"max_steps": _REAL_STEPS, "history": _REAL_STEPS, "record": lambda at: at.grad}
    history = jax.jit(jax.vmap(lambda x0: solve(problems.rosenbrock, x0, **options).history))(x0s)
    starts = jax.jit(jax.vmap(jax.value_and_grad(problems.rosenbrock)))(x0s)
    steps = history.alpha, history.recorded, history.value
    return _chains(rule, sigma, strong, lambda draw, *_: draw, starts, steps)
