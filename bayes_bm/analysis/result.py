"""What `analyse` found, and the files that it makes."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayes_bm.errors import SpecError, each_once, suggest, warn
from bayes_bm.files.output import check_output, write_table, write_text
from bayes_bm.report import tables
from bayes_bm.report.contents import Contents

TABLE_FORMATS = ("csv", "parquet", "xlsx")


class Analysis(Contents):
    """Everything that `analyse` found. It prints as its verdict.

    Attributes
    ----------
    verdict
        With the score tests as ``verdict.tests`` and every fit in ``verdict.comparison``.
    rates
        The table of `Fit.rate` from the model that the verdict supports, with any limits applied.
        With today's premiums, it has them as ``current``, and each policy's relative ``change``.
    limits, backtest, predictive_checks, sensitivity, refinement, moves, severity, rater
        Each part's own result, or None where it did not run.
    actual_vs_expected
        The table of `Fit.actual_vs_expected` for the book, or None if it could not be made.
    warnings
        Every warning raised on the way. Any about a gap in the `totals` come first.
    """

    @property
    def totals(self) -> pd.DataFrame:
        """The ``exposure``, ``claims`` and ``losses`` of the ``last_year`` and the ``next_year``.

        Last year's are actual, from the last whole year of the book. Next year's are expected, for
        the policies in force. The ``gap`` is the relative change for each unit of exposure.
        """
        return self._totals.table

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        table_format: str = "csv",
        title: str | None = None,
        command: str | None = None,
    ) -> None:
        """Write ``report.html``, ``premiums.csv``, ``rater.xlsx`` and ``fit.nc`` into a folder.

        A model of amounts goes into ``severity.nc``. Without one, an earlier run's is renamed
        ``severity.nc.old``, and so is a rater that this run does not replace.

        ``table_format`` may also be ``"parquet"`` or ``"xlsx"``. ``title`` heads the report, and
        ``command`` is quoted in it as the way to repeat the analysis.
        """
        from bayes_bm.report.page import render  # matplotlib is slow to import

        report, premiums, fit, severity, rater = check_folder(folder, table_format)
        report.parent.mkdir(parents=True, exist_ok=True)
        write_table(self.rates, premiums)
        earlier = fit.read_bytes() if fit.is_file() else None
        with each_once(unless=lambda message: message.startswith("The saved fit holds")):
            self.fit.save(fit)  # analyse has warned of that already
            if self.severity:
                self.severity.save(severity)
        if self.rater:
            self.rater.save(rater)
        for made, path, name in (
            (self.severity, severity, "model of amounts"),
            (self.rater, rater, "rater"),
        ):
            if not made and path.is_file():
                old = path.replace(f"{path}.old")
                warn(f"This analysis has no {name}. An earlier run's is now {old}.")
        others = (premiums.with_suffix(f".{each}") for each in TABLE_FORMATS)
        for stale in others if earlier not in (None, fit.read_bytes()) else ():
            if stale != premiums and stale.is_file():
                warn(f"{stale} is from an earlier run. The new premiums are in {premiums.name}.")
        write_text(render(self, title, command), report)

    def __repr__(self) -> str:
        parts: list[object] = [
            self.verdict,
            self.refinement,
            self.severity and self.severity.verdict,
        ]
        parts.append(tables.totals(self._totals).to_string(index_names=False))
        return "\n\n".join(map(str, filter(None, parts)))

    def _repr_html_(self) -> str:
        return self.verdict._repr_html_() + (
            self.refinement._repr_html_() if self.refinement else ""
        )


def check_folder(
    folder: str | os.PathLike[str], table_format: str, inputs: Sequence[Path] = ()
) -> list[Path]:
    """Return the paths of the report, the premiums, the fits and the rater, if writable."""
    if table_format not in TABLE_FORMATS:
        raise SpecError(f"Unknown format {table_format!r}. {suggest(table_format, TABLE_FORMATS)}")
    target = check_output(folder, inputs, folder=True)
    paths = [
        target / name
        for name in (
            "report.html",
            f"premiums.{table_format}",
            "fit.nc",
            "severity.nc",
            "rater.xlsx",
        )
    ]
    return [check_output(path, inputs) for path in paths] if target.exists() else paths
