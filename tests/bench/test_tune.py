import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import chained

import cgjax
from cgjax import bench, line_search, rules
from cgjax._cli import _specs, main
from cgjax.problems import Problem

# Four functions that share their code, and so one compilation.
SUITE = [
    Problem(f"{function}/{start}", chained, np.array([start, k]), function=function)
    for k, function in enumerate("abcd")
    for start in (-1.2, 2.0)
]


@pytest.mark.thorough
def test_the_choice_is_made_on_the_training_functions_with_one_compilation(compilations, long_runs):
    def scaled(c=0.0):
        return rules.from_info(lambda info: c * jnp.maximum(info.gy / info.pp, 0))

    options = {"held_out": ["a", "c"], "gtol": 1e-3, "progress": False}
    bench.run(["za"], SUITE[:1], timed=False, progress=False)  # The small programs that any run needs.
    compilations.clear()
    tuning = bench.tune(scaled, {"c": [0.1, 1.0]}, SUITE, **options)
    assert len(compilations) == 1
    assert tuning.best == {"c": 1.0} and "settle nothing" in str(tuning)
    results = tuning.results
    assert set(results["function"][results["held_out"]]) == {"a", "c"}
    assert tuning.held_out == bench.compare(results[results["held_out"]], "c=1", "baseline")
    assert tuning.training == bench.compare(results[~results["held_out"]], "c=1", "baseline")
    assert "<lambda>(c=0.1)" in results["settings"][results["solver"] == "c=0.1"].iloc[0]


def test_held_out_costs_have_no_say_in_the_choice(monkeypatch):
    def run(field, suite, **options):
        def cost(problem, solver):
            return {"t=1": 50 if problem.function in "ab" else 1, "t=2": 9 if problem.function in "ab" else 20}.get(
                solver.name, 10
            )

        rows = [(p.name, p.function, s.name, "SUCCESS", True, cost(p, s)) for p in suite for s in field]
        return pd.DataFrame(rows, columns=["problem", "function", "solver", "status", "success", "evaluations"])

    monkeypatch.setattr("cgjax.bench._tune.run", run)
    suite = [Problem(name, chained, np.zeros(2)) for name in "abcdefgh"]
    tuning = bench.tune(rules.dl, {"t": [1, 2]}, suite, held_out=list("cdefgh"))
    assert tuning.best == {"t": 2} and (tuning.training.ratio, tuning.held_out.ratio) == pytest.approx((0.9, 2))
    assert str(tuning).endswith("show a loss.")


@pytest.mark.parametrize(
    ("make", "ranges", "options", "words"),
    [
        (rules.dl, {"t": (1, 0)}, {}, "low < high"),
        (rules.dl, {"t": (-1, 1)}, {}, "zero or more"),
        (rules.hz, {"theta": (1, 2), "eta": (0.1, 1)}, {"points": 40}, "1,600 settings"),
        (rules.dl, {"t": (0, 1)}, {"held_out": 0.1}, "two to hold out"),
        (lambda t: rules.dl(t=t), {"t": (0, 1)}, {}, "baseline"),
        (lambda t=0: rules.fr() if t > 0.5 else rules.hs(), {"t": (0, 1)}, {}, "cannot branch"),
        (rules.dl, {"t": (0, 1)}, {"rule": "fr"}, "gives the `rule`"),
    ],
)
def test_mistakes_are_named_before_any_run(make, ranges, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        bench.tune(make, ranges, SUITE, **options)


def test_the_command_line_tunes_a_rule_and_a_search_together(tmp_path):
    (tmp_path / "my.py").write_text("from test_tune import SUITE")
    parts = ["--rule", "restart(hs, powell(nu=1))", "--line-search", "weak_wolfe", "--suite", f"{tmp_path}/my.py:SUITE"]
    assert (
        main(
            ["tune", *parts, "--vary", "nu=0.01,1", "--vary", "sigma=0.1:0.9", "--points", "2", "--out", str(tmp_path)]
        )
        == 0
    )
    runs = bench.load(tmp_path).groupby("solver")
    counts = runs["evaluations"].agg(tuple)
    assert counts["nu=1, sigma=0.1"] == counts["baseline"] and counts.nunique() == 4
    settings = runs["settings"].first()["nu=0.01, sigma=0.9"]
    assert "restart(hs(), powell(nu=0.01))" in settings and "weak_wolfe(delta=0.01, sigma=0.9)" in settings


@pytest.mark.parametrize(
    ("option", "spec", "expected"),
    [
        ("rule", "DL+ (t = 5e-1)", rules.dl_plus(t=0.5)),
        ("rule", "clip(prp_plus, lower=-1, upper=fr())", rules.clip(rules.prp_plus(), lower=-1, upper=rules.fr())),
        ("line_search", "strong-wolfe(sigma=0.4, tuned=False)", line_search.strong_wolfe(sigma=0.4, tuned=False)),
    ],
)
def test_parameters_on_the_command_line(option, spec, expected):
    assert repr(_specs.parse(option, spec).build({})) == repr(expected)


def test_parameters_for_a_users_function_or_class(tmp_path):
    file = tmp_path / "my (1).py"
    file.write_text("def beta(g, p, d, c):\n    return c * g @ g\ndef make(c):\n    return lambda g, p, d: c * g @ g")
    for name in ("beta(c=3)", "make(c=3)", "make(3)"):
        assert cgjax.rules.get(_specs.parse("rule", f"{file}:{name}").build({}))([2.0], [1.0], [1.0]) == 12


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("dl(t=open('MARK', 'w'))", "neither a literal"),
        ("dl(t=__import__('os').mkdir('MARK'))", "neither a literal"),
        ("dl(t=1/2)", "neither a literal"),
        ("dl(t=0.5", "cannot be read"),
        ("dl(t=0.5)(1)", "cannot be read"),
        ("dl(t=1, t=2)", "once"),
        ("dl(u=1)", "'u'"),
        ("dl(t=-1)", "zero or more"),
        ("powell(nu=1)", "restart test"),
        ("dl(t=" + "-" * 600 + "1)", "500 characters"),
    ],
)
def test_parameters_are_never_run(tmp_path, capsys, monkeypatch, spec, words):
    monkeypatch.chdir(tmp_path)
    assert main(["bench", "--rule", spec, "--out", "out"]) == 2
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())
