"""Each way in, with no option set, beside what its user would pick instead. Run it on one core, with `taskset -c 0`.

A race is a function of a random generator and a factor on its sizes. It gives cgjax's call, the peer's, and the worth
of an answer: a number that is lower for a better one.
"""

import argparse
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import peers
import scipy.optimize
from jobs import interfaces as jobs
from timing import geometric_mean, once, race, report

import cgjax


def eager(fun, x0):
    """A second call, as in a notebook. The peer is SciPy's L-BFGS-B on a jitted gradient."""
    fun, peer = jax.jit(fun), peers.scipy_lbfgsb(fun)
    return lambda: cgjax.solve(fun, x0).x, lambda: peer(x0)[0], fun


def eager_loop(fun, x0):
    """A call in a long Python loop, once cgjax has compiled."""
    fun, peer = jax.jit(fun), peers.scipy_lbfgsb(fun)
    return lambda: cgjax.solve(fun, x0, jit=True).x, lambda: peer(x0)[0], fun


def jitted(fun, x0):
    ours, peer = jax.jit(lambda x: cgjax.solve(fun, x).x), peers.make("optax_lbfgs", fun)
    return lambda: ours(x0), lambda: peer(x0)[0], fun


def batched(fun, starts, ours=None):
    """Starts end in different minima, so an answer is judged by its worst gradient, down to the peer's tolerance."""
    one = peers.make("optax_lbfgs", fun)
    ours, peer = ours or jax.jit(jax.vmap(lambda x: cgjax.solve(fun, x).x)), jax.jit(lambda xs: jax.lax.map(one, xs)[0])
    return lambda: ours(starts), lambda: peer(starts), lambda xs: max(jnp.abs(jax.vmap(jax.grad(fun))(xs)).max(), 1e-3)


def multistart(fun, starts):
    return batched(fun, starts, lambda xs: cgjax.multistart(fun, xs).x)


def through_scipy(n):
    x0, options = np.resize([-1.2, 1.0], n), dict(jac=scipy.optimize.rosen_der, tol=1e-6)
    ours, peer = (
        lambda m=m: scipy.optimize.minimize(scipy.optimize.rosen, x0, method=m, **options).x
        for m in (cgjax.scipy.method, "CG")
    )
    return ours, peer, lambda x: max(np.abs(scipy.optimize.rosen_der(x)).max(), 1e-3)


def through_optax(fun, x0):
    def run(solver):
        both = optax.value_and_grad_from_state(fun)

        def step(carry):
            x, state, _, k = carry
            value, grad = both(x, state=state)
            updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return optax.apply_updates(x, updates), state, jnp.abs(optax.tree.get(state, "grad")).max(), k + 1

        loop = jax.jit(
            lambda x: jax.lax.while_loop(lambda c: (c[2] > 1e-6) & (c[3] < 10_000), step, (x, solver.init(x), 1.0, 0))[
                0
            ]
        )
        return lambda: loop(x0)

    return run(cgjax.optax.cg()), run(optax.lbfgs()), fun


def fits(t, data, guess):
    """The peer is Optimistix's Levenberg-Marquardt, with the errors from its Jacobian."""

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def ours(y):
        fit = cgjax.least_squares(residuals, jnp.asarray(guess), args=(y,))
        return fit.x, fit.errors

    def peer(y):
        p = optx.least_squares(residuals, optx.LevenbergMarquardt(1e-8, 1e-8), jnp.asarray(guess), y, throw=False).value
        jacobian = jax.jacfwd(residuals)(p, y)
        return p, jnp.sqrt(
            jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian)) * jnp.sum(residuals(p, y) ** 2) / (len(t) - 3)
        )

    ours, peer = jax.jit(jax.vmap(ours)), jax.jit(lambda ys, peer=peer: jax.lax.map(peer, ys))
    return lambda: ours(data)[0], lambda: peer(data)[0], lambda ps: jnp.mean(jax.vmap(residuals)(ps, data) ** 2)


def portfolio(rng, n):
    """One problem under `jit`, beside SLSQP with exact derivatives."""
    loadings, yields = rng.normal(size=(n, 3)) / 10, rng.uniform(0.02, 0.12, n)
    risk, x0 = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n)), np.full(n, 1 / n)
    ours = jax.jit(
        lambda x: (
            cgjax.constrained.solve(
                lambda w: w @ risk @ w, x, eq=lambda w: w.sum() - 1, ineq=lambda w: w @ yields - 0.09, bounds=(0, None)
            ).x
        )
    )
    linear = scipy.optimize.LinearConstraint(np.ones(n), 1, 1), scipy.optimize.LinearConstraint(yields, 0.09)
    return (
        lambda: ours(x0),
        lambda: (
            scipy.optimize.minimize(
                lambda w: (w @ risk @ w, 2 * risk @ w),
                x0,
                jac=True,
                method="SLSQP",
                bounds=[(0, None)] * n,
                constraints=linear,
                tol=1e-12,
            ).x
        ),
        lambda w: w @ risk @ w,
    )


def hypergradient(fun, x0):
    """The derivative of a solution in its penalty. The peer is Optimistix's BFGS, with its implicit rule."""

    def inner(w, penalty):
        return fun(w) + penalty * w @ w

    solvers = (
        lambda c: cgjax.solve(inner, x0, args=(c,)).x,
        lambda c: optx.minimise(inner, optx.BFGS(1e-9, 1e-9), x0, c, max_steps=2000, throw=False).value,
    )
    ours, peer = (jax.jit(jax.grad(lambda c, solver=solver: fun(solver(c)))) for solver in solvers)
    return lambda: ours(0.01), lambda: peer(0.01), lambda slope: abs(slope - peer(0.01)) // (1e-4 * abs(slope))


def warm_starts(rng, n, resumed=False):
    """200 solves in a `scan`, each from the last answer or the last state, while the target drifts."""
    design, targets = rng.normal(size=(3 * n, n)), jnp.asarray(np.cumsum(0.02 * rng.normal(size=(200, 3 * n)), 0))

    def misfit(x, target):
        return jnp.sum(jnp.logaddexp(design @ x - target, target - design @ x))

    def run(solver):
        loop = jax.jit(
            lambda x: jax.lax.scan(lambda x, target: (solver(lambda x: misfit(x, target), x),) * 2, x, targets)[1]
        )
        return lambda: loop(jnp.zeros(n))

    @jax.jit
    def by_resuming(x0):
        def following(state, target):
            result = cgjax.solve(misfit, x0, args=(target,), resume=state)
            return result.state, result.x

        return jax.lax.scan(following, cgjax.solve(misfit, x0, args=(targets[0],), max_steps=0).state, targets)[1]

    return (
        (lambda: by_resuming(jnp.zeros(n))) if resumed else run(lambda f, x: cgjax.solve(f, x).x),
        run(lambda f, x: peers.make("optax_lbfgs", f)(x)[0]),
        lambda xs: jax.vmap(misfit)(xs, targets).mean(),
    )


def bounded(fun, x0):
    """No entry may move by more than 0.3. The peer is SciPy's L-BFGS-B, since optax has no bounds."""
    box = x0 - 0.3, x0 + 0.3
    ours, peer = jax.jit(lambda x: cgjax.solve(fun, x, bounds=box).x), peers.scipy_lbfgsb(fun, box)
    return lambda: ours(x0), lambda: peer(x0)[0], fun


def on_sphere(rng, n):
    """The least eigenvalue. The peer is optax's L-BFGS on the Rayleigh quotient."""
    matrix, x0 = (lambda a: (a + a.T) / n**0.5)(rng.normal(size=(n, n))), jnp.asarray(rng.normal(size=n) / n**0.5)

    def quotient(x):
        return x @ matrix @ x / (x @ x)

    ours = jax.jit(lambda x: cgjax.solve(lambda x: x @ matrix @ x, x, manifold=cgjax.manifolds.sphere()).x)
    peer = peers.make("optax_lbfgs", quotient)
    return lambda: ours(x0), lambda: peer(x0)[0], quotient


def own_rule(fun, x0):
    """Polak and Ribière's β as a plain function. The peer is Optimistix's CG, which has that rule."""

    def beta(g, g_prev, d_prev):
        return jnp.maximum(g @ (g - g_prev) / (g_prev @ g_prev), 0)

    ours, peer = jax.jit(lambda x: cgjax.solve(fun, x, rule=beta).x), peers.make("optimistix", fun)
    return lambda: ours(x0), lambda: peer(x0)[0], fun


def in_float32(job, *arguments):
    """The peer stops at max|g| ≤ 1e-4, since float32 may never reach its usual tolerance."""
    with jax.enable_x64(False):
        fun, x0 = job(*arguments)
    ours, peer = jax.jit(lambda x: cgjax.solve(fun, x).x), jax.jit(peers.optax_lbfgs(fun, tol=1e-4))
    return map(jax.enable_x64(False), (lambda: ours(x0), lambda: peer(x0)[0], lambda x: float(fun(x))))


def as_dict(fun, x0):
    """The same unknowns as eight leaves. The peer joins them into one vector, which is its fastest way."""
    start = {f"part {k}": part for k, part in enumerate(jnp.array_split(x0, 8))}

    def joined(parts):
        return jnp.concatenate(jax.tree.leaves(parts))

    ours, one = jax.jit(lambda p: cgjax.solve(lambda p: fun(joined(p)), p).x), peers.optax_lbfgs(fun)
    peer = jax.jit(lambda p: one(joined(p))[0])
    return lambda: ours(start), lambda: peer(start), lambda p: fun(joined(p))


def monotone(rng, n):
    """The peer is SciPy's DF-SANE on a jitted function."""
    load, x0 = rng.uniform(0.5, 2, n), jnp.zeros(n)

    @jax.jit
    def equations(x):
        return 2.5 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) + jnp.expm1(x) - load

    ours = jax.jit(lambda x: cgjax.monotone.solve(equations, x).x)
    return (
        lambda: ours(x0),
        lambda: scipy.optimize.root(lambda x: np.asarray(equations(x)), x0, method="df-sane").x,
        lambda x: max(jnp.abs(equations(x)).max(), 1e-6),
    )


def _of_features(size, job, arguments, n):
    def scaled(k):
        return *arguments[:-1], int(arguments[-1] * k)

    return {
        f"bounds, {size}": lambda rng, k: bounded(*job(rng, *scaled(k))),
        f"a manifold, {size}": lambda rng, k: on_sphere(rng, int(n * k)),
        f"a user's rule, {size}": lambda rng, k: own_rule(*job(rng, *scaled(k))),
        f"float32, {size}": lambda rng, k: in_float32(job, rng, *scaled(k)),
        f"dict parameters, {size}": lambda rng, k: as_dict(*job(rng, *scaled(k))),
        f"monotone, {size}": lambda rng, k: monotone(rng, int(n * n * k)),
    }


RACES = {
    "second eager call, small": lambda rng, k: eager(*jobs.logistic(rng, 300, int(8 * k))),
    "second eager call, large": lambda rng, k: eager(*jobs.cloth(rng, int(30 * k))),
    "eager loop, small": lambda rng, k: eager_loop(*jobs.logistic(rng, 300, int(8 * k))),
    "jit, small": lambda rng, k: jitted(*jobs.logistic(rng, 300, int(8 * k))),
    "jit, costly": lambda rng, k: jitted(*jobs.logistic(rng, 3000, int(120 * k))),
    "jit, large": lambda rng, k: jitted(*jobs.cloth(rng, int(30 * k))),
    "jit, warm starts": lambda rng, k: warm_starts(rng, int(20 * k)),
    "vmap, tiny": lambda rng, k: batched(*jobs.wells(rng, int(10_000 * k))),
    "vmap, atoms": lambda rng, k: batched(*jobs.atoms(rng, int(12 * k), 100)),
    "vmap, shared data": lambda rng, k: batched(*jobs.robust(rng, 2000, int(100 * k), 64)),
    "multistart, tiny": lambda rng, k: multistart(*jobs.wells(rng, int(10_000 * k))),
    "SciPy's front end": lambda rng, k: through_scipy(int(20 * k)),
    "optax's front end, small": lambda rng, k: through_optax(*jobs.logistic(rng, 300, int(8 * k))),
    "optax's front end, large": lambda rng, k: through_optax(*jobs.cloth(rng, int(30 * k))),
    "least_squares under vmap": lambda rng, k: fits(*jobs.decays(rng, 2000, int(50 * k))),
    "constrained, small": lambda rng, k: portfolio(rng, int(10 * k)),
    "constrained, large": lambda rng, k: portfolio(rng, int(100 * k)),
    "grad through solve": lambda rng, k: hypergradient(*jobs.logistic(rng, 300, int(20 * k))),
    "warm starts by resume": lambda rng, k: warm_starts(rng, int(20 * k), resumed=True),
}
# Each of these features is raced on a small input and on a large one.
for size, job, arguments, n in (("small", jobs.logistic, (300, 8), 10), ("large", jobs.cloth, (30,), 1000)):
    RACES |= _of_features(size, job, arguments, n)


def main(words: Sequence[str] = (), seed: int = 0, factor: float = 1) -> None:
    rows, ratios = [], []
    for name in (name for name in RACES if not words or any(word in name for word in words)):
        ours, peer, worth = RACES[name](np.random.default_rng(seed), factor)
        (x, first), (y, peers_first) = once(ours), once(peer)
        seconds = race({"ours": ours, "peer": peer}, rounds=3)
        ratios.append(seconds["peer"] / seconds["ours"])
        row = {"Race": name, "The peer's time over cgjax's": ratios[-1], "ms": 1000 * seconds["ours"]}
        is_as_good = bool(worth(x) <= worth(y) + 1e-5 * abs(worth(y)))
        rows.append(row | {"The same, on the first call": peers_first / first, "As good an answer": is_as_good})
        jax.clear_caches()
    report(
        "With no option set",
        [*rows, {"Race": "Geometric mean", "The peer's time over cgjax's": geometric_mean(ratios)}],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", help="run only the races whose names hold one of these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--factor", type=float, default=1, help="multiply every size by this")
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))
