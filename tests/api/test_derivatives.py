import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import own_square

import cgjax

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(30, 5)), RANDOM.normal(size=30)


def ridge(x, penalty, b, square=jnp.square):
    return jnp.sum(square(A @ x - b)) + penalty * x @ x


def closed_form(penalty, b):
    x = jnp.linalg.solve(A.T @ A + penalty * jnp.eye(5), A.T @ b)
    return x, ridge(x, penalty, b), A @ x


def by_solve(penalty, b, square=jnp.square):
    def fun(x, b):  # One parameter is closed over, and one is an argument.
        return ridge(x, penalty, b, square), A @ x

    result = cgjax.solve(fun, jnp.zeros(5), args=(b,), has_aux=True, gtol=1e-11)
    return result.x, result.value, result.aux


def agree(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("square", [jnp.square, own_square])
def test_first_derivatives_match_ridge_regression(mode, square):
    agree(jax.jit(mode(lambda *p: by_solve(*p, square), (0, 1)))(0.7, B), mode(closed_form, (0, 1))(0.7, B))


@pytest.mark.thorough
@pytest.mark.parametrize(("outer", "inner"), [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacfwd,) * 2])
def test_second_derivatives_under_vmap(outer, inner):
    found, expected = (jax.vmap(outer(inner(f)), (0, None)) for f in (by_solve, closed_form))
    agree(jax.jit(found)(jnp.array([0.1, 2.0]), B), expected(jnp.array([0.1, 2.0]), B))


def test_complex_solution_and_a_start_with_no_influence():
    def solution(c, x0):
        return cgjax.solve(lambda z: jnp.abs(z - (1 + 2j) * c**2) ** 2 + z.real**2, x0 + 0j, gtol=1e-12).x

    assert np.isclose(jax.jvp(solution, (3.0, 1.0), (1.0, 5.0))[1], 3 + 12j)
    assert np.allclose(jax.grad(lambda *p: solution(*p).imag, (0, 1))(3.0, 1.0), (12, 0))


def pair(length):
    def energy(atoms):
        attraction = (length / jnp.linalg.norm(atoms[0] - atoms[1])) ** 6
        return 4 * (attraction**2 - attraction)

    return cgjax.solve(energy, jnp.array([[0.1, 0.2, -0.1], [0.9, 0.7, 0.6]])).x


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_a_singular_but_consistent_hessian(mode):
    assert mode(lambda length: jnp.linalg.norm(jnp.subtract(*pair(length))))(1.0) == pytest.approx(2 ** (1 / 6))


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_unconverged_solve_has_nan_derivatives_in_its_own_lane_only(mode):
    def run(penalty, steps):
        result = cgjax.solve(ridge, jnp.zeros(5), args=(penalty, B), max_steps=steps)
        return result.x[0], result.value

    found = np.array(jax.vmap(mode(run))(jnp.ones(2), jnp.array([1, 100])))
    assert np.isnan(found[:, 0]).all() and np.isfinite(found[:, 1]).all()


@pytest.mark.thorough
def test_an_unsolvable_linear_system_gives_nan():
    def run(tilt):
        return cgjax.solve(lambda x: x[0] ** 2 + x[1] ** 4 + tilt * x.sum(), jnp.zeros(2)).x[1]

    assert np.isnan(jax.grad(run)(0.0)) and np.isnan(jax.jacfwd(run)(0.0))


@pytest.mark.thorough
def test_only_a_differentiated_solve_pays_and_its_memory_ignores_the_steps():
    def run(penalty, steps=10):
        return cgjax.solve(ridge, jnp.zeros(5), args=(penalty, B), max_steps=steps).x[0]

    plain, differentiated = (jax.jit(f).lower(1.0).as_text().count("stablehlo.while") for f in (run, jax.grad(run)))
    assert plain == 9 < differentiated  # The outer loop, the inner one, and seven in the check.
    compiled = [jax.jit(jax.grad(lambda p, k=k: run(p, k))).lower(1.0).compile() for k in (10, 10**6)]
    assert len({program.memory_analysis().temp_size_in_bytes for program in compiled}) == 1


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(("dtype", "n", "count"), [("float32", 5, 300), ("float64", 5, 300), ("float32", 220, 24)])
def test_derivatives_are_right_or_nan_at_any_conditioning(dtype, n, count, mode):
    random, digits = np.random.default_rng(0), -np.log10(np.finfo(dtype).eps)
    powers, rotated = np.linspace(0, 1.3 * digits, count), np.arange(count) % 2 == 0
    curvatures = 10 ** (powers[:, None] * np.linspace(0, 1, n))
    frames = np.where(rotated[:, None, None], np.linalg.qr(random.normal(size=(count, n, n)))[0], np.eye(n))
    push = random.normal(size=n).astype(dtype)

    def derivative(frame, c):
        def solution(t):  # It starts at the answer, x = t, so every conditioning succeeds.
            return cgjax.solve(lambda x: jnp.sum(c * (frame @ (x - t)) ** 2), np.ones(n, dtype), rule="za").x

        t = np.ones(n, dtype)
        return jax.jvp(solution, (t,), (push,))[1] if mode == "forward" else jax.vjp(solution, t)[1](push)[0]

    found = np.asarray(jax.jit(jax.vmap(derivative))(frames.astype(dtype), curvatures.astype(dtype)))
    error, refused = np.abs(found - push).max(axis=1) / np.abs(push).max(), np.isnan(found).all(axis=1)
    assert (refused | (error < 0.1)).all() and not refused[~rotated | (powers < 0.5 * digits)].any()


def test_float32_ridge_regression_on_unscaled_data():
    design = np.column_stack([np.ones(30), A * [1e4, 1, 1e-2, 10, 300] + [5e4, 3, 0, 100, 0]])
    inverse = np.linalg.inv(design.T @ design + 0.7 * np.eye(6))
    with jax.enable_x64(False):
        found = jax.jacrev(lambda p: cgjax.solve(lambda w: jnp.sum((design @ w - B) ** 2) + p * w @ w, np.zeros(6)).x)(
            0.7
        )
    np.testing.assert_allclose(found, -inverse @ inverse @ design.T @ B, rtol=0.01)


@pytest.mark.thorough
def test_a_bond_length_in_float32():
    with jax.enable_x64(False):
        assert jax.jacfwd(lambda length: jnp.linalg.norm(jnp.subtract(*pair(length))))(1.0) == pytest.approx(
            2 ** (1 / 6), 1e-3
        )


def test_a_failed_lane_spoils_a_shared_gradient_only_if_it_counts():
    def total(gain, kept):  # The last lane has no minimum.
        result = jax.vmap(lambda c: cgjax.solve(lambda x: jnp.exp(x) - gain * c * x, 0.3))(
            jnp.array([1.0, 2, jnp.nan, -1])
        )
        return jnp.sum(jnp.where(result.success | kept, result.x + result.value, 0))

    gradient = jax.jit(jax.grad(total))
    assert gradient(2.0, False) == pytest.approx(1 - np.log(2) - 2 * np.log(4)) and np.isnan(gradient(2.0, True))
