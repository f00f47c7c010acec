"""`constrained.solve`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jobs import constrained as jobs
from numpy.testing import assert_allclose

import cgjax
from cgjax import Status
from cgjax._tracing.layout import AS_IT_IS
from cgjax.constrained import _staging, solve

thorough = pytest.mark.thorough
HS71 = {
    "fun": lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
    "x0": np.array([1.0, 5, 5, 1]),
    "eq": lambda x: x @ x - 40,
    "ineq": lambda x: jnp.prod(x) - 25,
    "bounds": (1, 5),
}
HS71_X = [1, 4.7429996, 3.8211500, 1.3794083]


def test_x_and_the_multipliers_meet_the_optimality_conditions(both_ways):
    result = solve(**HS71)
    assert result.success and result.violation <= 1e-7 and "SUCCESS" in repr(result)
    assert_allclose(result.x, HS71_X, rtol=1e-6)
    f, eq, ineq = (jax.grad(HS71[name])(result.x) for name in ("fun", "eq", "ineq"))
    assert_allclose(f[1:], (result.multipliers.eq * eq + result.multipliers.ineq * ineq)[1:], rtol=1e-5)
    assert result.multipliers.ineq > 0 and result.num_evals < 80


@pytest.fixture(scope="module")
def everyday():
    return jobs.everyday()


@thorough(after=3)
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("index", [5, 6, 3, 0, 1, 2, 4, 7])
def test_everyday_jobs(everyday, index, bits):
    job = everyday[index]
    with jax.enable_x64(bits == 64):
        result = solve(job.fun, job.x0, eq=job.eq, ineq=job.ineq, bounds=job.bounds)
    assert result.success and result.x.dtype == f"float{bits}"
    assert jobs.Judge(job, 1e-5 if bits == 64 else 1e-4)(result.x) == "right"


def test_pytrees_with_args_aux_and_fixed_entries():
    def fun(p, target, _):
        return jnp.sum((p["w"] - target) ** 2) + (p["b"] - 9) ** 2 + p["k"] ** 2, p["w"].sum()

    def ineq(p, _, cap):
        return {"cap": cap - p["b"], "slack": p["w"] + 10}

    x0, args = {"w": jnp.zeros((2, 2)), "b": 0.0, "k": 3.0}, (np.eye(2), 4.0)
    result = solve(fun, x0, eq=lambda p: p["w"].sum(0), ineq=ineq, args=args, has_aux=True, fixed={"k": True})
    assert result.success and result.x["k"] == 3 and abs(result.aux) < 1e-6
    assert_allclose(result.x["w"], np.eye(2) - 0.5, atol=1e-6)
    assert_allclose(result.multipliers.eq, [-1, -1], rtol=1e-5)
    assert_allclose(result.multipliers.ineq["cap"], 10, rtol=1e-5)
    assert np.array_equal(result.multipliers.ineq["slack"], np.zeros((2, 2)))


def test_a_default_of_a_constraint_is_not_given_args():
    y = np.array([3.0, 1, 2, 6, 4])
    result = solve(lambda x, y: jnp.sum((x - y) ** 2), np.zeros(5), ineq=jnp.diff, args=(y,))
    assert_allclose(result.x, [2, 2, 2, 5, 5], rtol=1e-5)


def test_complex_unknowns_and_equalities():
    result = solve(lambda z: jnp.sum(jnp.abs(z) ** 2), jnp.zeros(2, complex), eq=lambda z: z[0] + 1j * z[1] - (2 + 2j))
    assert result.success
    assert_allclose(result.x, [1 + 1j, 1 - 1j], rtol=1e-6)


def test_with_no_constraint_it_is_solve():
    result = solve(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), bounds=(None, [1, 5]))
    assert result.success and result.multipliers == (None, None)
    assert_allclose(result.x, [1, 2])


def test_no_unit_changes_the_run():
    def scaled(of_f, of_x, of_c):
        return solve(
            lambda x, k: k[0] * HS71["fun"](x / k[1]), of_x * HS71["x0"], bounds=(of_x, 5 * of_x),
            eq=lambda x, k: k[2] * HS71["eq"](x / k[1]), ineq=lambda x, k: HS71["ineq"](x / k[1]) / k[2],
            args=(np.array([of_f, of_x, of_c]),),
        )  # fmt: skip

    plain, other = scaled(1.0, 1.0, 1.0), scaled(2.0**-40, 2.0**20, 2.0**30)
    assert plain.num_evals == other.num_evals
    assert_allclose(other.x / 2.0**20, plain.x, rtol=1e-12)


@pytest.mark.parametrize("start", [[1e9, 1, 0.5], [1e9, 0, 0], [1e9, 3e4, -2e4]])
def test_neither_a_large_unknown_nor_a_far_start_excuses_a_constraint(start):
    with jax.enable_x64(False):
        result = solve(
            lambda x: (x[0] / 1e9 - 1.5) ** 2 + x[1] + 2 * x[2], jnp.array(start), eq=lambda x: x[1:] @ x[1:] - 1
        )
    assert result.success
    assert_allclose(result.x, [1.5e9, -(0.2**0.5), -(0.8**0.5)], rtol=1e-3)


@pytest.mark.parametrize(("x64", "start"), [(True, 1e9), (True, 1e12), (False, 1e8)])
def test_a_far_start_does_not_pass_a_constant_term_for_zero(x64, start):
    with jax.enable_x64(x64):
        results = [solve(lambda x, a: (x - a) ** 2, start, args=(a,), eq=lambda x: x - 0.5) for a in (0.0, 100.0)]
    for result in results:
        assert result.success
        assert_allclose(result.x, 0.5, rtol=1e-4)


def test_a_large_unknown_does_not_excuse_a_constraint_on_one_at_a_bound_of_zero():
    def fun(x):
        return (x[0] / 1e9 - 1.5) ** 2 + x[1]

    with jax.enable_x64(False):
        result = solve(fun, jnp.array([1e9, 0]), ineq=lambda x: x[1] - 0.05, bounds=(0, None))
    assert_allclose(result.x, [1.5e9, 0.05], rtol=1e-2)


def test_a_gtol_in_the_units_of_f_does_not_decide_feasibility():
    result = solve(lambda x: 1e-12 * x @ x, np.ones(2), eq=lambda x: x.sum() - 5, gtol=1e-5)
    assert result.success and np.isclose(result.x.sum(), 5)
    assert solve(jnp.sum, np.ones(2), eq=lambda x: x @ x + 1, gtol=1e-5).status == Status.INFEASIBLE


def test_no_row_of_a_large_jacobian_is_measured_as_zero():
    x, (i, j) = jnp.ones(1000), np.triu_indices(1000, 1)
    functions, _ = _staging.functions(jnp.sum, None, lambda x: x[i] - x[j], x, (), False, AS_IT_IS)
    _, _, (norms, _), _ = _staging.traced(functions, 0, x).slopes(x, jnp.zeros(i.size), [x, x], x)
    assert norms.min() > 0 and abs(np.mean(norms**2) - 2) < 0.1


@pytest.mark.parametrize("x64", [False, True])
def test_constraints_whose_terms_all_vanish(x64):
    with jax.enable_x64(x64):
        result = solve(lambda x: jnp.sum((x + jnp.array([1, 2, -3])) ** 2), jnp.ones(3), ineq=lambda x: x)
    assert result.success
    assert_allclose(result.x, [0, 0, 3], atol=1e-5)
    assert_allclose(result.multipliers.ineq, [2, 4, 0], rtol=1e-3)


def test_more_constraints_than_unknowns_from_a_start_where_all_gradients_vanish():
    def eq(x):
        return x @ x - 2, 3 * (x @ x) - 6, (x @ x) ** 2 - 4

    result = solve(lambda x: x[0] ** 2 + 2 * x[1] ** 2, np.zeros(2), eq=eq)
    assert result.success
    assert_allclose(np.abs(result.x), [2**0.5, 0], atol=1e-6)


def test_functions_are_evaluated_only_within_the_bounds_and_as_often_as_is_counted():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return HS71["fun"](x)

    result = solve(**HS71 | {"fun": fun, "x0": np.array([9.0, -3, 5, 1])})
    assert result.success and np.min(seen) >= 1 and np.max(seen) <= 5 and len(seen) == result.num_evals


@pytest.mark.parametrize("options", [{"rule": "prp+"}, {"line_search": "hager_zhang", "gtol": 1e-6}, {"memory": 2}])
def test_other_rules_and_searches(options):
    result = solve(**HS71, **options)
    assert result.success and result.grad_norm <= options.get("gtol", 1e-3)
    assert_allclose(result.x, HS71_X, rtol=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_constraints_that_cannot_all_hold_are_named_at_the_least_infeasible_point(x64):
    def ineq(x):
        return {"low": x[0] - 1, "high": 1000 * (-1 - x[0]), "fine": 5 - x[1]}

    with jax.enable_x64(x64):
        result = solve(lambda x: jnp.sum((x - 3) ** 2), jnp.array([0.5, 1]), ineq=ineq)
        outside = solve(lambda x: x @ x, jnp.ones(2), eq=lambda x: x.sum() - 5, bounds=(0, 2))
    assert result.status == outside.status == Status.INFEASIBLE and result.violation > 0.1
    assert "ineq(x)['high'] and ineq(x)['low']" in result.message and "fine" not in result.message
    assert abs(result.x[0]) < 1e-3 and np.all(outside.x == 2) and "eq(x)" in outside.message


@pytest.mark.parametrize("fun", [lambda x: -(x**7), lambda x: -jnp.exp(8 * x)])
def test_a_lagrangian_with_no_minimum_gets_a_higher_penalty(fun):
    result = solve(fun, 0.3, ineq=lambda x: 1 - x)
    assert result.success and np.isclose(result.x, 1)


def test_an_objective_that_is_unbounded_on_the_set():
    assert solve(lambda x: -x[0], np.ones(2), ineq=lambda x: x[0] - x[1]).status == Status.UNBOUNDED


@pytest.mark.parametrize("budget", [0, 1, 5, 12, 30])
def test_a_budget_gives_the_best_point_so_far(budget):
    result = solve(**HS71, max_evals=budget)
    assert result.status == Status.MAX_EVALS and result.num_evals <= max(budget, 1)
    assert result.value == HS71["fun"](result.x) and abs(HS71["eq"](result.x)) <= (12 if budget < 30 else 0.1)
    assert solve(**HS71, max_steps=budget // 3).num_steps == budget // 3


def test_what_is_not_finite_at_the_start_is_named():
    def message(**functions):
        result = solve(**{"fun": jnp.sum, "x0": np.zeros(2)} | functions)
        assert result.status == Status.NON_FINITE_START
        return result.message

    assert "finite: ineq(x)['log']." in message(ineq=lambda x: {"log": jnp.log(x[0]), "fine": x[1]})
    assert "finite: eq(x)." in message(eq=lambda x: jnp.linalg.norm(x) - 1)
    assert "ineq" not in message(fun=lambda x: jnp.log(x[0]), ineq=lambda x: x + 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ineq": lambda x: x >= 0}, TypeError, "write b - a"),
        ({"eq": [jnp.sum]}, TypeError, "one function"),
        ({"eq": lambda x: None}, TypeError, "return"),
        ({"ineq": lambda x: 1j * x}, TypeError, "real numbers"),
        ({"ctol": 0}, ValueError, "ctol"),
        ({"args": 3.0}, TypeError, "tuple"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        solve(jnp.sum, np.ones(2), **options)


@thorough
def test_a_batch_has_an_ending_for_each_row():
    def nearest(floor):
        return solve(lambda x: x @ x, jnp.ones(2), ineq=lambda x: x.sum() - floor, bounds=(None, 2))

    result = jax.vmap(nearest)(np.array([-1.0, 3, 7]))
    assert result.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE] and "1 of 3" in result.message
    assert_allclose(result.x[:, 0], [0, 1.5, 2], atol=1e-6)


@thorough
def test_a_rising_curve_in_linear_memory():
    def rising(y):
        return solve(lambda x: jnp.sum((x - y) ** 2), jnp.zeros_like(y), ineq=jnp.diff)

    y = 80 * np.linspace(0, 1, 600) ** 2 + 6 * np.random.default_rng(0).normal(size=600)
    result = rising(y)
    assert result.success
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-4)
    memory = jax.jit(rising).lower(np.zeros(10**5)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 53 * 8 * 10**5


@thorough
def test_hock_and_schittkowski():
    assert len(cgjax.problems.hock_schittkowski()) == 90
    for job in cgjax.problems.hock_schittkowski(names=["HS6", "HS33", "HS71", "HS106", "HS116"]):
        result = solve(job.fun, job.x0, eq=job.eq, ineq=job.ineq, bounds=job.bounds)
        assert result.success and jobs.Judge(job, 1e-5)(result.x) == "right", job
