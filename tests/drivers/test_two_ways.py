"""A stepped run, compared with the compiled loop; and the hand-over from one to the other."""

import runpy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, START, chained, in_parts, quadratic

import cgjax
from cgjax import line_search, manifolds, monotone, rules
from cgjax._core import loops
from cgjax._drivers import costs
from cgjax._tracing.staging import stage

WIDE = np.resize(START, 240) * np.linspace(0.5, 1, 240)


def types(result):
    return [(leaf.shape, leaf.dtype, leaf.weak_type, leaf.committed) for leaf in jax.tree.leaves(result)]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (12, {}),
        (12, {"rule": "hz", "line_search": "more_thuente"}),
        (12, {"memory": 4, "bounds": (-1, 1)}),
        (240, {}),
    ],
)
def test_the_same_iterates_on_a_quadratic(n, options):
    fun, watch = quadratic(n, 30)[2], {"max_steps": 10, "history": 10, "record": lambda at: at.x}
    stepped, compiled = (cgjax.solve(fun, np.zeros(n), jit=jit, **watch, **options) for jit in (False, True))
    assert stepped.num_steps == 10 and stepped.history.num_evals.tolist() == compiled.history.num_evals.tolist()
    np.testing.assert_allclose(stepped.history.recorded, compiled.history.recorded, atol=1e-9)
    assert types(stepped) == types(compiled)


@pytest.mark.thorough
def test_the_same_verdicts_on_the_everyday_fits():
    jobs = runpy.run_path(str(ROOT / "benchmarks/jobs/fits.py"))["jobs"]()
    for n in {job.x0.size for job in jobs}:
        alike = [job for job in jobs if job.x0.size == n]
        funs = [lambda x, job=job: job.fun(x, *(np.array(arg) for arg in job.args)) for job in alike]
        compiled = jax.jit(lambda k, x0, funs=funs: cgjax.solve(partial(jax.lax.switch, k, funs), x0))
        for k, job in enumerate(alike):
            with jax.enable_x64(False):
                results = cgjax.solve(funs[k], job.x0, jit=False), compiled(k, job.x0)
            assert all(result.success and job.excess(result.x) <= 1 for result in results), job.name


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16", "complex64"])
@pytest.mark.parametrize("options", [{}, {"memory": 2}, {"rule": "za", "history": 3}])
def test_a_narrow_run_is_never_widened(dtype, options):
    def fun(x):
        return jnp.sum(np.float32([1, 3, 9]) * jnp.abs(x - 2) ** 2), x

    run = partial(cgjax.solve, fun, has_aux=True, **options)
    x0 = jnp.ones(3, dtype)
    result, traced = run(x0, jit=False), jax.eval_shape(run, x0)
    assert result.success and np.allclose(np.asarray(result.x, complex), 2, atol=0.05)
    assert [leaf.dtype for leaf in jax.tree.leaves(result)] == [leaf.dtype for leaf in jax.tree.leaves(traced)]


OPTIONS = {
    "none": {},
    "bounds": {"bounds": (-2, 0.9)},
    "a rule": {"rule": rules.restart(rules.ttprp(), rules.powell())},
    "a search": {"line_search": line_search.accelerated("weak_wolfe")},
    "memory": {"memory": 3, "history": 5},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("x0", [START, WIDE, {key: np.full(2, 0.3) for key in "abcde"}], ids=["few", "many", "leaves"])
def test_only_the_objective_and_its_product_are_compiled(name, x0, compilations):
    def run(fun):
        return cgjax.solve(lambda x: fun(jnp.concatenate(jax.tree.leaves(x))), x0, **OPTIONS[name])

    run(lambda x: jnp.sum(jnp.cosh(x - 0.5)))
    compilations.clear()
    result = run(lambda x: jnp.sum((x - 0.5) ** 2 * (1 + len(name) * x**2)))
    assert len(compilations) <= 2 and result.success
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_the_sphere_needs_no_compiling_of_its_own(compilations):
    x0 = jnp.ones(5)
    cgjax.solve(lambda x: x[0], x0, max_steps=0)
    compilations.clear()
    result = cgjax.solve(lambda x: x[1] - x[2], x0, manifold=manifolds.sphere(), gtol=1e-9)
    assert len(compilations) == 1 and float(result.value) == pytest.approx(-(2**0.5))


@pytest.mark.parametrize(("x0", "options"), [(START, {}), (START, OPTIONS["memory"]), (WIDE, {"gtol": 1e-3})])
def test_a_stepped_run_resumes_to_the_last_bit(x0, options):
    def fun(x):
        return jnp.sum(np.geomspace(1, 300, x.size) * jnp.cosh(x - 1))

    run = partial(cgjax.solve, fun, x0, jit=False, **options)
    whole, part = run(), in_parts(run, max_evals=5)
    assert part.success and part.num_steps == whole.num_steps and part.x.tolist() == whole.x.tolist()


@pytest.fixture
def pays_after(monkeypatch):
    """Sets the turns of the loop after which compiling is taken to pay."""

    def set_to(turns):
        costs.account_of.cache_clear()
        monkeypatch.setattr(costs, "_LOOP", turns)

    monkeypatch.setattr(costs, "_OPERATION", 0)
    monkeypatch.setattr(costs, "_WORK", 0)
    for cost in ("turn", "plain_turn"):
        monkeypatch.setattr(costs, cost, lambda *_: 1)
    return set_to


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("n", [4, 240])
def test_a_run_is_handed_over_after_any_turn(n, pays_after, compilations):
    fun, x0 = quadratic(n, 3)[2], jnp.zeros(n)
    run = partial(cgjax.solve, fun, x0, history=99)
    stepped = run(jit=False)
    compilations.clear()
    for turns in range(1, int(stepped.num_evals), 1 + n // 100):
        pays_after(turns)
        result = run()
        assert result.success and np.allclose(result.x, stepped.x, atol=1e-7) and types(result) == types(stepped)
        shared = np.asarray(stepped.history.num_evals) < min(turns, 9)
        np.testing.assert_array_equal(*(np.asarray(r.history.value)[shared][:3] for r in (result, stepped)))
    assert 1 <= len(compilations) <= 6 and not x0.any()


def test_repeated_calls_come_to_be_compiled_unless_that_is_refused(pays_after, monkeypatch):
    turns, turn = [], loops.one_pass
    monkeypatch.setattr(loops, "one_pass", lambda *args: turns.append(1) or turn(*args))
    fun = quadratic(4, 3)[2]

    def stepped_turns(**options):
        turns.clear()
        assert cgjax.solve(lambda x: fun(x), np.zeros(4), history=99, **options).success
        return len(turns)

    whole = stepped_turns(jit=False)
    # A check is one turn, and is charged for each of its evaluations. The turn after the start makes none.
    pays_after(2 * (cgjax.solve(fun, np.zeros(4), jit=False).num_evals + 1) + 3)
    assert [stepped_turns() for _ in range(4)] == [whole, whole, 3, 0]
    assert (stepped_turns(jit=False), stepped_turns(jit=True)) == (whole, 0)


def test_an_objective_that_dwarfs_a_turn_is_never_handed_over():
    def account(rows):
        data = jax.ShapeDtypeStruct((rows, 100), float)
        program = stage(lambda x, a: jnp.sum(jnp.cosh(a @ x)), np.zeros(100), data).program
        charged = costs.Account(program)
        for _ in range(20_000):
            charged.charge(costs.plain_turn(100))
        return charged

    assert account(100).should_compile and not account(10**6).should_compile


def test_monotone_equations_both_ways_and_handed_over(pays_after):
    def run(jit):
        return monotone.solve(lambda x: jnp.expm1(x) + 2 * x - np.arange(5), np.ones(5), tol=1e-10, jit=jit)

    pays_after(9)
    stepped, *others = map(run, (False, None, True))
    for result in others:
        assert result.status == stepped.status == 0 and result.num_evals == stepped.num_evals
        assert np.allclose(result.x, stepped.x, atol=1e-12) and types(result) == types(stepped)


def test_jit_is_checked():
    with pytest.raises(TypeError, match="None, True or False"):
        cgjax.solve(chained, START, jit="no")
    with pytest.raises(ValueError, match="eager call"):
        jax.jit(lambda x: cgjax.solve(chained, x, jit=False))(START)


def test_random_keys_can_be_recorded():
    key = jax.random.key(0)
    result = cgjax.solve(
        chained, START, history=3, max_steps=3, record=lambda at: jax.random.fold_in(key, at.num_steps)
    )
    assert all(result.history.recorded[k] == jax.random.fold_in(key, k + 1) for k in range(3))


def test_a_callback_keeps_the_users_settings_for_numpy_errors():
    seen = set()
    with np.errstate(all="raise"):
        result = cgjax.solve(chained, START, callback=lambda _: seen.add(np.geterr()["divide"]))
    assert result.success and seen == {"raise"}
