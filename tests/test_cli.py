import sys

import pytest
from support import ROOT

from cgjax import bench
from cgjax._cli import _loading, main


@pytest.mark.thorough
def test_reproduce_writes_the_figures_table_2_and_the_results(tmp_path, monkeypatch):
    quick = _loading.suite("table1", True)
    assert (len({problem.function for problem in quick}), len(quick)) == (10, 40)
    # Each function is compiled, so one of them has to do.
    monkeypatch.setattr(_loading, "suite", lambda *_: quick[:4])
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 0
    results = bench.load(tmp_path)
    assert [results[name].nunique() for name in ("solver", "function", "problem")] == [9, 1, 4]
    assert results["time"].notna().all() and "(3.0000, 2.0000)" in (tmp_path / "table2.csv").read_text()
    assert all((tmp_path / f"figure{number}.png").read_bytes().startswith(b"\x89PNG") for number in (1, 2, 3))


@pytest.mark.thorough
def test_bench_takes_a_rule_file_and_refuses_other_settings(tmp_path, capsys):
    file = f"{ROOT}/examples/custom_rule.py"
    command = ["bench", "--quick", "--no-times", "--out", str(tmp_path), "--rule", f"{file}:beta", "--rule", "za"]
    assert main([*command, "--rule", f"{file}:Smoothed"]) == 0
    assert bench.load(tmp_path)["solver"].unique().tolist() == ["beta", "za", "Smoothed"]
    assert "beta wins" in capsys.readouterr().out and (tmp_path / "profile.png").exists()
    assert "Smoothed(decay=0.1)" in bench.load(tmp_path)["settings"].iloc[-1]
    assert main(command) == 2 and "different settings" in capsys.readouterr().err


def test_profile_takes_anyones_csv(tmp_path, capsys):
    file = tmp_path / "theirs.csv"
    file.write_text("From Fortran\nProblem;Solver;CPU\np;a_1;1,5\np;b;3\nq;a_1;2\n")
    assert main(["profile", str(file), "--format", "latex"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith(r"\begin{tabular}") and r"a\_1" in out and "count as failures" in err
    assert (tmp_path / "theirs-profile.png").exists()


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "no file"),
        ("def beta(:", "line 1: SyntaxError"),
        ("import missing_module", "ModuleNotFoundError"),
        ("other = 1", "It defines: other"),
        ("def beta(g, p, d):\n    return nothing", "line 2: NameError"),
        ("def beta(g, p, d):\n    return g", "scalar"),
        ("def beta(g, p, d):\n    return max(0, g @ p)", "`jnp.maximum` for `max`"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_missing_or_broken_rule_file_gets_one_line(tmp_path, capsys, source, words):
    if source:
        (tmp_path / "my.py").write_text(source)
    assert main(["audit", f"{tmp_path}/my.py:beta"]) == 2
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) == 1 and words in err


def test_a_missing_extra_says_what_to_install(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["reproduce", "--out", str(tmp_path)]) == 2 and '".[bench]"' in capsys.readouterr().err
