"""Solves on manifolds, against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import each

import cgjax
from cgjax import Status, manifolds

thorough = pytest.mark.thorough
SPHERE, STIEFEL, GRASSMANN = manifolds.sphere(), manifolds.stiefel(), manifolds.grassmann()
DEFINITE = manifolds.positive_definite()


def normal(*shape, kind=float, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if kind is complex else real


def dagger(a):
    return a.conj().swapaxes(-1, -2)


def gram(a):
    return dagger(a) @ a


def projector(x):
    return x @ dagger(x)


def energy(x, a):
    return jnp.vdot(x, a @ x).real


def misfit(x, a):
    return jnp.vdot(x - a, x - a).real


def likelihood(x, a):
    return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, a)).real


def by_callback(x):
    return jax.pure_callback(np.sin, x, x)


def lowest(a, count):
    return projector(jnp.linalg.eigh(a)[1][:, :count])


def polar(a):
    u, _, vh = jnp.linalg.svd(a, full_matrices=False)
    return u @ vh


# The manifold, f(x, a), the start's shape, a from a random matrix, what is unique in the answer, and its closed form.
CASES = {
    "sphere": (SPHERE, energy, (5,), gram, lambda x: projector(x[:, None]), partial(lowest, count=1)),
    "stiefel": (STIEFEL, misfit, (5, 3), lambda m: m[:5, :3], lambda x: x, polar),
    "grassmann": (GRASSMANN, energy, (5, 2), gram, projector, partial(lowest, count=2)),
    "definite": (DEFINITE, likelihood, (5, 5), gram, lambda x: x, lambda a: a),
}
KINDS = [
    ("sphere", complex), ("stiefel", float), ("grassmann", float), ("definite", complex),
    *(pytest.param(name, kind, marks=thorough) for name, kind in (("stiefel", complex), ("grassmann", complex))),
]  # fmt: skip


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_solutions_and_their_derivatives_are_the_closed_forms(name, kind):
    manifold, fun, shape, data, unique, closed_form = CASES[name]
    x0 = np.eye(5, dtype=kind) if manifold is DEFINITE else normal(*shape, kind=kind, seed=1)
    matrices, push, pull = normal(20, 9, 5, kind=kind, seed=2), *(normal(9, 5, kind=kind, seed=seed) for seed in (3, 4))

    def measures(answer):
        def seen(t, m):
            found = answer(data(m + t * push))
            return jnp.vdot(pull[:5, : found.shape[1]], found).real, found

        one = jax.jit(jax.grad(seen, has_aux=True))
        return each(partial(one, 0.0))(matrices)

    slopes, found = measures(lambda a: unique(cgjax.solve(fun, x0, args=(a,), manifold=manifold).x))
    true_slopes, expected = measures(closed_form)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    # Along a symmetry, such as the phase of a complex vector, rounding can pass for a curvature. That gives NaN.
    is_given = ~np.isnan(slopes)
    assert is_given.mean() >= (0.7 if name == "sphere" else 1)
    np.testing.assert_allclose(slopes[is_given], true_slopes[is_given], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", [float, complex])
def test_projections_and_retractions_are_the_closed_forms(kind):
    a, v = normal(2, 5, 3, kind=kind), normal(2, 5, 3, kind=kind, seed=1)
    x = STIEFEL.project(a)
    np.testing.assert_allclose(x[1], scipy.linalg.polar(a[1])[0], atol=1e-12)
    moved = x + STIEFEL.tangent(x, v)
    np.testing.assert_allclose(STIEFEL.retract(x, moved - x) @ dagger(np.linalg.cholesky(gram(moved))), moved)
    np.testing.assert_allclose(SPHERE.project(1e300 * a), a / np.linalg.norm(a, axis=-1, keepdims=True))
    x, w = gram(a[0]), gram(v[0]) - 4 * np.eye(3)
    root = np.linalg.cholesky(x)
    for t in (0.01, 1):
        np.testing.assert_allclose(DEFINITE.retract(x, t * w), root @ scipy.linalg.expm(t * w) @ dagger(root))
    for manifold, point in ((SPHERE, a[0]), (STIEFEL, a[0]), (GRASSMANN, a[0]), (DEFINITE, x)):
        manifolds.check(manifold, point)
        point = manifold.project(point)
        d = manifold.tangent(point, normal(*point.shape, kind=kind, seed=2))
        (end, velocity), ahead, behind = (manifold._path(point, jnp.float64(0.7 + h), d) for h in (0, 1e-6, -1e-6))
        np.testing.assert_allclose(manifold._to_ambient(end, velocity), (ahead[0] - behind[0]) / 2e-6, atol=1e-6)


@thorough
def test_leaves_on_manifolds_beside_free_and_bounded_ones_in_raw_units_and_float32():
    units = np.array([1e-3, 1, 1e3])
    rows = ((normal(200, 3) @ normal(3, 3, seed=5) + 5) * units).astype("f")

    def fun(p, rows):
        spread = gram(rows - p["mean"]) / len(rows)
        return likelihood(p["cov"], spread) + (p["gain"] - 3) ** 2 - p["gain"] * p["axis"][0]

    x0 = {"mean": rows[0], "cov": np.diag(units**2), "gain": 0.5, "axis": np.ones(3)}
    on = {"mean": None, "cov": DEFINITE, "gain": None, "axis": SPHERE}

    def fit(most):
        result = cgjax.solve(fun, x0, args=(rows,), manifold=on, bounds=(None, dict.fromkeys(x0) | {"gain": most}))
        return result.value, result

    with jax.enable_x64(False):
        slope, result = jax.jit(jax.grad(fit, has_aux=True))(2.0)
    assert result.success and result.x["gain"] == 2 and slope == pytest.approx(-3, 1e-4)
    np.testing.assert_allclose(result.x["axis"], [1, 0, 0], atol=1e-3)
    np.testing.assert_allclose(result.x["mean"], rows.mean(0), rtol=1e-3)
    np.testing.assert_allclose(result.x["cov"], np.cov(rows.T, bias=True), rtol=1e-2)


WELL = 2 * np.eye(120) - np.eye(120, k=1) - np.eye(120, k=-1) + np.diag(np.linspace(-1, 1, 120) ** 2)
METHODS = {
    "escalating": {},
    "three terms": {"rule": "ttprp", "line_search": "more_thuente", "gtol": 1e-7},
    "a function as the rule": {"rule": lambda g, p, d: jnp.maximum(g @ (g - p) / (p @ p), 0), "gtol": 1e-7},
    "preconditioned": {"preconditioner": partial(jnp.dot, np.linalg.inv(WELL)), "memory": 3},
}


@pytest.mark.parametrize("method", ["escalating", *(pytest.param(name, marks=thorough) for name in list(METHODS)[1:])])
def test_every_iterate_is_on_the_manifold_and_a_run_resumes(method):
    weights, x0 = np.array([2.0, 1]), normal(120, 2)
    run = partial(
        cgjax.solve, lambda x: energy(x * weights, WELL), x0, manifold=STIEFEL, history=600, **METHODS[method],
        record=lambda at: jnp.abs(gram(at.x) - np.eye(2)).max(),
    )  # fmt: skip
    whole, resumed = run(), run(resume=run(max_evals=41).state)
    assert whole.success and whole.value == pytest.approx(np.linalg.eigvalsh(WELL)[:2] @ weights**2, 1e-10)
    assert np.nanmax(whole.history.recorded) < 3e-15 and np.abs(dagger(whole.x) @ whole.grad).trace() < 1e-15
    assert resumed.num_evals == whole.num_evals < (100 if method == "preconditioned" else 600)
    assert (resumed.x == whole.x).all()


@thorough
def test_the_iterates_are_those_of_riemannian_cg_in_numpy():
    a, x = gram(normal(9, 5)), np.ones(5) / 5**0.5
    result = cgjax.solve(energy, x, args=(a,), manifold=SPHERE, rule="hs", safeguard=False, max_steps=6, history=6)

    def tangent(v):
        return v - x * (x @ v)

    g = tangent(2 * a @ x)
    d = -g
    for alpha in np.asarray(result.history.alpha):
        x = (x + alpha * d) / np.linalg.norm(x + alpha * d)
        g, p, d = tangent(2 * a @ x), tangent(g), tangent(d)
        d = -g + g @ (g - p) / (d @ (g - p)) * d
    np.testing.assert_allclose([result.x, result.grad], [x, g], atol=1e-10)


def test_many_starts_in_float32_end_in_success_and_a_bad_one_gets_its_status():
    starts = normal(40, 4, 3)
    starts[3, 1], starts[4] = 0, np.nan
    i, j = np.triu_indices(4, 1)
    with jax.enable_x64(False):
        result = cgjax.multistart(
            lambda x: jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1)), starts, manifold=SPHERE, width=8
        )
    assert result.status[3:5].tolist() == [Status.INFEASIBLE, Status.NON_FINITE_START] and result.success.sum() == 38
    np.testing.assert_allclose(result.value[result.success], 6 / (8 / 3) ** 0.5, rtol=1e-6)  # A tetrahedron.
    assert np.isnan(result.value[3]) and "rank" in result.message


@thorough
def test_a_level_set_its_statuses_and_derivatives_in_what_it_closes_over():
    def run(x0, radius, twice):
        def c(p):  # A circle. The second equation is the first again if `twice`.
            ball = p["u"] @ p["u"] + p["w"] ** 2 - radius
            return ball, jnp.where(twice, 2 * ball, jax.nn.softplus(p["w"]) - np.log(2))

        start = {"u": x0[:2], "w": x0[2]}
        result = cgjax.solve(lambda p: p["u"] @ np.array([3.0, 4]) + p["w"], start, manifold=manifolds.level_set(c))
        return result.x["u"][0], result

    starts = np.array([[1, 2, 3], [0, 0, 0], [-300, 5, 1], [1, 2, 3], [1, 2, 3.0]])
    slopes, result = jax.jit(jax.vmap(jax.grad(run, 1, has_aux=True)))(
        starts, np.array([4, 4, 4, -1, 4.0]), np.arange(5) == 4
    )
    assert result.status.tolist() == [0, 0, 0, Status.INFEASIBLE, 0]
    np.testing.assert_allclose(result.x["u"][:3], [[-1.2, -1.6]] * 3, atol=1e-7)
    np.testing.assert_allclose(slopes, [-0.15, -0.15, -0.15, np.nan, -0.75 / 26**0.5], atol=1e-7)
    assert "cannot be reached" in result.message


@thorough
def test_a_second_derivative_through_a_level_set():
    def side(volume):
        box = manifolds.level_set(lambda x: jnp.prod(x) - volume)
        return cgjax.solve(lambda x: x @ jnp.roll(x, 1), np.array([1.0, 2, 3]), manifold=box, gtol=1e-11).x[0]

    assert jax.jit(jax.jacfwd(jax.grad(side)))(8.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3))


@thorough
def test_a_chain_hangs_with_slopes_in_arithmetic_sequence():
    def links(x):
        return jnp.diff(x, axis=0, prepend=np.zeros((1, 2)), append=np.array([[1.0, 0]]))

    def c(x):
        return jnp.sum(links(x) ** 2, axis=1) * 20**2 - 1

    t = np.linspace(0, 1, 31)[1:-1]
    result = cgjax.solve(
        lambda x: jnp.sum(x[:, 1]), np.c_[t, 2 * t * (t - 1)], manifold=manifolds.level_set(c), history=200,
        record=lambda at: jnp.abs(c(at.x)).max(),
    )  # fmt: skip
    run, rise = links(result.x).T
    assert result.success and np.nanmax(result.history.recorded) < 1e-12 and np.abs(np.diff(rise / run, 2)).max() < 1e-6


def test_a_small_entry_beside_a_large_one_is_brought_onto_the_set_or_refused():
    def run(x0, kind):
        def c(x):
            return jax.lax.switch(kind, [lambda: x[1] - 3, lambda: x[1] ** 2 + 1, lambda: jnp.linalg.norm(x[1:]) - 2])

        return cgjax.solve(lambda x: (x[0] - 1e7) ** 2, x0, manifold=manifolds.level_set(c), gtol=1e-3)

    with jax.enable_x64(False):
        result = jax.vmap(run)(np.array([[1e7, 1], [1e7, 0.3], [1e7, 0]], "f"), np.arange(3))
    assert result.status.tolist() == [0, Status.INFEASIBLE, 0]
    np.testing.assert_allclose(np.abs(result.x[::2, 1]), [3, 2], rtol=1e-3)


def _margins(table):
    return table.sum(0) - jnp.array([0.3, 0.7]), table.sum(1) - jnp.array([0.6, 0.4])


def _beside_large(x):
    return (x[0] / 1e9 - 1.5) ** 2 + x[1] + 2 * x[2]


ON_CIRCLE = [1.5e9, -(0.2**0.5), -(0.8**0.5)]
LEVEL_SETS = {
    "a large unknown": (_beside_large, lambda x: x[1:] @ x[1:] - 1, [1e9, 1, 0.5], ON_CIRCLE),
    "a redundant row": (lambda x: jnp.sum(x**2), _margins, np.ones((2, 2)), [[0.2, 0.4], [0.1, 0.3]]),
    "a start near zero": (jnp.sum, lambda x: x @ x - 2, [1e-12, -2e-12], [-1, -1]),
    "a large constraint": (_beside_large, lambda x: (x[0] - 1.5e9, x[1:] @ x[1:] - 1), [1e9, 1, 0.5], ON_CIRCLE),
    "a start nearer zero": (jnp.sum, lambda x: x @ x - 2, [1e-25, -2e-25], [-1, -1]),
    "a root at zero": (jnp.sum, lambda x: (jnp.sin(x[2]), x @ x - 2), [1, -2, 0.3], [-1, -1, 0]),
    "only a root at zero": (lambda x: jnp.sum((x - 2) ** 2), lambda x: 0.3 * x[1], [1, 0.7], [2, 0]),
}


@thorough(after=2)
@pytest.mark.parametrize("case", LEVEL_SETS)
def test_level_sets_as_people_write_them_in_float32(case):
    fun, c, x0, answer = LEVEL_SETS[case]
    with jax.enable_x64(False):
        result = cgjax.solve(fun, jnp.array(x0, float), manifold=manifolds.level_set(c))
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-3, atol=1e-6)


@thorough
def test_a_constraint_with_no_gradient_on_the_set():
    result = cgjax.solve(lambda x: x @ x, np.array([1.0, 0]), manifold=manifolds.level_set(lambda x: x[1] ** 2))
    assert result.status == Status.DEPENDENT_CONSTRAINTS and "constrained.solve" in result.message


def test_a_subspace_that_is_the_whole_space():
    result = cgjax.solve(energy, normal(3, 3), args=(np.diag([1.0, 2, 5]),), manifold=GRASSMANN)
    assert result.success and result.value == pytest.approx(8)


@pytest.mark.parametrize("rows", [[[1, 2, 0], [-1, 0, 1]], pytest.param(np.eye(2, 3), marks=thorough)])
def test_a_covariance_that_collapses_is_called_singular(rows):
    with jax.enable_x64(False):
        rows = jnp.array(rows, float)

        def fun(cov):
            return jnp.linalg.slogdet(cov)[1] + jnp.mean(jnp.sum(rows.T * jnp.linalg.solve(cov, rows.T), axis=0))

        result = cgjax.solve(fun, jnp.eye(3), manifold=DEFINITE)
    assert not result.success and "singular" in result.message


def test_the_nearest_rotation_to_a_reflection_from_a_start_that_is_one():
    target, start = np.diag([3.0, 2, -1]), normal(3, 3)
    start[:, 0] *= -np.sign(np.linalg.det(start))
    result = cgjax.solve(lambda r: jnp.sum((r - target) ** 2), start, manifold=manifolds.rotations())
    assert result.success
    np.testing.assert_allclose(result.x, np.eye(3), atol=1e-7)
    with pytest.raises(ValueError, match="square"):
        cgjax.solve(jnp.sum, normal(3, 2), manifold=manifolds.rotations())


def test_a_level_set_with_bounds_points_to_the_function_that_takes_both():
    with pytest.raises(ValueError, match=r"constrained\.solve"):
        cgjax.solve(jnp.prod, np.ones(2), manifold=manifolds.level_set(jnp.sum), bounds=(0, None))


@thorough
def test_a_level_set_in_two_precisions():
    circle = manifolds.level_set(lambda p: p[0] ** 2 + p[1] ** 2 - 25)
    result = cgjax.solve(lambda p: 3 * p[0] + 4 * p[1], (np.float32(1), np.float64(0.3)), manifold=circle)
    assert result.success and np.allclose(result.x, [-3, -4], atol=1e-2)


def test_a_step_that_overflows_does_not_lead_to_the_origin():
    assert np.isnan(SPHERE.retract(jnp.float32([1, 0]), jnp.float32([0, 1e30]))).all()


class Ball:
    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return self.radius * x / jnp.linalg.norm(x)

    def tangent(self, x, v):
        return v - x * (x @ v) / (x @ x)


class FlatToAutodiff(Ball):
    def project(self, x):
        return self.radius * x / jax.lax.stop_gradient(jnp.linalg.norm(x))


class ByLoop(Ball):
    def project(self, x):
        unit = jax.lax.while_loop(lambda y: jnp.abs(y @ y - 1) > 1e-15, lambda y: y / jnp.linalg.norm(y), 2 * x)
        return self.radius * unit


class BySvd:
    project, tangent = staticmethod(polar), staticmethod(STIEFEL.tangent)


@thorough
def test_a_users_manifold_is_never_stale_and_is_differentiable(compilations):
    def run(radius):
        return cgjax.solve(lambda x: x @ np.array([3.0, 4]), np.array([1.0, 0]), manifold=Ball(radius), gtol=1e-9).x

    np.testing.assert_allclose(run(np.array([5.0])), [-3, -4])
    run(np.array([2.0])), compilations.clear()
    assert np.allclose(np.asarray(run(np.array([10.0]))), [-6, -8]) and not compilations
    np.testing.assert_allclose(jax.jit(jax.jacfwd(run))(5.0), [-0.6, -0.8])


@thorough
def test_a_retraction_whose_autodiff_is_wrong_still_solves_and_gives_nan_derivatives():
    a = normal(5, 3)

    def run(t):
        result = cgjax.solve(misfit, np.eye(5, 3), args=(a + t,), manifold=BySvd())
        return result.x[0, 0], result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.0)
    assert result.success and result.num_evals < 100 and np.allclose(result.x, polar(a), atol=1e-6) and np.isnan(slope)


@thorough
@pytest.mark.parametrize("kind", [FlatToAutodiff, ByLoop])
def test_a_derivative_that_autodiff_of_a_manifold_cannot_give_is_nan(kind):
    def run(radius, pull):
        result = cgjax.solve(lambda x: jnp.sum((x - pull) ** 2), np.array([1.0, 0]), manifold=kind(radius), gtol=1e-6)
        return result.x[0], result

    slopes, result = jax.jit(jax.grad(run, (0, 1), has_aux=True))(1.0, np.array([3.0, 4]))
    assert np.allclose(result.x, [0.6, 0.8], atol=1e-5) and np.isnan(slopes[0]) and np.isnan(slopes[1]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tangent": lambda self, x, v: v}, "must begin as x \\+ v"),
        ({"tangent": lambda self, x, v: v - x * (x @ v)}, "leave a tangent vector"),
        ({"tangent": lambda self, x, v: v - jnp.ones(3) * (x @ v) / x.sum()}, "orthogonal"),
        ({"tangent": lambda self, x, v: 0 * v}, "every direction"),
        ({"project": lambda self, x: 2 * x / (x @ x)}, "leave a point"),
        ({"retract": lambda self, x, v: x + 2 * v}, "must begin as x \\+ v"),
        ({"project": lambda self, x: jax.lax.stop_gradient(Ball.project(self, x))}, "autodiff"),
        ({"project": FlatToAutodiff.project}, "autodiff"),
        ({"project": lambda self, x: x[:2]}, "keep the shape"),
    ],
)
def test_the_check_names_what_is_wrong_with_a_manifold(change, words):
    x = np.array([1.0, 2, 3])
    manifolds.check(Ball(2.0), x)
    with pytest.raises(ValueError, match=words):
        manifolds.check(type("Broken", (Ball,), change)(2.0), x)


@pytest.mark.parametrize(
    ("x0", "options", "error", "words"),
    [
        (np.ones((2, 3)), {"manifold": STIEFEL}, ValueError, r"`x0\['w'\]` has shape \(2, 3\)"),
        (np.ones((3, 2)), {"manifold": {"w": DEFINITE}}, ValueError, r"`x0\['w'\]`.*square"),
        (np.ones(3, np.float16), {"manifold": SPHERE}, TypeError, "float32 or wider"),
        (
            np.ones(3),
            {"manifold": manifolds.level_set(lambda p: by_callback(p["w"][0]))},
            TypeError,
            "`c`.*derivatives",
        ),
        (1.0, {"manifold": SPHERE}, ValueError, "last axis"),
        (np.ones(3), {"manifold": {"v": SPHERE}}, ValueError, "which `x0` lacks"),
        (np.ones(3), {"manifold": "sphere"}, TypeError, r"sphere\(\)"),
        (np.ones(3), {"manifold": manifolds.sphere}, TypeError, r"sphere\(\)"),
        (np.ones(3), {"manifold": SPHERE, "bounds": (0, None)}, ValueError, r"`x0\['w'\]`.*`bounds`"),
        (np.ones(1), {"manifold": manifolds.level_set(lambda p: jnp.tile(p["w"], 2))}, ValueError, "dependent"),
        (np.ones(1), {"manifold": manifolds.level_set(lambda p: p["w"] == 1)}, TypeError, "a - b"),
        (np.ones(5000), {"manifold": manifolds.level_set(lambda p: p["w"][:2000])}, ValueError, "at most 1,000"),
        (np.ones((3, 2)), {"manifold": GRASSMANN, "gtol": 1}, ValueError, r"`x0\['w'\]`.*rank is too low"),
        (np.ones((2, 2)), {"manifold": DEFINITE, "gtol": 1}, ValueError, r"`x0\['w'\]`.*not positive definite"),
    ],
)
def test_mistakes_name_their_leaf(x0, options, error, words):
    with pytest.raises(error, match=words):
        cgjax.solve(lambda p: jnp.sum(p["w"] ** 3), {"w": x0}, **options)


def test_a_leaf_that_is_fixed_or_empty_cannot_be_on_a_manifold():
    for other, words in ((np.ones(2, bool), "held fixed"), (np.ones(0), "is empty")):
        with pytest.raises(ValueError, match=rf"`x0\[1\]`.*{words}"):
            cgjax.solve(lambda p: p[0] ** 2, (1.0, other), manifold=(None, Ball(1.0)))
