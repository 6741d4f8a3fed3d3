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
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.outlook import Outlook, rating_draws
from bayes_bm.rating.plausible import refusal

_THETA_LEVELS = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def central_interval(values: np.ndarray, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the equal-tailed interval over the first axis of draws × policies."""
    # Sorting along the last axis uses vector instructions, and is far quicker than np.quantile.
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)

    def quantile(level: float) -> np.ndarray:
        below, part = divmod(level * (len(values) - 1), 1)
        low, high = ordered[:, int(below)], ordered[:, min(int(below) + 1, len(values) - 1)]
        return low + part * (high - low)

    return quantile((1 - probability) / 2), quantile((1 + probability) / 2)


def with_interval(name: str, values: np.ndarray, probability: float) -> dict[str, np.ndarray]:
    """Return the columns of the mean and of its interval."""
    lower, upper = central_interval(values, probability)
    return {name: values.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}


def _theta_interval(
    history: Histories, draws: Draws, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval of θ, pooling each draw's conditional quantiles at staggered levels.

    The levels fill (0, 1) evenly, so the result needs no random numbers.
    """
    count = int(np.clip(len(draws) // 8, 64, 512))
    some = draws.thin(count)[np.arange(count) % len(draws.thin(count))]
    stagger = np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))
    ranks = np.arange(_THETA_LEVELS)[:, None] * count + stagger
    pooled = history.theta_quantiles(some, ((ranks + 0.5) / ranks.size)[:, :, None])
    # The k-th smallest stands at level (k + ½)/n, and central_interval puts it at k/(n − 1).
    widened = min(1.0, probability * ranks.size / (ranks.size - 1))
    return central_interval(pooled.reshape(ranks.size, -1), widened)


def rate_chunk(
    history: Histories,
    upcoming: Book,
    draws: Draws,
    interval: float,
    cost: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """``cost`` holds as many draws of the severity, and of its coefficient."""
    rating = history.rating(draws)
    prior = upcoming.expected(draws)
    clean = history.log_forecast(upcoming, draws, rating)
    columns = {"prior_frequency": prior.mean(axis=0)}
    columns |= with_interval("bm", rating.bm, interval)
    columns["theta_lower"], columns["theta_upper"] = _theta_interval(history, draws, interval)
    columns |= with_interval("buhlmann_z", rating.buhlmann_z, interval)
    columns["buhlmann_bm"] = rating.buhlmann_bm.mean(axis=0)
    columns["buhlmann_frequency"] = np.einsum("dp,dp->p", prior, rating.buhlmann_bm) / len(draws)
    columns |= with_interval("frequency", frequency := prior * rating.bm, interval)
    columns["p_no_claim"] = np.minimum(np.exp(clean).mean(axis=0), 1.0)
    if history.book.classes:
        columns["shared_var"] = history.shared_var(draws).mean(axis=0)
    if cost:
        columns |= {"severity": cost[0].mean(axis=0), "severity_bm": cost[1].mean(axis=0)}
        columns |= with_interval("premium", frequency * cost[0], interval)
        columns["premium"] = columns["frequency"] * columns["severity"]  # they are independent
    return columns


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
    sample = rating_draws(record, draws)
    outlook = Outlook.of(record, panel, renewals)
    costs = outlook.costs(severity, panel, losses, sample.mean())
    cost = None if severity is None or costs else outlook.severity(severity, sample.mean())
    refused = outlook.refused(record, sample)
    if refused.all():
        raise DataError(refusal(outlook.policies))
    first, place = outlook.representatives(np.flatnonzero(~refused), costs)
    history, upcoming = outlook.history.take(first), outlook.upcoming.take(first)

    def work(part: np.ndarray) -> dict[str, np.ndarray]:
        drawn = costs.severity(first[part], len(sample)) if costs else None
        return rate_chunk(history.take(part), upcoming.take(part), sample, interval, drawn)

    columns: dict[str, np.ndarray] = {}
    for part, result in in_chunks("Rating", history.book, len(sample), work):
        for name, values in result.items():
            if name not in columns:
                columns[name] = np.empty(upcoming.n_policies)
            columns[name][part] = values
    table = pd.DataFrame(np.nan, outlook.policies, list(columns))
    table[~refused] = np.column_stack([each[place] for each in columns.values()])
    if cost is not None:
        table["premium"] = table["frequency"] * cost
    if (refused := ~np.isfinite(table).all(axis=1).to_numpy()).any():
        table[refused] = np.nan
        warn(f"{refusal(outlook.policies[refused])} Their rates are left empty.")
    table["past_periods"] = outlook.history.book.policy_periods
    table["past_claims"] = outlook.history.book.policy_claims
    table["is_new"] = outlook.history.book.policy_periods == 0
    table["interval"] = interval
    table["in_force"] = in_force(panel) if renewals is None else True
    return table
