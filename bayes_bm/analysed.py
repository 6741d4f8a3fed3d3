"""What `analyse` found, and the files that it makes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.checks.backtest.run import Backtest
from bayes_bm.checks.predictive.run import PredictiveChecks
from bayes_bm.checks.refine.run import Refinement
from bayes_bm.checks.sensitivity.run import Sensitivity
from bayes_bm.checks.verdict.run import Verdict
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, suggest
from bayes_bm.files.output import check_output, write_table, write_text
from bayes_bm.fit import Fit
from bayes_bm.rating.limits import LimitedRates
from bayes_bm.rating.moves import Moves
from bayes_bm.rating.predictive import Prediction
from bayes_bm.report.contents import Contents
from bayes_bm.severity.model import SeverityFit

TABLE_FORMATS = ("csv", "parquet", "xlsx")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """Everything that `analyse` found. It prints as its verdict.

    Attributes
    ----------
    verdict
        With the score tests as ``verdict.tests`` and every fit in ``verdict.comparison``.
    rates
        The table of `Fit.rate` from the model that the verdict supports, with any limits applied.
        With today's premiums, it has them as ``current``, and each policy's relative ``change``.
    limits, backtest, predictive_checks, sensitivity, refinement, moves, severity
        Each part's own result, or None where it did not run.
    warnings
        Every warning raised on the way.
    """

    verdict: Verdict
    rates: pd.DataFrame
    limits: LimitedRates | None
    backtest: Backtest | None
    predictive_checks: PredictiveChecks | None
    sensitivity: Sensitivity | None
    warnings: tuple[str, ...]
    _panel: Panel
    _rivals: dict[str, pd.Series]  # next period's frequency under each of _RIVALS
    _arguments: dict[str, Any]
    refinement: Refinement | None = None
    moves: Moves | None = None
    _pointers: tuple[str, ...] | None = None  # what the screen points to, where it ran alone
    severity: SeverityFit | None = None
    _prediction: Prediction | None = None  # of the losses of the policies in force

    @property
    def fit(self) -> Fit:
        """The fit that the rates come from."""
        return self.refinement.fit if self.refinement else self.verdict.fit

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        table_format: str = "csv",
        title: str | None = None,
        command: str | None = None,
    ) -> None:
        """Write ``report.html``, ``premiums.csv`` and ``fit.nc`` into a folder.

        A model of amounts goes into ``severity.nc``.

        ``table_format`` may also be ``"parquet"`` or ``"xlsx"``. ``title`` heads the report, and
        ``command`` is quoted in it as the way to repeat the analysis.
        """
        from bayes_bm.report.page import render  # matplotlib is slow to import

        report, premiums, fit, severity = check_folder(folder, table_format)
        report.parent.mkdir(parents=True, exist_ok=True)
        write_table(self.rates, premiums)
        self.fit.save(fit)
        if self.severity:
            self.severity.save(severity)
        write_text(render(self._contents(), title, command), report)

    def _contents(self) -> Contents:
        fit, panel, interval = self.fit, self._panel, self._arguments["interval"]
        frequency, coefficients = _typical_frequency(fit, panel), None
        if fit.record.laws.shared:
            most_claims = int(np.clip(np.ceil(8 * frequency), 4, 8))
            coefficients = fit.coefficient_table(
                frequency=frequency, max_claims=most_claims, interval=interval
            )
        return Contents(
            verdict=self.verdict,
            fit=fit,
            rated=rated_name(self.verdict, fit),
            rates=self.rates,
            limits=self.limits,
            backtest=self.backtest,
            predictive_checks=self.predictive_checks,
            sensitivity=self.sensitivity,
            refinement=self.refinement,
            pointers=self._pointers,
            moves=self.moves,
            severity=self.severity,
            prediction=self._prediction,
            warnings=self.warnings,
            panel=panel,
            rivals=self._rivals,
            arguments=self._arguments,
            classes=fit.credibility_by_class(panel, interval=interval)
            if fit.model.variance
            else None,
            frequency=frequency,
            factors=fit.rating_factors(panel, interval=interval),
            coefficients=coefficients,
            summary=fit.summary(interval=interval),
        )

    def __repr__(self) -> str:
        parts = [self.verdict, self.refinement, self.severity and self.severity.verdict]
        return "\n\n".join(map(str, filter(None, parts)))

    def _repr_html_(self) -> str:
        return self.verdict._repr_html_() + (
            self.refinement._repr_html_() if self.refinement else ""
        )


def rated_name(found: Verdict, fit: Fit) -> str:
    return found.model if fit is found.fit else f"{found.model} refined"


def _typical_frequency(fit: Fit, panel: Panel) -> float:
    """Return the median policy's a priori claims per unit of exposure, to two digits."""
    record = fit.record
    expected = record.book(panel).expected(record.draws().mean())[0]
    return float(f"{np.median(expected / np.bincount(panel.policy_index, panel.exposure)):.2g}")


def check_folder(
    folder: str | os.PathLike[str], table_format: str, inputs: Sequence[Path] = ()
) -> list[Path]:
    """Return the paths of the report, the premiums and the fits, if they can be written."""
    if table_format not in TABLE_FORMATS:
        raise SpecError(f"Unknown format {table_format!r}. {suggest(table_format, TABLE_FORMATS)}")
    target = check_output(folder, inputs, folder=True)
    paths = [
        target / name
        for name in ("report.html", f"premiums.{table_format}", "fit.nc", "severity.nc")
    ]
    return [check_output(path, inputs) for path in paths] if target.exists() else paths
