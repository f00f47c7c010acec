import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import START, chained

import cgjax
from cgjax import Status, rules
from cgjax._sets.bounds import checked_box
from cgjax._tracing.layout import Layout

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(40, 12)), RANDOM.normal(size=40)
METHODS = {
    "default": {},
    "plain": {"rule": "za"},
    "memory": {"memory": 3},
    "three terms": {"rule": "ttprp", "line_search": "more_thuente", "preconditioner": lambda v: v * np.arange(1, 13)},
    "a function as the rule": {"rule": lambda g, p, d: g @ (g - p) / (p @ p), "line_search": "armijo"},
}


def squares(x, b=B):
    return jnp.sum((A @ x - b) ** 2) / 2


@pytest.mark.thorough
@pytest.mark.parametrize("name", METHODS)
def test_random_boxes_match_scipy_and_are_never_left(name):
    random, seen = np.random.default_rng(1), []

    def fun(x, lower, upper):
        jax.debug.callback(lambda *row: seen.append(row), x, lower, upper)
        return squares(x)

    def run(x0, *box):
        return cgjax.solve(fun, x0, args=box, bounds=box, **METHODS[name])

    run = jax.jit(run) if name == "default" else run
    for _ in range(6):
        lower = np.where(random.random(12) < 0.2, -np.inf, random.uniform(-0.3, 0.1, 12))
        upper = np.where(random.random(12) < 0.2, np.inf, np.maximum(lower, -0.2) + random.uniform(0.01, 0.4, 12))
        result = run(random.normal(size=12), lower, upper)
        expected = scipy.optimize.lsq_linear(A, B, (lower, upper), method="bvls").x
        assert result.success and np.allclose(result.x, expected, atol=1e-6)
    jax.effects_barrier()
    assert len(seen) > 30 and all(((lower <= x) & (x <= upper)).all() for x, lower, upper in seen)


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_non_negative_least_squares_and_its_derivatives(mode):
    def run(b, lower):
        result = cgjax.solve(squares, np.ones(12), args=(b,), bounds=(lower, None))
        return result.x, result.value

    expected = scipy.optimize.nnls(A, B)[0]
    free, residual = expected > 0, A @ expected - B
    by_b, by_lower = np.zeros((12, 40)), np.diag(1.0 * ~free)
    by_b[free] = np.linalg.pinv(A[:, free])
    by_lower[np.ix_(free, ~free)] = -by_b[free] @ A[:, ~free]
    found = jax.jit(mode(run, (0, 1)))(B, np.zeros(12))
    for derivative, closed in zip(jax.tree.leaves(found), (by_b, by_lower, -residual, A.T @ residual), strict=True):
        np.testing.assert_allclose(derivative, closed, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"rule": "za"}, {"memory": 2}])
def test_bounds_that_are_never_touched_change_nothing(options):
    free, boxed = (cgjax.solve(chained, START, bounds=box, max_steps=15, **options) for box in (None, (-50, 50)))
    assert free.num_evals == boxed.num_evals and np.allclose(free.x, boxed.x, atol=1e-9)


@pytest.mark.thorough
def test_prefixes_frozen_entries_complex_leaves_and_many_starts():
    def fun(p):
        return (
            jnp.sum((p["a"][0] - 3) ** 2)
            + (p["a"][1] + 3) ** 2
            + jnp.sum((p["b"] - 1) ** 2)
            + jnp.abs(p["z"] - 1j) ** 2
        )

    starts = {"a": (np.zeros((5, 2)), np.arange(5.0)), "b": np.zeros((5, 3)), "z": np.zeros(5, complex)}
    bounds = {"a": -1, "b": [None, 7, 0], "z": None}, {"a": 2, "b": [0.5, 7, None], "z": None}
    result = cgjax.multistart(fun, starts, bounds=bounds)
    assert result.success.all() and (result.x["a"][0] == 2).all() and (result.x["a"][1] == -1).all()
    assert np.allclose(result.x["b"], [0.5, 7, 1]) and np.allclose(result.x["z"], 1j)
    assert np.allclose(result.grad["b"], [-1, 12, 0], atol=1e-5) and result.grad_norm.max() < 1e-5


@pytest.mark.thorough
def test_an_infinite_gradient_on_a_bound_and_traced_bounds_that_cross():
    def run(upper):
        return cgjax.solve(lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, np.ones(2), bounds=(0, upper))

    result = jax.vmap(run)(np.array([5, -1, np.nan]))
    assert result.status.tolist() == [Status.SUCCESS, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS]
    assert np.allclose(result.x[0], [0, 2]) and not result.num_evals[1:].any()


@pytest.mark.thorough
def test_resuming_under_other_bounds():
    first = cgjax.solve(squares, np.ones(12), bounds=(0, 9), max_steps=3)
    assert (
        cgjax.solve(squares, np.ones(12), bounds=(0, 9), resume=first.state).x
        == cgjax.solve(squares, np.ones(12), bounds=(0, 9)).x
    ).all()
    result = cgjax.solve(squares, np.ones(12), bounds=(-9, -0.1), resume=first.state)
    assert np.allclose(result.x, scipy.optimize.lsq_linear(A, B, (-9, -0.1), method="bvls").x, atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        (({"w": [0, 2], "z": None}, {"w": 1, "z": None}), ValueError, r"x0\['w'\]\[1\].*is 2 .*upper 1"),
        (({"w": np.nan, "z": None}, None), ValueError, r"x0\['w'\].*NaN"),
        (({"w": np.zeros(3), "z": None}, None), ValueError, r"x0\['w'\].*shape \(3,\)"),
        (({"q": 0}, None), ValueError, "names 'q', which `x0` lacks"),
        (([0], None), ValueError, "does not fit `x0`"),
        ((0, None), TypeError, r"x0\['z'\]` is complex"),
        ((0, 1, 2), TypeError, "pair"),
        (({"w": "0", "z": None}, None), TypeError, "real numbers"),
    ],
)
def test_mistakes_name_the_leaf(bounds, error, words):
    with pytest.raises(error, match=words):
        cgjax.solve(lambda p: jnp.sum(p["w"]), {"w": np.zeros(2), "z": 1j}, bounds=bounds)


def test_scipys_list_of_pairs_is_not_misread():
    with pytest.raises(TypeError, match="zip"):
        cgjax.solve(chained, np.zeros(2), bounds=[(0, None), (0, None)])


def test_no_bounds_compile_no_code():
    def text(bounds):
        return str(jax.make_jaxpr(lambda x: cgjax.solve(chained, x, rule=rules.za(), bounds=bounds).x)(START))

    assert text(None) == text((None, None)) and len(text(None)) < len(text((-np.inf, np.inf)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (-1, None), (2, 2)], scipy.optimize.Bounds([-np.inf, -1, 2], [0.5, np.inf, 2])]
)
@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
def test_scipys_forms_of_bounds(bounds, jac):
    def fun(x):
        assert x[0] <= 0.5 and x[2] == 2
        return scipy.optimize.rosen(x)

    theirs = scipy.optimize.minimize(fun, [0.4, 1, 2], jac=jac, bounds=bounds, tol=1e-12)
    ours = cgjax.scipy.minimize(fun, [3, 1, 0], jac=jac, bounds=bounds, method="L-BFGS-B")
    assert ours.success and np.allclose(ours.x, theirs.x, atol=1e-5)


def test_dual_annealing():
    def fun(x):
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x))

    box = [(0.3, 5), (-5, 5), (-5, 5)]
    local = {"method": cgjax.scipy.method, "bounds": box}
    found = scipy.optimize.dual_annealing(fun, box, minimizer_kwargs=local, maxiter=100, rng=0)
    assert np.allclose(found.x, [0.99496, 0, 0], atol=1e-4)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_rounding_moves_each_bound_to_the_nearest_number_inside(dtype, convert):
    lower = np.append(RANDOM.normal(size=200) * 10 ** RANDOM.uniform(-20, 20, 200), [1e-50, -1e-50, -np.inf, 0, 0.5])
    upper = np.where(np.isfinite(lower), np.maximum(lower / 2, 1.5 * lower) + 1e-30, 1 - 1e-9)
    box = checked_box((convert(lower), convert(upper)), None, np.zeros(205, dtype), Layout())
    low, high = np.asarray(box.lower), np.asarray(box.upper)
    assert low.dtype == dtype and (lower <= low.astype(float)).all() and (high.astype(float) <= upper).all()
    assert (np.nextafter(low, dtype(-np.inf)).astype(float) < lower)[:200].all()
    assert (np.nextafter(high, dtype(np.inf)).astype(float) > upper)[:200].all()
    assert low[200:].tolist() == [jnp.finfo(dtype).tiny, 0, -np.inf, 0, 0.5]


def test_a_rounded_bound_keeps_its_derivative_and_equal_ones_still_freeze():
    def upper(bound):
        return checked_box((0.1, bound), None, np.zeros(1, np.float32), Layout()).upper

    assert jax.value_and_grad(upper)(np.float64(1 - 1e-9)) == (1 - 2.0**-24, 1) and upper(0.1) == np.float32(0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("bounds", "warns"),
    [
        (((0, None), (0, None)), True),
        ([[0, 5], [1, 9]], True),
        (([0, 0], [1, 5]), False),
        (([0, 1], [1, 5]), False),
        ((np.array([0, 5]), np.array([1, 9])), False),
    ],
)
def test_pairs_for_two_unknowns_keep_their_meaning_and_get_a_warning(bounds, warns, recwarn):
    result = cgjax.solve(lambda x: jnp.sum((x - 3) ** 2), np.ones(2), bounds=bounds)
    assert [warning.filename for warning in recwarn if "SciPy" in str(warning.message)] == [__file__] * warns
    assert result.x[0] == bounds[1][0]


@pytest.mark.thorough
@pytest.mark.parametrize("n", [6, 240])
def test_derivatives_do_not_depend_on_the_scale_of_f(n):
    random = np.random.default_rng(0)
    a, b = np.float32(random.normal(size=(3 * n, n)) / n**0.5), np.float32(random.normal(size=3 * n))

    def total(b, factor):
        return cgjax.solve(lambda x: factor * jnp.sum((a @ x - b) ** 2), jnp.zeros(n), bounds=(-0.5, 0.5)).x.sum()

    free = scipy.optimize.lsq_linear(a.astype(float), b, (-0.5, 0.5), method="bvls").active_mask == 0
    with jax.enable_x64(False):
        run = jax.jit(jax.grad(total))
        for factor in (1e-12, 1.0, 1e12):
            np.testing.assert_allclose(run(b, factor), np.linalg.pinv(a[:, free]).sum(axis=0), atol=1e-3)
    assert 0 < free.sum() < n


@pytest.mark.thorough
def test_a_reverse_derivative_past_binding_entries_whose_gradients_are_infinite():
    def total(weight):
        def fun(x):
            return (x[0] + 1) ** 2 + (x[1] + x[0] - 3) ** 2 / 9 + (x[2] - 5) ** 2 + weight * roots(x)

        return cgjax.solve(fun, np.array([0.01, 3, 0.99]), bounds=(0, np.array([9, 9, 1]))).x.sum()

    def roots(x):
        return jnp.sqrt(x[0]) + jnp.sqrt(x[1]) + jnp.sqrt(1 - x[2])

    x = scipy.optimize.brentq(lambda x: 2 * (x - 3) / 9 + 0.05 / x**0.5, 1, 3)
    expected = x + 1, -0.5 / x**0.5 / (2 / 9 - 0.025 / x**1.5)
    assert jax.value_and_grad(total)(0.1) == pytest.approx(expected)
