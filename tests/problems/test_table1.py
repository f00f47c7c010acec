from functools import cache

import jax
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import problems


def test_table1_has_27_functions_and_460_instances():
    suite = problems.table1()
    assert (len({p.function for p in suite}), len({p.name for p in suite}), len(suite)) == (27, 460, 460)


def test_a_function_that_is_named_twice_comes_once():
    suite = problems.table1(functions=["zettl", "booth", "Zettl", "booth"])
    assert [p.name for p in suite] == [f"{name}/2/{start}" for name in ("zettl", "booth") for start in (1, 5, 10, 15)]


def test_a_lone_size_is_refused_with_the_form_to_use():
    with pytest.raises(TypeError, match=r"such as \[500\]"):
        problems.table1(sizes=500)


def test_values_by_hand():
    pair, block = np.array([2.0, 3.0]), np.array([1.0, 2.0, 3.0, 4.0])
    assert problems.rosenbrock(pair) == scipy.optimize.rosen(pair)
    for name, x, value in [
        ("white_holst", pair, 2501), ("beale", pair, 5.5**2 + 18.25**2 + 54.625**2), ("himmelblau", pair, 32),
        ("booth", pair, 5), ("shallow", pair, 2), ("denschnb", pair, 16), ("zettl", pair, 81.5),
        ("diagonal4", pair, 452), ("tridiagonal1", pair, 4), ("nonscomp", block, 108), ("nondia", block, 7300),
        ("dqdrtic", block, 3805), ("powell", block, 1512), ("sum_squares", block, 100), ("qf2", block, 551),
        ("perturbed_quadratic", block, 101), ("generalized_tridiagonal1", block, 20), ("dixmaana", block[:3], 57.875),
        ("dixmaanb", block[:3], 15 + (612 + 340 + 3) / 16),
    ]:  # fmt: skip
        assert getattr(problems, name)(x) == pytest.approx(value), name


@pytest.mark.thorough
def test_defaults_solve_all_of_table1_in_few_evaluations():
    evaluations, with_gradient = [], cache(lambda fun: jax.jit(jax.value_and_grad(fun)))
    for problem in problems.table1():
        both = with_gradient(problem.fun)
        result = cgjax.solve(problem.fun, problem.x0, gtol=1e-6, norm=2, jit=False)
        value, grad = jax.device_get(both(result.x))
        assert result.success and np.linalg.norm(grad) <= 1.001e-6, problem
        if problem.minimum is not None:
            assert value >= problem.minimum - 1e-8, problem
            value, grad = jax.device_get(both(problem.minimiser))
            assert value == pytest.approx(problem.minimum, abs=1e-9) and np.abs(grad).max() < 1e-9, problem
        evaluations.append(int(result.num_evals))
    print(f"Geometric mean of evaluations: {np.exp(np.mean(np.log(evaluations))):.2f}")
    stationary = evaluations.count(1)
    assert stationary == 10 and np.exp(np.mean(np.log(evaluations))) <= 36


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="rosenbrock"):
        problems.table1(functions=["rosenbrok"])
    with pytest.raises(ValueError, match="multiple of 2"):
        problems.rosenbrock(np.ones(3))
