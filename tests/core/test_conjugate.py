"""Conjugate directions, against dense linear algebra."""

import numpy as np
import pytest

from cgjax._core.curvature import conjugate


def directions(times, n, free=None, most=10**6):
    free = np.ones(n, bool) if free is None else free
    with np.errstate(all="ignore"):
        return conjugate.from_axes(times, np.zeros(n), np.ones(n), free, np.finfo(float).eps, most)


def test_they_give_the_inverse_and_the_diagonal_on_the_free_unknowns():
    root, free = np.random.default_rng(0).normal(size=(9, 7)), np.arange(7) != 2
    matrix = root.T @ root
    found = directions(lambda v: free * (matrix @ v), 7, free)
    with np.errstate(all="ignore"):
        inverse = found.inverse(found.curvatures)
    np.testing.assert_allclose(inverse[free][:, free], np.linalg.inv(matrix[free][:, free]))
    np.testing.assert_allclose(found.diagonal, free * np.diag(matrix))
    assert found.products == 6 and not inverse[2].any()


def test_a_curvature_far_below_the_rounding_of_the_matrix_is_resolved():
    t = np.linspace(2015, 2025, 51)
    design = np.vander(t / 2048, 4)
    found = directions(lambda v: design.T @ (design @ v), 4)
    # The determinant of the Gram matrix is the same for centred times.
    wanted = np.prod(np.linalg.svd(np.vander((t - 2020) / 2048, 4))[1] ** 2)
    assert (found.curvatures / found.scales).min() < 1e-17
    assert np.prod(found.curvatures) == pytest.approx(wanted, rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_null_direction_hides_no_negative_one(seed):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(6, 6)))[0]
    matrix = np.zeros((7, 7))
    matrix[1:, 1:] = turn * [1, 2, 3, 4, 0, -1e-3] @ turn.T
    found = directions(lambda v: matrix @ v, 7)
    assert found.curvatures[0] == 0 and (found.curvatures < -1e-6 * found.scales).any()


def test_they_keep_to_the_budget():
    assert directions(lambda v: v, 5, most=3).products == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("condition", [1e1, 1e3, 1e5])
def test_the_directions_are_conjugate_however_many_passes_they_got(dtype, condition):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(40, 40)))[0]
    root = (rotation * np.geomspace(1, condition**-0.5, 40)).astype(dtype)
    ones, eps = np.ones(40, dtype), np.finfo(dtype).eps
    with np.errstate(all="ignore"):
        found = conjugate.from_axes(lambda v: root @ (root.T @ v), ones, ones, ones > 0, eps, 10**6)
    images = found.rows.astype(float) @ root / np.sqrt(found.curvatures)[:, None]
    np.testing.assert_allclose(images @ images.T, np.eye(40), atol=30 * eps * condition)
