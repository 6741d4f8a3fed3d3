"""What the report shows. All of it is computed before the page is drawn."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_bm.checks.backtest.run import Backtest
from bayes_bm.checks.predictive.run import PredictiveChecks
from bayes_bm.checks.sensitivity.run import Sensitivity
from bayes_bm.checks.verdict.run import Verdict
from bayes_bm.data.panel import Panel
from bayes_bm.rating.limits import LimitedRates


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """An analysis's results, and the tables of the fit that it rates with."""

    verdict: Verdict
    rates: pd.DataFrame
    limits: LimitedRates | None
    backtest: Backtest | None
    predictive_checks: PredictiveChecks | None
    sensitivity: Sensitivity | None
    warnings: tuple[str, ...]
    panel: Panel
    rivals: dict[str, pd.Series]
    arguments: dict[str, Any]
    frequency: float  # of the median policy
    factors: pd.DataFrame
    coefficients: pd.DataFrame | None  # None without a shared effect
    summary: pd.DataFrame
