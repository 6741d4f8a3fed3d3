"""What a backtest found, and how it prints."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_bm.display import Printable, as_records, formatted

TARIFF, SCHEME = "tariff", "scheme"
_FORMATS = {
    "log_score": ",.1f",
    "gain": "+,.1f",
    "gain_se": ",.1f",
    "deviance": ".4f",
    "mse": ".4f",
    "gini": ".3f",
    "actual_over_expected": ".3f",
    "coverage": ".1%",
    "expected_coverage": ".1%",
}
_GROUP_FORMATS = {"policies": ",", "claims": ",", "factor": ".2f", "before": ".2f", "after": ".2f"}
_MONEY_FORMATS = {
    "actual": ",.0f",
    "expected": ",.0f",
    "actual_over_expected": ".3f",
    "tweedie_deviance": ",.0f",
    "gamma_deviance": ",.0f",
    "log_score": ",.1f",
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Printable):
    """How well models forecast periods that they never saw.

    A *forecast* is ``"tariff"``, a model's name for its posterior premium, or that name and
    ``" buhlmann"`` for its Bühlmann premium. A scheme's is its own name.

    Attributes
    ----------
    table
        By forecast, over all held-out periods: ``model`` and ``premium``; ``log_score``; ``gain``
        over the tariff and ``history_gain`` over the same model with every history hidden, each
        with its ``_se``; ``deviance`` and ``mse`` per policy-period; ``gini`` and
        ``gini_over_tariff``; ``actual_over_expected``; ``coverage`` and ``expected_coverage``.
        ``share_of_gain`` is the fall in deviance from the tariff's, as a share of that of the first
        model with a shared effect. It is NaN unless history clearly helps that model.
    by_period
        The same scores by ``period`` and ``forecast``.
    calibration, lift
        By ``forecast`` and ``bin``: ``policies``, ``exposure``, ``claims``, ``expected``,
        ``tariff``, ``forecast_rate``, ``actual_rate`` and ``actual_rate_se``. In ``calibration``
        the rates are claims per unit of exposure, and in ``lift`` multiples of the tariff. Bins
        rise in ``forecast_rate``.
    periods
        By held-out period: the ``policies`` scored, how many are ``new``, how many were
        ``left_out`` for an unseen level, and the ``claims`` scored.
    forecasts
        One row for each forecast, period and policy.
    money
        With a severity, the first model's frequency times ``modelled amounts``, and times ``one
        mean``: the ``actual`` and ``expected`` loss and their ratio, the policies'
        ``tweedie_deviance`` (power 1.5), and the capped claims' ``gamma_deviance`` and
        ``log_score``.
    actual_vs_expected
        The table of `Fit.actual_vs_expected` for the first model's forecasts, which include each
        policy's history. A level is flagged against the whole book's ratio.
    groups
        For each scheme and that model, by ``forecast`` and five ``group`` ranked by its ``factor``:
        ``policies``, ``claims``, and actual over expected ``before`` and ``after`` the factor.
    windows
        By the ``years`` of history that count, that model's ``deviance`` and ``share_of_gain``.
        Both tables are None if there is no such model or scheme.
    """

    table: pd.DataFrame
    by_period: pd.DataFrame
    calibration: pd.DataFrame
    lift: pd.DataFrame
    periods: pd.DataFrame
    forecasts: pd.DataFrame
    interval: float
    seed: int
    notes: tuple[str, ...]
    money: pd.DataFrame | None
    actual_vs_expected: pd.DataFrame
    groups: pd.DataFrame | None = None
    windows: pd.DataFrame | None = None

    @property
    def findings(self) -> tuple[str, ...]:
        """For each model with a shared effect, what claim history added, in plain words."""
        found, deviance = [], self.table["deviance"]
        for model in self.table.query("premium == 'buhlmann'")["model"]:
            gain, error = self.table.loc[model, ["history_gain", "history_gain_se"]]
            effect = "made no clear difference to"
            if abs(gain) > 2 * error:
                effect = "improved" if gain > 0 else "worsened"
            found.append(
                f"Claim history {effect} the log score of {model}: {gain:+,.1f} (standard error "
                f"{error:,.1f}) against the same model with histories hidden. Its premium has a "
                f"deviance of {deviance[model]:.4g}, and the tariff {deviance[TARIFF]:.4g}."
            )
        for name, share in (
            self.table[self.table["premium"] == SCHEME]["share_of_gain"].dropna().items()
        ):
            best = self.table.query("premium == 'buhlmann'")["model"].iloc[0]
            found.append(f"The scheme {name} keeps {share:.0%} of what {best} gains in deviance.")
        # A window that holds the whole history keeps all of its gain, and says nothing.
        kept = self.windows["share_of_gain"].dropna() if self.windows is not None else {}
        if 3 in kept and kept[3] != 1:
            longer = f", and one of five years {kept[5]:.0%}" * bool(kept[5] != 1)
            found.append(
                f"A window of three years keeps {kept[3]:.0%} of what the whole history gains in "
                f"deviance{longer}."
            )
        return tuple(found)

    def to_dict(self) -> dict[str, Any]:
        """Return all but the rows by policy as JSON values, with None for a missing number."""
        frames: tuple[str, ...] = ("table", "by_period", "calibration", "lift", "periods")
        frames += ("actual_vs_expected",)
        frames += tuple(x for x in ("money", "groups", "windows") if getattr(self, x) is not None)
        return {name: as_records(getattr(self, name)) for name in frames} | {
            "interval": self.interval,
            "seed": self.seed,
            "findings": list(self.findings),
            "notes": list(self.notes),
        }

    def _parts(self) -> list[str | pd.DataFrame]:
        total, schemes = self.periods.sum(), (self.table["premium"] == SCHEME).any()
        short = {"actual_over_expected": "A/E", "expected_coverage": "(expected)", "gain_se": "se"}
        return [
            f"Backtest of {', '.join(self.periods.index)}: {total['policies']:,} policy-periods, "
            f"{total['claims']:,} claims, {self.interval:.0%} intervals, seed {self.seed}",
            formatted(self.table, _FORMATS).rename(columns=short),
            *self.findings,
            *(
                [formatted(self.groups, _GROUP_FORMATS)]
                if schemes and self.groups is not None
                else []
            ),
            *([] if self.money is None else [formatted(self.money, _MONEY_FORMATS)]),
            *self.notes,
        ]
