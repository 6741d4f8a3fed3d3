"""What the report shows. All of it is computed before the page is drawn."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_bm.checks.backtest.run import Backtest
from bayes_bm.checks.predictive.run import PredictiveChecks
from bayes_bm.checks.refine.run import Refinement
from bayes_bm.checks.sensitivity.run import Sensitivity
from bayes_bm.checks.verdict.run import Verdict
from bayes_bm.data.panel import Panel
from bayes_bm.fit import Fit
from bayes_bm.rating.limits import LimitedRates
from bayes_bm.rating.moves import Moves
from bayes_bm.rating.predictive import Prediction
from bayes_bm.severity.model import SeverityFit


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """An analysis's results, and the tables of the fit that it rates with."""

    verdict: Verdict
    fit: Fit
    rated: str  # its name
    rates: pd.DataFrame
    limits: LimitedRates | None
    backtest: Backtest | None
    predictive_checks: PredictiveChecks | None
    sensitivity: Sensitivity | None
    refinement: Refinement | None
    pointers: tuple[str, ...] | None
    moves: Moves | None
    severity: SeverityFit | None
    prediction: Prediction | None  # in money, for the policies in force
    warnings: tuple[str, ...]
    panel: Panel
    rivals: dict[str, pd.Series]
    arguments: dict[str, Any]
    frequency: float  # of the median policy
    factors: pd.DataFrame
    coefficients: pd.DataFrame | None  # None without a shared effect
    classes: pd.DataFrame | None  # None without a variance by class
    summary: pd.DataFrame
