"""One fitted model's forecast of a held-out period, policy by policy."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, xlogy

from bayes_bm.checks.backtest.counts import count_interval
from bayes_bm.checks.backtest.split import Split
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import gathered, in_chunks, joined
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.intervals import log_mean, mean_product
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.sample import PosteriorSample, is_large

_MOST_DRAWS, _NARROW_DRAWS = 2000, 16
_LEAST_DISPERSION = 1e-7  # as good as Poisson, and the gamma functions still keep their digits

type Columns = dict[str, np.ndarray]


def forecast(record: Record, split: Split, interval: float) -> dict[str, pd.DataFrame]:
    """Return the ``posterior`` forecast, and the ``buhlmann`` one if there is a shared effect."""
    draws, held_out = (
        PosteriorSample.of(record).one_by_one().for_means(_MOST_DRAWS).draws,
        split.held_out,
    )
    outlook = Outlook.of(record, basis := split.basis(record))
    history, upcoming = outlook.history, outlook.upcoming
    some = draws.thin(_NARROW_DRAWS) if is_large(record) else draws  # for the intervals
    levels = np.array([(1 - interval) / 2, (1 + interval) / 2])

    def work(part: np.ndarray) -> dict[str, pd.DataFrame]:
        rng = np.random.default_rng([record.settings["seed"], part[0], 2])
        found = _forecast_chunk(history.take(part), upcoming.take(part), draws, some, levels, rng)
        return {premium: pd.DataFrame(columns, part) for premium, columns in found.items()}

    results = [
        result for _, result in in_chunks("Forecasting", history.book, max(len(draws), 256), work)
    ]
    facts = pd.DataFrame(
        {
            "period": split.label,
            "policy": held_out.policies,
            "is_new": basis.known < 0,
            "exposure": basis.exposure,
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
    some: Draws,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Columns]:
    size, sample = upcoming.n_policies, PosteriorSample(draws)

    def log_score(known: Histories) -> np.ndarray:
        pieces = sample.outcomes(known, upcoming, ["log_forecast"])
        return joined(((which, log_mean(each["log_forecast"])) for which, each in pieces), size)

    def moments(which: np.ndarray, found: Columns) -> Columns:
        # With Bühlmann's coefficient m, θ has mean m and variance m v (1 − Z).
        prior, linear = found["prior"], found["buhlmann_bm"]
        square = history.take(which).shared_var(draws) * (1 - found["buhlmann_z"]) + linear
        square *= prior
        square *= 1 + draws.overdispersion[:, None]
        return {
            "expected": mean_product(prior, found["bm"]),
            "linear": mean_product(prior, linear),
            "square": mean_product(prior * linear, square),
        }

    exact = {"log_score": log_score(history)} | count_interval(history, upcoming, some, levels, rng)
    if not history.laws.shared:
        expected = upcoming.expected(draws).mean(axis=0)
        return {"posterior": {"expected": expected} | exact | {"history_gain": np.zeros(size)}}
    # Apart from the log score, so that the held-out claims cannot touch a premium's last digits.
    pieces = sample.outcomes(history, upcoming, ["prior", "bm", "buhlmann_z", "buhlmann_bm"])
    means = gathered(((which, moments(which, found)) for which, found in pieces), size)
    exact = {"expected": means["expected"]} | exact
    without_history = log_score(history.rows(np.zeros(len(history.book.policy), bool)))
    buhlmann = _buhlmann(upcoming.policy_claims, means["linear"], means["square"], levels)
    return {
        premium: columns | {"history_gain": columns["log_score"] - without_history}
        for premium, columns in {"posterior": exact, "buhlmann": buhlmann}.items()
    }


def _buhlmann(
    claims: np.ndarray, mean: np.ndarray, square: np.ndarray, levels: np.ndarray
) -> Columns:
    """Score Bühlmann's premium by the negative binomial whose rate has these two moments.

    That is exact for Poisson-gamma, and in every model the variance's average over histories is
    Bühlmann's mean squared error.
    """
    size = 1 / np.maximum(square / mean**2 - 1, _LEAST_DISPERSION)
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
