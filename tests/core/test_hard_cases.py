from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import BOTTOM, BULK, CASES, START, valley
from support import in_parts, quadratic

import cgjax
from cgjax import Status


def alike(case):
    """The cases whose start is a float64 vector of the same size. One compilation serves them all."""
    plain = [c for c in CASES if isinstance(c.x0, np.ndarray) and c.x0.dtype == float and c.x0.ndim == 1]
    return [c for c in plain if c.x0.size == case.x0.size] if any(c is case for c in plain) else [case]


@cache
def solver(funs, memory, checked):
    def run(x0, index, tol):
        fun = funs[0] if len(funs) == 1 else partial(jax.lax.switch, index, funs)
        return cgjax.solve(fun, x0, gtol=None if checked else tol, memory=memory, jit=True)

    return run if len(funs) == 1 else jax.jit(run)


def runs():
    for memory, checked in ((None, True), (0, False), (None, False), (0, True)):
        for case in CASES:
            default, usual, shares = checked and memory is None, checked == (memory is None), len(alike(case)) > 1
            ways = {False: usual and not case.poisoned, True: shares or (usual if case.poisoned else default)}
            for jit in filter(ways.get, ways):
                marks = [] if default and not jit else [pytest.mark.thorough]
                name = f"{case.name}-{memory}-{checked}-{'compiled' if jit else 'stepped'}"
                yield pytest.param(case, memory, checked, jit, id=name, marks=marks)


@pytest.mark.parametrize(("case", "memory", "checked", "jit"), list(runs()))
def test_hard_case(case, memory, checked, jit):
    if jit:
        funs = tuple(other.fun for other in alike(case))
        run = partial(solver(funs, memory, checked), index=funs.index(case.fun), tol=case.tol)
    else:
        run = partial(cgjax.solve, case.fun, gtol=None if checked else case.tol, memory=memory, jit=False)
    with jax.enable_x64(case.x64):
        result = (jax.vmap(run) if case.poisoned else run)(case.x0)
    assert case.check(result.x) and result.num_evals.max() < case.budget
    if case.poisoned:
        assert np.flatnonzero(~result.success).tolist() == list(case.poisoned)
    elif not case.any_status:
        assert result.success == (case.want == "minimum")


def test_scales_and_offsets_do_not_matter():
    def run(f_scale, x_scale, offset):
        def fun(x):
            return f_scale * (valley(x / x_scale) + offset)

        result = cgjax.solve(fun, x_scale * START, gtol=1e-6 * f_scale / x_scale)
        return result.x / x_scale, result.success, result.num_evals

    grid = np.meshgrid([1e-100, 1e-12, 1, 1e12, 1e100], [1e-8, 1, 1e20], [0, -1e6, 1e10, 1e15])
    x, success, evaluations = jax.vmap(run)(*(axis.ravel() for axis in grid))
    assert success.all() and np.allclose(x, BOTTOM, atol=2e-5) and evaluations.max() < 300


def test_float32_scales_do_not_matter():
    def run(scale):
        return cgjax.solve(lambda x: scale * valley(x), START.astype("float32"), gtol=1e-3 * scale)

    result = jax.vmap(run)(np.float32([1e-25, 1e-12, 1, 1e12, 1e25]))
    assert result.success.all() and np.allclose(result.x, BOTTOM, atol=1e-2)


def test_hidden_rounding_of_many_sizes():
    def run(size, x0):
        return cgjax.solve(lambda x: jnp.sum((valley(x) / 50 + size * BULK) - (size * BULK + 0 * x[0])), x0)

    starts = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    result = jax.vmap(run)(np.geomspace(1e-4, 1e3, 40), starts)
    assert result.success.all() and np.allclose(result.x, BOTTOM, atol=2e-5)


def test_waves_under_a_tall_start_are_not_taken_for_rounding():
    def humps(x):
        return jnp.sum(jnp.sin(20 * x[:-1]) ** 2 * jnp.sin(20 * x[1:]) ** 2) + jnp.sum(x**2) / 10

    starts = np.random.default_rng(0).uniform(-5e4, 5e4, (60, 30))
    values = jax.vmap(lambda x: cgjax.solve(humps, x, history=400, max_steps=400))(starts).history.value
    assert np.nanmax(np.diff(values)) < 1e-9


def test_hilltops_are_not_taken_for_minima():
    def run(x0, offset):
        return cgjax.solve(lambda x: (x**2 - 1) ** 2 + offset, x0).x

    starts, offsets = np.meshgrid([-8, -3, -2, -1.5, 2**0.5, 0.5, 4, 100], [0, 1e6, 1e12])
    assert np.allclose(np.abs(jax.vmap(run)(starts.ravel(), offsets.ravel())), 1, atol=1e-6)


@jax.custom_jvp
def wrong_gradient(x):
    return jnp.sum(x**2)


wrong_gradient.defjvp(lambda x, t: (wrong_gradient(*x), -2 * x[0] @ t[0]))
TROUBLE = {
    "linear": (lambda x: jnp.sum(x), Status.UNBOUNDED),
    "cubic": (lambda x: -jnp.sum(x**3), Status.UNBOUNDED),
    "overflow": (lambda x: -jnp.sum(jnp.exp(x)), Status.UNBOUNDED),
    "edge": (lambda x: jnp.sum(x + jnp.where(x < 0.5, jnp.nan, 0)), Status.NON_FINITE),
    "wrong gradient": (wrong_gradient, Status.LINE_SEARCH_FAILED),
    "kink": (lambda x: jnp.abs(x[0] - 0.3) + 2 * jnp.abs(x[1] + 0.1), Status.PRECISION_LIMIT),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", TROUBLE)
@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_trouble_gives_its_status_and_a_finite_best_point(jit, name, dtype):
    fun, status = TROUBLE[name]
    x0 = np.array([1.0, 2.0], dtype)
    compiled = solver(tuple(fun for fun, _ in TROUBLE.values()), None, True)
    result = compiled(x0, list(TROUBLE).index(name), None) if jit else cgjax.solve(fun, x0, jit=False)
    assert Status(int(result.status)) == status and result.num_evals < 1000
    assert np.isfinite(result.x).all() and np.isfinite(result.value) and result.value <= fun(x0)


@pytest.mark.thorough
def test_a_nan_that_the_objective_ignores_is_still_a_bad_start():
    x0 = np.zeros(100_000)
    x0[7] = np.nan
    assert cgjax.solve(lambda x: x[0] ** 2, x0).status == Status.NON_FINITE_START


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_precision_limit_ends_a_run_soon(dtype):
    @jax.jit
    def run(a, b):
        return cgjax.solve(lambda x: x @ a @ x / 2 - b @ x, 0 * b, gtol=0, norm=2, history=1000, memory=0)

    for seed in range(20):
        a, b = (part.astype(dtype) for part in quadratic(10, 100, seed)[:2])
        result = run(a, b)
        history = result.history
        last_progress = history.num_evals[max(np.nanargmin(history.value), np.nanargmin(history.grad_norm))]
        assert result.status == (Status.PRECISION_LIMIT if result.grad_norm else Status.SUCCESS)
        # Three stalls of 80 evaluations, with their probes. In float64 the patience also grows with the run.
        assert result.num_evals - last_progress <= 3 * 90 + (result.num_evals // 2 if dtype == "float64" else 0)
        assert result.num_evals < 600 and np.allclose(a @ result.x, b, atol=1000 * np.finfo(dtype).eps)


def test_a_rule_that_gives_nan_is_restarted_or_reported():
    def run(safeguard):
        return cgjax.solve(lambda x: x[0] ** 2 + 3 * x[1] ** 2, START, rule=lambda *_: jnp.nan, safeguard=safeguard)

    assert run(True).success and run(True).num_restarts == run(True).num_steps - 1
    assert (run(False).status, run(False).num_steps) == (Status.BAD_DIRECTION, 1)


@pytest.mark.thorough
@pytest.mark.parametrize(("options", "ending"), [({}, Status.SUCCESS), ({"gtol": 1e-30}, Status.PRECISION_LIMIT)])
def test_calls_with_a_small_budget_end_though_each_rounds_the_gradient_its_own_way(options, ending):
    c = np.random.default_rng(0).uniform(1, 3, 300).astype(np.float32)

    def fun(x):
        c_ = jnp.asarray(c)  # XLA takes products with this out of a loop, and fuses them elsewhere.
        return jnp.sum(jnp.exp(x) - c_ * x * 1.1 + 0.3 * c_ * x * x)

    @jax.jit
    def run(resume=None, max_evals=None, max_steps=None):
        return cgjax.solve(fun, np.zeros_like(c), max_evals=max_evals, max_steps=max_steps, resume=resume, **options)

    part = in_parts(run, max_evals=5)
    x = np.float64(part.x)
    assert part.status == ending and np.abs(np.exp(x) - 1.1 * c + 0.6 * c * x).max() < 5e-5
