"""Work with general constraints, SciPy's SLSQP as its peer, and the judging of an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from cgjax.problems import Problem


def box(job: Problem) -> list[np.ndarray]:
    return [np.broadcast_to(np.asarray(side, float), job.x0.shape) for side in job.bounds or (-np.inf, np.inf)]


def slsqp(job: Problem):
    """`run(x0, lower, upper, **options)`, with exact derivatives and budget enough to finish. Call it with x64 on."""
    both = jax.jit(jax.value_and_grad(job.fun))
    flat = {kind: lambda x, c=c: ravel_pytree(c(x))[0] for kind, c in (("eq", job.eq), ("ineq", job.ineq)) if c}
    constraints = [{"type": kind, "fun": jax.jit(c), "jac": jax.jit(jax.jacobian(c))} for kind, c in flat.items()]

    def run(x0, lower, upper, **options):
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.array, both(x))), x0, jac=True, method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper), constraints=constraints, options={"maxiter": 1000, **options},
        )  # fmt: skip

    run.constraints = constraints
    return run


class Judge:
    """Says of a success whether it is right, a local minimum, or false. It works in float64."""

    def __init__(self, job: Problem, tolerance: float) -> None:
        self.job, self.tolerance, self.slsqp = job, tolerance, slsqp(job)

    def violation(self, x: np.ndarray) -> float:
        """The distance to the worst constraint, to first order, as a part of the size of x."""
        worst = 0.0
        for own in self.slsqp.constraints:
            c, reach = own["fun"](x), np.maximum(np.abs(own["jac"](x)) @ np.maximum(np.abs(x), 1), 1e-3)
            worst = max(worst, np.max((np.abs(c) if own["type"] == "eq" else -c) / reach))
        return float(worst)

    def __call__(self, x) -> str:
        with jax.enable_x64(True):
            x, tolerance, least = np.asarray(x, float), self.tolerance, self.job.minimum
            value, violation = float(self.job.fun(jnp.asarray(x))), self.violation(x)
            if violation <= tolerance and value <= least + 10 * tolerance * max(1, abs(least)):
                return "right"
            # It is false if it is infeasible, or if a tight run of SLSQP finds a lower point close by.
            (lower, upper), near = box(self.job), 0.02 * np.maximum(np.abs(x), 1)
            found = self.slsqp(x, np.maximum(lower, x - near), np.minimum(upper, x + near), ftol=1e-14)
            is_lower = found.fun < value - 100 * tolerance * max(1, abs(value))
            is_beaten = is_lower and self.violation(found.x) <= max(1e-9, violation)
            return "false" if violation > 100 * tolerance or is_beaten else "local"


def assets(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the yields of 40."""
    loads = 0.1 * rng.normal(size=(40, 4))
    return loads @ loads.T + np.diag(rng.uniform(0.01, 0.09, 40)), rng.uniform(0.02, 0.15, 40)


def everyday(seed: int = 0) -> list[Problem]:
    """Eight jobs in raw units. A least value with no closed form is from a tight run of SLSQP."""
    rng = np.random.default_rng(seed)
    (risk, yields), faces, doses = assets(rng), np.arange(1.0, 7), np.linspace(0, 1, 60)
    response = 80 * doses**2 + 6 * rng.normal(size=60)
    supply, demand, fares = rng.dirichlet(np.ones(6) * 5), rng.dirichlet(np.ones(8) * 5), rng.uniform(1, 9, 48)
    points, sides = rng.normal(size=(120, 5)), np.repeat([1.0, -1], 60)
    points[:, 0] = sides * (0.3 + np.abs(points[:, 0]))
    first, second = np.triu_indices(5, 1)
    discs = np.array([0.1, 0.1, 0.9, 0.1, 0.5, 0.5, 0.1, 0.9, 0.9, 0.9]) + rng.uniform(-0.05, 0.05, 10)

    def c(array):
        # JAX remembers the dtype that it gave an array, and these serve both precisions.
        return jnp.asarray(array.copy())

    def margins(x):
        return x.reshape(6, 8).sum(1) - c(supply), x.reshape(6, 8).sum(0) - c(demand)

    def apart(x):
        centres = x[1:].reshape(5, 2)
        return jnp.sum((centres[first] - centres[second]) ** 2, axis=1) - x[0] ** 2

    def job(name, fun, x0, minimum=None, **constraints):
        own = Problem(name, fun, x0, **constraints)
        with jax.enable_x64(True):
            minimum = minimum or float(slsqp(own)(x0, *box(own), ftol=1e-13).fun)
        return Problem(name, fun, x0, minimum=minimum, **constraints)

    return [
        job("a long-only portfolio", lambda w: w @ c(risk) @ w, np.full(40, 1 / 40),
            eq=lambda w: jnp.sum(w) - 1, ineq=lambda w: w @ c(yields) - 0.11, bounds=(0, 0.15)),
        job("a loaded die", lambda p: jnp.sum(p * jnp.log(p)), np.full(6, 0.5),
            eq=lambda p: (p.sum() - 1, p @ c(faces) - 4.5), bounds=(1e-9, 1)),
        job("a rising response", lambda y: jnp.sum((y - c(response)) ** 2), np.zeros(60), ineq=jnp.diff),
        job("transport, one row redundant", lambda x: x @ c(fares) + 5 * x @ x, np.zeros(48),
            eq=margins, bounds=(0, np.inf)),
        job("the widest margin", lambda w: w[1:] @ w[1:], np.zeros(6),
            ineq=lambda w: c(sides) * (w[0] + c(points) @ w[1:]) - 1),
        job("a can, in metres", lambda x: 2 * np.pi * x[0] * (x[0] + x[1]), np.ones(2),
            6 * np.pi * (3.3e-4 / 2 / np.pi) ** (2 / 3), eq=lambda x: np.pi * x[0] ** 2 * x[1] - 3.3e-4,
            bounds=(1e-4, np.inf)),
        job("a beam, in pascals", lambda x: 7850 * 2 * x[0] * x[1], np.array([0.1, 0.1]),
            7850 * 8 * (6 * 4e4 / 2.5e8 / 16) ** (2 / 3),
            ineq=lambda x: (2.5e8 - 6 * 4e4 / (x[0] * x[1] ** 2), 4 * x[0] - x[1]), bounds=(0.005, 1)),
        job("five discs in a square", lambda x: -x[0], np.r_[0.1, discs], ineq=apart, bounds=(0, 1)),
    ]  # fmt: skip
