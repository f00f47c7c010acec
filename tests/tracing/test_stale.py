"""Old values, and old compiled code, are never trusted for a problem that has changed."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name
from support import START, chained

import cgjax
from cgjax import Status
from cgjax._tracing.objective import stage_objective
from cgjax._tracing.staging import stage

X = np.array([-1.2, 1.0])


def bowl(x, centre=1.0, height=0.0):
    return jnp.sum(jnp.cosh(x - centre)) + height


@pytest.mark.thorough
@pytest.mark.parametrize("first", [{}, {"max_steps": 2}, {"max_evals": 4}, {"gtol": 1e-3}])
def test_resume_with_other_data(first):
    state = cgjax.solve(bowl, X, args=(1.0, 0.0), **first).state
    for centre, height in ((3.0, 0.0), (1 + 1e-4, 0.0), (1.0, -50.0)):
        result = cgjax.solve(bowl, X, args=(centre, height), resume=state)
        assert result.success and np.allclose(result.x, centre, atol=1e-6, rtol=0)
        assert result.value == pytest.approx(2 + height)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [2, 240])
def test_resume_after_any_evaluation_with_the_same_value_and_another_gradient(n):
    def tilted(x, tilt, pivot):
        return bowl(x) + tilt * jnp.sum(x - pivot)

    x0 = np.linspace(-1.2, 0.5, n)
    run = partial(cgjax.solve, tilted, x0, jit=False)
    for most in range(1, int(run(args=(0.0, x0)).num_evals) + 1):
        part = run(args=(0.0, x0), max_evals=most)
        for tilt in (1e-5, -3.0):
            result = run(args=(tilt, part.x), resume=part.state)
            assert result.success and np.allclose(result.x, 1 - np.arcsinh(tilt), atol=1e-6, rtol=0)


@pytest.mark.thorough
def test_resume_with_other_options():
    def far(x):
        return jnp.sum((x - 100) ** 2)

    first = cgjax.solve(far, X + 200, max_steps=0)
    assert np.abs(cgjax.solve(far, X, resume=first.state, max_move=0.1, max_steps=1).x - first.x).max() <= 0.1001

    def uphill(g, p, d):
        return jnp.nan

    failed = cgjax.solve(bowl, X, rule=uphill, safeguard=False)
    assert failed.status == Status.BAD_DIRECTION and cgjax.solve(bowl, X, rule=uphill, resume=failed.state).success


@pytest.mark.thorough
def test_the_cache_tells_random_streams_apart():
    def noisy(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            assert noisy(cgjax.multistart(noisy, np.zeros((40, 2))).x[-1]) < 1e-9


@pytest.mark.thorough
def test_the_cache_tells_custom_rules_apart():
    def with_curvature(c):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda p, t: (slope(*p), c * t[0]))
        return lambda x, shift=0.0: (jnp.sum(x**2 - shift * x), slope(x) - shift)

    for c in (2.0, 8.0):
        fun = with_curvature(c)
        assert np.allclose(cgjax.diagonal_preconditioner(fun, X, value_and_grad=True)(jnp.ones(2)), 1 / c)
        derivative = jax.grad(lambda s, fun=fun: cgjax.solve(fun, X, args=(s,), value_and_grad=True).x[0])(1.0)
        assert derivative == pytest.approx(1 / c)


@pytest.mark.thorough
def test_a_swept_float_and_an_eager_grad_compile_once(compilations):
    def fit(penalty):
        return cgjax.solve(lambda x: (x - 2) ** 2 + penalty * x**2, 0.0).x

    for function, expected in ((fit, 2 / 1.6), (jax.grad(fit), -2 / 1.6**2)):
        function(0.3), function(0.4), compilations.clear()
        found = float(function(0.6))
        assert not compilations and found == pytest.approx(expected)
    assert fit(0.3) == pytest.approx(2 / 1.3)


@pytest.mark.thorough
def test_searches_with_the_same_fields_never_share_compiled_code():
    line_search, run = (
        cgjax.line_search,
        jax.jit(lambda search: cgjax.solve(chained, START, line_search=search, max_steps=3).x),
    )
    alike = [line_search.weak_wolfe(), line_search.more_thuente(), line_search.strong_wolfe(tuned=False)]
    assert len({str(jax.tree.leaves_with_path(search)) for search in alike}) == 1
    assert len({run(search).tobytes() for search in alike * 3}) == 3


def scanned(c):
    return lambda x: jax.lax.scan(lambda s, i: (s + (x - c) ** 2 * i, s), 0.0, jnp.arange(3.0), reverse=True)[0]


def looped(c):
    return lambda x: jax.lax.while_loop(lambda s: s[0] < c, lambda s: (s[0] + 1, s[1] + (x - c) ** 2), (0, 0.0))[1]


def jitted(c):
    data = jnp.full(100, c * 1.0)
    return jax.jit(lambda x: jnp.mean((x - data) ** 2))


def nested(c):
    return jax.checkpoint(lambda x: jax.lax.cond(x > 0, jax.jit(scanned(c + 0.0)), lambda x: c * (1.0 - x), x))


@pytest.mark.thorough
@pytest.mark.parametrize("make", [scanned, looped, jitted, nested])
def test_a_value_swept_inside_a_loop_a_branch_or_a_call_compiles_once_more(make, compilations):
    def run(fun):
        return float(cgjax.solve(fun, 0.5, gtol=1e-9).x)

    # A `while_loop` needs forward mode, whose trace sees the value change one call later.
    values = (2, 3, 5, 4, 2) if make is looped else (2, 3, 4, 2)
    funs = [make(c) for c in values]
    found = [run(fun) for fun in funs[:-2]]
    compilations.clear()
    assert [*found, *map(run, funs[-2:])] == pytest.approx(values) and not compilations


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_jvp3"), reason="This JAX has no such setting.")
def test_the_cache_under_jaxs_next_custom_derivatives(compilations):
    def run(tilt):
        square, slope = jax.custom_vjp(lambda v: v**2), jax.custom_jvp(lambda v: 2 * (v - tilt[0]))
        square.defvjp(lambda v: (square(v), v), lambda v, c: (slope(v) * c,))
        slope.defjvp(lambda p, t: (slope(*p), 2 * t[0]))
        return float(cgjax.solve(jax.checkpoint(lambda x: square(x) + jax.nn.relu(x)), -1.0, max_steps=0).grad)

    names = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"
    before = {name: getattr(jax.config, name) for name in names}
    try:
        for name in names:
            jax.config.update(name, True)
        assert run([1.0]) == -4
        compilations.clear()
        assert run([1.0]) == -4 and not compilations and run([2.0]) == -6
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("shape", [(), (40,)])
@pytest.mark.parametrize("inside", [lambda f: f, jax.jit, lambda f: jax.checkpoint(jax.jit(f))])
def test_no_cached_program_holds_an_array_that_its_owner_can_change(shape, inside):
    def towards(target):
        difference = inside(lambda x: x - target)
        return lambda x: jnp.sum(difference(x) ** 2)

    buffer = np.full(shape, 3.0)
    first = stage(towards(buffer), np.zeros(40))
    buffer[...] = -7
    second = stage(towards(np.full(shape, 3.0)), np.zeros(40))
    run = jax.jit(lambda staged: staged(jnp.zeros(40)))
    run(first)
    assert run(second) == 360


def test_an_array_that_changes_between_two_compilations(both_ways):
    def towards(target):
        return jax.jit(lambda x: jnp.sum((x - target) ** 2))

    buffer = np.arange(40.0)
    first = towards(buffer)
    cgjax.solve(first, np.zeros(40))
    buffer[:] = -7
    cgjax.solve(first, np.zeros(40), gtol=1e-3)
    assert np.allclose(cgjax.solve(towards(np.arange(40.0)), np.zeros(40), gtol=1e-3).x, np.arange(40), atol=1e-2)


def test_a_sweep_over_a_number_in_a_batched_loop():
    def shrunk(rate):
        def loop(size):
            return jax.lax.while_loop(lambda s: s[0] > 1, lambda s: s * rate, size)

        return lambda x: jax.vmap(jax.vmap(loop))(x)

    x = np.arange(1.0, 13.0).reshape(2, 3, 2)
    for rate in (0.5, 0.25, 0.1):
        staged = stage(shrunk(rate), x)
        assert np.array_equal(staged(x), shrunk(rate)(x))
    assert staged.program == stage(shrunk(0.3), x).program


def with_root(slope):
    def fun(x):
        root = jax.lax.custom_root(lambda y: 2 * y - x, 0.0, lambda g, y: y - g(y) / 2, lambda g, y: y / g(slope))
        return (root - 1) ** 2

    return fun


def with_policy(name):
    def fun(x):
        return jnp.cosh(checkpoint_name(jnp.sinh(x - 2), "kept"))

    return jax.checkpoint(fun, policy=jax.checkpoint_policies.save_only_these_names(name))


@pytest.mark.parametrize("make", [lambda: with_root(1.0), lambda: with_policy("kept")])
def test_fresh_closures_inside_a_primitive_do_not_compile_again(make, compilations):
    cgjax.solve(make(), 0.0)
    compilations.clear()
    assert float(cgjax.solve(make(), 0.0).x) == pytest.approx(2) and not compilations


def test_the_cache_tells_the_rules_of_roots_and_checkpoints_apart():
    assert [cgjax.solve(with_root(slope), 0.0, max_steps=0).grad for slope in (1.0, 2.0)] == [-1, -0.5]
    kept, dropped = (
        stage_objective(with_policy(name), np.zeros(()), (), has_aux=False, value_and_grad=False)
        for name in ("kept", "other")
    )
    assert kept.function.program != dropped.function.program


def test_the_derivatives_of_a_jitted_function_are_traced_once_and_never_confused():
    def with_slope(slope):
        sloped = jax.custom_jvp(lambda x: x)
        sloped.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return jax.jit(sloped)

    def staged(function, weight):
        return stage_objective(lambda x: jnp.sum(weight * function(x)), X, (), has_aux=False, value_and_grad=False)

    double, triple = with_slope(2.0), with_slope(3.0)
    first, again, other = staged(double, np.ones(2)), staged(double, np.full(2, 5.0)), staged(triple, np.ones(2))
    assert first.function.program is again.function.program
    assert [objective(X)[1][0] for objective in (first, again, other)] == [2, 10, 3]


def test_a_jitted_objective_is_staged_once_until_jax_would_trace_it_again():
    centre = [1.0]
    fun = jax.jit(lambda x, power, height: jnp.sum((x - centre[0]) ** 2) ** power + height, static_argnums=1)

    def staged(x=X, args=(1, 0.0)):
        return stage_objective(fun, x, args, has_aux=False, value_and_grad=False)

    first = staged()
    assert staged(args=(1, 5.0)).function is first.function
    assert [staged(args=args)(X)[0] for args in [(1, 5.0), (2, 0.0), (1, 7), (1, 8)]] == pytest.approx(
        [9.84, 4.84**2, 11.84, 12.84]
    )
    assert staged(X.astype(np.float32), (1, 8))(X.astype(np.float32))[0].dtype == np.float32
    staged()
    centre[0] = 0.0
    fun.clear_cache()
    assert staged()(X)[0] == pytest.approx(2.44)


def test_a_jitted_objective_on_joined_leaves_in_each_way_of_calling():
    fun = jax.jit(lambda p, centre: bowl(p["a"], centre) + bowl(p["b"], -centre))
    start = {"a": X, "b": X}
    for centre in (1.0, 2.0):
        np.testing.assert_allclose(cgjax.solve(fun, start, args=(centre,)).x["b"], -centre, atol=1e-6)
    np.testing.assert_allclose(cgjax.multistart(fun, start, args=(3.0,), gtol=1e-8).x["a"], 3, atol=1e-6)


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("n, options", [(20, {}), (20, {"gtol": 1e-7}), (100, {}), (300, {}), (300, {"memory": 11})])
def test_resume_on_like_data_keeps_the_metric(n, options):
    random = np.random.default_rng(0)
    design, first = random.normal(size=(3 * n, n)) * np.geomspace(1, 10, n), random.normal(size=3 * n)
    second = first + 0.02 * random.normal(size=3 * n)

    def misfit(x, target, factor):
        return factor * jnp.sum(jnp.logaddexp(design @ x - target, target - design @ x))

    run = partial(cgjax.solve, misfit, jit=False, **options)
    old = run(np.zeros(n), args=(first, 1.0))
    afresh, resumed = (run(old.x, args=(second, 1.0), resume=state) for state in (None, old.state))
    assert resumed.success and resumed.num_evals - old.num_evals < 0.85 * afresh.num_evals
    np.testing.assert_allclose(resumed.x, afresh.x, atol=1e-7)
    # A metric of quite the wrong size costs evaluations, and nothing else.
    for factor in (1e-6, 1e6) if "gtol" not in options else ():
        rescaled = run(old.x, args=(second, factor), resume=old.state)
        assert rescaled.success
        np.testing.assert_allclose(rescaled.x, afresh.x, atol=1e-7)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, width: bowl(x) if width > 1 else 0.0,
        lambda x, width: bowl(x) + jnp.ones(int(width)).sum(),
        jax.jit(lambda x, width: bowl(x, width), static_argnums=1),
    ],
    ids=["branch", "shape", "static argument"],
)
def test_a_float_in_args_that_must_be_static_is_named_with_its_remedy(fun):
    with pytest.raises((TypeError, ValueError), match="float in `args`.*lambda"):
        cgjax.solve(fun, X, args=(2.0,))
    assert cgjax.solve(lambda x: fun(x, 2.0), X).success
