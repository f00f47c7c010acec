"""The examples, and the code in the README and the manual."""

import re
import runpy

import jax
import numpy as np
import pytest
from support import ROOT


@pytest.fixture(autouse=True)
def float64():
    """Each script starts from JAX's default precision, and may change it."""
    yield
    jax.config.update("jax_enable_x64", False)


CHECKS = {
    "quickstart": lambda v: v["za"].success and v["own"].success and len(v["found"].value) == 4,
    "fit_curve": lambda v: v["result"].success and abs(v["result"].x["frequency"] - 3) < 0.02,
    "fit_with_band": lambda v: abs(v["fit"].x["rate"] - 0.07) < 3 * v["fit"].errors["rate"] and v["band"].min() > 0,
    "efficient_frontier": lambda v: v["result"].success.all() and np.diff(v["result"].value).min() > -1e-6,
    "many_starts": lambda v: len(v["found"].value) == 6 and np.isclose(v["found"].value[0], -1.0316, atol=1e-4),
    "custom_rule": lambda v: all(result.success for result in v["results"].values()),
    "lennard_jones": lambda v: round(v["found"].value[0], 4) == -44.3268,
    "logistic_hypergradient": lambda v: v["tuned"].success and v["accuracy"] > 0.95,
    "charges": lambda v: round(v["found"].value[0], 4) == 560.6189 and len(v["found"].value) > 1,
    "denoise": lambda v: v["result"].success and v["result"].x.dtype == "float32" and v["psnr"](v["result"].x) > 29,
    "deconvolve": lambda v: v["result"].success and v["result"].x.min() == 0 and v["error"] < 0.15,
    "phase_retrieval": lambda v: v["result"].success and v["error"] < 1e-3,
    "equinox_network": lambda v: v["result"].success and v["result"].value < 1e-4,
}


@pytest.mark.thorough
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    assert CHECKS[script.stem](runpy.run_path(str(script), run_name="__main__"))


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


PAGES = [page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if code_of(page)]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page_runs_and_its_solves_succeed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(page), str(page), "exec"), names)
    assert np.all(names["result"].success)
