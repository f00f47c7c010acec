"""Seeded linear and quadratic programs with known answers, and the judging of a result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from cgjax import Status

KINDS = (
    "plain",
    "offset",
    "badly scaled",
    "degenerate",
    "nearly parallel",
    "infeasible",
    "infeasible with an offset",
    "unbounded",
)
# What each precision can still resolve: the offset of x, and the angle between two active constraints.
_OFFSET, _ANGLE = {32: 1e3, 64: 1.7e9}, {32: 1e-2, 64: 1e-4}
# The error that makes a success false: in x, or five times this in a multiplier. Both are of size 1 in their units.
_TOLERANCE = {32: 3e-2, 64: 1e-3}


class Program(NamedTuple):
    """The least uᵀQu/2 + cᵀu with Eu = e and Au ≥ b, where u = x − `origin`.

    Attributes:
        data: Those arrays, by name.
        status: The right ending.
        x: The solution, if there is one.
        sizes: The units of its entries.
        multipliers: Those of the inequalities, or None if there are many.
        units: Theirs.
    """

    data: dict[str, np.ndarray]
    status: Status
    x: np.ndarray
    sizes: np.ndarray
    multipliers: np.ndarray | None
    units: np.ndarray


def program(kind: str, seed: int, bits: int, n: int = 8, angle: float | None = None) -> Program:
    """Even seeds are quadratic, and odd ones linear. The answer is drawn first, and the data are made to fit it."""
    rng, is_linear, equalities, rows = np.random.default_rng(seed), seed % 2, n // 4, 2 * n - 2
    B, E, A, x = (rng.normal(size=shape) for shape in ((n, n), (equalities, n), (rows, n), n))
    Q, active = (B @ B.T / n + 0.1 * np.eye(n)) * (not is_linear), (n - equalities) // (1 if is_linear else 2)
    if kind == "nearly parallel":
        A[1] = rng.choice([-1, 1]) * A[0] + (angle or _ANGLE[bits]) * rng.normal(size=n)
    multipliers = rng.uniform(0.5, 2, rows) * (np.arange(rows) < active)
    slack = rng.uniform(0.5, 2, rows) * (np.arange(rows) >= active)
    if kind == "degenerate":  # A sum of two rows, a repeated one, and two more with no slack or multiplier.
        A[active], A[active + 1], slack[active : active + 4] = A[0] + A[1], E[0], 0
    c, e, b, status = (
        E.T @ rng.normal(size=equalities) + A.T @ multipliers - Q @ x,
        E @ x,
        A @ x - slack,
        Status.SUCCESS,
    )
    if "infeasible" in kind:  # The last row and the first three add up to 0 ≥ 1.
        A[-1], b[-1], status = -A[:3].sum(0), 1 - b[:3].sum(), Status.INFEASIBLE
    if kind == "unbounded":  # Along d every constraint holds, and f falls with slope −dᵀd.
        d, status = rng.normal(size=n), Status.UNBOUNDED
        across = np.eye(n) - np.outer(d, d) / (d @ d)
        E, A, Q, c = E @ across, A * np.sign(A @ d)[:, None], across @ Q @ across, across @ c - d
        e, b = E @ x, A @ x - slack - 0.1
    sizes, scales, unit = np.ones(n), np.ones(rows), 1.0
    if kind == "badly scaled":
        sizes, scales, unit = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-4, 4, rows), 10 ** rng.uniform(-6, 6)
    origin = np.full(n, _OFFSET[bits] * ("offset" in kind))
    data = {"Q": unit * Q / np.outer(sizes, sizes), "c": unit * c / sizes, "E": E / sizes, "e": e}
    data |= {"A": A / sizes * scales[:, None], "b": b * scales, "origin": origin}
    known = None if kind == "degenerate" else unit * multipliers / scales
    data = {name: array.astype(f"float{bits}") for name, array in data.items()}
    return Program(data, status, origin + x * sizes, sizes, known, unit / scales)


def solve(data: dict, **options) -> cgjax.constrained.Result:
    def fun(x):
        u = x - data["origin"]
        return u @ data["Q"] @ u / 2 + data["c"] @ u

    return cgjax.constrained.solve(
        fun, jnp.asarray(data["origin"]), eq=lambda x: data["E"] @ (x - data["origin"]) - data["e"],
        ineq=lambda x: data["A"] @ (x - data["origin"]) - data["b"], **options,
    )  # fmt: skip


compiled = jax.jit(solve)


def judged(own: Program, result: cgjax.constrained.Result, bits: int) -> str:
    """The word for a result: right; no multipliers, if some are NaN; false; or the name of an honest failure."""
    status = Status(int(result.status))
    if status not in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED):
        return status.name
    if status != own.status:
        return "false"
    if status != Status.SUCCESS:
        return "right"
    found = np.asarray(result.multipliers.ineq, float)
    error = np.abs((np.asarray(result.x, float) - own.x) / own.sizes).max()
    if own.multipliers is not None:
        error = max(error, np.nanmax(np.abs(found - own.multipliers) / own.units, initial=0) / 5)
    return (
        "false"
        if not error <= _TOLERANCE[bits] or np.any(found < 0)
        else "no multipliers"
        if np.isnan(found).any()
        else "right"
    )
