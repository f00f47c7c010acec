import numpy as np
import pandas as pd
import pytest

from cgjax import bench


def table(**costs):
    rows = [(f"p{i}", name, cost) for name, column in costs.items() for i, cost in enumerate(column)]
    return pd.DataFrame(rows, columns=["problem", "solver", "time"])


RESULTS = table(a=[1, 4, np.nan, 0, 0, np.nan], b=[2, 4, 8, 0, 2, np.inf])


def test_profile_with_ties_failures_and_zero_costs():
    profile = bench.profile(RESULTS)
    assert profile.index.tolist() == [1, 2, 4]
    np.testing.assert_allclose(6 * profile, [[4, 3], [4, 4], [4, 5]])


def test_a_quick_failure_never_wins_and_a_missing_row_is_a_failure():
    results = table(a=[1, 1], b=[5, 5]).assign(success=[False, True, True, True]).drop(index=3)
    assert bench.profile(results).to_numpy().tolist() == [[0.5, 0.5]]


def test_data_profile():
    profile = bench.data_profile(RESULTS)
    assert profile.index.tolist() == [0, 1, 2, 4, 8]
    np.testing.assert_allclose(6 * profile.T, [[2, 3, 3, 4, 4], [1, 1, 3, 4, 5]])
    assert bench.data_profile(RESULTS.assign(n=3), per_unknown=True).index.tolist() == [0, 0.25, 0.5, 1, 2]


def test_summary():
    summary = bench.summary(RESULTS)
    assert summary["solved"].tolist() == [4, 5]
    np.testing.assert_allclose(summary[["best", "ratio", "mean"]], [[4 / 6, 1, 1], [3 / 6, 8**0.2, 8**0.25]])


def test_the_bootstrap_resamples_functions_not_instances():
    results = table(a=[1] * 90 + [4] * 10, b=[2] * 100)
    alone = bench.compare(results, "a", "b")
    assert alone.share == 0.9 and alone.ratio == pytest.approx(0.5**0.8) and "a beats b" in str(alone)
    assert alone.share_interval == pytest.approx((0.84, 0.96), abs=0.015)
    grouped = bench.compare(results.assign(function=(["many"] * 90 + ["few"] * 10) * 2), "a", "b")
    assert (grouped.share, grouped.share_interval) == (0.9, (0, 1)) and "No clear lead" in str(grouped)


def test_different_minima_ignores_failures_and_rounding():
    results = table(a=[1, 1, 1], b=[1, 1, 1]).assign(value=[0, 0, 0, 1e-9, 2, 2], success=[True] * 5 + [False])
    assert bench.different_minima(results).index.tolist() == ["p1"]


@pytest.mark.parametrize("dtype", [object, float, "boolean"])
def test_different_minima_takes_a_missing_success_for_a_failure(dtype):
    success = pd.Series([True, True, True, np.nan], dtype=dtype)
    results = table(a=[1, 1], b=[1, 1]).assign(value=[0, 0, 2, 2], success=success)
    assert bench.different_minima(results).index.tolist() == ["p0"]


def test_too_few_functions_get_no_verdict():
    for count, verdict in ((2, False), (5, False), (6, True)):
        assert ("a beats b" in str(bench.compare(table(a=[1] * count, b=[2] * count), "a", "b"))) == verdict


@pytest.mark.parametrize(("functions", "uneven"), [(6, False), (8, True), (20, True)])
def test_equal_solvers_get_a_verdict_about_one_time_in_twenty(functions, uneven):
    random, trials, verdicts = np.random.default_rng(functions), 200, 0
    for _ in range(trials):
        # Each function favours one of them, at most of its sizes.
        family = np.repeat(np.arange(functions), random.integers(2, 9, functions) if uneven else 4)
        luck = random.normal(size=functions)[family] + 0.5 * random.normal(size=family.size)
        results = table(a=np.exp(luck), b=np.ones(family.size)).assign(function=np.tile(family, 2))
        verdicts += "beats" in str(bench.compare(results, "a", "b", resamples=1000))
    assert 0.005 <= verdicts / trials <= 0.08
