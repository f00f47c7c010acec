import pickle
import warnings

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


@pytest.mark.thorough(after=1)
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


@pytest.mark.thorough(after=1)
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


@pytest.mark.thorough(after=1)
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
    for change, words in (({"method": "Nelder-Mead"}, "method"), ({"options": {"c1": 0.5, "c2": 0.1}}, "c1")):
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


@pytest.mark.thorough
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


@pytest.mark.thorough(after=1)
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


def circuit(p):
    omega = 2 * np.pi * np.logspace(4, 8, 40)
    found, true = (r + 1 / (1 / leak + 1j * omega * c) for r, leak, c in (p, [50, 2e4, 4.7e-12]))
    return np.sum(np.abs(found / true - 1) ** 2)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "answer"),
    [
        (lambda x: (x[0] - 2e-12) ** 2, [8e-12], [(0, 1e-11)], [2e-12]),
        (circuit, [100, 1e4, 1e-11], [(0, None)] * 3, [50, 2e4, 4.7e-12]),
        (lambda x: 1e6 + (x[0] / 1e-12 - 2) ** 2, [0.0], None, [2e-12]),
        (lambda x: rosen(x / [1e-9, 1]), [-1e-9, 1], None, [1e-9, 1]),
        # These starts are tiny, but the unknowns are not.
        (lambda x: 1 + rosen(x), [1e-12, 1e-12], None, [1, 1]),
        (lambda x: x @ x + x[0] * x[1] - 3 * x[0], [1e-13, 1e-13], None, [2, -1]),
    ],
)
def test_differences_find_the_size_of_each_unknown(fun, x0, bounds, answer, jac):
    found = minimize(fun, x0, bounds=bounds, jac=jac)
    assert found.success
    np.testing.assert_allclose(found.x, answer, rtol=1e-3)


def eagerly_drawn():
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.normal(jax.random.key(0), (3,)))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((x * jax.random.gamma(jax.random.PRNGKey(0), 2.0, (3,)) - 1) ** 2),
        lambda x: jnp.sum((x - eagerly_drawn()) ** 2),
    ],
)
def test_an_objective_that_float64_would_change_keeps_its_precision(fun):
    assert fun(minimize(fun, np.zeros(3)).x) < 1e-8


@pytest.mark.parametrize(("fun", "jac"), [(chained, None), (rosen, None), (rosen, "3-point"), (rosen, rosen_der)])
def test_maxfun_counts_calls(fun, jac):
    found = minimize(fun, [-5, 5, -5], jac=jac, options={"maxfun": 21})
    assert found.status == 1 and 20 <= found.nfev <= 21 and "`maxfun`" in found.advice


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("n", [2, 300])
def test_the_inverse_hessian_is_scipys_operator(n):
    curvatures = np.resize([2.0, 8], n)
    options = {"maxfun": np.inf, "maxls": 30}
    with warnings.catch_warnings(action="error"):
        found = minimize(
            lambda x: (curvatures @ x**2 / 2, curvatures * x), np.ones(n), jac=True, method="L-BFGS-B", options=options
        )
    inverse = pickle.loads(pickle.dumps(found)).hess_inv
    assert isinstance(inverse, scipy.optimize.LbfgsInvHessProduct) and inverse.todense().shape == (n, n)
    np.testing.assert_allclose(inverse @ curvatures, 1, atol=0.05)


@pytest.mark.thorough
def test_lbfgsbs_limits_on_steps_and_trials():
    def run(**keywords):
        return minimize(rosen, [-1e3, 1e3, -1e3], jac=rosen_der, **keywords)

    creeping = {"max_move": 1.0, "gtol": 1e-5}
    assert run(options=creeping).nit == 600 and run(method="L-BFGS-B", options=creeping).success
    hasty, patient = (run(options={"maxls": trials, "safeguard": False}) for trials in (1, 20))
    assert patient.success and not hasty.success and hasty.nit < 5 < patient.nit
    with pytest.raises(ValueError, match="maxls"):
        run(options={"maxls": 0})


@pytest.mark.parametrize("jac", ["3_point", "3-Point", "central"])
def test_a_misspelt_jac_is_named(jac):
    with pytest.raises(ValueError, match=f"'3-point'.*{jac}"):
        minimize(rosen, X0, jac=jac)


def test_maxfun_is_named_when_it_runs_out():
    found = minimize(rosen, X0, jac=rosen_der, options={"maxfun": 5})
    assert found.status == 1 and "evaluations" in found.message and "`maxfun`" in found.advice
