import dataclasses
import inspect
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, python

import cgjax
from cgjax import Status
from cgjax._core import configure as options
from cgjax._drivers import pool
from cgjax._drivers.compiled import Task
from cgjax._tracing.objective import stage_objective
from cgjax.problems import himmelblau

STARTS = np.random.default_rng(0).uniform(-5, 5, (301, 2))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("width", [None, 1, 7, 1000])
def test_results_are_those_of_solve_in_order(width):
    expected = jax.vmap(lambda x: cgjax.solve(himmelblau, x, history=3))(STARTS)
    result = cgjax.multistart(himmelblau, STARTS, width=width, history=3)
    chex.assert_trees_all_close((result.x, result.history), (expected.x, expected.history), atol=1e-7)
    assert np.mean(result.num_evals == expected.num_evals) > 0.95  # Rounding can tip a test.
    assert result.success.all() and result.state is None


@pytest.mark.thorough
@pytest.mark.parametrize("width", [1, 4])
def test_pytrees_shared_and_batched_arguments_and_derivatives(width):
    def fun(p, weight, centre):
        return weight * jnp.sum((p["a"] - centre) ** 2) + (p["b"] - weight) ** 2, centre[0]

    def run(centres):
        starts = {"a": np.zeros((9, 2)), "b": np.arange(9)}
        return cgjax.multistart(fun, starts, args=(3.0,), batched_args=(centres,), has_aux=True, width=width)

    for result in (run(STARTS[:9]), jax.jit(run)(STARTS[:9])):
        chex.assert_trees_all_close((result.x, result.aux), ({"a": STARTS[:9], "b": 3}, STARTS[:9, 0]), atol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda c: jnp.sum(run(c).x["a"] ** 2))(STARTS[:9]), 2 * STARTS[:9], atol=1e-5)


@pytest.mark.thorough
def test_random_keys_can_be_batched():
    keys = jax.random.split(jax.random.key(0), 5)
    result = cgjax.multistart(lambda x, key: (x - jax.random.normal(key)) ** 2, np.zeros(5), batched_args=(keys,))
    np.testing.assert_allclose(result.x, jax.vmap(jax.random.normal)(keys), atol=1e-6)


@pytest.mark.thorough
def test_bad_starts_get_their_own_status_and_hold_up_only_their_lane():
    calls = []

    def fun(x, sign):
        jax.debug.callback(lambda _: calls.append(1), x)
        return sign * himmelblau(x)

    starts, signs = STARTS[:60].copy(), np.ones(60)
    starts[3], starts[5], signs[5] = np.nan, 6, -1
    result = cgjax.multistart(fun, starts, batched_args=(signs,), width=4)
    jax.effects_barrier()
    assert [result.status[3], result.status[5]] == [Status.NON_FINITE_START, Status.UNBOUNDED]
    assert result.success.sum() == 58 and len(calls) < 1.6 * result.num_evals.sum()


@pytest.mark.thorough
def test_working_memory_follows_the_pool():
    def temporaries(count):
        run = jax.jit(lambda starts: cgjax.multistart(himmelblau, starts, width=8, memory=3))
        return run.lower(np.zeros((count, 50))).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(20_000) < 1.5 * temporaries(100)


@pytest.mark.thorough
def test_a_second_call_does_not_compile_and_can_show_progress(compilations, capsys):
    cgjax.multistart(lambda x: himmelblau(x), STARTS, progress=True)
    compilations.clear()
    cgjax.multistart(lambda x: himmelblau(x), STARTS + 1, progress=True)
    assert not compilations and "301 of 301 starts" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"starts": np.zeros((0, 2))}, ValueError, "empty"),
        ({"starts": []}, ValueError, "empty"),
        ({"starts": 1.0}, ValueError, "row for each start"),
        ({"starts": {"a": STARTS, "b": STARTS[:3]}}, ValueError, r"301 rows.*\['b'\]` has 3"),
        ({"batched_args": (np.ones(4),)}, ValueError, "batched_args"),
        ({"mesh": jax.devices()}, TypeError, "`mesh`"),
        ({"width": 0}, ValueError, "`width`"),
        ({"maxiter": 3}, TypeError, "max_steps"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(change, error, words, compilations):
    with pytest.raises(error, match=words):
        cgjax.multistart(**{"fun": himmelblau, "starts": STARTS} | change)
    assert not compilations


@pytest.mark.thorough
def test_minima_by_point_and_by_value():
    result = cgjax.multistart(himmelblau, np.vstack([STARTS, [np.nan, 0]]))
    found = cgjax.minima(result)
    known = [[-3.7793, -3.2832], [-2.8051, 3.1313], [3, 2], [3.5844, -1.8481]]
    np.testing.assert_allclose(sorted(found.x.tolist()), known, atol=1e-4)
    assert found.count.sum() == 301 and (np.diff(found.value) >= 0).all()
    assert cgjax.minima(result, by="value").count.tolist() == [301]
    assert not len(cgjax.minima(cgjax.multistart(himmelblau, np.full((2, 2), np.nan))).x)


@pytest.mark.thorough
def test_minima_of_many_clusters_that_straddle_round_numbers():
    random = np.random.default_rng(0)
    centres = np.unique(random.integers(-40, 40, (20_000, 6)), axis=0) / 100
    x = np.repeat(centres, 5, axis=0) + random.uniform(-1e-5, 1e-5, (5 * len(centres), 6))
    one = cgjax.solve(himmelblau, STARTS[0])
    found = cgjax.minima(dataclasses.replace(one, x=x, value=random.random(len(x)), status=np.zeros(len(x), int)))
    assert found.count.tolist() == [5] * len(centres)


@pytest.mark.thorough
def test_several_devices():
    done = python(ROOT / "tests/drivers/on_devices.py", env={"JAX_NUM_CPU_DEVICES": "4"})
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.thorough
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, ROOT / "tests/drivers/on_devices.py", address]
    workers = [subprocess.Popen([*command, str(rank)], stderr=subprocess.PIPE, text=True) for rank in range(2)]
    try:
        for worker in workers:
            errors = worker.communicate(timeout=300)[1]
            assert worker.returncode == 0, errors[-3000:]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("starts", [[np.ones(2)] * 3, [np.ones(2)], [{"a": np.ones(2)}] * 3])
def test_a_list_of_starts_is_not_taken_for_a_pytree(starts):
    with pytest.raises(ValueError, match="jnp.stack"):
        cgjax.multistart(lambda x: 0.0, starts)


def test_its_options_default_as_those_of_solve_do():
    ours, solves = (inspect.signature(function).parameters for function in (options.configure, cgjax.solve))
    named = [name for name, parameter in ours.items() if parameter.kind is parameter.KEYWORD_ONLY]
    assert len(named) > 10 and [ours[name].default for name in named] == [solves[name].default for name in named]


def test_an_accelerator_gets_fewer_lanes_for_an_objective_with_large_arrays():
    def width(fun):
        objective = stage_objective(fun, jnp.ones(2), (np.ones((1000, 300)),), has_aux=False, value_and_grad=False)
        tasks = Task(objective, options.configure(jnp.ones(2), float), np.ones((10**6, 2)))
        return pool.width_for(pool.Batch.of(tasks, jax.tree.map(lambda leaf: leaf is tasks.x0, tasks)), "gpu")

    assert width(lambda x, data: himmelblau(x) + jnp.sum(data.T**2)) == 2**18
    assert width(lambda x, data: jnp.sum(jnp.exp(x[0] * data))) == 2**28 // 300_000


@pytest.mark.parametrize("x64", [False, True])
def test_a_few_far_minima_merge_no_others(x64):
    starts = np.r_[np.random.default_rng(0).uniform(-20, 20, (500, 2)), [[3e5, 1], [1, -2e6]]]
    with jax.enable_x64(x64):
        result = jax.vmap(lambda x: cgjax.solve(lambda x: -jnp.sum(jnp.cos(x)), x))(starts)
        found = cgjax.minima(result)
    wanted = np.unique(np.round(np.asarray(result.x)[np.asarray(result.success)] / (2 * np.pi)) + 0.0, axis=0)
    assert len(found.value) == len(wanted) > 40 and np.abs(wanted).max() > 1e4
