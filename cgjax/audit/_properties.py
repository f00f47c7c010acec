"""The properties that an audit tests. Each test gives a `Finding`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax import problems, rules
from cgjax._api.solve import solve
from cgjax.audit._chains import Chain, apply_rule, real_runs, whole_number_chains, wide_chains
from cgjax.audit._report import Counterexample, Finding

_ROUNDING = 1e-9
_STARTS = np.mgrid[-5:6, -5:6].reshape(2, -1).T.astype(float)


def _worst(values: Any) -> float:
    """The largest, with NaN the worst of all."""
    return float(np.max(np.nan_to_num(values, nan=np.inf, posinf=np.inf)))


def linear_cg(rule: rules.Rule, random: np.random.Generator) -> Finding:
    n, steps = 8, 6
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    a, b = rotation * np.linspace(1, 30, n) @ rotation.T, random.normal(size=n)
    # Step k of linear CG minimises f over the Krylov space of b, Ab, …, whose basis grows by one vector a step.
    basis, expected = b[:, None] / np.linalg.norm(b), []
    for _ in range(steps):
        expected.append(basis @ np.linalg.solve(basis.T @ a @ basis, basis.T @ b))
        basis = np.linalg.qr(np.column_stack([basis, a @ basis[:, -1]]))[0]

    options: dict[str, Any] = {"rule": rule, "line_search": "exact", "safeguard": False, "gtol": 0, "jit": False}
    found = [solve(lambda x: x @ (a @ x) / 2 - b @ x, np.zeros(n), max_steps=k + 1, **options).x for k in range(steps)]
    gap = _worst(np.abs(np.array(found) - expected) / np.abs(expected).max())
    evidence = f"Largest relative gap over {steps} exact steps on a quadratic in {n} unknowns: {gap:.1e}."
    return Finding("Does it reduce to linear CG?", gap > 1e-7, gap, evidence)


def scale_invariance(rule: rules.Rule, random: np.random.Generator) -> Finding:
    # Powers of two scale without rounding, so any gap is the rule's.
    starts, factors = random.uniform(-2, 2, (64, 4)), jnp.array([1, 2.0**-20, 2.0**20])

    def end(factor: Any, x0: Any) -> Any:
        options: dict[str, Any] = {"rule": rule, "safeguard": False, "gtol": 0, "max_steps": 6}
        return solve(lambda x: factor * problems.rosenbrock(x), x0, **options).x

    ends = jax.vmap(jax.vmap(end, (None, 0)), (0, None))(factors, starts)
    gap = _worst(np.abs(ends[1:] - ends[0]))
    evidence = f"Largest change in x after 6 steps from {len(starts)} starts, with f scaled by 2^±20: {gap:.1e}."
    return Finding("Is it invariant to the scale of f?", gap > 1e-6, gap, evidence)


class Chains(NamedTuple):
    """The chains under one kind of Wolfe conditions."""

    whole: Chain
    wide: Chain
    real: Chain

    def values(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """That attribute of the valid steps: the made-up ones, and the real ones."""
        with np.errstate(all="ignore"):
            whole, wide, real = (getattr(steps, name)[steps.valid] for steps in self)
        return np.concatenate([whole, wide]), real


def wolfe_steps(rule: rules.Rule, sigma: float, strong: bool, samples: int, random: np.random.Generator) -> Chains:
    whole = whole_number_chains(rule, sigma, strong, samples, random)
    wide = wide_chains(rule, sigma, strong, samples, random)
    return Chains(whole, wide, real_runs(rule, sigma, strong, _STARTS))


def _extreme(pick: Any, groups: tuple[np.ndarray, np.ndarray]) -> tuple[float, str]:
    """The least or the greatest finite value, and in words that of each group."""
    made_up, real = (group[np.isfinite(group)] for group in groups)
    a, b, both = (float(pick(group)) if group.size else np.nan for group in (made_up, real, np.append(made_up, real)))
    return both, f"{a:.3g} over {made_up.size:,} made-up steps, and {b:.3g} over {real.size:,} on Rosenbrock."


def non_negative(strong: Chains) -> Finding:
    lowest, words = _extreme(np.min, strong.values("beta"))
    return Finding("Is β non-negative?", not lowest >= -_ROUNDING, lowest, f"Least β under strong Wolfe: {words}")


def property_star(rule: rules.Rule, sigma: float, random: np.random.Generator) -> Finding:
    """Gilbert and Nocedal's Property (*): with gradients bounded away from zero, a short step gives a small β."""

    def beta(length: Any, frame: Any, mix: Any, slope: Any) -> Any:
        # y = O(length) must still meet the curvature condition, so d is long and nearly orthogonal to p.
        p, normal, other = frame.T
        d = normal / length - p
        y = length * ((1 + slope) * normal + mix[0] * p + mix[1] * other)
        return apply_rule(rule, rule.init(p), p, d, p + y, length**2, 2, 2)[0]

    count, lengths = 500, jnp.array([1e-2, 1e-4, 1e-6])
    frames = np.linalg.qr(random.normal(size=(count, 3, 3)))[0]
    cases = frames, random.uniform(-1, 1, (count, 2)), random.uniform(-sigma, sigma, count) / 2
    betas = jax.vmap(jax.vmap(beta, (None, 0, 0, 0)), (0, None, None, None))(lengths, *cases)
    sizes = [_worst(row) for row in np.abs(betas)]
    evidence = "Largest |β| with ‖g‖ near 1 and ‖s‖ near 1e-2, 1e-4 and 1e-6: {:.1e}, {:.1e} and {:.1e}.".format(*sizes)
    vanishes = sizes[-1] <= max(_ROUNDING, sizes[0] / 20) < np.inf
    return Finding("Does β vanish with the step (Property*)?", not vanishes, sizes[-1], evidence)


def descent(chains: Chains, sigma: float, strong: bool) -> Finding:
    """The verdict, the figure and the counterexample all come from the same steps."""
    ratios = chains.values("ratio")
    worst, words = _extreme(np.max, ratios)
    broken = sum(int(np.sum(~np.isfinite(group))) for group in ratios)
    with np.errstate(all="ignore"):
        example = _simplest(chains.whole) or _simplest(chains.wide) or _simplest(chains.real)
        uphill = int(np.any(chains.real.valid & (chains.real.ratio > _ROUNDING), axis=1).sum())
    evidence = f"Worst gᵀd/‖g‖²: {words} Uphill in {uphill} of those {len(_STARTS)} runs."
    evidence += f" On {broken:,} steps the direction was not finite." * bool(broken)
    question = f"Does it always descend under {'strong' if strong else 'weak'} Wolfe, σ = {sigma:g}?"
    return Finding(question, not worst <= _ROUNDING, worst, evidence, example)


def _simplest(chains: Chain) -> Counterexample | None:
    """The shortest uphill chain, and among those the one with the smallest numbers."""
    uphill = chains.valid & (chains.ratio > _ROUNDING) & np.isfinite(chains.ratio)
    if not uphill.any():
        return None
    steps = int(np.argmax(uphill.any(axis=0))) + 1
    found = Chain(*(column[uphill[:, steps - 1], :steps] for column in chains))
    gradients = np.concatenate([found.p[:, :1], found.g], axis=1)
    fractional = (np.abs(found.d_new - np.round(found.d_new)) > _ROUNDING).sum(axis=(1, 2))
    best = np.argmin(np.abs(gradients).sum(axis=(1, 2)) + 3 * fractional)
    directions = np.concatenate([found.d[best, :1], found.d_new[best]])
    values = np.append(found.value_prev[best, 0], found.value[best])
    return Counterexample(gradients[best], directions, found.beta[best], found.alpha[best], values, found.age[best])
