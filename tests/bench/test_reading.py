import pytest
from support import ROOT

from cgjax import bench
from cgjax.bench._reading import files

CLEAN = "problem,solver,time,success\np1,A,1.5,1\np1,B,1250.25,0\np2,A,0.002,1\n"


def load(tmp_path, content, **options):
    file = tmp_path / "results.csv"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bench.load(file, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.25", '"1,250.25"'),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        CLEAN.replace(",", "    ").replace("0.002", "2.0D-03"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",\n"),
        "Each problem and solver, 2016\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("problem,solver,time,success", "Problem , SOLVER,Time,Solved"),
        CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",no\n"),
    ],
)
def test_files_as_people_save_them_read_like_a_clean_one(tmp_path, content):
    assert load(tmp_path, content).to_dict("list") == {
        "problem": ["p1", "p1", "p2"], "solver": ["A", "B", "A"], "time": [1.5, 1250.25, 0.002],
        "success": [True, False, True],
    }  # fmt: skip


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("Title\n" + CLEAN.replace("solver", "maker"), "line 2.*no `solver`.*--solvers.*problem,maker"),
        (CLEAN + "\np1,B,3,1\n", "line 6.*already on line 3.*p1,B,3,1"),
        (CLEAN.replace("0.002", "-2"), "line 4.*negative.*p2,A,-2,1"),
        (CLEAN.replace("0.002", "fast"), "line 4.*'fast'"),
        (CLEAN.replace("1.5,1", "1.5,maybe"), "line 2.*'maybe'"),
        (CLEAN.replace("1.5", "1,5"), "line 2.*5 cells"),
        ('problem,solver,time\np,A,"1,234"\n', "line 2.*thousands"),
        ("problem,solver\np,A\n", "line 1.*cost"),
        (CLEAN.encode("utf-16-le"), "byte-order mark"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_line(tmp_path, content, words):
    with pytest.raises(ValueError, match=words):
        load(tmp_path, content)


@pytest.mark.parametrize("count", ["2.5", "inf", "1e30"])
def test_a_count_in_a_results_file_must_be_whole(tmp_path, count):
    with pytest.raises(ValueError, match="line 2.*`iterations` is not a whole number"):
        load(tmp_path, f"format_version,problem,solver,iterations\n1,p,A,{count}\n")


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        load(tmp_path, CLEAN)


def test_format_1_keeps_opening_and_a_later_one_says_so(tmp_path):
    stored = ROOT / "tests/released/results_format_1.csv"
    frame = bench.load(stored)
    assert frame.shape == (8, 21) and frame["solver"].unique().tolist() == ["za", "=fr"]
    assert frame["success"].all() and (frame["cost"] == 3 * frame["evaluations"]).all() and (frame["time"] > 0).all()
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        load(tmp_path, stored.read_text().replace("\n1,", "\n2,"))
