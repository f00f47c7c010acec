"""The sums, maxima and products whose form depends on their size, against NumPy in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax._base import vectors, xla


@pytest.mark.parametrize("shape", [(), (3,), (2, 2), (32,), (7, 11), (257,), (5003,), (401, 701)])
def test_every_entry_counts_once(shape):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, *shape)).astype(np.float32)
    last = np.arange(a.size).reshape(shape) == a.size - 1

    @jax.jit
    def measures(a, b, last):
        sums = vectors.dot(a, b), *xla.totals([jnp.ones_like(a), last * b])
        peaks = vectors.max_abs(-a), vectors.max_abs(jnp.where(last, jnp.nan, a))
        return *sums, *peaks, xla.any_of(last), xla.any_of(a < 0)

    expected = np.sum(a.astype(np.longdouble) * b), a.size, b.flat[-1], a.max(), np.nan, True, False
    np.testing.assert_allclose(np.array(measures(a, b, last), float), np.array(expected, float), rtol=1e-6)


@pytest.mark.parametrize("n", [1, 3, 20, 40, 60])
def test_a_matrix_times_a_vector_keeps_all_its_digits(n):
    random = np.random.default_rng(n)
    matrices, rows = random.uniform(1, 2, (3, n, n)), random.uniform(1, 2, (3, n))
    product = jax.vmap(xla.matrix_times)(matrices.astype(np.float32), rows.astype(np.float32))
    np.testing.assert_allclose(product, np.einsum("kij,kj->ki", matrices, rows), rtol=1e-6)


def test_long_products_have_derivatives():
    a, b = np.random.default_rng(0).normal(size=(2, 301))
    np.testing.assert_allclose(jax.jit(jax.grad(vectors.dot))(a, b), b)
    matrix = np.outer(a[:40], b[:40])
    np.testing.assert_allclose(jax.jacfwd(xla.matrix_times, 1)(matrix, a[:40]), matrix)


def test_a_rule_takes_long_vectors_of_unlike_precisions():
    g, p, d = np.random.default_rng(0).integers(1, 9, (3, 40)).astype(float)
    np.testing.assert_allclose(cgjax.rules.hs()(g.astype(np.float32), p, d), g @ (g - p) / (d @ (g - p)))


@pytest.mark.parametrize("n", [1, 5, 40])
def test_a_sum_of_outer_products(n):
    a, b = np.random.default_rng(n).normal(size=(2, n, n))
    np.testing.assert_allclose(xla.outer_sum(a, b), a.T @ b, atol=1e-12)


def test_work_that_is_not_wanted_stays_inside_its_branch():
    def rarely(flag, matrix, x):
        return xla.in_place_if(flag, lambda _: matrix @ jnp.sin(matrix @ x), x)

    lanes = jax.jit(jax.vmap(rarely, (0, None, 0)))
    text = lanes.lower(np.zeros(8, bool), np.ones((300, 300)), np.ones((8, 300))).compile().as_text()
    assert "dot_general" in text and "dot_general" not in text[text.index("\nENTRY") :]
