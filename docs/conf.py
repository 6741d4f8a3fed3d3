"""The manual as a site. Sphinx reads the pages where they stand, so their links work in both."""

import inspect
import pkgutil
import re
import shutil
from itertools import pairwise
from pathlib import Path
from typing import Any

import typer

import bayes_bm as bm
from bayes_bm.cli.main import app as commands

DOCS = Path(__file__).parent
REFERENCE = DOCS / "reference"  # written at each build
RESULTS = [
    "analysis.result.Analysis",
    "checks.backtest.result.Backtest",
    "checks.buhlmann_straub.result.BuhlmannStraub",
    "checks.loo.compare.Comparison",
    "checks.predictive.run.PredictiveChecks",
    "checks.refine.run.Refinement",
    "checks.score.result.ScoreTests",
    "checks.sensitivity.run.Sensitivity",
    "checks.verdict.run.Verdict",
    "data.losses.Losses",
    "data.losses.Reconciliation",
    "export.rater.Rater",
    "export.reconciliation.Reconciliation",
    "inference.diagnostics.Diagnostics",
    "inference.mle.MaximumLikelihood",
    "rating.explanation.Explanation",
    "rating.limited.LimitedRates",
    "rating.moves.Moves",
    "rating.predictive.Prediction",
    "severity.model.SeverityFit",
    "studies.study.Study",
]

project, release = "bayes_bm", bm.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nb_execution_mode, myst_heading_anchors, smartquotes = "off", 3, False
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype, toc_object_entries_show_parents = True, False, "hide"
suppress_warnings = ["ref.python"]  # several results have fields of one name
html_static_path, html_css_files = ["static"], ["tables.css"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False


def _described(name: str, hidden: bool = False) -> str:
    thing = pkgutil.resolve_name(name)
    if inspect.ismodule(thing):
        return f".. automodule:: {thing.__name__}\n   :members:\n"
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    own = "" if issubclass(thing, Exception) else "   :members:\n   :inherited-members:\n"
    return f".. autoclass:: {name}{'()' * hidden}\n{own}"


def _cell(text: object) -> str:
    return re.sub(r"([|*_`\[\]<>])", r"\\\1", str(text))


def _command(name: str, command: Any) -> str:
    lines = [
        f"## bayes-bm {name}",
        "",
        command.help,
        "",
        "| Argument | Meaning | Default |",
        "|---|---|---|",
    ]
    for each in command.params:
        names = (
            [*each.opts, *each.secondary_opts]
            if each.param_type_name == "option"
            else [each.name.upper()]
        )
        default = (
            "required" if each.required else "" if each.default in (None, False) else each.default
        )
        lines.append(f"| `{'`, `'.join(names)}` | {_cell(each.help or '')} | {_cell(default)} |")
    return "\n".join(lines)


def _write_reference() -> None:
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir()
    errors = [name for name in bm.__all__ if name.endswith(("Error", "Warning"))]
    pages = {
        x: [_described(f"bayes_bm.{x}", x in ("Fit", "Panel"))]
        for x in sorted(bm.__all__, key=str.lower)
        if x not in errors
    }
    pages["Results"] = [_described(f"bayes_bm.{name}", hidden=True) for name in RESULTS]
    pages["Errors"] = [_described(f"bayes_bm.{name}") for name in errors]
    for title, parts in pages.items():
        (REFERENCE / f"{title}.rst").write_text(
            "\n".join([title, "=" * len(title), "", *parts]), "utf-8"
        )
    listed = (_command(*each) for each in typer.main.get_command(commands).commands.items())
    (REFERENCE / "Commands.md").write_text("\n\n".join(["# The commands", *listed]), "utf-8")


def _with_contents(app: Any, name: str, source: list[str]) -> None:
    """Give the front page a tree for each section of the manual's own list."""
    if name != root_doc:
        return
    trees = {"": ["docs/README"]}
    for section in (DOCS / "README.md").read_text("utf-8").split("\n## ")[1:]:
        links = re.findall(r"\]\((.*?)\.(?:md|ipynb)\)", section)
        trees[section.partition("\n")[0]] = [f"docs/{each}" for each in links]
    trees["Reference"] = [
        f"docs/reference/{x.stem}"
        for x in sorted(REFERENCE.iterdir(), key=lambda x: x.stem.lower())
    ]
    for caption, pages in trees.items():
        options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
        source[0] += "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _with_grouped_names(
    app: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """Keep names that share a description together. Sphinx would take the first for a type."""
    for k, (line, following) in enumerate(pairwise(lines)):
        if re.fullmatch(r"\w+(, \*{0,2}\w+)+", line) and following.startswith("    "):
            lines[k] = line.replace(", ", "/").replace("*", "")


def setup(app: Any) -> None:
    _write_reference()
    app.connect("source-read", _with_contents)
    app.connect("autodoc-process-docstring", _with_grouped_names, priority=100)
