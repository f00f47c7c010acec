import sys
from functools import cache
from math import cos, e, exp, log, sin

import jax
import numpy as np
import pytest
import scipy.optimize

from cgjax import problems

# These two tables of f(x₀) come from the S2MPJ translation of CUTEst, or from arithmetic where it differs.
MGH_STARTS = {
    "rosenbrock": 24.2, "freudenstein_roth": 400.5, "powell_badly_scaled": 1.13526171735,
    "brown_badly_scaled": 999998000003, "beale": 14.203125, "jennrich_sampson": 4171.30616196, "helical_valley": 2500,
    "bard": 41.6816958617, "gaussian": 3.88810699117e-6, "meyer": 1693607809.44, "gulf": 12.1107058256,
    "box3": 1031.15381061, "powell_singular": 215, "wood": 19192, "brown_dennis": 7926693.337,
    "osborne1": 0.879026293545, "biggs_exp6": 0.779070075656, "watson": 30, "extended_rosenbrock": 5 * 24.2,
    "extended_powell": 645, "penalty1": 148032.56535, "penalty2": 162.652776566, "variably_dimensioned": 2198551.1625,
    "trigonometric": sum(((10 + i) * (1 - cos(0.1)) - sin(0.1)) ** 2 for i in range(1, 11)),
    "brown_almost_linear": 273.248047829, "discrete_boundary_value": 7.88519101265e-4,
    "discrete_integral_equation": 0.0634168415795, "broyden_tridiagonal": 21, "broyden_banded": 10 * 6**2,
    "linear_full_rank": 50, "linear_rank1": 8658670, "chebyquad": 0.0386176982859,
    "linear_rank1_zeros": 2 + sum((44 * i - 1) ** 2 for i in range(1, 19)),
}  # fmt: skip
ONE_TO_12 = range(1, 13)
ANDREI_STARTS_AT_12 = {
    "arwhead": 33, "bd1": 6 * (1.98**2 + (exp(-0.9) - 0.1) ** 2), "bdqrtic": 1808,
    "beale": 6 * (1.3**2 + 1.89**2 + 2.137**2), "cliff": 6 * 485165194.411, "cosine": 9.65340818079,
    "cragglvy": 4403.99996143, "denschnb": 36, "denschnf": 6 * 416, "diagonal1": 12 * exp(1 / 12) - 6.5,
    "diagonal2": sum(exp(1 / i) - i**-2 for i in ONE_TO_12), "diagonal3": 12 * e - 78 * sin(1), "diagonal4": 303,
    "diagonal5": 12 * log(exp(1.1) + exp(-1.1)), "diagonal7": 12 * (e - 3), "diagonal8": 12 * (e - 3),
    "diagonal9": 11 * e - 66 + 10_000, "dixmaana": 115, "dixmaanb": 181, "dqdrtic": 10 * 9 * 201, "edensch": 203,
    "engval1": 649, "ep1": 6 * 16, "fh1": 2.99**2 + sum((2.99 + 2e-4 * i**2) ** 2 for i in range(2, 13)),
    "fh2": 4.99**2 + sum((i / 100 - 1) ** 2 for i in range(2, 13)), "fh3": 144 + 12 * (e - 3), "fletchcr": 1100,
    "freudenstein_roth": 6 * 400.5, "generalized_quartic": 55, "generalized_rosenbrock": 6 * 24.2 + 5 * 484,
    "generalized_tridiagonal1": 22, "generalized_white_holst": 6 * (27.28**2 + 2.2**2) + 5 * 484,
    "hager": sum(e - i**0.5 for i in ONE_TO_12), "hiebert": 6 * (100 + 25e8), "himmelbg": 6 * 0.560104519138,
    "himmelblau": 6 * 106, "liarwhd": 7020, "maratos": 6 * (1.1 + 2.2**2), "nondia": 4404, "nonscomp": 1588,
    "partial_perturbed_quadratic": (1 + 78 + 6.5) / 4, "perturbed_quadratic": 78 / 4 + 0.36,
    "perturbed_tridiagonal_quadratic": 66 / 4 + 22.5, "powell": 645, "power": 650,
    "psc1": 6 * (9.31**2 + sin(3) ** 2 + cos(0.1) ** 2), "qf1": 38, "qf2": 39 * 0.75**2 - 0.5, "qp1": 11 + 11.5**2,
    "qp2": 11 * (1 - sin(1)) ** 2 + 88**2, "quartc": 12, "raydan1": 7.8 * (e - 1), "raydan2": 12 * (e - 1),
    "rosenbrock": 6 * 24.2, "tet": 6 * (exp(0.3) + exp(-0.3) + exp(-0.2)), "tridia": 77, "tridiagonal1": 12,
    "tridiagonal2": 4.4, "trigonometric": sum(((12 + i) * (1 - cos(0.2)) - sin(0.2)) ** 2 for i in ONE_TO_12),
    "white_holst": 6 * (27.28**2 + 2.2**2), "wood": 57576,
}  # fmt: skip


@cache
def compiled(fun):
    return jax.jit(jax.value_and_grad(fun), compiler_options={"xla_backend_optimization_level": 0})


def value(problem, x):
    return float(compiled(problem.fun)(x)[0])


def least_found(problem, start):
    ill_conditioned = problem.name in ("watson/12", "hiebert/12")
    newton = {"method": "trust-exact", "hess": jax.jit(jax.hessian(problem.fun))} if ill_conditioned else {}
    return scipy.optimize.minimize(compiled(problem.fun), start, jac=True, tol=1e-14, **newton).fun


@pytest.mark.thorough
def test_values_at_the_standard_starts():
    assert len(problems.mgh()) == 35 and [p.function for p in problems.andrei()] == list(ANDREI_STARTS_AT_12)
    for suite, known in (
        (problems.mgh(functions=MGH_STARTS), MGH_STARTS),
        (problems.andrei(sizes=[12]), ANDREI_STARTS_AT_12),
    ):
        assert {p.function: value(p, p.x0) for p in suite} == pytest.approx(known, rel=1e-9, abs=0)


def test_values_that_a_level_start_would_not_tell_apart():
    for suite, name, x, expected in [
        (problems.mgh, "helical_valley", [-1, -1, 0], 62.5**2 + 100 * (2**0.5 - 1) ** 2),
        (problems.mgh, "broyden_banded", [0, 0, 1, *[0] * 7], 8**2 + 9),
        (problems.mgh, "broyden_banded", [0, 0, 2, *[0] * 7], 45**2 + 6 * 5**2 + 3),
        (problems.andrei, "ep1", [1, *[0] * 11], (e - 5) ** 2 + 100 + 5 * 16),
        (problems.andrei, "diagonal8", [2, *[0] * 11], 2 * e**2 - 8),
        (problems.andrei, "partial_perturbed_quadratic", [0, 1, *[0] * 10], 2.11),
        (problems.andrei, "perturbed_tridiagonal_quadratic", [0, 1, *[0] * 9, 3], 2 + 2 + 9),
    ]:
        (problem,) = suite(functions=name, sizes=[len(x)])
        assert value(problem, np.array(x, float)) == pytest.approx(expected), name


def test_scipy_finds_every_known_minimum():
    other_sizes = problems.mgh(functions=["penalty1", "penalty2", "linear_rank1", "linear_rank1_zeros"], sizes=[4])
    other_sizes += problems.mgh(functions="watson", sizes=[6, 12]) + problems.mgh(functions="chebyquad", sizes=[7, 9])
    assert all(p.minimum is not None for p in problems.mgh() + other_sizes)
    for p in problems.mgh() + other_sizes + [p for p in problems.andrei(sizes=[12]) if p.minimum is not None]:
        start = p.x0
        if p.minimiser is not None:
            assert value(p, p.minimiser) == pytest.approx(p.minimum, rel=1e-12, abs=1e-20), p
            # Several standard starts lead to a local minimum.
            start = p.minimiser + 0.01 * np.cos(np.arange(p.n))
        assert least_found(p, start) == pytest.approx(p.minimum, rel=1e-5, abs=0 if p.minimum else 1e-12), p


@pytest.mark.parametrize("x64", [False, True])
def test_float32_stays_float32(x64):
    suite = problems.mgh() + problems.andrei(sizes=[12])
    expected = [value(p, p.x0) for p in suite]
    starts = [p.x0.astype("float32") for p in suite]
    together = jax.jit(lambda xs: [p.fun(x) for p, x in zip(suite, xs, strict=True)])
    with jax.enable_x64(x64):
        assert {str(f.dtype) for f in together.eval_shape(starts)} == {"float32"}
        if not x64:
            np.testing.assert_allclose(together(starts), expected, rtol=1e-3)


def test_each_function_comes_at_the_sizes_that_it_can_take():
    chosen = problems.mgh(functions=["Wood", "wood", "watson", "extended_powell"], sizes=[4, 6, 40, 4])
    assert [p.name for p in chosen] == ["wood/4", "watson/4", "watson/6", "extended_powell/4", "extended_powell/40"]
    assert {p.n for p in problems.andrei()} == {999, 1000}
    assert problems.mgh(functions="watson", sizes=[7])[0].minimum is None
    for p in problems.mgh(sizes=[1, 2, 3]) + problems.andrei(sizes=[1, 2, 3]):
        assert jax.eval_shape(p.fun, p.x0).shape == () and (p.minimiser is None or p.minimiser.shape == (p.n,)), p


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="Did you mean 'meyer'"):
        problems.mgh(functions=["mayer"])
    with pytest.raises(TypeError, match=r"such as \[100\]"):
        problems.andrei(sizes=100)
    with pytest.raises(ValueError, match="`sizes` must be 1 or more"):
        problems.andrei(sizes=[0])
    with pytest.raises(TypeError, match="pair"):
        problems.Problem("box", problems.booth, np.zeros(2), bounds=[(0, 1)] * 3)


@pytest.mark.thorough
def test_bounded_cutest():
    suite = {p.name: p for p in problems.cutest(bounded=True)}
    assert len(suite) == 103 and "sif2jax" not in sys.modules
    for p in suite.values():
        assert p.bounds[0].shape == p.bounds[1].shape == p.x0.shape and np.all(p.bounds[0] <= p.bounds[1]), p
    # Hock and Schittkowski's problem 4 has its minimum, 8/3, in the corner (1, 0).
    p = suite["HS4"]
    found = scipy.optimize.minimize(compiled(p.fun), p.x0, jac=True, bounds=scipy.optimize.Bounds(*p.bounds))
    assert found.fun == pytest.approx(8 / 3) and found.x.tolist() == [1, 0]
