"""`preconditioner=` and `memory=`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained, quadratic

import cgjax
from cgjax import rules
from cgjax._core.metric import pairs as ring


def test_the_inverse_hessian_solves_a_quadratic_in_one_exact_step():
    a, _, fun = quadratic(8, 1e4)
    result = cgjax.solve(fun, np.zeros(8), preconditioner=lambda v: jnp.linalg.solve(a, v), line_search="exact")
    assert result.success and result.num_steps == 1


def test_products_of_directions_stay_right_after_inexact_three_term_steps():
    scales = np.array([0.5, 1, 2, 3])

    def three_term(info):
        extra = jax.tree.map(lambda v: -info.gd / info.dy * v, info.precondition(info.y))
        return rules.Direction(info.gy / (info.dy + 0.1 * info.dd), extra=extra)

    class Fixed:
        def init(self, line):
            return ()

        def start(self, line, state):
            return 1e-4, state

        def update(self, line, trial, state):
            return cgjax.line_search.Verdict.ACCEPT, 1e-4, state

    options = {"rule": rules.from_info(three_term), "line_search": Fixed(), "max_steps": 6}
    direct = cgjax.solve(chained, START, preconditioner=lambda v: scales**2 * v, **options)
    changed = cgjax.solve(lambda u: chained(scales * u), START / scales, **options)
    assert direct.num_restarts < 3
    np.testing.assert_allclose(direct.x, scales * changed.x, atol=1e-12)


def test_an_indefinite_preconditioner_gives_a_status():
    assert cgjax.solve(chained, START, preconditioner=lambda v: -v).status == cgjax.Status.BAD_DIRECTION


@pytest.mark.parametrize("n", [5, 300])
def test_the_diagonal_preconditioner_inverts_a_banded_hessians_diagonal(n):
    x = np.random.default_rng(0).uniform(1, 2, n)
    expected = 1 / np.abs(np.diag(jax.hessian(chained)(x)))
    np.testing.assert_allclose(cgjax.diagonal_preconditioner(chained, x)(np.ones(n)), expected)


@pytest.mark.thorough
def test_the_diagonal_preconditioner_takes_flat_and_complex_unknowns():
    def fun(p):
        return jnp.sum(np.array([1, 1e6]) * ((p["z"].real - 1) ** 2 + (p["z"].imag - 1) ** 2)) + p["flat"] ** 4

    x0 = {"z": np.zeros(2, complex), "flat": 0.0}
    result = cgjax.solve(fun, x0, preconditioner=cgjax.diagonal_preconditioner(fun, x0))
    assert result.success and result.num_steps <= 2


@pytest.mark.parametrize("seed", range(3))
def test_memory_solves_nine_unknowns_at_condition_1e10(seed):
    _, _, fun = quadratic(9, 1e10, seed)
    result = cgjax.solve(fun, np.zeros(9), memory=11, gtol=1e-5)
    assert result.success and result.num_evals < 100


@pytest.mark.thorough
def test_memory_helps_beyond_its_own_size():
    curvatures = np.geomspace(1, 1e6, 100)
    for fun, n in ((quadratic(20, 1e8)[2], 20), (lambda x: jnp.sum(curvatures * (x - 1) ** 2), 100)):
        plain, helped = (cgjax.solve(fun, np.zeros(n), memory=m, gtol=1e-5) for m in (0, 11))
        assert helped.success and helped.num_evals < plain.num_evals / 2


@pytest.mark.thorough
def test_the_rule_still_sets_the_direction_under_memory():
    def run(rule):
        return cgjax.solve(chained, np.tile(START, 3), memory=3, rule=rule, max_steps=8).x

    np.testing.assert_allclose(run(lambda g, p, d: g @ (g - p) / (d @ (g - p))), run("hs"), atol=1e-7)
    assert not np.allclose(run(lambda g, p, d: 0.0), run("hs"), atol=1e-3)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("rule", ["fr", "ttprp", "spectral"])
def test_memory_works_under_vmap_with_a_preconditioner(rule):
    starts = np.random.default_rng(0).uniform(0, 2, (4, 6))
    run = jax.vmap(lambda x: cgjax.solve(chained, x, rule=rule, memory=3, preconditioner=lambda v: v * np.arange(1, 7)))
    assert np.allclose(run(starts).x, 1, atol=1e-4)


@pytest.mark.thorough
def test_only_a_crawling_run_suggests_memory():
    _, _, fun = quadratic(60, 1e10)
    assert "memory=11" in cgjax.solve(fun, np.zeros(60), max_steps=300, rule="za").message
    assert "memory" not in cgjax.solve(fun, np.zeros(60), max_steps=2, rule="za").message
    assert "memory" not in cgjax.solve(fun, np.zeros(60), max_steps=300, memory=3).message


@pytest.mark.thorough
def test_entries_of_a_random_start_that_are_small_by_chance_slow_nothing():
    random = np.random.default_rng(0)
    a, b, x0 = random.normal(size=(1500, 150)), random.normal(size=1500), random.normal(size=150)
    dense, plain = (
        cgjax.solve(lambda x: jnp.mean(jnp.sqrt(1 + (a @ x / 12 - b) ** 2)), x0, gtol=1e-6, memory=memory)
        for memory in (None, 0)
    )
    assert dense.success and dense.num_evals <= 1.5 * plain.num_evals


@pytest.mark.parametrize("slots", [1, 5, 11, 35])
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_compact_form_is_the_bfgs_update_of_the_last_pairs(slots, compiled):
    random, n = np.random.default_rng(0), 40
    hessian, v = quadratic(n, 30)[0], random.normal(size=n)

    base = random.uniform(1, 2, n)

    def step(memory, s, y, v):
        memory = ring.extended(memory, s, y, s @ y, s @ y > 0)
        return memory, [ring.times(memory, lambda v: base * v, v, skipped) for skipped in (False, s @ y > 0)]

    step = jax.jit(step) if compiled else step
    memory, pairs = ring.empty(v, slots, v.dtype), []
    for count, s in enumerate(random.normal(size=(3 * slots + 9, n))):
        if count == 2 * slots + 3:
            memory, pairs = dataclasses.replace(memory, stored=np.int32(0)), []
        # One step in seven has negative curvature, and is left out.
        y = (hessian @ s + random.normal(size=n)) * (1 if count % 7 else -1)
        with np.errstate(all="ignore"):
            memory, found = step(memory, s, y, v)
        pairs = [*pairs, (s, y)][-slots:] if count % 7 else pairs
        for product, kept in zip(found, (pairs, pairs[:-1] if count % 7 else pairs), strict=True):
            matrix = np.diag(base)
            for s, y in kept:  # Nocedal and Wright's (6.17).
                left = np.eye(n) - np.outer(s, y) / (s @ y)
                matrix = left @ matrix @ left.T + np.outer(s, s) / (s @ y)
            np.testing.assert_allclose(product, matrix @ v, rtol=1e-8, atol=1e-11)
