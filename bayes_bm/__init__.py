"""Bayesian experience rating of insurance claim counts.

The public interface is what ``__all__`` lists here. Each name is imported when it is first used,
so that ``bayes-bm --help`` need not wait for the scientific libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_bm.errors import (
    BayesBMError,
    BayesBMWarning,
    DataError,
    FitError,
    FitFileError,
    OutputError,
    SpecError,
)

if TYPE_CHECKING:
    from bayes_bm.analysis.run import analyse
    from bayes_bm.checks.backtest.run import backtest
    from bayes_bm.checks.buhlmann_straub.run import buhlmann_straub
    from bayes_bm.checks.loo.compare import compare
    from bayes_bm.checks.loo.export import to_arviz
    from bayes_bm.checks.predictive.run import predictive_checks
    from bayes_bm.checks.refine.run import refine
    from bayes_bm.checks.score.run import score_tests
    from bayes_bm.checks.sensitivity.run import sensitivity
    from bayes_bm.checks.verdict.run import verdict
    from bayes_bm.data import datasets
    from bayes_bm.data.panel import Panel
    from bayes_bm.data.read import read_panel, read_renewals
    from bayes_bm.data.read_losses import read_losses
    from bayes_bm.data.simulate import simulate
    from bayes_bm.data.spells.build import build_panel
    from bayes_bm.files.output import write_table
    from bayes_bm.fit import Fit
    from bayes_bm.inference.priors import Prior, Priors
    from bayes_bm.model import Model, load
    from bayes_bm.rating.limits import apply_limits
    from bayes_bm.rating.scales.scale import Scale
    from bayes_bm.report import plots
    from bayes_bm.severity.model import Severity
    from bayes_bm.studies.study import study

__version__ = "0.1.0"

_FUNCTIONS_AND_CLASSES = {
    "Fit": "fit",
    "Model": "model",
    "Panel": "data.panel",
    "Prior": "inference.priors",
    "Priors": "inference.priors",
    "Scale": "rating.scales.scale",
    "Severity": "severity.model",
    "apply_limits": "rating.limits",
    "backtest": "checks.backtest.run",
    "buhlmann_straub": "checks.buhlmann_straub.run",
    "build_panel": "data.spells.build",
    "compare": "checks.loo.compare",
    "analyse": "analysis.run",
    "load": "model",
    "predictive_checks": "checks.predictive.run",
    "read_losses": "data.read_losses",
    "read_panel": "data.read",
    "read_renewals": "data.read",
    "refine": "checks.refine.run",
    "score_tests": "checks.score.run",
    "sensitivity": "checks.sensitivity.run",
    "simulate": "data.simulate",
    "study": "studies.study",
    "to_arviz": "checks.loo.export",
    "verdict": "checks.verdict.run",
    "write_table": "files.output",
}
_MODULES = {
    "datasets": "data.datasets",
    "plots": "report.plots",
}

__all__ = [
    "BayesBMError",
    "BayesBMWarning",
    "DataError",
    "Fit",
    "FitError",
    "FitFileError",
    "Model",
    "OutputError",
    "Panel",
    "Prior",
    "Priors",
    "Scale",
    "Severity",
    "SpecError",
    "analyse",
    "apply_limits",
    "backtest",
    "buhlmann_straub",
    "build_panel",
    "compare",
    "datasets",
    "load",
    "plots",
    "predictive_checks",
    "read_losses",
    "read_panel",
    "read_renewals",
    "refine",
    "score_tests",
    "sensitivity",
    "simulate",
    "study",
    "to_arviz",
    "verdict",
    "write_table",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _FUNCTIONS_AND_CLASSES:
        return getattr(import_module(f"{__name__}.{_FUNCTIONS_AND_CLASSES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
