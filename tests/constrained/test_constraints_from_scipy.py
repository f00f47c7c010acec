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
    signs = [1, -1] if form == "one object" else 1
    assert_allclose(signs * np.concatenate(ours.multipliers)[:2], theirs.multipliers, rtol=1e-3)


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
    assert minimize(hs71, X0, bounds=BOUNDS, constraints=FORMS["dicts"], options={"maxiter": 2}).status == 1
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
