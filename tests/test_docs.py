"""The examples in the README, the docs and the gallery run, and the pages' links lead somewhere."""

import re
import runpy
import shutil
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyoed
from pyoed.size_limits import LIMITS

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
CODE = {
    name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S) for name, page in PAGES.items()
}
SLOW = ["petab-tutorial.md"]  # it samples a posterior, and explores


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "kinase", tmp_path / "examples" / "kinase")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PAGES if CODE[name]]
)
def test_a_pages_examples_run(name):
    namespace = {"__name__": "page"}
    for block in CODE[name]:
        exec(compile(block, name, "exec"), namespace)
    assert namespace["pyoed"] is pyoed


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_gallery_beats_even_spacing(path, tmp_path, monkeypatch):
    monkeypatch.setattr(pyoed, "optimize", partial(pyoed.optimize, starts=1))
    made = runpy.run_path(str(path), run_name="__main__")
    problem, result = made["problem"], made["result"]
    even = pyoed.information_gain(problem, pyoed.even_design(problem), outer=512)
    assert problem.violations(result) == [] and result.value > even.value
    assert (tmp_path / f"{path.stem}.png").stat().st_size > 0


def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_the_index_lists_every_page():
    index = PAGES["index.md"].read_text("utf-8")
    assert [name for name in PAGES if f"/{name})" not in index] == ["README.md", "index.md"]


def test_the_reference_names_every_export_and_limit():
    text = PAGES["api.md"].read_text("utf-8")
    assert [name for name in pyoed.__all__ if not re.search(rf"`(pyoed\.)?{name}\b", text)] == []
    text = PAGES["limits.md"].read_text("utf-8").lower()
    assert [name for name, size in LIMITS.items() if not re.search(rf"\| {name}.*\| {size:,} \|", text)] == []
