import io

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import cgjax
from cgjax import bench

RESULTS = pd.DataFrame(
    [
        (1, "p_1", "za", True, 5, 12, 12, 0.25),
        (1, "p_1", r"$\beta_k$ & co", True, 7, 30, 8, 0.0125),
        (1, "q", "za", False, 9, 99, 99, 1.0),
        (1, "q", r"$\beta_k$ & co", True, 1200, 4000, 1201, 12.0),
    ],
    columns=[
        "format_version",
        "problem",
        "solver",
        "success",
        "iterations",
        "evaluations",
        "gradient_evaluations",
        "time",
    ],
)


def cells(table, separator):
    return [[cell.strip(" \\") for cell in line.strip("|").split(separator)] for line in table.splitlines()]


def test_a_row_a_problem_hides_the_counts_of_a_failure():
    rows = cells(bench.format_table(bench.by_problem(RESULTS), style="markdown"), "|")
    assert rows[0][:5] == ["problem", "za NI", "za NF", "za NG", "za Time"]
    assert rows[2:] == [
        [r"p\_1", "5", "12", "12", "0.2500", "7", "30", "8", "0.0125"],
        ["q", "-", "-", "-", "-", "1200", "4000", "1201", "12.0000"],
    ]
    assert bench.by_problem(RESULTS.assign(time=float("nan"))).shape == (2, 6)


@pytest.mark.parametrize(("math", "name"), [(False, r"\$\textbackslash{}beta\_k\$ \& co"), (True, r"$\beta_k$ \& co")])
def test_latex_groups_each_solvers_columns_and_mathematics_is_an_opt_in(math, name):
    table = bench.format_table(bench.by_problem(RESULTS), style="latex", math=math)
    assert rf"\multicolumn{{4}}{{c}}{{za}} & \multicolumn{{4}}{{c}}{{{name}}} \\" in table
    ax = cgjax.plot.profile(RESULTS, math=math)
    assert [text.get_parse_math() for text in ax.get_legend().texts] == [math] * 2
    plt.close(ax.figure)


def test_a_column_has_one_format_and_an_index_that_says_something_is_kept():
    frame = pd.DataFrame({"a": [0.5, 20.0, 1500.0], "b": [1e-9, 1.0, float("nan")], "k": [1.0, 2.0, 4.0]})
    assert cells(bench.format_table(frame.set_index("k")), None) == [
        ["k", "a", "b"], ["1.00", "0.500", "1.00e-09"], ["2.00", "20.000", "1.00e+00"], ["4.00", "1500.000", "-"],
    ]  # fmt: skip
    assert cells(bench.format_table(frame[1:]), None)[0] == ["a", "b", "k"]


def test_a_pdf_has_no_type_3_fonts_and_matplotlibs_settings_are_left_alone():
    figure, file, before = cgjax.plot.profile(RESULTS).figure, io.BytesIO(), matplotlib.rcParams["pdf.fonttype"]
    figure.savefig(file, format="pdf")
    plt.close(figure)
    assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == before
