"""Books simulated from parameter draws, reduced chunk by chunk to the sums that checks need."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.rating.predictive import draw_claims

RARE = 0.01  # a tail probability below this, at either end, is flagged
# A vague prior can draw rates beyond what a count can hold. These bounds are far past any book.
_LARGEST_MEAN, _LARGEST_VARIANCE = 1e7, 1e3


@dataclass(frozen=True, eq=False)
class Moments:
    """Averages over policy-periods. Along the last axis: the real book, then each replication.

    ``products`` is lags × books: the mean product of a policy's residuals that many periods
    apart, from lag 0. It is NaN at a lag without ``pairs``.
    """

    mean: np.ndarray
    zeros: np.ndarray
    products: np.ndarray
    pairs: np.ndarray


def replicate(
    book: Book, laws: Laws, draws: Draws, max_lag: int, seed: int, *, centred: bool
) -> Moments:
    """Simulate the book once for each draw, with a fresh θ_i for every policy.

    Residuals are the counts less the draws' mean λ if ``centred``, and else the counts themselves.
    """
    alpha, saturated_var = np.minimum([draws.alpha, draws.saturated_var], _LARGEST_VARIANCE)
    bounded = replace(draws, alpha=alpha, saturated_var=saturated_var)
    span = int(book.period.max()) + max_lag + 1

    def work(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rng, some = np.random.default_rng([seed, part[0], 3]), book.take(part)
        policy = some.policy[some.cell_start]
        with np.errstate(over="ignore"):
            mean = some.by_period().expected(draws)
        mean = np.minimum(mean, _LARGEST_MEAN, order="C")
        centre = mean.mean(axis=0) if centred else 0.0
        if laws.shared:
            mean *= Histories(some, laws).fresh_theta(draws, rng, _LARGEST_VARIANCE)
        simulated = draw_claims(np.minimum(mean, _LARGEST_MEAN), laws, bounded, rng)
        counts = np.vstack([some.cell_claims, simulated])
        sums = [counts.sum(axis=1, dtype=float), (counts == 0).sum(axis=1)]
        residual = np.ascontiguousarray((counts - centre).T)
        key, pairs = policy * span + some.period[some.cell_start], []
        for lag in range(max_lag + 1):
            _, early, late = np.intersect1d(key + lag, key, True, return_indices=True)
            sums.append(np.einsum("cb,cb->b", residual[early], residual[late]))
            pairs.append(len(early))
        return np.array(sums), np.array(pairs)

    sums, pairs = np.zeros((max_lag + 3, len(draws) + 1)), np.zeros(max_lag + 1, np.int64)
    values_a_policy = len(draws) * int(book.policy_periods.max())
    for _, (more_sums, more_pairs) in in_chunks("Replicating", book, values_a_policy, work):
        sums += more_sums
        pairs += more_pairs
    products = sums[2:] / np.where(pairs > 0, pairs, np.nan)[:, None]
    return Moments(sums[0] / pairs[0], sums[1] / pairs[0], products, pairs)


def confront(
    statistics: dict[str, np.ndarray], interval: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of each observed statistic against its replications, and those.

    The tail probability is the share of replications above the observed value, ties counting half.
    """
    values = pd.DataFrame(statistics).rename_axis(columns="statistic")
    observed = values.iloc[0]
    replicated = values.iloc[1:].reset_index(drop=True).rename_axis("replication")
    tied = np.isclose(replicated, observed, rtol=1e-10, atol=0)
    tail = (replicated > observed).astype(float).mask(tied, 0.5).mean()
    columns = {
        "observed": observed,
        "median": replicated.median(),
        "lower": replicated.quantile((1 - interval) / 2),
        "upper": replicated.quantile((1 + interval) / 2),
        "tail_probability": tail,
        "flagged": np.minimum(tail, 1 - tail) < RARE,
    }
    return pd.DataFrame(columns), replicated
