"""The notebooks and the manual's examples run as written, and no link is dead."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import bayes_bm as bm
from bayes_bm.cli.main import main

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language != "text"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder that the README has its readers work in."""
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder), "--policies", "500"]) == 0
    return folder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("page", filter(examples, PAGES), ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "demo"))
    plt.switch_backend("agg")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path("spec.toml").write_text(code, "utf-8")
            bm.Model.from_toml("spec.toml")
        else:
            assert language == "sh"
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                if program == "make":
                    assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text("utf-8")
                else:
                    assert (program, main(words)) == ("bayes-bm", 0), line


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_with_few_draws(path, request, monkeypatch, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "it must be stored with its outputs"
    if any("lgpif()" in cell.source for cell in code):
        monkeypatch.setenv("BAYES_BM_DATA", str(request.getfixturevalue("real_data")))
    monkeypatch.setenv("NOTEBOOK_DRAWS", "100")

    def figures():
        return sum("image/png" in each.get("data", {}) for cell in code for each in cell.outputs)

    stored = figures()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures() == stored


def test_every_link_in_the_docs_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
