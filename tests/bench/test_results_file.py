"""What a comparison records, and how it is resumed and added to."""

import functools
import json
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, chained

import cgjax
from cgjax import bench, line_search, rules
from cgjax._cli import main
from cgjax.bench._results import fingerprint
from cgjax.bench._results.migrate import same_settings
from cgjax.bench._running import slopes
from cgjax.line_search import Verdict
from cgjax.problems import Problem

COUNTS = {"timed": False, "progress": False}
ONE = [Problem("p", chained, np.zeros(2))]


def staying(name, during=lambda: None):
    """A solver that costs no compilation."""
    return bench.External(name, lambda fun: lambda x0: during() or {"x": x0, "evaluations": 1})


class Halving(NamedTuple):
    delta: float = 0.1
    sigma: float | None = None

    def init(self, line):
        return ()

    def start(self, line, state):
        return 4 * line.guess, state

    def update(self, line, trial, state):
        enough = line_search.sufficient_decrease(line, trial, self.delta)
        if self.sigma is not None:
            enough &= trial.slope <= -self.sigma * line.slope
        return jnp.where(enough, Verdict.ACCEPT, Verdict.TRY), trial.step / 2, state


def test_a_run_of_the_first_release_loads_resumes_and_takes_one_more_solver(tmp_path):
    saved = (ROOT / "tests/released/run_with_objects.csv").read_bytes()
    assert bench.load(ROOT / "tests/released/run_with_objects.csv").shape == (12, 21)
    solvers = [
        bench.Solver("a", rule=rules.za(), line_search=line_search.strong_wolfe(tuned=False)),
        bench.Solver("b", rule=rules.gn(), line_search="strong_wolfe"),
        bench.Solver("c", rule="fr", line_search="hager_zhang"),
    ]
    suite, file = cgjax.problems.table1(functions=["booth"]), tmp_path / "results.csv"
    file.write_bytes(saved)
    with pytest.raises(FileExistsError, match="problems"):
        bench.run(solvers, suite[:3], out=file, **COUNTS)
    kept = b"".join(saved.splitlines(keepends=True)[:10])
    file.write_bytes(saved[: len(kept) + 30])
    for _ in range(2):
        frame = bench.run([*solvers, staying("d")], suite, out=file, **COUNTS)
        assert frame["solver"].tolist() == sorted("abcd" * 4) and frame["success"][:12].all()
        assert file.read_bytes().startswith(kept)


def test_a_run_of_the_first_release_resumes_though_its_last_solver_has_no_row(tmp_path, monkeypatch):
    saved = (ROOT / "tests/released/results_format_1.csv").read_bytes()
    (tmp_path / "results.csv").write_bytes(b"".join(saved.splitlines(keepends=True)[:3]))
    monkeypatch.setattr("cgjax.bench._running.runner.Runner.compile_ahead", lambda *_: None)
    monkeypatch.setattr("cgjax.bench._running.runner.Runner._run_solver", lambda *_: {"status": "NEW", "success": True})
    frame = bench.run(
        {"za": "za", "=fr": "fr"}, cgjax.problems.table1(functions=["booth"]), out=tmp_path, progress=False
    )
    assert frame["status"].tolist() == ["SUCCESS"] * 2 + ["NEW"] * 6


def test_a_second_run_is_refused_while_a_solver_is_added_to_a_finished_one(tmp_path):
    def intrude():
        with pytest.raises(FileExistsError, match="Another run"):
            bench.run([staying("a")], ONE, out=tmp_path, **COUNTS)
        refusals.append(True)

    refusals = []
    bench.run([staying("a", intrude)], ONE, out=tmp_path, **COUNTS)
    frame = bench.run([staying("a", intrude), staying("b", intrude)], ONE, out=tmp_path, **COUNTS)
    assert len(refusals) == 2 and frame["solver"].tolist() == ["a", "b"]
    with pytest.raises(FileExistsError, match="name the old ones too"):
        bench.run([staying("c")], ONE, out=tmp_path, **COUNTS)


def beta(g, p, d, c=1.0):
    return c * g @ g / (p @ p)


def test_settings_hold_users_parameters_and_no_private_name(tmp_path, monkeypatch):
    def damped(info, c):
        return c * info.gg / info.pp

    users_parts = {
        "beta(c=0.25)": {"rule": functools.partial(beta, c=0.25)},
        "restart(damped(c=0.5), powell(nu=0.2))": {
            "rule": rules.restart(rules.from_info(damped, c=0.5), rules.powell())
        },
        "switch(<lambda>, beta(c=1.0), fr())": {"rule": rules.switch(lambda info: info.gy > 0, beta, rules.fr())},
        "Halving(delta=0.3, sigma=None)": {"line_search": Halving(0.3)},
    }
    built_in = [{"rule": rules.get(name)} for name in rules.names()] + [{"rule": rules.hz(version=2013)}]
    built_in += [{"rule": rules.restart(rules.hs(), test)} for test in (rules.dai_kou(), rules.every(3))]
    searches = [*map(line_search.get, line_search.names()), line_search.strong_wolfe(tuned=False)]
    built_in += [{"line_search": search} for search in (*searches, line_search.metric_wolfe())]
    solvers = [bench.Solver(f"s{i}", **options) for i, options in enumerate([*users_parts.values(), *built_in])]
    monkeypatch.setattr(
        "cgjax.bench._running.runner.Runner._run_solver", lambda *_: {"status": "SUCCESS", "success": True}
    )
    frame = bench.run(solvers, ONE, out=tmp_path, **COUNTS)

    assert all(text in json.loads(row).values() for text, row in zip(users_parts, frame["settings"], strict=False))
    saved, source = (tmp_path / "results.csv").read_text(), "".join(p.read_text() for p in ROOT.glob("cgjax/**/*.py"))
    assert not set(re.findall(r"\w+", saved)) & set(re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert not re.search(r"\b_\w|0x", saved)
    # What is saved of a built-in is a call of its public factory, with keywords that it takes.
    public = vars(rules) | vars(line_search)
    for name, keywords in re.findall(r"(\w+)\(([^()]*=[^()]*)\)", "\n".join(frame["settings"][len(users_parts) :])):
        if name != "2013":
            assert set(re.findall(r"(\w+)=", keywords)) <= set(public[name].__code__.co_varnames)


def test_settings_saved_without_parameters_still_match_and_other_parameters_do_not():
    new, other = (fingerprint.settings_of(bench.Solver("s", line_search=Halving(d)), ONE[0]) for d in (0.1, 0.2))
    old = json.dumps(json.loads(new) | {"line_search": "Halving"})
    assert same_settings(old, new) and not same_settings(old, other)


def test_only_a_search_that_never_reads_a_slope_is_spared_its_gradients():
    searches = {"armijo": False, "weak_wolfe": True, Halving(): False, Halving(sigma=0.1): True}
    reads_slopes = slopes.SlopeTest()
    assert {search: reads_slopes(bench.Solver("s", line_search=search)) for search in searches} == searches


def test_the_command_line_runs_several_searches_under_the_users_own_test(tmp_path):
    (tmp_path / "my.py").write_text("from test_results_file import ONE\ndef low(at):\n    return at.value < 1e-2")
    shared = ["bench", "--no-times", "--out", str(tmp_path), "--suite", f"{tmp_path}/my.py:ONE", "--gtol", "0"]
    shared += ["--rule", "dl(t=0.5)", "--line-search", "armijo", "--line-search", "weak_wolfe(sigma=0.4)"]
    shared += ["--solver", "fr", "armijo"]
    assert main([*shared, "--converged", f"{tmp_path}/my.py:low"]) == 0
    frame = bench.load(tmp_path)
    assert frame["solver"].tolist() == ["dl(t=0.5) / armijo", "dl(t=0.5) / weak_wolfe(sigma=0.4)", "fr / armijo"]
    assert frame["success"].all() and frame["value"].between(1e-8, 1e-2).all()
    backtracking, wolfe = frame.iloc[0], frame.iloc[1]
    assert backtracking.gradient_evaluations == backtracking.iterations + 1 < backtracking.evaluations
    assert wolfe.gradient_evaluations == wolfe.evaluations
    assert r"\multicolumn{3}{c}{fr / armijo}" in (tmp_path / "problems.tex").read_text()
    (tmp_path / "my.py").write_text("from test_results_file import ONE\ndef low(at):\n    return at.value < 1e-3")
    assert main([*shared, "--converged", f"{tmp_path}/my.py:low"]) == 2


@pytest.mark.thorough
def test_bounds_are_honoured_and_stopped_runs_are_explained(tmp_path, capsys):
    def suite(upper):
        return [Problem(name, chained, np.zeros(2), bounds=(None, [u, 9])) for name, u in (("p", upper), ("q", 0.25))]

    def stop(at):
        return at.num_steps > 0

    corner = bench.External("corner", lambda fun: lambda x0, bounds: {"x": bounds[1][0] ** jnp.array([1, 2])})
    solvers = [bench.Solver(name, rule=name, gtol=1e-6) for name in ("za", "fr")]
    frame = bench.run([*solvers, corner], suite(0.5), out=tmp_path, **COUNTS)
    assert frame["success"].all()
    np.testing.assert_allclose(frame["value"], [0.25, 0.5625] * 3)
    with pytest.raises(FileExistsError, match="problems"):
        bench.run([*solvers, corner], suite(0.6), out=tmp_path, **COUNTS)
    assert "STOPPED" not in capsys.readouterr().err
    bench.summary(bench.run(["za"], ONE, stop=stop, gtol=1e-6, **COUNTS))
    assert capsys.readouterr().err.count("`converged=`") == 1


def test_an_edited_solver_is_replaced_and_the_others_are_kept(tmp_path):
    def run(c, **options):
        field = [
            bench.Solver("=mine", rule=functools.partial(beta, c=c), gtol=1e-4),
            staying("b", lambda: calls.clear()),
        ]
        return bench.run(field, ONE, out=tmp_path, **COUNTS, **options).set_index("solver")

    calls = []
    first = run(1.0)
    calls.append("b has not run again")
    with pytest.raises(FileExistsError, match="--replace"):
        run(0.5)
    second = run(0.5, replace=True)
    assert calls and "c=0.5" in second["settings"]["=mine"] and second.loc["b"].equals(first.loc["b"])
    assert bench.load(tmp_path / "results.replaced.csv")["settings"].tolist() == [first["settings"]["=mine"]]
    assert len(run(0.5)) == 2 and calls
    assert len(run(0.5, replace="b")) == 2 and not calls
    with pytest.raises(ValueError, match="solver to replace"):
        run(0.5, replace=["c"])


def test_a_summary_shows_the_aids_how_much_each_rule_was_used_and_no_rule_at_all(tmp_path, capsys):
    (tmp_path / "my.py").write_text(
        "from test_results_file import ONE\ndef nan(g, p, d):\n    return g[0] * float('nan')"
    )
    command = ["bench", "--no-times", "--suite", f"{tmp_path}/my.py:ONE", "--gtol", "0.1", "--max-steps", "300"]
    command += ["--rule", "fr", "--rule", f"{tmp_path}/my.py:nan"]

    def rows(folder, *flags):
        assert main([*command, "--out", str(tmp_path / folder), *flags]) == 0
        lines = (tmp_path / folder / "summary.md").read_text().splitlines()[2:]
        return {cells[0]: cells[1:] for line in lines for cells in [[c.strip() for c in line.strip("|").split("|")]]}

    aided, bare = rows("aided"), rows("bare", "--as-published")
    assert list(aided) == ["fr", "nan", "none"] and list(bench.load(tmp_path / "aided")["solver"]) == ["fr", "nan"]
    assert aided["nan"][-2:] == aided["none"][-2:] == ["0.00", "safeguard, Dai-Kou restarts"]
    assert aided["nan"] == aided["none"] and bare["nan"][-2] == "-" and bare["fr"][-2:] == ["1.00", "none"]
