"""Posterior and prior predictive checks: does the model produce books like the real one?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.checks.predictive.replication import RARE, confront, replicate
from bayes_bm.data.panel import Panel
from bayes_bm.data.years import Years
from bayes_bm.display import Printable, as_records, formatted
from bayes_bm.errors import each_once
from bayes_bm.fit import Fit, record_of
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.record import Record
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.parameters import Draws

REPLICATIONS = 500
_DOMINANT = 0.25
_PRIOR_POLICIES = 5000  # a prior is so wide that more policies would add nothing
_WORDS = {
    "frequency": "claim frequency",
    "zeros": "share of policy-periods without a claim",
    "variance": "variance",
    "excess_variance": "variance beyond the Poisson's, over the squared mean,",
    "relative_covariance": "covariance of adjacent periods, over the squared mean,",
}
_FORMATS = dict.fromkeys(("observed", "median", "lower", "upper"), ".4g") | {
    "tail_probability": ".3f"
}


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveChecks(Printable):
    """Statistics of the real book against those of books simulated from the model.

    Attributes
    ----------
    table
        By statistic: the ``observed`` value; the replications' ``median``, ``lower`` and
        ``upper``; ``tail_probability``, the share of them above the observed value; ``flagged``,
        if that is below 0.01 or above 0.99; and for a posterior check ``lag`` (0 for the variance)
        and ``count``, the policy-periods or pairs of them behind the statistic.
    replicated
        Replications × statistics.
    kind
        ``"posterior"`` or ``"prior"``: where the parameters were drawn from.
    findings
        What the table shows, in plain words.
    """

    table: pd.DataFrame
    replicated: pd.DataFrame
    kind: str
    interval: float
    seed: int
    findings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return all but the replicated values as JSON values."""
        return {
            "table": as_records(self.table),
            "kind": self.kind,
            "replications": len(self.replicated),
            "interval": self.interval,
            "seed": self.seed,
            "findings": list(self.findings),
        }

    def _parts(self) -> list[str | pd.DataFrame]:
        return [
            f"{self.kind.capitalize()} predictive checks: {len(self.replicated):,} replications, "
            f"{self.interval:.0%} intervals, seed {self.seed}",
            formatted(self.table, _FORMATS),
            *self.findings,
        ]


@each_once()
def predictive_checks(
    fit: Fit,
    panel: Panel,
    *,
    replications: int = REPLICATIONS,
    max_lag: int = 10,
    interval: float = 0.9,
    seed: int | None = None,
) -> PredictiveChecks:
    """Compare a panel's zeros, variance and covariances with books simulated from a fit.

    With residuals r = N − λ around the posterior mean of λ, the variance is the mean of r² over
    policy-periods, and the covariance at lag k is the mean of r_it r_i,t+k. Each replication takes
    one posterior draw and a fresh θ_i for every policy, so that no history is used twice.

    Parameters
    ----------
    replications
        How many books to simulate.
    max_lag
        The longest lag, counted in the panel's periods. A lag without a pair is left out.
    interval
        The probability of the replications' interval.
    seed
        The fit's unless given.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(1000, 3, frequency=0.3, shared_var=1.0, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> checks = bm.predictive_checks(bm.Model("nb").fit(panel, seed=1), panel)
    >>> checks.table.query("flagged").index.tolist()
    ['covariance_lag_1', 'covariance_lag_2']
    """
    record = record_of(fit)
    seed = fit.seed if seed is None else seed
    require_whole("replications", replications, 100)
    require_whole("max_lag", max_lag, 0)
    require_whole("seed", seed, 0)
    require_probability("interval", interval)
    panel = record.aligned(panel)
    # Policies that renew on their own dates share no period, but they do share years.
    if not (years := Years.of(panel)).merged:
        panel = years.panel
    record = record.covering(panel)
    book, draws = record.book(panel), record.draws()
    record.warn_if_unreliable()
    draws = draws[np.arange(replications) * len(draws) // replications]
    max_lag = min(max_lag, len(panel.periods) - 1)
    moments = replicate(book, record.laws, draws, max_lag, seed, centred=True)
    lags = np.flatnonzero(moments.pairs)
    statistics = {"zeros": moments.zeros} | {
        f"covariance_lag_{lag}" if lag else "variance": moments.products[lag] for lag in lags
    }
    table, replicated = confront(statistics, interval)
    table["lag"] = pd.array([None, *lags], "Int64")
    table["count"] = moments.pairs[[0, *lags]]
    findings = _findings(table, replicated, record.laws.shared is not None)
    if table["flagged"].iloc[1:].any() and (share := _largest_share(book, draws)) > _DOMINANT:
        findings += (
            f"A single policy makes up {share:.0%} of the variance, so these figures are mostly "
            "about that one.",
        )
    return PredictiveChecks(table, replicated, "posterior", float(interval), int(seed), findings)


def _largest_share(book: Book, draws: Draws) -> float:
    """Return the most that one policy holds of the squared residuals."""
    mean = book.row_means(draws.mean())
    squares = np.bincount(book.cell, book.claims - mean) ** 2
    return np.bincount(book.policy[book.cell_start], squares).max() / squares.sum()


def _misses(table: pd.DataFrame, source: str) -> list[str]:
    return [
        f"The {_WORDS[name]} is {row['observed']:.4g}, {_side(row)} than in almost any book from "
        f"{source} (median {row['median']:.4g})."
        for name, row in table[table["flagged"]].iterrows()
    ]


def _side(row: pd.Series) -> str:
    return "higher" if row["tail_probability"] < 0.5 else "lower"


def _fades(lagged: pd.DataFrame, replicated: pd.DataFrame) -> bool:
    """Say whether the longer lags keep less of the shortest lag's covariance than they should."""
    # The ratio means nothing unless the shortest lag's covariance is clearly positive.
    if len(lagged) < 2 or lagged["observed"].iloc[0] <= 0:
        return False
    values = np.vstack([lagged["observed"], replicated[lagged.index]])
    if np.mean(values[1:, 0] <= 0) >= RARE:
        return False
    longer = slice(len(lagged) // 2, None)
    kept = values[:, longer] @ lagged["count"].to_numpy()[longer] / values[:, 0]
    return bool(np.mean(kept[1:] <= kept[0]) < RARE)


def _findings(
    table: pd.DataFrame, replicated: pd.DataFrame, has_shared_effect: bool
) -> tuple[str, ...]:
    found, lagged = _misses(table.iloc[:2], "the model"), table.iloc[2:]
    off: dict[str, list[int]] = {}
    for _, row in lagged[lagged["flagged"]].iterrows():
        off.setdefault(_side(row), []).append(row["lag"])
    for side, lags in off.items():
        found.append(
            f"The covariance between a policy's periods is {side} than the model's at "
            f"lag{'s' * (len(lags) > 1)} {', '.join(map(str, lags))}."
        )
    if "higher" in off and not has_shared_effect:
        found.append(
            "This model takes periods as independent. Try one with a shared effect, if the verdict "
            "supports it: a trend in the whole book can do this too."
        )
    elif _fades(lagged, replicated):
        found.append(
            "The covariance falls with the lag faster than the model's, so a claim says less as it "
            "ages, and the model gives old ones too much weight. The verdict tests whether claims "
            "fade, and fading=True (--fading) lets them."
        )
    if not found:
        found.append("The model reproduces each of these statistics.")
    if lagged.empty:
        found.append("No pair of one policy's periods was compared, so dependence is unchecked.")
    return tuple(found)


def prior_checks(
    record: Record, prior: JointPrior, panel: Panel, seed: int, interval: float = 0.9
) -> PredictiveChecks:
    """Compare a panel, or a random part of a large one, with books simulated from the priors."""
    rng, book = np.random.default_rng([seed, 4]), record.book(panel)
    chosen = np.sort(rng.permutation(book.n_policies)[:_PRIOR_POLICIES])
    book, exposure = book.take(chosen), np.bincount(panel.policy_index, panel.exposure)[chosen]
    draws = as_draws(record.spec, prior.draw(rng, REPLICATIONS))
    moments = replicate(book, record.laws, draws, 1, seed, centred=False)
    mean = moments.mean
    variance, covariance = moments.products - mean**2
    # Over the squared mean they measure the effects' variances, whatever the frequency drawn.
    square = np.where(mean > 0, mean**2, np.inf)
    statistics = {
        "frequency": mean * moments.pairs[0] / exposure.sum(),
        "zeros": moments.zeros,
        "excess_variance": (variance - mean) / square,
    }
    if moments.pairs[1]:
        statistics["relative_covariance"] = covariance / square
    table, replicated = confront(statistics, interval)
    if findings := _misses(table, "the priors"):
        findings.append(
            "Priors that are merely wide can do this too. It matters as far as a parameter or a "
            "charge is flagged."
        )
    else:
        findings.append("The priors allow a book like this one.")
    return PredictiveChecks(table, replicated, "prior", float(interval), seed, tuple(findings))
