"""Derivatives of a constrained solution, against those of its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jobs import programs
from numpy.testing import assert_allclose

from cgjax.constrained import solve

pytestmark = pytest.mark.thorough


def on_disc(p):
    """The point of a disc of radius p[3] that is nearest to p[:3], with x[2] at its bound p[4]."""
    result = solve(
        lambda x, target: jnp.sum((x - target) ** 2), jnp.zeros(3), args=(p[:3],),
        ineq=lambda x: (p[3] ** 2 - x[:2] @ x[:2], x[0] + 9), bounds=(None, jnp.array([9, 9, p[4]])),
    )  # fmt: skip
    return jnp.append(result.x, jnp.array([result.value, *result.multipliers.ineq]))


def closed_form(p):
    length = jnp.linalg.norm(p[:2])
    x = jnp.append(p[3] * p[:2] / length, p[4])
    return jnp.append(x, jnp.array([jnp.sum((x - p[:3]) ** 2), length / p[3] - 1, 0]))


@pytest.mark.parametrize(("mode", "x64"), [(jax.jacrev, True), (jax.jacfwd, True), (jax.jacrev, False)])
def test_x_the_value_and_the_multipliers(mode, x64):
    with jax.enable_x64(x64):
        p = jnp.array([3.0, 4, 2, 1.5, 0.5])
        assert_allclose(mode(on_disc)(p), mode(closed_form)(p), atol=1e-5 if x64 else 3e-3)


def test_a_second_derivative():
    p = jnp.array([3.0, 4, 2, 1.5, 0.5])
    found, wanted = (jax.hessian(lambda p, f=f: f(p)[0] + f(p)[3])(p) for f in (on_disc, closed_form))
    assert_allclose(found, wanted, atol=1e-4)


def test_redundant_equalities_ties_and_failures():
    def first(a, b, floor):
        def eq(x):
            return x[:2].sum() - a, 2 * a - 2 * x[:2].sum()

        return solve(
            lambda x: x @ x, jnp.ones(3), eq=eq, ineq=lambda x: (x[2] - b, x[2] - floor), bounds=(-9, 9)
        ).x.sum()

    # The second row ties two inequalities, and the third is infeasible.
    grads = jax.vmap(jax.grad(first, (0, 1)))(np.array([1.0, 1, 99]), np.full(3, 2.0), np.array([1.0, 2, 1]))
    assert_allclose(np.transpose(grads)[0], [1, 1], rtol=1e-6)
    assert np.isnan(grads[1][1]) and np.isnan(grads[0][2])


def test_many_unknowns():
    y = np.linspace(0, 5, 400) + np.random.default_rng(0).normal(size=400)

    def rising(y):
        return solve(lambda x: jnp.sum((x - y) ** 2), np.zeros(400), ineq=jnp.diff).x

    # An entry is the mean of its block of the data.
    x, pull_back = jax.vjp(rising, y)
    block = np.abs(x - x[200]) < 1e-5
    assert block.sum() > 3
    assert_allclose(pull_back(np.eye(400)[200])[0], block / block.sum(), atol=1e-6)


def test_a_constraint_with_a_custom_vjp():
    @jax.custom_vjp
    def squares(x):
        return x @ x

    squares.defvjp(lambda x: (squares(x), x), lambda x, g: (2 * g * x,))
    value, slope = jax.value_and_grad(lambda r: solve(jnp.sum, jnp.ones(2), ineq=lambda x: r - squares(x)).x[0])(2.0)
    assert_allclose([value, slope], [-1, -0.25], rtol=1e-5)


def test_after_a_failure_a_multiplier_has_no_derivative():
    def multiplier(floor):
        return solve(lambda x: x**2, 0.0, ineq=lambda x: x - floor, bounds=(-1, 1)).multipliers.ineq

    assert np.isnan(jax.grad(multiplier)(5.0))


def test_every_tie_is_a_kink():
    def highest(a):
        return solve(lambda x: x @ x, jnp.zeros(100), ineq=lambda x: (x - a, x - 1)).x.sum()

    assert np.isnan(jax.grad(highest)(np.ones(100))).all()


def test_a_narrow_wedge_is_no_kink():
    program = programs.program("nearly parallel", 0, 64)
    data = program.data
    active = np.r_[data["E"], data["A"][:3]]
    wanted = np.linalg.solve(
        np.block([[data["Q"], active.T], [active, np.zeros((5, 5))]]), np.r_[np.ones(8), np.zeros(5)]
    )
    found = jax.grad(lambda b: programs.solve(data | {"b": b}).x.sum())(data["b"])
    assert np.abs(wanted[10]) > 100
    assert_allclose(found[:3], wanted[10:], rtol=1e-4)


def test_multipliers_that_rounding_swamps_are_nan_and_so_is_the_derivative():
    with jax.enable_x64(False):
        data = programs.program("nearly parallel", 0, 32, angle=1e-4).data
        result = programs.solve(data)
        assert result.success and np.isnan(result.multipliers.ineq[:2]).all()
        assert np.isnan(jax.grad(lambda b: programs.solve(data | {"b": b}).x.sum())(data["b"])[:2]).all()
