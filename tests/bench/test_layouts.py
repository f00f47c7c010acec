"""Results as people hold them: a column a solver, a file a solver, a workbook, and exit flags."""

import openpyxl
import pandas as pd
import pytest

from cgjax import bench
from cgjax._cli import main
from cgjax.bench._reading import files
from cgjax.bench._reports.analysis import cost_table

INF = float("inf")
COSTS = {"ZA": {"p": 1.5, "q": INF}, "FR": {"p": 3, "q": 8}}
WIDE = "problem,ZA,FR\np,1.5,3\nq,F,8\n"
FLAGGED = "problem,solver,time,{}\np,ZA,1.5,{good}\np,FR,3,{good}\nq,ZA,0.1,{bad}\nq,FR,8,{good}\n"
FR = "---\nalgname: FR\nsuccess: converged,optimal\nfree_format: True\n---\np converged 3\nq optimal 8\n"


@pytest.fixture
def save(tmp_path):
    def save(content, name="results.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def costs(path, **options):
    return cost_table(bench.load(path, **options), options.get("cost")).to_dict()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (WIDE, {}),
        (WIDE.replace(",", ";").replace(".", ","), {}),
        (WIDE.replace(",", "  "), {}),
        (WIDE.replace("problem", ""), {}),
        ("problem,ZA,FR,remarks\np,1.5,3,easy\nq,F,8,\n", {}),
        ("Times by problem and method\n\n" + WIDE + "Total,1.5,11\n", {}),
        ("No.,Function,n,ZA,FR\n1,p,2,1.5,3\n2,q,10,-,8\n", {"cost": "seconds"}),
        ("problem,ZA iter,ZA time,FR iter,FR time\np,9,1.5,9,3\nq,,,9,8\n", {"cost": "time"}),
        ("problem,source,ZA,FR,other\np,x,1.5,3,1\nq,y,,8,1\n", {"solvers": ["ZA", "FR"]}),
        ("problem,Method,time\np,ZA,1.5\np,FR,3\nq,FR,8\n", {}),
        ("algorithm,instance,time\nZA,p,1.5\nFR,p,3\nFR,q,8\n", {}),
        ("problem,method,algorithm,time\np,cg,ZA,1.5\np,cg,FR,3\nq,cg,FR,8\n", {"solvers": "algorithm"}),
        (FLAGGED.format("exit", good="c", bad="d"), {}),
        (FLAGGED.format("how", good="Converged", bad="diverged"), {}),
        (FLAGGED.format("status", good="0.0", bad="2"), {"success_values": 0, "cost": "time"}),
        (FLAGGED.format("why", good="gtol", bad="cap"), {"success": "why", "success_values": ["GTOL", "ftol"]}),
    ],
)
def test_each_layout_gives_the_same_costs(save, content, options):
    assert costs(save(content), **options) == COSTS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("problem,time,iterations\np,1,2\n", "`time` could be a solver or a kind of cost.*--solvers"),
        ("problem,method,algorithm,time\np,a,b,1\n", "either `method` or `algorithm`.*--solvers"),
        ("problem,ZA,FR,flag\np,1,2,d\n", "`flag` holds no costs"),
        ("problem,ZA,,FR,\np,1,2,3,4\n", "column 3 has no header"),
        (WIDE.replace("F,", ">1000,"), "line 3.*'>1000'"),
        ("problem,n,solver,time\np,2,A,1\np,3,A,1\np,3,A,2\n", "line 4.*'p/3'.*already on line 3"),
        ("p c 1\nq e 2\n", "line 2.*'e'.*--success-values"),
        ("p c 1\nq c\n", "line 2.*needs a time"),
        ("---\nalgname: [\n---\np c 1\n", "not YAML"),
    ],
)
def test_a_table_with_two_readings_names_the_cause(save, content, words):
    with pytest.raises(ValueError, match=words):
        bench.load(save(content))


@pytest.mark.parametrize(("name", "good", "bad"), [("exitflag", "1", "0"), ("reason", "gtol", "cap"), ("x", "c", "e")])
def test_flags_that_are_not_understood_get_a_notice(save, capsys, name, good, bad):
    assert "success" not in bench.load(save(FLAGGED.format(name, good=good, bad=bad)))
    assert f"--success {name}" in capsys.readouterr().err


def test_a_frames_own_flags_get_one_notice(capsys):
    frame = pd.DataFrame({"problem": ["p"], "solver": ["A"], "time": [1.0], "status": ["d"]})
    bench.summary(frame), bench.profile(frame)
    assert capsys.readouterr().err.count("`status` is not used") == 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.table", "---\nalgname: ZA\n---\np c 1.5\nq d -1\n"),
        ("a.table", "#Name ZA\r\np\tc\t1.5\r\n\r\nq\td\r\n"),
        ("ZA.txt", "p c 1.5\nq d 0.1\n"),
        ("a.table", "---\nalgname: ZA\ncol_time: 2\ncol_exit: 3\nsuccess: [0]\n---\np 1.5 0\nq 0.1 1\n"),
        ("ZA.csv", "problem,time,flag\np,1.5,c\nq,0.1,d\n"),
    ],
)
def test_a_file_for_each_solver(save, name, content):
    assert costs([save(content, name), save(FR, "b.table")]) == COSTS


def test_two_files_of_one_solver_are_refused(save):
    with pytest.raises(ValueError, match="b.table, line 6.*already on line 6 of .*a.table"):
        bench.load([save(FR, "a.table"), save(FR, "b.table")])


def test_sizes_tell_problems_apart_and_stay_one_function(save):
    for content in ("problem,n,ZA,FR\np,2,1,2\np,1000,3,4\n", "function,dim,solver,time\np,2,ZA,1\np,1e3,ZA,3\n"):
        frame = bench.load(save(content))
        assert frame["problem"].unique().tolist() == ["p/2", "p/1000"] and set(frame["function"]) == {"p"}


def test_names_that_differ_only_in_case_get_a_notice(save, capsys):
    assert list(costs(save("problem,PRP,prp\np,1,2\n"))) == ["PRP", "prp"]
    assert "'PRP' and 'prp' differ only in case" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_survive_each_encoding(save, encoding):
    assert list(costs(save(WIDE.replace("ZA", "Moré–Thuente").encode(encoding)))) == ["Moré–Thuente", "FR"]


@pytest.mark.parametrize("names", [["β", "x²"], ["±", "β"], ["Müller", "\x1b[32mr\x1b[0m"]])
def test_symbols_are_not_taken_for_another_encoding(save, names):
    for padding in ("", " "):
        content = "problem,solver,time\n" + "".join(f"p,{name},1\n" for name in names) + padding
        assert list(costs(save(content))) == names


def test_a_workbook(tmp_path, monkeypatch):
    book, file = openpyxl.Workbook(), tmp_path / "results.xlsx"
    book.active.append(["Each problem ran once"])
    sheet = book.create_sheet("Times")
    for row in ([], ["Table 3"], [None, "Problem", "ZA", "FR"], [None, "p", 1.5, "3"], [None, "q", "#N/A", 8]):
        sheet.append(row)
    book.save(file)
    assert costs(file) == COSTS
    book.copy_worksheet(sheet)["D5"] = "slow"
    book.save(file)
    assert costs(file, sheet="times") == COSTS
    for options, words in (({}, "Times, Times Copy.*--sheet"), ({"sheet": "Times Copy"}, "Copy, line 5.*'slow'")):
        with pytest.raises(ValueError, match=words):
            bench.load(file, **options)
    monkeypatch.setattr(files, "MAX_BYTES", file.stat().st_size)
    with pytest.raises(ValueError, match="limit"):
        bench.load(file)


def test_the_command_line_takes_these_forms(save, tmp_path, capsys):
    files = [str(save("p 0 1.5\nq 2 0.1\n", "ZA.txt")), str(save("p 0 3\nq 1 8\n", "FR.txt"))]
    out = tmp_path / "profile.eps"
    assert main(["profile", *files, "--success-values", "0,1", "--by-problem", "--out", str(out)]) == 0
    assert [line.split() for line in capsys.readouterr().out.splitlines()[2:]] == [
        ["p", "1.50", "3.00"], ["q", "-", "8.00"],
    ]  # fmt: skip
    assert out.read_bytes().startswith(b"%!PS") and b"/FontType 3" not in out.read_bytes()
