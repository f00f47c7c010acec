"""Saddles, minima that are not isolated, and other escapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jobs import rough_starts
from support import chained, quadratic

import cgjax

PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


@PRECISIONS
@pytest.mark.parametrize("n", [1, 3, 60, 1000])
@pytest.mark.parametrize("options", [{}, {"rule": "fr", "safeguard": False}, {"bounds": (0, None)}, {"memory": 3}])
def test_a_hilltop_is_left_the_same_way_each_time(x64, n, options):
    with jax.enable_x64(x64):
        first, second = (cgjax.solve(wells, jnp.zeros(n), jit=False, **options) for _ in range(2))
    assert first.success and not first.flat and first.value < 1e-8
    np.testing.assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("n", [2, 20, 500])
def test_one_negative_curvature_among_many_in_raw_units_is_found(n):
    random = np.random.default_rng(n)
    units, turn = 10 ** random.uniform(-3, 3, n), np.linalg.qr(random.normal(size=(n, n)))[0]

    def saddle(x):
        z = (x / units - 1) @ turn
        return (z[0] ** 2 - 1) ** 2 + jnp.sum(np.linspace(1, 10, n - 1) * z[1:] ** 2)

    result = cgjax.solve(saddle, units)
    assert result.success and result.value < 1e-10


def test_a_gtol_keeps_its_meaning():
    result = cgjax.solve(wells, jnp.zeros(3), gtol=1e-6)
    assert result.success and result.num_evals == 1 and result.value == 3 and not result.flat


def test_a_saddle_is_no_success_when_the_budget_ends_there():
    for budget in ({"max_steps": 0}, *({"max_evals": k} for k in range(1, 8))):
        result = cgjax.solve(wells, jnp.zeros(2), **budget)
        assert not result.success and cgjax.solve(wells, jnp.zeros(2), resume=result.state).value < 1e-12


def test_a_corner_is_a_minimum_if_every_way_down_leaves_the_bounds():
    corner = cgjax.solve(lambda x: x @ x + 4 * x[0] * x[1], jnp.zeros(2), bounds=(0, 1))
    assert corner.success and corner.value == 0 and not corner.flat
    assert cgjax.solve(lambda x: x @ x - 4 * x[0] * x[1], jnp.zeros(2), bounds=(0, 1)).value == -2
    assert cgjax.solve(lambda x: 9 * x[0] ** 2 - x[1] ** 2, jnp.zeros(2), bounds=(-1, 0)).value == -1


def test_an_eigenvector_that_is_not_the_lowest_is_left():
    result = cgjax.solve(lambda v: jnp.arange(1.0, 6) @ v**2, np.eye(5)[2], manifold=cgjax.manifolds.sphere())
    assert result.success and not result.flat and np.isclose(result.value, 1)


def test_a_saddle_is_left_with_no_second_derivatives():
    def both(x):
        return wells(x), jax.pure_callback(lambda x: 4 * x * (x**2 - 1), x, x)

    result = cgjax.solve(both, jnp.zeros(3), value_and_grad=True)
    assert result.success and not result.flat and result.value < 1e-12


@pytest.mark.thorough
def test_under_jit_and_vmap():
    result = jax.jit(jax.vmap(lambda x, c: cgjax.solve(lambda x: c * wells(x[:1]) + wells(x[1:]), x)))(
        jnp.zeros((2, 3)), jnp.array([1.0, 0])
    )
    assert result.success.all() and (result.value < 1e-12).all() and result.flat.tolist() == [False, True]
    assert "1 of 2" in result.message and "determine x[0]." in result.message


@PRECISIONS
@pytest.mark.parametrize("index", range(8))
def test_a_minimum_that_is_not_isolated_is_a_flat_success(x64, index, both_ways):
    with jax.enable_x64(x64):
        name, fun, x0, least = rough_starts.not_isolated()[index]
        result = cgjax.solve(fun, x0)
    assert result.success and result.value <= least + 1e-4 and (result.flat or "quartic" in name)


@PRECISIONS
def test_isolated_minima_are_not_flat(x64):
    with jax.enable_x64(x64):
        cases = [
            (lambda x: x @ x, np.zeros(3)),
            (lambda x: x @ x + 1e6, np.ones(3)),
            (lambda x: chained(x * np.array([1e-5, 1, 1e5])), np.array([1e4, 0.1, 1e-6])),
            (quadratic(8, 1e11 if x64 else 1e5)[2], np.zeros(8)),
        ]
        for fun, x0 in cases:
            result = cgjax.solve(fun, x0)
            assert result.success and not result.flat


def test_the_message_names_what_is_not_determined():
    def fun(p):
        return (p["a"] * p["b"] - 6) ** 2 + jnp.sum((p["w"][:2] - 1) ** 2) + (p["c"] - 2) ** 2

    result = cgjax.solve(fun, {"a": 1.0, "b": 2.0, "c": 0.0, "w": np.zeros(3)})
    assert result.success and "determine x['a'], x['b'] and x['w'][2]." in result.message


@PRECISIONS
@pytest.mark.parametrize("overlap", [False, True])
def test_a_least_value_at_infinity_is_no_plain_success(x64, overlap):
    t, labels = np.array([-3.0, -2, -1, 1, 2, 4, 0, 0]), np.array([-1.0, -1, -1, 1, 1, 1, 1, -1])
    t, labels = (t, labels) if overlap else (t[:6], labels[:6])
    with jax.enable_x64(x64):
        result = cgjax.solve(lambda w: jnp.sum(jnp.logaddexp(0, -labels * (w[0] + w[1] * t))), jnp.zeros(2))
    assert "x[1]" in result.message if result.success else "infinity" in result.message


def decay(p):
    t = np.linspace(0, 100, 50)
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - 5e3 * np.exp(-0.03 * t) - 20) ** 2)


def test_a_plateau_gets_another_escape_within_the_budget_and_resumes():
    x0 = np.array([5e3, 400, 1])
    whole = cgjax.solve(lambda p: decay(p * np.array([1, 0.1, 1])), x0, jit=False)
    assert whole.success and not whole.flat and whole.value < 1e-6
    lowest = np.inf
    for budget in range(5, int(whole.num_evals), 9):
        cut = cgjax.solve(lambda p: decay(p * np.array([1, 0.1, 1])), x0, max_evals=budget, jit=False)
        assert cut.num_evals <= budget and cut.value <= lowest * (1 + 1e-12) + 1e-12
        rest = cgjax.solve(lambda p: decay(p * np.array([1, 0.1, 1])), x0, resume=cut.state, jit=False)
        lowest = cut.value
        assert rest.value <= cut.value * (1 + 1e-12) + 1e-12


def test_an_escape_that_gains_nothing_leaves_the_first_end():
    result = cgjax.solve(lambda x: (x[0] - 2) ** 2 + 1, np.array([0.0, 7]))
    again = cgjax.solve(lambda x: (x[0] - 3) ** 2, np.zeros(2), resume=result.state)
    assert result.flat and result.x[1] == again.x[1] == 7 and np.isclose(again.x[0], 3)


@pytest.mark.thorough
@PRECISIONS
def test_rough_starts(x64):
    right = unmarked = 0
    with jax.enable_x64(x64):
        for family in rough_starts.families(12, seed=1):
            result = cgjax.multistart(family.squares, family.starts, batched_args=(family.times, family.data))
            verdicts = family.judge(result.x, result.success)
            right, unmarked = right + verdicts[:, 0].sum(), unmarked + (verdicts[:, 1] & ~result.flat).sum()
    assert right >= 53 and unmarked <= 1


def test_a_lasso_is_told_of_the_split_that_solves_it():
    result = cgjax.solve(lambda w: (w[0] - 1) ** 2 + (w[1] - 0.1 + 0.3 * w[0]) ** 2 + jnp.sum(jnp.abs(w)), np.ones(2))
    assert "kink" in result.message and "`bounds`" in result.message


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("n", [30, 100, 5000])
@PRECISIONS
def test_the_soft_hilltop_of_a_chain_is_left(x64, n):
    def chain(x):
        wells = 4 * (np.pi / (n + 1)) ** 2 * jnp.sum(x**4 / 4 - x**2 / 2)
        return jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) / 2 + wells

    with jax.enable_x64(x64):
        result = cgjax.solve(chain, jnp.zeros(n), max_steps=10**5, jit=n > 1000)
        assert result.success and result.value <= chain(jnp.sin(np.pi * jnp.arange(1, n + 1) / (n + 1)))


@PRECISIONS
@pytest.mark.parametrize(("centre", "offset"), [(0, 0), (1, 0), (1, 5)])
def test_an_inflection_is_no_success(x64, centre, offset):
    with jax.enable_x64(x64):
        result = cgjax.solve(lambda x: (x - centre) ** 3 + offset, 2.0)
    assert result.status == cgjax.Status.UNBOUNDED


@pytest.mark.parametrize("n", [2, 60])
def test_a_saddle_with_no_curvature_along_any_axis_is_left(n):
    result = cgjax.solve(lambda x: (x[0] * x[1] - 1) ** 2 + jnp.sum(x[2:] ** 2), np.zeros(n))
    assert result.success and result.value < 1e-20


def test_a_plain_symmetry_costs_two_evaluations_after_the_check():
    result = cgjax.solve(lambda x: (x[0] * x[1] - 6) ** 2 + 1, np.array([1.0, 2]), history=50)
    check = 4  # A probe, a product for each unknown, and the second measurement.
    assert result.flat and result.num_evals <= result.history.num_evals[result.num_steps - 1] + check + 2


@PRECISIONS
def test_a_plateau_among_many_unknowns_gets_another_escape(x64):
    def fun(p):
        return decay(p[:3] * np.array([1, 0.1, 1])) + 1e6 * jnp.sum((p[3:] - 2) ** 2)

    with jax.enable_x64(x64):
        result = cgjax.solve(fun, np.r_[5e3, 400, np.ones(60)])
    assert result.success and not result.flat and result.value < 1


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] ** 4 - x[1] ** 4 + x[1] ** 6,
        lambda x: x[0] ** 3 + x[0] ** 4 + 100 * x[1] ** 4,
        lambda x: x[0] ** 3 + 20 * x[0] ** 4 + x[1] ** 2,
    ],
)
def test_a_rise_of_higher_order_hides_no_fall(fun):
    result = cgjax.solve(fun, np.zeros(2))
    assert result.success and result.value < -1e-5


@pytest.mark.parametrize("steps", range(1, 8))
def test_stop_gives_no_success_before_the_escapes(steps):
    def fun(x):
        return jnp.cosh(x[0] - 1) + x[1] ** 3 + x[1] ** 4

    result = cgjax.solve(fun, np.array([1.5, 0]), stop=lambda at: at.num_steps >= steps)
    assert result.status == cgjax.Status.STOPPED or result.value < 0.9
