"""One policy's rate, year by year."""

from dataclasses import dataclass, replace
from html import escape
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.panel import Panel, match_policies
from bayes_bm.errors import DataError, SpecError
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.window import WHOLE, Window
from bayes_bm.rating.claim_costs import YEARS_ON, after_a_claim, buhlmann_weights
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.intervals import with_interval
from bayes_bm.rating.outlook import Outlook, covering
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.premiums import rate_chunk
from bayes_bm.rating.sample import PosteriorSample

_MOST_CLAIMS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """How a policy came by its coefficient, and where it could go next.

    Attributes
    ----------
    policy
        The policy's id.
    rate
        Its figures for next period, named as in `Fit.rate`.
    profile
        The rating factors behind next period's a priori frequency.
    history
        By period: ``exposure``, ``prior_frequency``, ``claims``, the coefficient ``bm`` at the
        end of the period with its interval, and its relative ``change`` over the period.
    next_period
        By next period's claims: their ``probability``, and the ``bm`` and ``change`` that follow.
        Any window has then moved on by a year.
    interval
        The probability of the intervals.
    claim_cost
        With fading, by ``years_on`` (1, 2 and 5): the coefficient ``bm_clean`` after clean years,
        ``bm`` if next period had one claim, and the ``surcharge`` that this still is. ``history``
        then also has each period's ``buhlmann_weight``. Without fading it is None.
    """

    policy: Any
    rate: pd.Series
    profile: pd.DataFrame
    history: pd.DataFrame
    next_period: pd.DataFrame
    interval: float
    claim_cost: pd.DataFrame | None = None

    def _parts(self) -> list[str | pd.DataFrame]:
        rate = self.rate
        parts: list[str | pd.DataFrame] = [
            f"Policy {self.policy}: a priori frequency {rate['prior_frequency']:.4g}, coefficient "
            f"{rate['bm']:.3f} ({self.interval:.0%} interval {rate['bm_lower']:.3f} to "
            f"{rate['bm_upper']:.3f}), so {rate['frequency']:.4g} claims are expected next period, "
            f"on an exposure of {rate['exposure']:.4g}.",
            f"Its own risk lies between {rate['theta_lower']:.2f} and {rate['theta_upper']:.2f} "
            f"times the a priori frequency, with probability {self.interval:.0%}.",
        ]
        if "shared_var" in rate:
            parts.append(
                f"In its first period's class the shared variance is {rate['shared_var']:.3g}. "
                "The higher that is, the more its own claims count."
            )
        if "severity" in rate:
            parts.append(
                f"A claim is expected to cost {rate['severity']:,.2f}, with a coefficient "
                f"of {rate['severity_bm']:.3f} for its past amounts. So the pure premium is "
                f"{rate['premium']:,.2f} ({rate['premium_lower']:,.2f} to "
                f"{rate['premium_upper']:,.2f})."
            )
        elif "premium" in rate:
            parts.append(f"The pure premium is {rate['premium']:,.2f}.")
        if self.profile.size:
            parts += ["Rating factors:", self.profile]
        if len(self.history):
            parts += ["The coefficient starts at 1. After each period:", self.history.reset_index()]
        else:
            parts.append("The policy is new, so its coefficient is 1.")
        if (abs(self.history["bm"].iloc[-1:] / rate["bm"] - 1) > 0.005).any():
            parts.append(f"By the period that is priced, that has faded to {rate['bm']:.3f}.")
        parts += ["After next period, by its claims:", self.next_period.reset_index()]
        if self.claim_cost is not None:
            title = "Claims fade. What one claim next period still costs, if clean years follow:"
            parts += [title, self.claim_cost.reset_index()]
        return parts

    def __repr__(self) -> str:
        return "\n".join(
            part if isinstance(part, str) else part.to_string(**_STYLE) for part in self._parts()
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<p>{escape(part)}</p>" if isinstance(part, str) else part.to_html(**_STYLE)
            for part in self._parts()
        )


_STYLE: dict[str, Any] = {
    "index": False,
    "float_format": "{:.6g}".format,
    "formatters": {
        **dict.fromkeys(["change", "surcharge"], "{:+.1%}".format),
        "probability": "{:.1%}".format,
        "prior_frequency": "{:.4f}".format,
        **dict.fromkeys(
            ["bm", "bm_lower", "bm_upper", "bm_clean", "buhlmann_weight"], "{:.3f}".format
        ),
    },
}


def explain(
    record: Record,
    basis: Basis,
    policy: Any,
    severity: Cost,
    max_claims: int,
    interval: float,
    draws: int | None,
) -> Explanation:
    """Return what `Fit.explain` describes."""
    require_probability("interval", interval)
    require_whole("max_claims", max_claims, 0)
    if max_claims > _MOST_CLAIMS:
        raise SpecError(f"max_claims is at most {_MOST_CLAIMS}, not {max_claims}.")
    if pd.api.types.is_list_like(policy):
        raise SpecError("explain takes one policy's id. For several, call it for each.")
    if (place := match_policies(pd.Index([policy]), basis.policies)[0]) < 0:
        raise DataError(
            f"{basis.upcoming.source} has no policy {policy!r}. Its ids look like "
            f"{basis.policies[:3].tolist()}."
        )
    basis = basis.only(np.arange(len(basis.known)) == place)
    record = covering(record, basis)
    sample = (chosen := PosteriorSample.of(record, draws)).draws
    outlook, only = Outlook.of(record, basis), np.zeros(1, np.int64)
    history, upcoming = outlook.history, outlook.upcoming
    costs = outlook.costs(severity, sample.mean())
    require_plausible(outlook.refused(sample) | costs.absurd(), basis.policies)
    columns = rate_chunk(history, upcoming, chosen, interval, costs, only)
    columns |= costs.premium(only, columns) | {"exposure": basis.exposure}
    rate = pd.Series({name: values[0] for name, values in columns.items()})
    if rate["prior_frequency"] == 0:
        max_claims = 0  # without exposure, no other outcome can happen
    profile = outlook.table.covariates(record.variables)
    if record.columns.tariff:
        profile[record.columns.tariff] = outlook.table.tariff
    panel = outlook.past or cast("Panel", basis.history)
    exposure = panel.exposure[panel.policy_index == outlook.known[0]]
    return Explanation(
        basis.policies.tolist()[0],
        rate,
        profile,
        _history(history, exposure, panel.periods, sample, interval),
        _next_period(outlook, rate["bm"], max_claims, sample, interval),
        interval,
        _claim_cost(outlook, sample) if record.spec.fading else None,
    )


def _under(outlook: Outlook, window: Window) -> Histories:
    """Return the history that counts under another window."""
    if not outlook.basis.window:
        return outlook.history
    return Outlook.of(outlook.record, outlook.basis.with_window(window)).history


def _claim_cost(outlook: Outlook, draws: Draws) -> pd.DataFrame:
    whole, year = _under(outlook, WHOLE).followed_by(outlook.upcoming), outlook.upcoming
    clean, charged = after_a_claim(whole, year, draws, outlook.basis.window)[:, :, 0]
    columns = {"bm_clean": clean, "bm": charged, "surcharge": charged / clean - 1}
    return pd.DataFrame(columns, pd.Index(YEARS_ON, name="years_on"))


def _history(
    history: Histories, exposure: np.ndarray, labels: pd.Index, draws: Draws, interval: float
) -> pd.DataFrame:
    """Rate the policy as it stood at the end of each of its periods."""
    book = history.book
    size = len(book.cell_start)
    copies = history.take(np.zeros(size, np.int64))
    so_far = copies.rows(np.tile(book.cell, size) <= copies.book.policy)
    if size and so_far.book.time is not None:
        so_far = replace(so_far, book=so_far.book.timed(so_far.book.time, min(book.ahead[0], 1)))
    table = pd.DataFrame(
        {
            "exposure": np.bincount(book.cell, exposure),
            "prior_frequency": book.by_period().expected(draws).mean(axis=0),
            "claims": book.cell_claims,
            **with_interval("bm", so_far.rating(draws).bm if size else np.ones((1, 0)), interval),
        },
        pd.Index(labels[book.period[book.cell_start]], name="period"),
    )
    table["change"] = table["bm"] / table["bm"].shift(fill_value=1.0) - 1
    if history.laws.fades:
        table["buhlmann_weight"] = buhlmann_weights(history, draws) if size else 0.0
    return table


def _next_period(
    outlook: Outlook,
    now: float,
    max_claims: int,
    draws: Draws,
    interval: float,
) -> pd.DataFrame:
    """Rate the policy as it would stand after each number of claims next period."""
    copies = np.zeros(max_claims + 1, np.int64)
    history, upcoming = outlook.history.take(copies), outlook.upcoming.take(copies)
    first_row = np.diff(upcoming.policy, prepend=-1)
    upcoming = replace(upcoming, claims=upcoming.policy * first_row)
    window = outlook.basis.window
    kept = _under(outlook, replace(window, later=1)).take(copies)
    if window.lag:  # next period's claims will not count yet
        after = kept.followed_by(upcoming.rows(np.zeros(0, np.int64))).rating(draws).bm
    else:
        after = kept.coefficient_after(upcoming, draws)
    table = pd.DataFrame(
        {
            "probability": np.exp(history.log_forecast(upcoming, draws)).mean(axis=0),
            **with_interval("bm", after, interval),
        },
        pd.RangeIndex(max_claims + 1, name="claims"),
    )
    table["change"] = table["bm"] / now - 1
    return table
