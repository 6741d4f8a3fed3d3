"""The notebooks run as written, and the docs hold no dead link."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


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
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
