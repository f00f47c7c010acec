"""The endings of `constrained.solve`, on programs whose answers are known."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jobs import programs
from numpy.testing import assert_allclose

from cgjax import Status
from cgjax.constrained import solve

both_precisions = pytest.mark.parametrize("x64", [False, True])


@pytest.mark.parametrize("kind", programs.KINDS)
@pytest.mark.parametrize("bits", [32, 64])
def test_random_programs(kind, bits):
    with jax.enable_x64(bits == 64):
        drawn = (programs.program(kind, seed, bits) for seed in range(100))
        words = Counter(programs.judged(program, programs.compiled(program.data), bits) for program in drawn)
    assert words["false"] == 0 and words["right"] >= 98, words


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["plain", "degenerate", "nearly parallel", "infeasible", "unbounded"])
def test_larger_programs(kind):
    drawn = (programs.program(kind, seed, 64, n=80) for seed in range(10))
    assert {programs.judged(program, programs.compiled(program.data), 64) for program in drawn} == {"right"}


@pytest.mark.parametrize("now", [0, 1.7e9, 1.7e12])
def test_an_offset_changes_no_verdict(now):
    def fun(t):
        return jnp.sum((t - now) ** 2)

    apart = solve(fun, now + jnp.array([-120.0, 0, 120]), ineq=lambda t: jnp.diff(t) - 60)
    assert apart.success
    assert_allclose(apart.x - now, [-60, 0, 60], atol=1e-3)
    assert_allclose(apart.multipliers.ineq, 120, rtol=1e-4)
    crossed = solve(fun, jnp.full(2, float(now)), ineq=lambda t: jnp.array([t[1] - t[0], t[0] - t[1]]) - 60)
    assert crossed.status == Status.INFEASIBLE


@both_precisions
@pytest.mark.parametrize("start", [[5.0, 7, 9], [1.0, 1, 1], [70.0, 0.2, 3]])
def test_a_round_that_loses_feasibility_for_good_is_made_again(x64, start):
    with jax.enable_x64(x64):
        result = solve(jnp.sum, jnp.array(start), ineq=lambda x: x.prod() - 8, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-4)


@both_precisions
def test_an_objective_with_an_infinite_slope_outside_the_set(x64):
    def ineq(x):
        return x[1] - (3 * x[0]) ** 3, x[1] - (1 - x[0]) ** 3

    for start in [0.3, 4] * np.random.default_rng(0).normal(1, 0.05, (5, 2)):
        with jax.enable_x64(x64):
            result = solve(lambda x: jnp.sqrt(x[1]), start, ineq=ineq, bounds=(np.array([-np.inf, 0]), None))
        assert result.success
        assert_allclose(result.x, [1 / 4, 27 / 64], rtol=1e-4)


def test_an_empty_set_is_not_unbounded():
    result = solve(lambda x: -x[0], np.zeros(2), ineq=lambda x: jnp.array([x[1] - x[0], x[0] - x[1]]) - 1)
    assert result.status == Status.INFEASIBLE


@both_precisions
@pytest.mark.parametrize("budget", [3.3e7, 4e11])
def test_a_far_vertex_is_not_unbounded(x64, budget):
    with jax.enable_x64(x64):
        result = solve(lambda x: -x[0] - 2 * x[1], jnp.zeros(2), ineq=lambda x: budget - x.sum(), bounds=(0, None))
    assert result.success
    assert_allclose([*result.x, result.multipliers.ineq], [0, budget, 2], rtol=1e-5)


def test_a_steep_start_hides_no_slope():
    def fun(x):
        return (x[0] - 2) ** 2 + (x[1] - 2) ** 2 + (1.3 + jnp.tan(x[2])) ** 2

    with jax.enable_x64(False):
        sides = jnp.array([-5, -5, -1.57079]), jnp.array([10, 10, 1.57079])
        result = solve(fun, jnp.array([-1.7, -1.9, 1.5707]), eq=lambda x: x[0] + x[1] - 2, bounds=sides)
    assert result.success
    assert_allclose(result.x, [1, 1, -np.arctan(1.3)], rtol=1e-3)


def test_a_saddle_where_newtons_method_converges_is_no_success():
    result = solve(lambda x: x @ (jnp.array([1.0, 2, 3]) * x), jnp.array([0, 1.2, 0]), eq=lambda x: x @ x - 1)
    assert result.success
    assert_allclose(np.abs(result.x), [1, 0, 0], atol=1e-9)


def test_a_cusp_has_a_solution_and_no_multiplier():
    result = solve(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, np.zeros(2), ineq=lambda x: (1 - x[0]) ** 3 - x[1], bounds=(0, None)
    )
    assert result.success and np.isnan(result.multipliers.ineq)
    assert_allclose(result.x, [1, 0], atol=1e-12)


def test_terms_that_cancel_inside_a_constraint_raise_its_tolerance():
    def eq(x):
        return jax.lax.optimization_barrier(jnp.exp(x[0]) + 1e4) - 10001 - x[1]

    result = solve(lambda x: (x[0] - 0.02) ** 2 + x[1] ** 2, np.ones(2), eq=eq)
    assert result.success and abs(np.expm1(result.x[0]) - result.x[1]) < 1e-11


def test_curvature_that_autodiff_cannot_see():
    y = np.array([0.3, -1, 2, 0.5])

    def fun(x):
        frozen = jax.lax.stop_gradient(x)
        return jnp.sum(jnp.cosh(frozen - y) + (x - frozen) * jnp.sinh(frozen - y))

    result = solve(fun, np.zeros(4), eq=lambda x: x.sum() - 1)
    assert result.success
    assert_allclose(result.x, y - 0.2, atol=1e-8)


@pytest.mark.parametrize("budget", range(20, 50, 3))
def test_newtons_method_keeps_to_the_budget(budget):
    result = solve(lambda x: jnp.sum(jnp.exp(x)), jnp.arange(4.0), eq=lambda x: x @ x - 9, max_evals=budget)
    assert result.num_evals <= budget and result.value == pytest.approx(np.exp(result.x).sum())


@both_precisions
@pytest.mark.parametrize("start", [[3.0, 3, 3], [5.0, 10, 3]])
def test_a_point_where_a_violated_constraint_has_no_slope_is_not_the_best(x64, start):
    with jax.enable_x64(x64):
        result = solve(lambda x: x @ jnp.roll(x, 1), jnp.array(start), eq=lambda x: x.prod() - 1, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-4)


@both_precisions
def test_an_objective_that_falls_slowly_for_ever_is_no_success(x64):
    with jax.enable_x64(x64):
        assert not solve(lambda x: -jnp.log(x[0]), jnp.ones(2), eq=lambda x: x[1] - x[0], bounds=(0.1, None)).success
