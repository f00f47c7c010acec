import signal
import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import chained

import cgjax
from cgjax import Status
from cgjax._drivers import eager, supervisor, threads

X0 = np.zeros(300)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("jit", [False, True])
def test_the_time_limit_returns_a_point_to_resume_from(jit, monkeypatch):
    solve = partial(cgjax.solve, chained, X0[: 300 if jit else 30], memory=0, jit=jit)
    clock = iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(supervisor, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
        early = solve(time_limit=20)
    assert early.status == Status.TIME_LIMIT and early.value < chained(0 * early.x)
    np.testing.assert_array_equal(solve(resume=early.state).x, solve().x)


@pytest.fixture
def ctrl_c(request, monkeypatch):
    """Presses Ctrl-C once each thread of a run has made three chunks, and gives the sizes of the chunks.

    The signal goes to a thread that is at work, so it does not wake a main thread that is waiting.
    """
    workers, sizes, local, is_handled = getattr(request, "param", 1), [], threading.local(), threading.Event()
    on_interrupt = supervisor.Supervisor._on_interrupt

    def handle(*args):
        on_interrupt(*args)
        is_handled.set()

    def press():
        signal.raise_signal(signal.SIGINT)
        assert is_handled.wait(60)

    barrier = threading.Barrier(workers, press, timeout=60)

    def next_chunk(size, *_):
        sizes.append(size)
        local.chunks = getattr(local, "chunks", 0) + 1
        if local.chunks == 3:
            barrier.wait()
        return 7

    monkeypatch.setattr(supervisor.Supervisor, "_on_interrupt", handle)
    monkeypatch.setattr(threads, "cores", lambda: workers)
    for module in (eager, threads):
        monkeypatch.setattr(module, "next_chunk", next_chunk)
    monkeypatch.setattr(supervisor, "_CHUNK", 1e-9)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield sizes
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def simulated(x):
    """Few numbers, and a loop of unknown length."""
    return chained(x) + 0 * jax.lax.while_loop(lambda s: s < 9, lambda s: s + 1, jax.lax.stop_gradient(x[0]))


def test_ctrl_c_ends_a_stepped_run_at_that_step(ctrl_c, capsys):
    def press(at):
        if at.num_steps == 5:
            signal.raise_signal(signal.SIGINT)

    result = cgjax.solve(chained, X0, callback=press)
    assert (result.status, result.num_steps) == (Status.INTERRUPTED, 5) and "interrupted" in capsys.readouterr().err
    assert result.value == pytest.approx(chained(result.x)) and result.value < chained(X0)


def test_ctrl_c_returns_the_best_point_so_far(ctrl_c, capsys):
    result = cgjax.solve(simulated, X0, jit=True)
    assert result.status == Status.INTERRUPTED and result.value == pytest.approx(chained(result.x))
    assert result.value < chained(X0) and "interrupted" in capsys.readouterr().err and ctrl_c == [1, 7, 7]


@pytest.mark.thorough
@pytest.mark.parametrize(("ctrl_c", "width"), [(2, 1), (2, 4), (1, 4)], indirect=["ctrl_c"])
def test_ctrl_c_keeps_what_multistart_has_found(ctrl_c, width):
    starts = np.random.default_rng(0).uniform(-2, 0, (40, 300))
    starts[0] = 1
    result = cgjax.multistart(simulated, starts, width=width, gtol=1e-6)
    begun = np.asarray(result.num_evals > 0)
    assert sorted(ctrl_c) == sorted([1, 7, 7] * threads.cores()) and 2 <= begun.sum() < 40
    assert result.status.tolist() == [Status.SUCCESS] + [Status.INTERRUPTED] * 39
    np.testing.assert_allclose(result.value[begun], jax.vmap(chained)(result.x[begun]))
    assert (result.value < jax.vmap(chained)(starts)).any()
    assert (result.x[~begun] == starts[~begun]).all() and np.isnan(result.value[~begun]).all()


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("method", ["constrained", "monotone"])
def test_ctrl_c_ends_the_other_methods_too(method, jit, monkeypatch, capsys):
    def pressed(self):
        self.interrupted = True

    monkeypatch.setattr(supervisor.Supervisor, "listen", pressed)
    if method == "monotone":
        result = cgjax.monotone.solve(lambda x: jnp.geomspace(1, 1e4, x.size) * (x - 1), X0, jit=jit)
    else:
        result = cgjax.constrained.solve(chained, X0, eq=lambda x: x.sum() - 1, jit=jit)
    assert result.status == Status.INTERRUPTED and "Interrupted" in result.message and np.isfinite(result.x).all()
    assert result.num_evals < 100 and "interrupted" in capsys.readouterr().err


def test_ctrl_c_stops_a_script_of_quick_solves(ctrl_c, monkeypatch):
    monkeypatch.setattr(supervisor, "_CHUNK", 1e9)
    with pytest.raises(KeyboardInterrupt):
        cgjax.solve(simulated, X0, jit=True)
    with pytest.raises(KeyboardInterrupt):
        cgjax.solve(chained, X0, callback=lambda at: at.num_steps == 5 and signal.raise_signal(signal.SIGINT))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("jit", [False, True])
def test_progress_is_opt_in_and_changes_nothing(jit, capsys):
    solve = partial(cgjax.solve, simulated, X0, max_steps=10_000 if jit else 50, jit=jit)
    quiet = solve()
    assert capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(solve(progress=True).x, quiet.x)
    assert f"{quiet.num_steps} steps" in capsys.readouterr().err


def test_watching_a_traced_solve_is_refused():
    with pytest.raises(ValueError, match="eager"):
        jax.jit(lambda: cgjax.solve(chained, X0, time_limit=1))()


@pytest.mark.parametrize("jit", [False, True])
def test_the_callers_arrays_survive(jit):
    x0 = jnp.zeros(300)
    assert cgjax.solve(simulated if jit else lambda x: jnp.sum(jnp.cosh(x - 1)), x0, jit=jit).success and not x0.any()


def test_the_time_limit_leaves_out_compiling_whenever_it_comes(monkeypatch):
    now = [0.0]

    def pause(event, at):
        if at.num_steps == 3:
            now[0] += 100
            jax.monitoring.record_event_duration_secs(event, 100)

    monkeypatch.setattr(supervisor, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    for event, status in (
        ("/jax/core/compile/backend_compile_duration", Status.SUCCESS),
        ("/other", Status.TIME_LIMIT),
    ):
        assert cgjax.solve(chained, X0[:4], time_limit=50, callback=partial(pause, event)).status == status
