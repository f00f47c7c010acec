"""The projection method and `next_direction`, against NumPy written from the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cgjax
from cgjax import Status, monotone, rules

RANDOM = np.random.default_rng(0)
SKEW, ROOT = RANDOM.normal(size=(8, 8)), np.abs(RANDOM.normal(size=8)) * (np.arange(8) % 3 > 0)
MATRIX = np.diag(np.arange(1.0, 9)) + SKEW - SKEW.T
clip = optax.projections.projection_non_negative


def field(x):
    """Strongly monotone, and no gradient."""
    return MATRIX @ (x - ROOT) + (x - ROOT) ** 3


BY_FORMULA = {
    "za": lambda g, p, d, s: -g + (g @ g > abs(g @ p)) * (g @ (g - p)) / (d @ (g - p)) * d,
    "dl": lambda g, p, d, s: -g + (g @ (g - p) - 0.1 * g @ s) / (d @ (g - p)) * d,
    "ttprp": lambda g, p, d, s: -g + (g @ (g - p) * d - g @ d * (g - p)) / (p @ p),
}


def in_numpy(x, direction, first_step, steps, gamma=1.8):
    g, evals = field(x), 1
    d, t, best = -g, max(np.abs(x).max(), 1) / np.abs(g).max() / gamma, x
    for _ in range(steps):
        t, evals = first_step or t, evals + 2
        while -field(x + t * d) @ d < 1e-4 * t * d @ d:
            t, evals = t / 2, evals + 1
        f = field(x + t * d)
        new = np.maximum(x - gamma * (f @ (-t * d)) / (f @ f) * f, 0)
        x, s, g, p = new, new - x, field(new), g
        d = direction(g, p, d, s)
        d = d if -g @ d >= max(1e-3 * g @ g, 0.1 * np.linalg.norm(g) * np.linalg.norm(d)) else -g
        y = g - p
        t = max(s @ y / (y @ y), np.sqrt(s @ s / (y @ y)) / 2) * -(g @ d) / (d @ d) / gamma
        best = min(best, x, key=lambda at: np.linalg.norm(field(at)))
    return best, evals


@pytest.mark.parametrize(("rule", "first_step"), [("za", None), ("dl", 1.0), ("ttprp", None)])
def test_the_iterates_are_those_of_the_formulas(rule, first_step):
    def run(steps):
        return monotone.solve(field, np.full(8, 3.0), project=clip, rule=rule, first_step=first_step, max_steps=steps)

    found = jax.vmap(run)(np.array([1, 4, 12, 5000]))
    for row, steps in enumerate((1, 4, 12)):
        x, evals = in_numpy(np.full(8, 3.0), BY_FORMULA[rule], first_step, steps)
        np.testing.assert_allclose(found.x[row], x, rtol=1e-8, atol=1e-10)
        assert found.num_evals[row] == evals
    assert found.status.tolist() == [Status.MAX_STEPS] * 3 + [0] and "3 of 4" in found.message
    assert found.x.min() >= 0 and np.linalg.norm(field(np.asarray(found.x[3]))) <= 1e-6


def test_each_kind_of_trouble_has_its_status_and_the_best_point():
    maps = {
        Status.NOT_MONOTONE: lambda x: 0.5 - x,
        Status.INFEASIBLE: lambda x: x + 1,
        Status.NON_FINITE_START: lambda x: jnp.log(x - 5),
        Status.NON_FINITE: lambda x: jnp.log(x) + 40,
        Status.PRECISION_LIMIT: lambda x: 1e20 * (x**2 - 2),
        Status.SUCCESS: lambda x: x - 0.5,
    }

    def run(kind, most):
        return monotone.solve(
            lambda x: jax.lax.switch(kind, [*maps.values()], x), x0, project=clip, tol=1e-6, max_evals=most
        )

    x0, run = np.array([1.0, 2, 3]), jax.jit(run)
    for kind, (status, F) in enumerate(maps.items()):
        result = run(kind, 10_000)
        assert result.status == status and result.num_evals < 2000 and np.isfinite(result.x).all() and result.message
        np.testing.assert_allclose(result.residual_norm, np.linalg.norm(F(result.x)), atol=1e5 * (kind == 4))
        assert not result.residual_norm > np.linalg.norm(F(x0))
    assert [(run(3, most).status, run(3, most).num_evals <= most) for most in (1, 2, 3)] == [
        (Status.MAX_EVALS, True)
    ] * 3


def test_any_units_a_pytree_and_float32_with_no_stale_value(compilations, both_ways):
    def run(unit):
        def F(p):
            return {"a": unit * (p["a"] ** 3 + p["a"] - 2), "z": unit * (2 + 1j) * (p["z"] - 1j)}

        return monotone.solve(F, {"a": np.zeros(2, "f"), "z": np.complex64(3)}, tol=1e-4 * unit)

    run(1.0), run(2.0), compilations.clear()
    results = [jax.device_get(run(unit)) for unit in (1e-9, 1e9)]
    assert not compilations
    for result in results:
        assert result.status == 0 and result.num_evals < 150 and result.x["a"].dtype == np.float32
        np.testing.assert_allclose([*result.x["a"], result.x["z"]], [1, 1, 1j], atol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_with_no_tol_the_test_has_no_units(unit, x64):
    cases = [
        (lambda x: x - 3, 0, 3),
        (lambda x: x**3 + x - 10, 2, 2),  # A start at the root.
        (lambda x: x**2 - 2, 2**0.5, 2**0.5),  # And within rounding of it.
        (lambda x: jnp.exp(x / 2) - 3, 30, 2 * np.log(3)),  # Far up a wall, where F is huge.
        (lambda x: jnp.exp(x) - 2, 20, np.log(2)),  # The first step lands on 0, which is no root.
        (lambda x: x**3 - 1, 1000, 1),
        (lambda x: jnp.tanh(x - 1), 9, 1),  # On a plateau.
        (lambda x: jnp.arange(1, 4) * x + jnp.sin(x) / 2, 1, 0),
    ]
    with jax.enable_x64(x64):
        for F, start, root in cases:
            result = monotone.solve(
                lambda x, unit, F=F: unit * F(x), jnp.full(3, float(start)), args=(unit,), jit=False
            )
            assert result.success, (start, result.message)
            np.testing.assert_allclose(result.x, root, atol=1e-6 if x64 else 1e-4)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("root", [0, 2])
def test_with_no_tol_a_multiple_root_is_found(root, x64):
    with jax.enable_x64(x64):
        result = monotone.solve(lambda x: (x - root) ** 3, jnp.full(2, 0.7))
    assert result.success and np.allclose(result.x, root, atol=1e-4)


def test_without_the_safeguard_a_rule_runs_as_published():
    def run(rule, safeguard):
        return monotone.solve(field, np.full(8, 3.0), rule=rule, safeguard=safeguard)

    assert run(lambda g, p, d: jnp.nan * g[0], True).success
    broken = run(lambda g, p, d: jnp.nan * g[0], False)
    assert broken.status == Status.BAD_DIRECTION and np.isfinite(broken.x).all() and "safeguard" in broken.message
    assert run("ttprp", False).num_restarts == 0


def test_a_stiff_map_that_runs_out_of_steps_points_to_solve():
    result = monotone.solve(lambda x: np.geomspace(1, 1e8, 9) * (x - 1), np.zeros(9), max_steps=50)
    assert result.status == Status.MAX_STEPS and "stiff" in result.message and "cgjax.solve" in result.message


def test_a_direction_that_turns_across_the_residual_does_not_jam():
    assert (
        monotone.solve(lambda x: np.linspace(0.01, 1, 100) * jnp.exp(x) - 1, np.ones(100), rule="tths").num_evals < 999
    )


def test_a_map_that_only_turns_is_solved():
    result = monotone.solve(lambda x: jnp.array([x[1], -x[0]]), np.ones(2))
    assert result.success and result.num_evals < 3000


def test_a_run_that_has_ended_costs_its_batch_nothing_and_a_small_budget_judges_nothing():
    def F(x, kind):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.stack([x + 2 * jnp.sin(x), jnp.where(x > 0, 1.0, -1.0), jnp.log(x) + 40])[kind]

    def run(x0, kind, most):
        return monotone.solve(F, x0, args=(kind,), project=lambda x: jnp.where(kind == 2, clip(x), x), max_evals=most)

    calls = []
    result = jax.vmap(run)(np.array([4.0, 4, 0, 1]), np.array([0, 0, 1, 2]), np.array([3, 999, 9999, 9999]))
    jax.effects_barrier()
    assert result.status.tolist() == [Status.MAX_EVALS, 0, Status.LINE_SEARCH_FAILED, Status.NON_FINITE]
    assert len(calls) <= result.num_evals.sum()


def test_a_trial_that_is_a_root_is_taken():
    result = monotone.solve(lambda x: x - 2, np.zeros(3), first_step=1, gamma=1)
    assert result.success and result.num_evals == 3


class Averaging:
    def init(self, x0):
        return 0

    def update(self, info, mean):
        return rules.Direction(mean), (mean + info.gg / info.pp) / 2


@pytest.mark.parametrize(
    ("F", "options", "error", "words"),
    [
        (jnp.sum, {}, ValueError, r"`F` must keep the shape of `x0`, \(3,\)"),
        (jnp.sin, {"project": lambda x: x[:2]}, ValueError, r"`project` must keep the shape.*\(2,\)"),
        (jnp.sin, {"project": (0, 1)}, TypeError, "`project` must be a function"),
        (lambda x: 1j * x, {}, TypeError, "complex"),
        (jnp.sin, {"gamma": 2}, ValueError, "between 0 and 2"),
        (jnp.sin, {"rule": Averaging()}, TypeError, "Start it at 0.0"),
        (jnp.sin, {"tol": -1}, ValueError, "`tol`"),
        (jnp.sin, {"rule": rules.from_info(lambda info: info.value)}, TypeError, "values"),
    ],
)
def test_mistakes_are_named(F, options, error, words):
    with pytest.raises(error, match=words):
        monotone.solve(F, np.ones(3), **options)


def test_a_derivative_is_refused_and_custom_root_gives_it():
    def by_projection(F, x0):
        return monotone.solve(F, x0, tol=1e-12).x

    def cube_root(a):
        return jax.lax.custom_root(lambda x: x**3 - a, 1.0, by_projection, lambda linear, b: b / linear(1.0))

    with pytest.raises(TypeError, match="custom_root"):
        jax.jacfwd(lambda a: by_projection(lambda x: x**3 - a, 1.0))(8.0)
    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12)


def test_next_direction_is_the_whole_direction_for_any_step():
    g, p, d, s = np.random.default_rng(3).normal(size=(4, 6)) * np.array([[3], [1], [1], [1]])
    for rule, formula in BY_FORMULA.items():
        np.testing.assert_allclose(rules.next_direction(rule, g=g, g_prev=p, d_prev=d, s=s)[0], formula(g, p, d, s))
    spectral = rules.from_info(jax.jit(lambda info: rules.Direction(0.0, info.ss / abs(info.sy))))
    found, _ = rules.next_direction(spectral, g={"w": g}, g_prev={"w": p}, d_prev={"w": d}, s={"w": s})
    np.testing.assert_allclose(found["w"], -(s @ s) / abs(s @ (g - p)) * g)
    for safeguard, expected in ((False, 4 * g), (True, -g)):
        found, _ = rules.next_direction(lambda g, p, d: 5.0, g=g, g_prev=p, d_prev=g, s=s, safeguard=safeguard)
        np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="`s` must be given"):
        rules.next_direction("dl", g=g, g_prev=p, d_prev=d)


def test_a_rule_with_a_state_takes_the_same_steps_in_a_users_loop():
    rule, hessian, x0 = rules.restart(rules.ttprp(), rules.every(3)), MATRIX @ MATRIX.T, np.ones(8)
    result = cgjax.solve(
        lambda x: x @ hessian @ x / 2, x0, rule=rule, line_search="armijo", gtol=0, max_steps=7, history=7
    )

    def step(carry, alpha):
        x, d, state = carry
        new = x + alpha * d
        return (
            new,
            *rules.next_direction(rule, g=hessian @ new, g_prev=hessian @ x, d_prev=d, s=new - x, state=state),
        ), 0

    (x, *_), _ = jax.lax.scan(step, (x0, *rules.next_direction(rule, g=hessian @ x0)), result.history.alpha)
    np.testing.assert_allclose(x, result.x, rtol=1e-8)
