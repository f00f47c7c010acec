"""SciPy's forms of a constraint, against SLSQP and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from cgjax.scipy import method, minimize

X0, BOUNDS = [1.0, 5, 5, 1], [(1, 5)] * 4
FORMS = {
    "dicts": [
        {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (40,)},
        {"type": "INEQ", "fun": lambda x: x.prod() - 25},
    ],
    "with Jacobians": (
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
        NonlinearConstraint(np.prod, 25, np.inf, jac=lambda x: x.prod() / x),
    ),
    "one object": NonlinearConstraint(lambda x: [x @ x, -x.prod(), x[0]], [40, -99, -np.inf], [40, -25, np.inf]),
}


def hs71(x):
    assert np.all((x >= 1) & (x <= 5))
    return x[0] * x[3] * x[:3].sum() + x[2]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_answer_of_slsqp(form):
    theirs = scipy.optimize.minimize(hs71, X0, method="SLSQP", bounds=BOUNDS, constraints=FORMS["dicts"], tol=1e-12)
    ours = scipy.optimize.minimize(hs71, X0, method=method, bounds=BOUNDS, constraints=FORMS[form])
    assert ours.success and ours.status == 0 and ours.maxcv < 1e-5 and ours.fun == hs71(ours.x)
    assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert_allclose(ours.jac, theirs.jac, rtol=1e-4)
    assert_allclose(ours.multipliers[[0, -1]], theirs.multipliers, rtol=1e-3)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_linear_constraints_with_a_jax_objective(kind):
    y, seen = np.array([3.0, 1, 2, 6, 4]), []
    rising = LinearConstraint(kind(np.diff(np.eye(5), axis=0)), 0)
    found = minimize(
        lambda x: jnp.sum((x - y) ** 2), np.zeros(5), method="SLSQP", constraints=rising, callback=seen.append
    )
    assert found.success and len(seen) == found.nit
    assert_allclose(found.x, [2, 2, 2, 5, 5], rtol=1e-5)


def test_an_iterator_of_constraints_is_read_once():
    given = ({"type": "eq", "fun": lambda x, i=i: x[i] - 3} for i in range(2))
    assert_allclose(minimize(lambda x: jnp.sum(x**2), [0.0, 0], method="SLSQP", constraints=given).x, 3)


def test_differences_for_unknowns_that_are_small_for_now_or_for_good():
    whole = {"type": "eq", "fun": lambda x: x.sum() - 1}
    found = minimize(lambda x: x @ x, [1, 0], jac=lambda x: 2 * x, bounds=[(1e-12, 1)] * 2, constraints=whole)
    assert found.success and np.allclose(found.x, 0.5)
    floor = {"type": "ineq", "fun": lambda x: np.tanh(x[0] / 1e-9) - 0.5}
    found = minimize(lambda x: (x[0] / 1e-9) ** 2, [1e-9], constraints=floor)
    assert found.success and np.isclose(found.x[0] / 1e-9, np.arctanh(0.5))


def test_an_order_that_is_no_norm_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        minimize(rosen, [1, 1], constraints=LinearConstraint([[1, 1]], 5), options={"norm": -np.inf})


def test_endings():
    apart = [{"type": "ineq", "fun": lambda x: x[0] - 1}, LinearConstraint(np.eye(2), ub=[-1, 99])]
    found = minimize(rosen, [0, 0], jac=rosen_der, constraints=apart)
    assert found.status == 4 and "constraints[0] and constraints[1][0]" in found.advice and found.maxcv > 0.9
    assert minimize(hs71, X0, bounds=BOUNDS, constraints=FORMS["dicts"], options={"maxiter": 1}).status == 9
    assert minimize(hs71, X0, bounds=BOUNDS, constraints=FORMS["dicts"], options={"maxfun": 50}).nfev <= 50


@pytest.mark.parametrize("nothing", [{}, [], None, LinearConstraint([[1, 1]])])
def test_no_constraints(nothing):
    assert_allclose(minimize(rosen, [0, 0], jac=rosen_der, constraints=nothing).x, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (np.sum, "must be a dict"),
        ({"type": "leq", "fun": np.sum}, "eq, ineq"),
        ({"type": "ineq", "fun": lambda x: x > 0}, "write b - a"),
        ({"type": "eq", "fun": np.sum, "jac": lambda x: np.ones(3)}, "Jacobian of constraints"),
        (NonlinearConstraint(np.sum, 1, 0), "above"),
        (NonlinearConstraint(np.sum, [0, 0, 0], 1), "do not fit"),
    ],
)
def test_bad_constraints(constraint, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(rosen, [0, 0], constraints=constraint)


def nearest(x):
    return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2


BELOW_ONE = LinearConstraint([[1, 1]], ub=1)


def both(*args, **keywords):
    return minimize(*args, **keywords), scipy.optimize.minimize(*args, **keywords)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_the_multipliers_of_slsqp_come_in_its_order():
    rows, target = np.eye(6), np.array([9.0, -8, 7, -6, 5, 4])
    constraints = [
        LinearConstraint(rows[:2], [1, -1], [1, 1]),
        LinearConstraint(rows[2:4], -2, 2),
        {"type": "ineq", "fun": lambda x: 3 - x[4]},
        {"type": "eq", "fun": lambda x: x[5]},
    ]
    ours, theirs = both(lambda x: np.sum((x - target) ** 2), np.zeros(6), constraints=constraints)
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)
    assert set(ours) > set(theirs) and (ours.status, ours.message) == (theirs.status, theirs.message)


@pytest.mark.parametrize("extras", [{}, {"constraints": BELOW_ONE}, {"constraints": BELOW_ONE, "bounds": [(0, 9)] * 2}])
def test_the_result_of_trust_constr(extras):
    ours, theirs = both(nearest, [2.0, 0], method="trust-constr", hess=lambda x: 2 * np.eye(2), tol=1e-9, **extras)
    assert ours.success and ours.status in (1, 2) and set(ours) >= set(theirs)
    for name in ("x", "grad", "lagrangian_grad", "constr_violation"):
        assert_allclose(ours[name], theirs[name], atol=1e-3)
    for name in ("v", "constr", "jac"):
        for found, wanted in zip(ours[name], theirs[name], strict=True):
            assert_allclose(*(a.toarray() if sparse.issparse(a) else a for a in (found, wanted)), atol=1e-3)


@pytest.mark.parametrize("name", ["SLSQP", "trust-constr"])
def test_the_codes_of_a_budget_and_of_a_callback(name):
    def halt(intermediate_result):
        raise StopIteration

    for extras in ({"options": {"maxiter": 1}}, {"callback": halt}):
        ours, theirs = both(rosen, [-1.0, 2], method=name, constraints=BELOW_ONE, **extras)
        assert (ours.status, ours.message, ours.nit, ours.success) == (theirs.status, theirs.message, 1, False)


def test_the_callback_of_trust_constr_gets_the_state_and_can_end_the_run():
    seen = []

    def watch(x, state):
        seen.append((state.nit, state.fun == nearest(x), state.constr_violation >= 0))
        return state.nit == 2

    assert minimize(nearest, [2.0, 0], method="trust-constr", constraints=BELOW_ONE, callback=watch).status == 3
    assert seen == [(1, True, True), (2, True, True)]


def test_maxiter_counts_major_iterations():
    def lengths(z):
        return np.diff(np.r_[0, z[:19], 1]) ** 2 + np.diff(np.r_[0, z[19:], 0]) ** 2 - 0.075**2

    across = np.linspace(0, 1, 21)[1:-1]
    chain, start = {"type": "eq", "fun": lengths}, np.r_[across, across * (across - 1)]
    assert minimize(lambda z: z[19:].sum(), start, method="SLSQP", constraints=chain, options={"maxiter": 20}).success


@pytest.mark.parametrize(
    ("name", "settings", "options"),
    [("SLSQP", {}, {"eps": 1e-2}), ("trust-constr", {"finite_diff_rel_step": 1e-2}, {})],
)
def test_a_given_step_is_used_for_constraints(name, settings, options):
    rounded = NonlinearConstraint(lambda x: np.round(x.sum(), 4), -np.inf, 1, **settings)
    found = minimize(nearest, [2.0, 0.5], method=name, constraints=rounded, options=options)
    assert_allclose(found.x, [-0.25, 1.25], atol=0.03)


def test_a_tolerance_can_pass_a_stalled_run_and_never_loosens_another():
    def noisy(x):
        return nearest(x), 2 * (x - [1, 2.5]) + 1e-4 * np.sin(1e15 * x)

    stalled, passed = (minimize(noisy, [2.0, 0], jac=True, constraints=BELOW_ONE, tol=tol) for tol in (None, 1e-3))
    assert stalled.status == 8 and passed.success and np.allclose(passed.x, [-0.25, 1.25], atol=1e-3)
    loose = minimize(nearest, [2.0, 0], constraints=BELOW_ONE, tol=0.1)
    assert loose.success and loose.maxcv < 1e-14 and np.allclose(loose.x, [-0.25, 1.25])


@pytest.mark.parametrize("name", ["SLSQP", "trust-constr", "BFGS"])
def test_each_method_with_no_constraints(name):
    ours, theirs = both(rosen, [-1.2, 1], jac=rosen_der, method=name)
    assert ours.success and set(ours) >= set(theirs) and np.allclose(ours.x, 1)
    if name == "BFGS":
        assert_allclose(ours.hess_inv, np.linalg.inv(scipy.optimize.rosen_hess(ours.x)), rtol=0.1)
