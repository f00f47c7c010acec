import collections
import os

import jax
import pytest

from cgjax._drivers import costs

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests are mostly compilation. Unoptimised code is quicker to make, and so is that of jax 0.10's older generator.
if "xla_backend_optimization_level" not in os.environ.setdefault("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`thorough(after=k)` leaves a test's first k cases among the quick ones."""
    seen = collections.Counter()
    for item in items:
        for mark in [mark for mark in item.own_markers if mark.name == "thorough" and mark.kwargs]:
            seen[item.function] += 1
            if seen[item.function] <= mark.kwargs["after"]:
                item.own_markers.remove(mark)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled kernel takes some of the 65,530 memory maps that Linux allows a process."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def nothing_stepped_yet():
    """Whether a call is stepped must not depend on the tests before it."""
    costs.account_of.cache_clear()


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=["stepped", pytest.param("compiled", marks=pytest.mark.thorough)])
def both_ways(request, monkeypatch):
    """Runs a test twice: as it is written, and with every eager call compiled from its start."""
    if request.param == "compiled":
        monkeypatch.setattr(costs, "is_too_long", lambda *_: True)


@pytest.fixture
def long_runs(monkeypatch):
    """Has `bench` take every run for one that is worth compiling."""
    monkeypatch.setattr(costs, "evaluations", lambda _: 0)
