"""What an analysis found, which is what its report shows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_bm.checks.backtest.result import Backtest
from bayes_bm.checks.predictive.run import PredictiveChecks
from bayes_bm.checks.refine.run import Refinement
from bayes_bm.checks.sensitivity.run import Sensitivity
from bayes_bm.checks.verdict.run import Verdict
from bayes_bm.data.panel import Panel
from bayes_bm.export.rater import Rater
from bayes_bm.fit import Fit
from bayes_bm.rating.limited import LimitedRates
from bayes_bm.rating.moves import Moves
from bayes_bm.rating.predictive import Prediction
from bayes_bm.rating.totals import Totals
from bayes_bm.severity.model import SeverityFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contents:
    """The fields of an `Analysis`, which describes the public ones."""

    verdict: Verdict
    rates: pd.DataFrame
    limits: LimitedRates | None
    backtest: Backtest | None
    predictive_checks: PredictiveChecks | None
    sensitivity: Sensitivity | None
    refinement: Refinement | None
    moves: Moves | None
    severity: SeverityFit | None
    actual_vs_expected: pd.DataFrame | None
    rater: Rater | None
    warnings: tuple[str, ...]
    _totals: Totals
    _panel: Panel
    _arguments: dict[str, Any]
    _rivals: dict[str, pd.Series]  # next period's frequency under other models
    _pointers: tuple[str, ...] | None  # what the screen points to, where it ran alone
    _prediction: Prediction | None  # of the losses of the policies in force

    @property
    def fit(self) -> Fit:
        """The fit that the rates come from."""
        return (self.refinement or self.verdict).fit


def rated_name(found: Verdict, fit: Fit) -> str:
    """Return what the report calls the fit that the rates come from."""
    return found.model if fit is found.fit else f"{found.model} refined"
