import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning, rosen, rosen_der
from support import chained

import cgjax
from cgjax.scipy import method, minimize

X0 = [-1.2, 1.0, 0.7]


@pytest.fixture(autouse=True)
def float64():
    """JAX's default precision, which the calls must leave alone."""
    with jax.enable_x64(False):
        yield
        assert jnp.ones(1).dtype == np.float32


def through_scipy(*args, **options):
    return scipy.optimize.minimize(*args, method=method, **options)


@pytest.mark.parametrize("call", [minimize, through_scipy])
@pytest.mark.parametrize("jac", ["function", True, None, "3-point", "cs"])
def test_numpy_objectives_with_every_kind_of_gradient(call, jac):
    seen = []

    def fun(x, shift):
        seen.append(x)
        return (rosen(x - shift), rosen_der(x - shift)) if jac is True else rosen(x - shift)

    given = (lambda x, shift: rosen_der(x - shift)) if jac == "function" else jac
    result = call(fun, X0, args=0.5, jac=given)
    assert result.success and result.status == 0 and np.allclose(result.x, 1.5, atol=1e-4)
    assert result.nfev == len(seen) and all(type(x) is np.ndarray for x in seen)
    assert type(result.x) is np.ndarray and result.x.dtype == result.jac.dtype == np.float64
    assert set(result) > set(scipy.optimize.minimize(rosen, X0, method="CG"))


@pytest.mark.parametrize("call", [minimize, through_scipy])
def test_a_jax_objective_is_compiled_in_float64(call):
    calls = []

    def fun(x):
        calls.append(1)
        return chained(x)

    result = call(fun, X0, tol=1e-10)
    assert len(calls) == 2 < result.nfev and np.allclose(result.x, 1, atol=1e-9, rtol=0)


def test_an_objective_that_mixes_jax_and_python_runs_on_the_host():
    assert minimize(lambda x: chained(x) if x[0] < 50 else jnp.inf, X0, tol=1e-3).success


@pytest.mark.parametrize("fun", [rosen, chained])
def test_callbacks_and_return_all(fun):
    points, values = [], []
    result = minimize(fun, X0, jac=rosen_der, callback=points.append, options={"return_all": True})
    np.testing.assert_array_equal(result.allvecs, [X0, *points])
    assert len(points) == result.nit

    def halt(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    ours = through_scipy(fun, X0, callback=halt)
    values.clear()
    theirs = scipy.optimize.minimize(rosen, X0, method="CG", callback=halt)
    assert [ours[key] == theirs[key] for key in ("status", "success", "message", "nit")] == [True] * 4


@pytest.mark.parametrize(
    ("fun", "jac", "options"),
    [
        (rosen, rosen_der, {"maxiter": 2}),
        (rosen, lambda x: -rosen_der(x), {}),
        (lambda x: np.nan, lambda x: x * np.nan, {}),
        (rosen, rosen_der, {"norm": -np.inf, "gtol": 1e-2}),
        (rosen, rosen_der, {"norm": 2, "c1": 1e-3, "c2": 0.3}),
    ],
)
def test_status_codes_and_messages_are_scipys(fun, jac, options):
    ours = minimize(fun, X0, jac=jac, options=options)
    theirs = scipy.optimize.minimize(fun, X0, jac=jac, method="CG", options=options)
    assert (ours.status, ours.success, ours.message) == (theirs.status, theirs.success, theirs.message)


def test_what_cg_cannot_do_is_refused_or_warned_of(capsys):
    for call in (minimize, through_scipy):
        with pytest.raises(ValueError, match="bounds"):
            call(rosen, X0, bounds=[(0, 1)] * 2)
        with pytest.raises(ValueError, match="constraints"):
            call(rosen, X0, constraints={"type": "eq", "fun": np.sum})
    for change, words in (({"method": "BFGS"}, "method"), ({"options": {"c1": 0.5, "c2": 0.1}}, "c1")):
        with pytest.raises(ValueError, match=words):
            minimize(rosen, X0, **change)
    with pytest.warns(OptimizeWarning, match="xtol"):
        minimize(rosen, X0, jac=rosen_der, options={"xtol": 1, "disp": True})
    assert "Function evaluations" in capsys.readouterr().out


def test_basinhopping():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = scipy.optimize.basinhopping(fun, [1.0], niter=60, minimizer_kwargs={"method": method}, rng=0)
    assert result.x[0] == pytest.approx(-0.195, abs=1e-3)


@pytest.mark.parametrize(("sizes", "differences"), [((2, 300, 500), False), ((2,), True)])
def test_it_succeeds_on_table1_wherever_scipy_does(sizes, differences):
    compiled = {}
    for problem in cgjax.problems.table1(sizes=sizes):
        both = compiled.setdefault(problem.fun, jax.jit(jax.value_and_grad(problem.fun)))

        def fun(x, both=both):
            with jax.enable_x64(True):
                value, grad = both(x)
            return float(value) if differences else (float(value), np.array(grad))

        if not minimize(fun, problem.x0, jac=not differences, tol=None if differences else 1e-5).success:
            assert not scipy.optimize.minimize(fun, problem.x0, jac=not differences, method="CG").success, problem


def test_forward_differences_that_disagree_with_the_values_still_finish():
    for x0 in np.random.default_rng(0).uniform(-15, 15, (30, 2)):
        found = minimize(scipy.optimize.rosen, x0)
        assert found.success and np.abs(found.x - 1).max() < 1e-3, x0


def test_advice_names_scipys_options():
    advice = minimize(rosen, X0, jac=rosen_der, options={"maxiter": 3}).advice
    assert "`maxiter`" in advice and "resume" not in advice


def convolved(x):
    return jnp.sum((jax.lax.conv(jnp.reshape(x, (1, 1, 2)), np.ones((1, 1, 2), "float32"), (1,), "VALID") - 1) ** 2)


def drawn(x):
    return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)


@pytest.mark.parametrize(
    ("fun", "options", "least"),
    [
        (lambda x: np.float32(np.sum((x - 1) ** 2)), {"jac": "2-point"}, 0),
        (lambda x: np.float32(np.sum((x - 1) ** 2)), {}, 0),
        (convolved, {"jac": jax.grad(convolved)}, 0),
        (convolved, {}, 0),
        (drawn, {"jac": jax.grad(drawn)}, 0),
        (drawn, {}, 0),
        (lambda x: jnp.linalg.norm(x) ** 2 + jnp.sum((x - 1) ** 2), {}, 1),
        (lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1), "note"), {"jac": True}, 0),
        (lambda x: np.sum((x - 1) ** 2), {"options": {"maxiter": 100.1}}, 0),
    ],
)
def test_objectives_run_in_their_own_precision_with_whatever_gradient_serves(fun, options, least):
    found = minimize(fun, [0.0, 0.0], **options)
    value = fun(found.x)[0] if options.get("jac") is True else fun(found.x)
    assert found.success and value == pytest.approx(least, abs=1e-5)


def test_with_a_jac_every_call_is_a_real_one():
    seen = []
    found = minimize(lambda x: seen.append(jnp.sum((x - 1) ** 4)) or seen[-1], [0.0, 0], jac=lambda x: 4 * (x - 1) ** 3)
    assert len([float(value) for value in seen]) == found.nfev > 3
