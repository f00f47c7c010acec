import pickle
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from support import START, chained, iterates, quadratic

import cgjax
from cgjax import Restart, Status, rules


def textbook(name, g, p, d, alpha):
    """(beta, new direction), straight from the formulas."""
    y, s = g - p, alpha * d
    hs, fr, prp, dy = g @ y / (d @ y), g @ g / (p @ p), g @ y / (p @ p), g @ g / (d @ y)
    small = g @ g > abs(g @ p)
    top = g @ g - norm(g) / norm(p) * abs(g @ p)
    tail = y @ y * (g @ d) / (d @ y) ** 2
    theta = s @ s / (s @ y)
    beta = {
        "za": hs if small else 0, "hs": hs, "fr": fr, "prp": prp, "prp+": max(0, prp), "hs+": max(0, hs),
        "gn": np.clip(prp, -fr, fr), "ts": prp if 0 <= prp <= fr else fr,
        "wyl": (g @ g - norm(g) / norm(p) * (g @ p)) / (p @ p), "nprp": top / (p @ p),
        "dprp": top / (abs(g @ d) + p @ p), "hprp": prp if small else top / (p @ p), "prp*": prp if small else 0,
        "dl": (g @ y - 0.1 * g @ s) / (d @ y), "dl+": max(hs, 0) - 0.1 * g @ s / (d @ y),
        "hz": max(hs - 2 * tail, -1 / (norm(d) * min(0.01, norm(p)))), "dk+": max(hs - tail, 0.5 * g @ d / (d @ d)),
        "dy": dy, "cd": g @ g / -(p @ d), "ls": g @ y / -(p @ d), "hs-dy": max(0, min(hs, dy)),
        "rmil": g @ y / (d @ d), "rmil+": g @ y / (d @ d) if 0 <= g @ p <= g @ g else 0,
        "ttprp": prp, "tths": hs, "spectral": alpha * (theta * y - s) @ g / (s @ y),
    }[name]  # fmt: skip
    if name == "spectral":
        new = -theta * g + beta * d
        return (beta, new) if g @ new <= -1e-3 * norm(g) * norm(new) else (0, -theta * g)
    third = {"ttprp": g @ d / (p @ p), "tths": g @ d / (d @ y)}.get(name, 0)
    return beta, -g + beta * d - third * y


def bumpy(x):
    return jnp.sum(jnp.arange(1, 5) * x**2 + jnp.cos(2 * x + jnp.roll(x, 1)) + x**4 / 4)


@pytest.mark.parametrize("name", rules.names())
def test_beta_is_the_formula(name):
    random = np.random.default_rng(0)
    g, p, d = random.normal(size=(3, 200, 3)) * 10 ** random.uniform(-1, 1, (3, 200, 1))
    found = jax.vmap(lambda *vectors: rules.get(name.upper())(*vectors, alpha=0.7))(g, p, d)
    np.testing.assert_allclose(found, [textbook(name, *row, 0.7)[0] for row in zip(g, p, d, strict=True)], rtol=1e-9)


class AnyRule(NamedTuple):
    """The built-in rule at a traced index, so that one compilation serves them all."""

    index: int

    def init(self, x0):
        return ()

    def update(self, info, state):
        def answer(name):
            rule = rules.get(name)
            beta, theta, extra, restart = rule.update(info, rule.init(info.g))[0]
            extra, restart = (0 * info.g, restart | (beta == 0)) if extra is None else (extra, restart)
            return rules.Direction(jnp.float64(beta), jnp.float64(theta), extra, jnp.bool_(restart))

        return jax.lax.switch(self.index, [partial(answer, name) for name in rules.names()]), state


@jax.jit
def eight_steps(rule):
    return cgjax.solve(bumpy, 3 * START, rule=rule, safeguard=False, max_steps=8, history=8)


@pytest.mark.thorough
@pytest.mark.parametrize("name", rules.names())
def test_iterates_follow_a_numpy_loop(name):
    alone = name in ("za", "ttprp", "spectral")  # One of each kind of direction.
    result = eight_steps(rules.get(name) if alone else AnyRule(rules.names().index(name)))
    x, g = 3 * START, np.asarray(jax.grad(bumpy)(3 * START))
    d = -g
    for alpha in np.asarray(result.history.alpha[: result.num_steps]):
        x, p = x + alpha * d, g
        g = np.asarray(jax.grad(bumpy)(x))
        d = textbook(name, g, p, d, alpha)[1]
    assert result.num_steps >= 5
    np.testing.assert_allclose(result.x, x, atol=1e-9)


@partial(jax.jit, static_argnames="preconditioned")
def five_exact_steps(index, mix, curl, metric, preconditioned):
    def fun(x):
        return quadratic(6, 30)[2](mix @ x) + curl * jnp.sum(jnp.cosh(mix @ x))

    options = {
        "line_search": "exact",
        "max_steps": 5,
        "gtol": 0,
        "preconditioner": metric.dot if preconditioned else None,
    }
    return cgjax.solve(fun, np.zeros(6), rule=AnyRule(index), **options).x


@pytest.mark.thorough
@pytest.mark.parametrize("name", rules.names())
def test_exact_steps_on_a_quadratic_are_linear_cg_and_preconditioning_is_a_change_of_variables(name):
    a, b, _ = quadratic(6, 30)
    factor = np.tril(np.random.default_rng(1).uniform(0.2, 1, (6, 6)))
    run = partial(five_exact_steps, rules.names().index(name), metric=factor @ factor.T)

    x, r = np.zeros(6), b
    d = r
    for _ in range(5):
        step = r @ r / (d @ a @ d)
        x, r, old = x + step * d, r - step * a @ d, r
        d = r + r @ r / (old @ old) * d
    # RMIL divides by |d|^2 where linear CG has |p|^2.
    assert np.allclose(run(np.eye(6), 0.0, preconditioned=False), x, atol=1e-8) == (not name.startswith("rmil"))

    if name != "rmil+":  # Its sign test on g'p is a coin toss under exact steps.
        direct, changed = run(np.eye(6), 1.0, preconditioned=True), run(factor, 1.0, preconditioned=False)
        np.testing.assert_allclose(direct, factor @ changed, atol=1e-7)


def test_rules_are_pytrees_and_take_pytrees():
    assert jax.tree.leaves(rules.dprp(m=3.0)) == [3.0]
    g, p, d = ({"a": np.array([u + 1j * v]), "b": w} for u, v, w in ((3, 2, 1), (-1, 0, 2), (1, 1, -1)))
    flat = np.array([[3, 2, 1], [-1, 0, 2], [1, 1, -1]], float)
    assert np.isclose(jax.jit(lambda rule: rule(g, p, d))(rules.za()), textbook("za", *flat, 1)[0])
    with pytest.raises(TypeError, match="alpha="):
        rules.dl()(*flat)


def test_rules_never_share_a_jit_cache_entry():
    vectors = np.array([[3.0, 2], [-1, 0.5], [1, 1]])
    beta = jax.jit(lambda rule: rule(*vectors, alpha=0.7))
    for name in np.random.default_rng(0).permutation(rules.names() * 4):
        assert np.isclose(beta(rules.get(str(name))), textbook(name, *vectors, 0.7)[0])


class Counting(NamedTuple):
    """Fletcher-Reeves, restarted by a count that it keeps."""

    period: float

    def init(self, x0):
        return 0

    def update(self, info, calls):
        return rules.Direction(info.gg / info.pp, restart=(calls + 1) % self.period == 0), calls + 1


@pytest.mark.thorough
def test_users_rules_match_built_in_ones():
    def run(rule):
        return cgjax.solve(lambda p: chained(jnp.append(p[0], p[1])), (START[:2], START[2:]), rule=rule, **options).x

    options = {"safeguard": False, "max_steps": 10}
    np.testing.assert_allclose(run(lambda g, p, d: g @ g / (p @ p)), run("fr"), atol=1e-9)
    np.testing.assert_allclose(run(Counting(3.0)), run(rules.restart(rules.fr(), rules.every(3))), atol=1e-9)
    composed = rules.switch(lambda info: info.gg > jnp.abs(info.gp), rules.hs(), lambda *_: 0.0)
    np.testing.assert_allclose(run(composed), run("za"), atol=1e-9)


@pytest.mark.thorough
def test_a_product_that_is_not_read_costs_nothing():
    def sums(rule):
        compiled = jax.jit(lambda x: cgjax.solve(chained, x, rule=rule).x).lower(np.ones(1000)).compile()
        return compiled.as_text().count(" reduce(")

    by_formula = sums(rules.from_info(lambda info: info.gg / info.pp))
    assert by_formula == sums("fr") < sums(rules.from_info(lambda info: info.yy / info.pp))


@pytest.mark.thorough
def test_dai_kou_restarts_when_f_turns_quadratic_but_not_on_a_quadratic():
    options = {"rule": rules.restart(rules.fr(), rules.dai_kou()), "line_search": "exact"}
    options["gtol"] = 1e-8  # With none, the last step may be Newton's, which counts as a restart.
    _, _, fun = quadratic(12, 100)
    assert cgjax.solve(fun, np.zeros(12), **options).num_restarts == 0
    assert cgjax.solve(lambda x: fun(x) + jnp.sum(x**4), np.full(12, 5.0), **options).num_restarts > 0


@pytest.mark.thorough
@pytest.mark.parametrize("sigma", [0.1, 0.45, 0.9])
def test_za_meets_its_bounds(sigma):
    options = {"line_search": cgjax.line_search.strong_wolfe(sigma=sigma), "safeguard": False}
    starts = np.random.default_rng(0).uniform(-3, 3, (50, 4))
    batch = jax.vmap(lambda x: cgjax.solve(chained, x, history=200, max_steps=200, **options))(starts)
    assert np.nanmax(batch.history.descent) <= -(1 - sigma) / (1 + sigma) + 1e-9 and not batch.num_uphill.any()

    runs = iterates(chained, START, 20, **options)
    alpha, beta = runs.history.alpha[-1], runs.history.beta[-1]
    dy = (np.diff(runs.x, axis=0) * np.diff(runs.grad, axis=0)).sum(1) / alpha
    assert (beta >= 0).all() and (beta[1:] <= (2 * (runs.grad[1:] ** 2).sum(1) / dy)[:-1] * (1 + 1e-9)).all()


@pytest.mark.thorough
def test_the_safeguard_catches_the_weak_wolfe_counterexample():
    p, d, g = np.array([[-1.0, 0], [1, 1], [3, 2]])
    assert np.isclose(g @ (-g + rules.za()(g, p, d) * d), 1 / 3)

    def run(safeguard, x0):
        return cgjax.solve(chained, x0, line_search="weak_wolfe", safeguard=safeguard, history=500)

    starts = np.mgrid[-5:6, -5:6].reshape(2, -1).T.astype(float)
    bare, guarded = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(np.array([False, True]), starts).status
    uphill = bare == Status.BAD_DIRECTION
    assert uphill.any() and (guarded == Status.SUCCESS).all()
    rescued = run(True, starts[uphill][0])
    assert rescued.num_uphill > 0 and Restart.POOR_DESCENT in np.asarray(rescued.history.restart)


def test_hager_and_zhangs_rule_of_2013():
    g, p, d = np.random.default_rng(0).normal(size=(3, 50, 3))
    y = g - p
    dy, dd = (d * y).sum(1), (d * d).sum(1)
    beta, floor = ((g * y).sum(1) - (y * y).sum(1) * (g * d).sum(1) / dy) / dy, 0.4 * (p * d).sum(1) / dd
    assert 0 < np.mean(beta > floor) < 1
    np.testing.assert_allclose(jax.vmap(rules.hz(version=2013))(g, p, d), np.maximum(beta, floor))


def test_rules_are_composed_by_name():
    named = rules.switch(rules.powell(), rules.restart("fr", rules.every(3)), rules.clip("PRP", upper="dy"))
    built = rules.switch(
        rules.powell(), rules.restart(rules.fr(), rules.every(3)), rules.clip(rules.prp(), upper=rules.dy())
    )
    assert repr(named) == repr(built)


def test_a_pickled_state_of_next_direction_from_an_earlier_release_opens():
    _, state = rules.next_direction("za", g=np.ones(2))
    assert pickle.loads(b"ccgjax.rules._own_loop\nLoopState\n.") is type(state)
