"""Coefficients, Bühlmann factors and premiums, from the posterior draws."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.data.in_force import in_force
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import gathered, in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.costs import Cost, Costs
from bayes_bm.rating.intervals import with_interval
from bayes_bm.rating.outcomes import FEW_DRAWS, Outcome, mean_frequency, outcomes
from bayes_bm.rating.outlook import Outlook, chosen_draws
from bayes_bm.rating.own_risk import theta_interval
from bayes_bm.rating.plausible import refusal

_WANTED: tuple[Outcome, ...] = ("prior", "bm", "buhlmann_z", "buhlmann_bm", "log_forecast")

type Columns = dict[str, np.ndarray]


def rate_chunk(
    history: Histories,
    upcoming: Book,
    draws: Draws,
    interval: float,
    exact: bool,
    costs: Costs | None,
    policies: np.ndarray,
) -> Columns:
    """Return the columns that rest on the draws. To ``costs``, the histories are ``policies``."""
    theta = theta_interval(history, draws, interval, exact)

    def summarise(which: np.ndarray, found: Columns) -> Columns:
        prior, linear = found["prior"], found["buhlmann_bm"]
        columns = {"prior_frequency": prior.mean(axis=0)}
        columns |= with_interval("bm", found["bm"], interval)
        columns["theta_lower"], columns["theta_upper"] = theta[:, which]
        columns |= with_interval("buhlmann_z", found["buhlmann_z"], interval)
        columns["buhlmann_bm"] = linear.mean(axis=0)
        columns["buhlmann_frequency"] = np.einsum("dp,dp->p", prior, linear) / len(draws)
        columns |= with_interval("frequency", frequency := prior * found["bm"], interval)
        columns["p_no_claim"] = np.minimum(np.exp(found["log_forecast"]).mean(axis=0), 1.0)
        if history.book.classes:
            columns["shared_var"] = history.take(which).shared_var(draws).mean(axis=0)
        if costs:
            cost, coefficient = costs.severity(policies[which], len(draws))
            columns |= {"severity": cost.mean(axis=0), "severity_bm": coefficient.mean(axis=0)}
            columns |= with_interval("premium", frequency * cost, interval)
            columns["premium"] = columns["frequency"] * columns["severity"]  # they are independent
        return columns

    pieces = outcomes(history, upcoming, draws, _WANTED, exact)
    return gathered(((which, summarise(which, found)) for which, found in pieces), len(theta[0]))


def about_histories(book: Book) -> Columns:
    """Return the columns that say what each history holds."""
    periods = book.policy_periods
    return {"past_periods": periods, "past_claims": book.policy_claims, "is_new": periods == 0}


def rate(
    record: Record,
    panel: Panel,
    renewals: Any = None,
    severity: Cost = None,
    interval: float = 0.9,
    draws: int | None = None,
    losses: Losses | None = None,
) -> pd.DataFrame:
    """Return the table that `Fit.rate` describes."""
    require_probability("interval", interval)
    sample = chosen_draws(record, draws)
    exact = draws is not None or len(sample) <= FEW_DRAWS
    outlook = Outlook.of(record, panel, renewals)
    costs = outlook.costs(severity, panel, losses, sample.mean())
    cost = None if severity is None or costs else outlook.severity(severity, sample.mean())
    refused = outlook.refused(record, sample)
    if refused.all():
        raise DataError(refusal(outlook.policies))
    first, place = outlook.representatives(np.flatnonzero(~refused), costs)
    history, upcoming = outlook.history.take(first), outlook.upcoming.take(first)

    def work(part: np.ndarray) -> Columns:
        books = history.take(part), upcoming.take(part)
        return rate_chunk(*books, sample, interval, exact, costs, first[part])

    # Smaller chunks keep the cores evenly busy, but each builds a saturated effect's tables anew.
    values = len(sample) * (1 if record.laws.saturated else 2)
    columns = gathered(in_chunks("Rating", history.book, values, work), len(first))
    table = pd.DataFrame(np.nan, outlook.policies, list(columns))
    table[~refused] = np.column_stack([each[place] for each in columns.values()])
    if cost is not None:
        table["premium"] = table["frequency"] * cost
    if (refused := ~np.isfinite(table).all(axis=1).to_numpy()).any():
        table[refused] = np.nan
        warn(f"{refusal(outlook.policies[refused])} Their rates are left empty.")
    table = table.assign(**about_histories(outlook.history.book))
    table["interval"] = interval
    table["in_force"] = in_force(panel) if renewals is None else True
    return table


def frequencies(record: Record, panel: Panel, renewals: Any, draws: int) -> pd.Series:
    """Return the column ``frequency`` of `rate` alone, for policies that are known to be sound."""
    outlook, sample = Outlook.of(record, panel, renewals), chosen_draws(record, draws)
    history, upcoming, place = outlook.distinct()

    def work(part: np.ndarray) -> np.ndarray:
        return mean_frequency(history.take(part), upcoming.take(part), sample)

    found = np.empty(upcoming.n_policies)
    for part, means in in_chunks("Rating", history.book, len(sample), work):
        found[part] = means
    return pd.Series(found[place], outlook.policies, name="frequency")
