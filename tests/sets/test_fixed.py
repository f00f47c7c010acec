"""`fixed`, and dicts that leave keys out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax

START = {"a": 1.0, "b": 2.0, "c": 3.0, "w": np.ones(3)}


def coupled(p):
    return (p["a"] - p["b"]) ** 2 + (p["b"] - 5) ** 2 + p["c"] ** 2 + jnp.sum((p["w"] - p["a"] - 1) ** 2)


def test_fixed_entries_keep_their_start_to_the_bit(both_ways):
    result = cgjax.solve(coupled, START, fixed={"a": True, "w": [False, True, False]}, bounds=({"c": 0.5}, None))
    assert result.success and not result.flat and result.x["a"] == 1 and result.x["w"][1] == 1
    np.testing.assert_allclose([result.x["b"], result.x["c"], *result.x["w"]], [3, 0.5, 2, 1, 2], rtol=1e-7)


def test_all_may_be_fixed_and_so_may_a_complex_entry():
    assert cgjax.solve(coupled, START, fixed=True).x["c"] == 3
    result = cgjax.solve(lambda z: jnp.sum(jnp.abs(z - 2j) ** 2), np.array([1 + 1j, 1]), fixed=[True, False])
    assert result.success and result.x[0] == 1 + 1j and np.isclose(result.x[1], 2j)


def test_a_dict_names_the_fields_of_any_container_and_leaves_a_manifold_out():
    class Parts(NamedTuple):
        v: jax.Array
        c: float

    x0, sphere = Parts(np.ones(2), 4.0), cgjax.manifolds.sphere()
    result = cgjax.solve(lambda p: p.v[0] + p.c**2, x0, manifold={"v": sphere}, fixed={"c": True})
    assert result.success and np.isclose(result.value, 15)


@pytest.mark.thorough
def test_each_start_keeps_its_fixed_entries_and_derivatives_follow_them():
    def fun(x):
        return (x[1] - x[0] ** 2) ** 2 + x[0]

    starts, flags = np.array([[1.0, 0], [2, 0], [3, 0]]), np.array([True, False])
    np.testing.assert_allclose(cgjax.multistart(fun, starts, fixed=flags).x, [[1, 1], [2, 4], [3, 9]], rtol=1e-7)
    slopes = jax.jit(jax.jacfwd(lambda x0, flags: cgjax.solve(fun, x0, fixed=flags).x))(starts[2], flags)
    np.testing.assert_allclose(slopes, [[1, 0], [6, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": {"d": True}}, ValueError, "names 'd', which `x0` lacks"),
        ({"bounds": (None, {"d": 1})}, ValueError, "names 'd', which `x0` lacks"),
        ({"manifold": {"d": cgjax.manifolds.sphere()}}, ValueError, "names 'd', which `x0` lacks"),
        ({"fixed": {"a": 2.5}}, TypeError, "True or False"),
        ({"fixed": {"w": [True, False]}}, ValueError, "does not fit"),
        ({"fixed": {"w": True}, "manifold": {"w": cgjax.manifolds.sphere()}}, ValueError, "cannot be `fixed`"),
    ],
)
def test_mistakes_are_named(options, error, words):
    with pytest.raises(error, match=words):
        cgjax.solve(coupled, START, **options)


def test_a_fixed_entry_outside_its_bounds_is_refused():
    result = cgjax.solve(coupled, START, fixed={"a": True}, bounds=({"a": 2}, None))
    assert result.status == cgjax.Status.INVALID_BOUNDS and "fixed entry" in result.message
