"""The suites of equations, restoration and sparse recovery, and their way through the benchmark."""

import pickle

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize

import cgjax
from cgjax import bench, problems
from cgjax._cli import main
from cgjax.problems._restoration import adaptive_median

COUNTS = {"timed": False, "progress": False}
RAMP = np.add.outer(np.linspace(20, 120, 24), np.linspace(0, 100, 30))


def test_each_map_is_monotone_near_its_starts_and_its_projection_is_the_nearest_point():
    pairs = np.random.default_rng(0).random((2, 50, 12))
    suite = {
        problem.function: problem
        for problem in problems.monotone(sizes=[12]) + problems.monotone(sizes=[12], stiff=True)
    }
    for problem in suite.values():
        u, v = jax.jit(jax.vmap(jax.vmap(problem.fun)))(pairs)
        assert np.sum((u - v) * (pairs[0] - pairs[1]), axis=1).min() > 0, problem
    point, cap = 8 * pairs[0, 0] - 2, {"type": "ineq", "fun": lambda x: 12 - x.sum()}
    nearest = scipy.optimize.minimize(
        lambda x: np.sum((x - point) ** 2), np.zeros(12), bounds=[(-1, None)] * 12, constraints=cap, tol=1e-12
    )
    assert nearest.x.sum() == pytest.approx(12) and nearest.x.min() == pytest.approx(-1)
    np.testing.assert_allclose(suite["shifted_sine"].project(point), nearest.x, atol=1e-5)


@pytest.mark.thorough
def test_za_solves_every_equation():
    assert bench.run(["za"], problems.monotone(sizes=[1000]), **COUNTS)["success"].sum() == 60


def test_equations_run_beside_a_peer_and_an_option_that_does_not_apply_is_refused():
    def prepare(F):
        return lambda x0: {"x": scipy.optimize.root(F, x0, method="df-sane", options={"fatol": 1e-7, "ftol": 0}).x}

    suite = problems.monotone(functions="tridiagonal_linear", sizes=[9])[:2]
    field = ["za", "ttprp", bench.External("df-sane", prepare), bench.External("idle", lambda F: lambda x: {"x": x})]
    frame = bench.run(field, suite, gtol=1e-9, **COUNTS).set_index("solver")
    assert frame["success"].tolist() == [True] * 6 + [False] * 2 and frame["grad_norm"]["za"].max() <= 1e-9
    assert frame["grad_norm"]["idle"].iloc[0] == pytest.approx(np.linalg.norm(suite[0].fun(suite[0].x0)))
    alone = cgjax.monotone.solve(suite[0].fun, suite[0].x0, project=suite[0].project, rule="ttprp", tol=1e-9)
    assert frame["cost"]["ttprp"].iloc[0] == alone.num_evals != frame["cost"]["za"].iloc[0]
    for options, chosen in (({"line_search": "armijo"}, suite), ({"gamma": 1}, problems.mgh())):
        with pytest.raises(ValueError, match=f"sets `{next(iter(options))}`"):
            bench.run(["za"], chosen, **options)


def test_the_filter_and_the_functional_are_the_formulas():
    (problem,) = problems.restoration(images={"ramp": RAMP}, noise=0.5, alpha=7)
    damaged, restored = problem.pictures.damaged, problem.pictures.answer(problem.x0)
    noisy, expected = damaged != RAMP, damaged.copy()
    for width in (9, 7, 5, 3):
        low, middle, high = (scipy.ndimage.percentile_filter(damaged, share, width) for share in (0, 50, 100))
        expected = np.where(noisy & (((low < middle) & (middle < high)) | (width == 9)), middle, expected)
    assert (restored == expected).all() and (adaptive_median(RAMP, 9) == RAMP).all() and 0.45 < noisy.mean() < 0.55
    total, found = 0, restored != damaged
    for i, j in np.argwhere(found):
        for m, n in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            if 0 <= m < 24 and 0 <= n < 30:
                total += np.sqrt(7 + (restored[i, j] - restored[m, n]) ** 2) / (2 if found[m, n] else 1)
    assert problem.fun(problem.x0) == pytest.approx(total) and problem.n == found.sum()
    assert problem.measures["psnr"](problem.x0) == pytest.approx(20 * np.log10(255 / np.std(restored - RAMP)), abs=0.1)


def test_image_files_are_read_as_grey_levels_and_the_drawn_ones_are_as_hard_as_photographs(tmp_path):
    from PIL import Image

    grey = Image.fromarray(RAMP.astype(np.uint8))
    files = {"a.png": grey, "b.TIF": grey.convert("RGB"), "c.gif": grey.convert("P"), "d.png": grey.convert("RGBA")}
    for name, image in files.items():
        image.save(tmp_path / name)
    suite = problems.restoration(images=[tmp_path / name for name in files], noise=0.5)
    assert [problem.name for problem in suite] == ["a/50%", "b/50%", "c/50%", "d/50%"]
    for problem in suite:
        np.testing.assert_allclose(problem.pictures.original, np.floor(RAMP), atol=1e-4)
    Image.fromarray((200 * RAMP).astype(np.uint16)).save(tmp_path / "deep.png")
    Image.new("1", (5000, 5000)).save(tmp_path / "huge.png")
    for name, words in (("deep.png", "range"), ("huge.png", "limit")):
        with pytest.raises(ValueError, match=words):
            problems.restoration(images=str(tmp_path / name))
    assert all(18 < problem.measures["psnr"](problem.x0) < 35 for problem in problems.restoration(noise=0.5))


def test_the_root_of_sparse_recovery_is_the_lasso_solution():
    from sklearn.linear_model import Lasso

    (problem,) = problems.sparse_recovery(sizes=[128])
    result = cgjax.monotone.solve(problem.fun, problem.x0, project=problem.project, tol=1e-9)
    # Far inside the set, F is the gradient (τ + Bx − c, τ − Bx + c), where B = AᵀA projects.
    far = np.full(256, 1e3)
    (up, down), square = np.split(problem.fun(far), 2), np.asarray(jax.jacfwd(problem.fun)(far))[:128, :128]
    lasso = Lasso(float(up[0] + down[0]) / 2 / 128, fit_intercept=False, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(problem.pictures.answer(result.x), lasso.fit(square, (down - up) / 2).coef_, atol=1e-6)
    assert result.success and problem.measures["mse"](result.x) < 0.02 * np.mean(problem.pictures.original**2)


def test_measures_reach_the_file_the_tables_and_the_figure(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np, cgjax\n"
        "ramp = np.add.outer(np.arange(9.0, 99, 3), np.arange(20))\n"
        "suite = cgjax.problems.restoration(images={'$a_b$': ramp}, noise=0.5)"
    )
    command = ["bench", "--suite", f"{tmp_path}/mine.py:suite", "--rule", "za", "--no-times", "--out", str(tmp_path)]
    command += ["--line-search", "accelerated(weak_wolfe(sigma=0.9, cubic=True))"]
    assert main(command) == 0 and (tmp_path / "recovered.png").exists()
    frame = bench.load(tmp_path)
    assert frame["success"].all() and frame["psnr"][0] > 40 and "accelerated(weak_wolfe(delta" in frame["settings"][0]
    for table in ("summary.md", "summary.tex", "problems.md", "problems.tex"):
        assert "psnr" in (text := (tmp_path / table).read_text()) and f"{frame['psnr'][0]:.2f} " in text


def test_a_measure_may_be_negative_or_missing_and_is_kept_when_a_run_resumes(tmp_path):
    def suite(name, sign=-1):
        measured = problems.Problem("a", sum, np.ones(2), measures={name: lambda x: sign * x[0]})
        return [measured, problems.Problem("b", sum, np.ones(2))]

    field = [bench.External(name, lambda _, k=k: lambda x: {"x": k * x}) for name, k in (("p", 2), ("q", 3))]
    bench.run(field[:1], suite("depth"), out=tmp_path, **COUNTS)
    frame = bench.run(field, suite("depth"), out=tmp_path, **COUNTS)
    np.testing.assert_array_equal(bench.by_problem(frame), [[-2, -3], [np.nan, np.nan]])
    frame[frame.columns[::-1]].to_csv(tmp_path / "reordered.csv", index=False)
    assert bench.by_problem(bench.load(tmp_path / "reordered.csv")).equals(bench.by_problem(frame))
    (tmp_path / "marred.csv").write_text((tmp_path / "results.csv").read_text().replace(",-2.0,", ",(2.0),"))
    with pytest.raises(ValueError, match="under `depth` is not a number"):
        bench.load(tmp_path / "marred.csv")
    assert bench.by_problem(frame.assign(work=1), columns=["work"]).isna().all(axis=None)  # A cost of failed runs.
    with pytest.raises(FileExistsError, match="have changed"):
        bench.run(field, suite("depth", 1), out=tmp_path, **COUNTS)
    with pytest.raises(FileExistsError, match="columns"):
        bench.run(field, suite("height"), out=tmp_path, **COUNTS)
    with pytest.raises(ValueError, match="cannot name a measure"):
        bench.run(field, suite("time"), **COUNTS)


def test_the_figure_has_the_original_the_damaged_one_and_each_answer():
    (image,), (signal,) = problems.restoration(images={"$_$": RAMP}, noise=0.3), problems.sparse_recovery(sizes=[64])
    keeping = bench.External("$^$", lambda _: lambda x: {"x": x})
    figure = cgjax.plot.recovered([keeping], [image, signal])
    figure.canvas.draw()
    for ax, expected in zip(figure.axes, (RAMP, image.pictures.damaged, image.pictures.answer(image.x0)), strict=False):
        assert (ax.images[0].get_array() == expected).all()
    assert figure.axes[2].get_title() == "$^$"
    assert figure.axes[2].get_xlabel() == f"PSNR {image.measures['psnr'](image.x0):.2f} dB\nFAILED"
    assert [len(ax.lines[0].get_ydata()) for ax in figure.axes[3:]] == [64, 16, 64]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"images": {"cat": np.ones((9, 9, 3))}}, ValueError, r"'cat' has shape \(9, 9, 3\).*colour"),
        ({"images": {"cat": RAMP / 255}}, ValueError, "Multiply it by 255"),
        ({"images": {"cat": RAMP * 200}}, ValueError, r"range \[0, 255\]"),
        ({"images": {"cat": RAMP * np.nan}}, ValueError, "finite"),
        ({"images": {"cat": np.broadcast_to(9, (10**5, 10**5))}}, ValueError, "limit"),
        ({"images": {"cat": "cat.png"}}, FileNotFoundError, "cat.png"),
        ({"images": __file__}, OSError, "cannot identify"),
        ({"images": {"cat": [["a"]]}}, TypeError, "array of numbers"),
        ({"images": RAMP}, TypeError, "a name"),
        ({"noise": 50}, ValueError, "between 0 and 1"),
    ],
)
def test_a_wrong_image_is_named(options, error, words):
    with pytest.raises(error, match=words):
        problems.restoration(**options)


def test_pickles_that_name_the_old_modules_open():
    for path, expected in (("_analysis\nComparison", bench.Comparison), ("_run\nrun", bench.run)):
        assert pickle.loads(f"ccgjax.bench.{path}\n.".encode()) is expected
