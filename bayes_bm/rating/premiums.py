"""Coefficients, Bühlmann factors and premiums, from the posterior draws."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.data.panel import Panel
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book, Draws, Laws
from bayes_bm.likelihood.marginal import chunks
from bayes_bm.likelihood.shard import Shard, similar_first
from bayes_bm.likelihood.threads import in_threads
from bayes_bm.progress import progress_bar
from bayes_bm.rating.outlook import Outlook, rating_draws

_THETA_LEVELS = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def in_chunks[R](
    description: str, book: Book, n_draws: int, work: Callable[[np.ndarray], R]
) -> Iterator[tuple[np.ndarray, R]]:
    """Yield chunks of similar policies, each with the result of ``work`` on it."""
    order = similar_first(book)
    parts = [order[chunk] for chunk in chunks(book.n_policies, n_draws)]
    with progress_bar(description, book.n_policies) as bar:
        for part, result in zip(parts, in_threads(work, parts), strict=True):
            bar.update(len(part))
            yield part, result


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


def _theta_interval(
    shard: Shard, draws: Draws, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval of θ, pooling each draw's conditional quantiles at staggered levels.

    The levels fill (0, 1) evenly, so the result needs no random numbers.
    """
    count = int(np.clip(len(draws) // 8, 64, 512))
    some = draws.thin(count)[np.arange(count) % len(draws.thin(count))]
    stagger = np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))
    ranks = np.arange(_THETA_LEVELS)[:, None] * count + stagger
    pooled = shard.theta_quantiles(some, ((ranks + 0.5) / ranks.size)[:, :, None])
    # The k-th smallest stands at level (k + ½)/n, and central_interval puts it at k/(n − 1).
    widened = min(1.0, probability * ranks.size / (ranks.size - 1))
    return central_interval(pooled.reshape(ranks.size, -1), widened)


def rate_chunk(
    history: Book, upcoming: Book, laws: Laws, draws: Draws, interval: float
) -> dict[str, np.ndarray]:
    shard = Shard(history, laws)
    log_integral, coefficient, factor, linear = shard.coefficients(draws)
    prior = upcoming.expected(draws.beta)
    clean = Shard(history.followed_by(upcoming), laws).log_integral(draws) - log_integral
    columns = {"prior_frequency": prior.mean(axis=0)}

    def summarise(name: str, values: np.ndarray) -> None:
        columns[name] = values.mean(axis=0)
        columns[f"{name}_lower"], columns[f"{name}_upper"] = central_interval(values, interval)

    summarise("bm", coefficient)
    columns["theta_lower"], columns["theta_upper"] = _theta_interval(shard, draws, interval)
    summarise("buhlmann_z", factor)
    columns["buhlmann_bm"] = linear.mean(axis=0)
    columns["buhlmann_frequency"] = np.einsum("dp,dp->p", prior, linear) / len(draws)
    summarise("frequency", prior * coefficient)
    columns["p_no_claim"] = np.minimum(np.exp(clean).mean(axis=0), 1.0)
    return columns


def rate(
    record: Record,
    panel: Panel,
    renewals: Any = None,
    severity: float | str | None = None,
    interval: float = 0.9,
    draws: int | None = None,
) -> pd.DataFrame:
    """Return the table that `Fit.rate` describes."""
    require_probability("interval", interval)
    sample = rating_draws(record, draws)
    outlook = Outlook.of(record, panel, renewals)
    cost = None if severity is None else outlook.severity(severity, sample.beta.mean(axis=0))
    history, upcoming, place = outlook.distinct()

    def work(part: np.ndarray) -> dict[str, np.ndarray]:
        return rate_chunk(history.take(part), upcoming.take(part), record.laws, sample, interval)

    columns: dict[str, np.ndarray] = {}
    for part, result in in_chunks("Rating", history, len(sample), work):
        for name, values in result.items():
            if name not in columns:
                columns[name] = np.empty(history.n_policies)
            columns[name][part] = values
    table = pd.DataFrame({name: each[place] for name, each in columns.items()}, outlook.policies)
    if cost is not None:
        table["premium"] = table["frequency"] * cost
    table["past_periods"] = outlook.history.policy_periods
    table["past_claims"] = outlook.history.policy_claims
    table["is_new"] = outlook.history.policy_periods == 0
    table["interval"] = interval
    return table
