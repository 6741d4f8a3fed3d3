"""One fitted model's forecast of a held-out period, policy by policy."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, logsumexp, xlogy

from bayes_bm.checks.backtest.split import Split
from bayes_bm.data.panel import match_policies
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Rating
from bayes_bm.rating.outlook import rating_draws
from bayes_bm.rating.predictive import draw_claims

_MOST_DRAWS = 2000
_LEAST_DISPERSION = 1e-7  # as good as Poisson, and the gamma functions still keep their digits

type Columns = dict[str, np.ndarray]


def forecast(record: Record, split: Split, interval: float) -> dict[str, pd.DataFrame]:
    """Return the ``posterior`` forecast, and the ``buhlmann`` one if there is a shared effect."""
    draws, held_out = rating_draws(record).thin(_MOST_DRAWS), split.held_out
    known = match_policies(held_out.policies, split.past.policies)
    upcoming = record.book(held_out)
    history = record.histories(split.past).before(upcoming, known)
    levels = np.array([(1 - interval) / 2, (1 + interval) / 2])

    def work(part: np.ndarray) -> dict[str, pd.DataFrame]:
        rng = np.random.default_rng([record.settings["seed"], part[0], 2])
        found = _forecast_chunk(history.take(part), upcoming.take(part), draws, levels, rng)
        return {premium: pd.DataFrame(columns, part) for premium, columns in found.items()}

    results = [result for _, result in in_chunks("Forecasting", history.book, len(draws), work)]
    facts = pd.DataFrame(
        {
            "period": split.label,
            "policy": held_out.policies,
            "is_new": known < 0,
            "exposure": np.bincount(held_out.policy_index, held_out.exposure),
            "claims": upcoming.policy_claims,
        }
    )
    return {
        premium: facts.join(pd.concat(result[premium] for result in results))
        for premium in results[0]
    }


def _forecast_chunk(
    history: Histories,
    upcoming: Book,
    draws: Draws,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Columns]:
    prior, laws = upcoming.expected(draws), history.laws
    unknown = history.rows(np.zeros(len(history.book.policy), bool))
    without_history = _log_mean(unknown.log_forecast(upcoming, draws))
    if laws.shared is None:
        exact = {"expected": prior.mean(axis=0), "log_score": without_history}
        exact |= _simulated_interval(draw_claims(prior, laws, draws, rng), levels)
        return {"posterior": exact | {"history_gain": np.zeros(upcoming.n_policies)}}
    rating = history.rating(draws)
    exact = {
        "expected": (prior * rating.bm).mean(axis=0),
        "log_score": _log_mean(history.log_forecast(upcoming, draws, rating)),
    }
    claims = draw_claims(prior * history.draw_theta(draws, rng), laws, draws, rng)
    exact |= _simulated_interval(claims, levels)
    buhlmann = _buhlmann(
        upcoming.policy_claims, prior, rating, history.shared_var(draws), draws, levels
    )
    return {
        premium: columns | {"history_gain": columns["log_score"] - without_history}
        for premium, columns in {"posterior": exact, "buhlmann": buhlmann}.items()
    }


def _log_mean(log_values: np.ndarray) -> np.ndarray:
    return logsumexp(log_values, axis=0) - np.log(len(log_values))


def _simulated_interval(claims: np.ndarray, levels: np.ndarray) -> Columns:
    ordered = np.sort(claims.T, axis=1)
    lower, upper = ordered[:, np.ceil(levels * len(claims) - 1e-9).astype(int) - 1].T
    inside = ((lower <= claims) & (claims <= upper)).mean(axis=0)
    return {"lower": lower, "upper": upper, "p_inside": inside}


def _buhlmann(
    claims: np.ndarray,
    prior: np.ndarray,
    rating: Rating,
    shared_var: np.ndarray,
    draws: Draws,
    levels: np.ndarray,
) -> Columns:
    """Score Bühlmann's premium by the negative binomial that its two moments imply.

    With coefficient m, θ has mean m and variance m v (1 − Z). That is exact for Poisson-gamma, and
    in every model its average over histories is Bühlmann's mean squared error.
    """
    linear = rating.buhlmann_bm
    square = linear * (linear + shared_var * (1 - rating.buhlmann_z))
    square *= 1 + draws.overdispersion[:, None]
    mean = (prior * linear).mean(axis=0)
    size = 1 / np.maximum((prior**2 * square).mean(axis=0) / mean**2 - 1, _LEAST_DISPERSION)
    law = stats.nbinom(size, size / (size + mean))
    lower, upper = law.ppf(levels[:, None]).astype(np.int64)
    log_score = gammaln(claims + size) - gammaln(size) - gammaln(claims + 1)
    log_score += xlogy(claims, mean / size) - (claims + size) * np.log1p(mean / size)
    inside = law.cdf(upper) - law.cdf(lower - 1)
    return {
        "expected": mean,
        "log_score": log_score,
        "lower": lower,
        "upper": upper,
        "p_inside": inside,
    }
