import csv

import jax.numpy as jnp
import numpy as np
import pytest
from support import chained

import cgjax
from cgjax import bench, line_search, rules
from cgjax._drivers import costs
from cgjax.problems import Problem

SUITE = cgjax.problems.table1(functions=["himmelblau", "booth"], sizes=[2])
COUNTS = {"timed": False, "progress": False}


@pytest.mark.thorough
def test_one_compilation_a_problem_gives_each_solvers_own_counts(compilations, long_runs):
    solvers = [
        bench.Solver("za", rule="za"),
        bench.Solver("three", rule="ttprp", line_search="more_thuente", gtol=1e-3),
        bench.Solver("clipped", rule="prp+", line_search=line_search.strong_wolfe(sigma=0.4), safeguard=False),
        bench.Solver("short", rule=rules.dl(t=0.5), max_steps=3, max_move=0.5),
        bench.Solver("own", rule=lambda g, p, d: g @ g / (p @ p), line_search="armijo", max_evals=9),
    ]
    solvers = [bench.Solver(solver.name, **{"gtol": 1e-6} | solver.options) for solver in solvers]
    bench.run(solvers, SUITE[:1], **COUNTS)
    compilations.clear()
    frame = bench.run(solvers, SUITE, **COUNTS).set_index(["problem", "solver"])
    assert len(compilations) == 2 and frame["time"].isna().all()
    for solver in solvers:
        for problem in SUITE[:4]:
            direct, row = cgjax.solve(problem.fun, problem.x0, **solver.options), frame.loc[problem.name, solver.name]
            assert row.status == cgjax.Status(int(direct.status)).name
            expected = [direct.num_steps, direct.num_evals, direct.num_restarts, direct.num_uphill]
            assert [row.iterations, row.evaluations, row.restarts, row.uphill] == expected


def test_a_solver_that_throws_costs_only_its_own_rows(capsys):
    frame = bench.run({"bad": lambda g, p, d: 1 / 0, "za": "za"}, SUITE[:2], **COUNTS)
    assert frame["status"].tolist() == ["ERROR"] * 2 + ["SUCCESS"] * 2 and "ZeroDivisionError" in frame["error"][0]
    assert "bad raised" in capsys.readouterr().err


def test_times_the_time_limit_and_outsiders():
    endless = Problem("endless", lambda x: jnp.sum(x), np.zeros(2))
    liar = bench.External("liar", lambda fun: lambda x0: {"x": x0, "status": "SUCCESS", "evaluations": 1})
    capped = bench.Solver("capped", max_move=0.5, max_steps=2**30)
    frame = bench.run([capped, liar], [SUITE[0], endless], time_limit=0.2, progress=False)
    assert frame["status"].tolist() == ["SUCCESS", "FALSE_SUCCESS", "TIME_LIMIT", "FALSE_SUCCESS"]
    assert (frame["time"] > 0).all() and frame["compile_time"].notna().all() and "jax" in frame["versions"][0]


@pytest.mark.thorough
def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    whole = bench.run(["za", "fr"], SUITE[:3], out=tmp_path, **COUNTS)
    file = tmp_path / "results.csv"
    content = file.read_bytes()
    for kept in (20, len(content) // 2, len(content) - 5, len(content) - 1):
        file.write_bytes(content[:kept])
        assert bench.run(["za", "fr"], SUITE[:3], out=tmp_path, **COUNTS).equals(whole)
        assert file.read_bytes() == content


def test_other_settings_and_other_files_are_refused_and_left_alone(tmp_path):
    def run(weight=1.0, power=2, **options):
        suite = [Problem("p", lambda x: chained(x) + jnp.sum(x**power), np.zeros(2))]
        return bench.run({"own": lambda g, p, d: weight * g @ g / (p @ p)}, suite, out=tmp_path, **COUNTS | options)

    run()
    content = (tmp_path / "results.csv").read_bytes()
    run()
    for change in ({"weight": 0.5}, {"power": 4}, {"gtol": 1e-3}, {"timed": True}):
        with pytest.raises(FileExistsError, match="different settings"):
            run(**change)
    assert (tmp_path / "results.csv").read_bytes() == content
    (tmp_path / "results.csv").write_text("my notes")
    with pytest.raises(FileExistsError, match="not a results file"):
        run()


def test_names_stay_text(tmp_path):
    names = ["=1+1", "@x", "'=quoted", "NA", "007", 'a,"b";c', "_50%$"]
    frame = bench.run(dict.fromkeys(names, "za"), [Problem("-1", chained, np.zeros(2))], out=tmp_path, **COUNTS)
    assert frame["solver"].tolist() == names and set(frame["problem"]) == {"-1"}
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert not [row for row in rows for column in ("problem", "function", "solver") if row[column][0] in "=+-@"]
    summary = bench.summary(frame)
    assert r"\_50\%\$" in bench.format_table(summary, style="latex")
    assert r"\_50%\$" in bench.format_table(summary, style="markdown")
    ax = cgjax.plot.profile(frame)
    ax.figure.canvas.draw()
    assert [(text.get_text(), text.get_parse_math()) for text in ax.get_legend().texts] == [(n, False) for n in names]


def test_a_sigma_sweep_shares_its_compilation(compilations, long_runs):
    frame = bench.sigma_sweep(["za", "fr"], SUITE[:4], sigmas=[0.01, 0.9], progress=False)
    per_step = frame.groupby("sigma")["evaluations"].sum() / frame.groupby("sigma")["iterations"].sum()
    assert len(frame) == 16 and len(compilations) == 1 and per_step[0.01] > per_step[0.9]
    assert len(cgjax.plot.sigma_sweep(frame).lines) == 2


@pytest.mark.parametrize(
    ("solvers", "suite", "words"),
    [(["za", "za"], SUITE, "twice"), ([], SUITE, "no solver"), (["zz"], SUITE, "'za'"), (["za"], [], "no problem")],
)
def test_mistakes_are_named(solvers, suite, words):
    with pytest.raises(ValueError, match=words):
        bench.run(solvers, suite)


def test_short_untimed_runs_compile_no_loop(compilations):
    bench.run(["za"], SUITE[:1], gtol=1e-6, **COUNTS)
    compilations.clear()
    frame = bench.run(["za", "hz"], SUITE[:3], gtol=1e-6, **COUNTS)
    assert not compilations and frame["success"].all()
    direct = cgjax.solve(SUITE[2].fun, SUITE[2].x0, rule="hz", gtol=1e-6)
    assert frame.iloc[-1][["evaluations", "value"]].tolist() == [direct.num_evals, direct.value]


def test_one_long_run_has_them_all_compiled_and_none_cut_short(monkeypatch):
    solvers = [bench.Solver("za", rule="za"), bench.Solver("slow", rule=lambda g, p, d: 0.0, line_search="armijo")]
    suite = [Problem("valley", cgjax.problems.rosenbrock, np.array([-1.2, 1.0]))]
    monkeypatch.setattr(costs, "evaluations", lambda _: 400)
    frame = bench.run(solvers, suite, gtol=1e-6, max_steps=500, **COUNTS)
    assert frame["status"].tolist() == ["SUCCESS", "MAX_STEPS"] and frame["iterations"].max() == 500


def test_shared_times_come_from_one_compilation(compilations):
    bench.run(["za"], SUITE[:1], gtol=1e-6, **COUNTS)
    compilations.clear()
    frame = bench.run(["za", "fr", "hz"], SUITE[:2], gtol=1e-6, timed="shared", progress=False)
    assert len(compilations) == 1 and (frame["time"] > 0).all() and frame["compile_time"].isna().all()


@pytest.mark.parametrize("how", ["stepped", pytest.param("compiled", marks=pytest.mark.thorough)])
def test_constrained_problems_and_manifolds(tmp_path, how, request):
    def suite(floor, manifold):
        return [
            Problem("plane", jnp.linalg.norm, np.array([3.0, 1]), ineq=lambda x: x.sum() - floor, bounds=(None, 9)),
            Problem("circle", jnp.sum, np.array([3.0, 1]), manifold=manifold),
        ]

    if how == "compiled":
        request.getfixturevalue("long_runs")
    options, sphere = {"out": tmp_path, "timed": False, "progress": False, "gtol": 1e-6}, cgjax.manifolds.sphere()
    frame = bench.run(["za", "prp+"], suite(2, sphere), **options)
    assert frame["success"].all()
    np.testing.assert_allclose(frame["value"], 2**0.5 * np.array([1, 1, -1, -1]), rtol=1e-6)
    for changed in (suite(3, sphere), suite(2, cgjax.manifolds.level_set(lambda x: x @ x - 1))):
        with pytest.raises(FileExistsError, match="have changed"):
            bench.run(["za", "prp+"], changed, **options)
    with pytest.raises(ValueError, match="sets `max_move`"):
        bench.run(["za"], suite(2, sphere), max_move=1)
    with pytest.raises(ValueError, match="is external"):
        bench.run([bench.External("e", print)], suite(2, sphere))
