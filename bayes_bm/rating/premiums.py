"""Coefficients, Bühlmann factors and premiums, from the posterior draws."""

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.errors import DataError, warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import gathered, in_chunks, joined
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Columns, Cost, Costs
from bayes_bm.rating.draws import chosen_draws, is_exact
from bayes_bm.rating.intervals import mean_product, with_interval
from bayes_bm.rating.outcomes import Outcome, mean_frequency, outcomes
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.own_risk import theta_interval
from bayes_bm.rating.plausible import refusal

_WANTED: tuple[Outcome, ...] = ("prior", "bm", "buhlmann_z", "buhlmann_bm", "log_forecast")


def rate_chunk(
    history: Histories,
    upcoming: Book,
    draws: Draws,
    interval: float,
    exact: bool,
    costs: Costs,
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
        columns["buhlmann_frequency"] = mean_product(prior, linear)
        columns |= with_interval("frequency", frequency := prior * found["bm"], interval)
        columns["p_no_claim"] = np.minimum(np.exp(found["log_forecast"]).mean(axis=0), 1.0)
        if history.book.classes:
            columns["shared_var"] = history.take(which).shared_var(draws).mean(axis=0)
        return columns | costs.by_draw(policies[which], frequency, interval)

    pieces = outcomes(history, upcoming, draws, _WANTED, exact)
    return gathered(((which, summarise(which, found)) for which, found in pieces), len(theta[0]))


def about_histories(book: Book) -> Columns:
    """Return the columns that say what each history holds."""
    periods = book.policy_periods
    return {"past_periods": periods, "past_claims": book.policy_claims, "is_new": periods == 0}


def rate(
    record: Record, basis: Basis, severity: Cost, interval: float, draws: int | None = None
) -> pd.DataFrame:
    """Return the table that `Fit.rate` describes."""
    require_probability("interval", interval)
    sample = chosen_draws(record, draws)
    exact = is_exact(len(sample), draws)
    outlook = Outlook.of(record, basis)
    costs = outlook.costs(severity, sample.mean())
    refused = outlook.refused(sample) | costs.absurd()
    if refused.all():
        raise DataError(refusal(outlook.policies))
    first, place = outlook.representatives(priced := np.flatnonzero(~refused), costs)
    history, upcoming = outlook.history.take(first), outlook.upcoming.take(first)

    def work(part: np.ndarray) -> Columns:
        books = history.take(part), upcoming.take(part)
        return rate_chunk(*books, sample, interval, exact, costs, first[part])

    # Smaller chunks keep the cores evenly busy, but each builds a saturated effect's tables anew.
    values = len(sample) * (1 if record.laws.saturated else 2)
    columns = gathered(in_chunks("Rating", history.book, values, work), len(first))
    columns = {name: each[place] for name, each in columns.items()}
    columns |= costs.premium(priced, columns)
    table = pd.DataFrame(columns, priced).reindex(range(len(refused))).set_axis(outlook.policies)
    if (refused := ~np.isfinite(table).all(axis=1).to_numpy()).any():
        table[refused] = np.nan
        warn(f"{refusal(outlook.policies[refused])} Their rates are left empty.")
    facts = {"interval": interval, "in_force": basis.in_force, "exposure": basis.exposure}
    return table.assign(**about_histories(outlook.history.book), **facts)


def frequencies(record: Record, basis: Basis, draws: int) -> pd.Series:
    """Return the column ``frequency`` of `rate` alone, for policies that are known to be sound."""
    outlook, sample = Outlook.of(record, basis), chosen_draws(record, draws)
    history, upcoming, place = outlook.distinct()

    def work(part: np.ndarray) -> np.ndarray:
        return mean_frequency(history.take(part), upcoming.take(part), sample)

    found = joined(in_chunks("Rating", history.book, len(sample), work), upcoming.n_policies)
    return pd.Series(found[place], outlook.policies, name="frequency")
