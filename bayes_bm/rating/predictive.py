"""The distribution of next period's claims, and draws of each policy's own risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.in_force import in_force
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, match_policies
from bayes_bm.data.simulate import draw_counts
from bayes_bm.errors import DataError, SpecError
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.outcomes import FEW_DRAWS, mean_frequency, outcomes
from bayes_bm.rating.outlook import Outlook, chosen_draws, rating_draws
from bayes_bm.rating.plausible import require_plausible

MOST_THETA_VALUES = 250_000_000  # 2 GB
NO_CALENDAR_RISK = (
    "The total leaves out the risk that next period is better or worse for the whole book, which "
    "in a large book is most of it. To allow for that, fit with calendar=True (--calendar)."
)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The posterior predictive distribution of next period's claims.

    Attributes
    ----------
    table
        By policy: the ``mean``, and the ``lower`` and ``upper`` ends of the interval, which are
        whole numbers and so cover at least its probability.
    probabilities
        By policy: the probability of 0, 1, ... claims, and last of ``"more"``. These are
        integrated, not simulated.
    total
        Draws of the whole book's claims. All policies share a draw's parameters, so the
        uncertainty about them does not average out.
    interval
        The probability of the intervals.
    notes
        Any risk that the total leaves out, and any lapsed policies that it counts.
    loss, total_loss
        With a severity, ``table`` and ``total`` in money. Otherwise None.
    """

    table: pd.DataFrame
    probabilities: pd.DataFrame
    total: xr.DataArray
    interval: float
    notes: tuple[str, ...] = ()
    loss: pd.DataFrame | None = None
    total_loss: xr.DataArray | None = None

    def __repr__(self) -> str:
        low, high = _count_interval(self.total.values, self.interval)
        summary = (
            f"Next period: {self.table['mean'].sum():,.1f} claims expected from "
            f"{len(self.table):,} policies, {self.interval:.0%} interval {low:,} to {high:,}."
        )
        if self.loss is not None and self.total_loss is not None:
            low, high = _count_interval(self.total_loss.values, self.interval)
            mean = self.loss["mean"].sum()
            summary += (
                f" They are expected to cost {mean:,.0f}, interval {low:,.0f} to {high:,.0f}."
            )
        return "\n".join([summary, *self.notes])


def _count_interval(counts: np.ndarray, probability: float) -> np.ndarray:
    levels = [(1 - probability) / 2, (1 + probability) / 2]
    return np.quantile(counts, levels, axis=0, method="inverted_cdf")


def draw_claims(mean: np.ndarray, laws: Laws, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Draw counts around λθ, which is draws × policy-periods, with each draw's own noise."""
    alpha, saturated_var = draws.alpha[:, None], draws.saturated_var[:, None]
    return draw_counts(rng, mean, alpha, saturated_var, laws.saturated or "gamma")


def _generator(record: Record, seed: int | None, part: np.ndarray) -> np.random.Generator:
    """Give each chunk its own stream, so that the number of cores changes nothing."""
    return np.random.default_rng([record.settings["seed"] if seed is None else seed, part[0], 1])


def _draw_totals(
    history: Histories, upcoming: Book, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Draw each policy's claims, with noise of its own for each upcoming period."""
    theta, owner = history.draw_theta(draws, rng), upcoming.policy[upcoming.cell_start]
    mean = upcoming.by_period().expected(draws) * theta[:, owner]
    claims, first = draw_claims(mean, history.laws, draws, rng), np.diff(owner, prepend=-1)
    return claims if first.all() else np.add.reduceat(claims, np.flatnonzero(first), axis=1)


def _chances(
    history: Histories, upcoming: Book, draws: Draws, max_claims: int, exact: bool
) -> np.ndarray:
    """Return the probabilities of 0 to ``max_claims`` claims, a row for each policy."""
    found = np.empty((upcoming.n_policies, max_claims + 1))
    for count in range(max_claims + 1):
        later = replace(upcoming, claims=count * np.diff(upcoming.policy, prepend=-1))
        for which, each in outcomes(history, later, draws, ["log_forecast"], exact):
            found[which, count] = np.exp(each["log_forecast"]).mean(axis=0)
    return found


def predict(
    record: Record,
    panel: Panel,
    renewals: Any = None,
    max_claims: int = 4,
    interval: float = 0.9,
    draws: int | None = None,
    seed: int | None = None,
    severity: Cost = None,
    losses: Losses | None = None,
) -> Prediction:
    """Return what `Fit.predict` describes."""
    require_probability("interval", interval)
    require_whole("max_claims", max_claims, 0)
    require_whole("seed", seed or 0, 0)
    sample = rating_draws(record, draws)
    outlook = Outlook.of(record, panel, renewals)
    require_plausible(outlook.refused(record, sample), outlook.policies)

    costs = outlook.costs(severity, panel, losses, sample.mean())
    cost: Any = None if severity is None or costs else outlook.severity(severity, sample.mean())

    every, exact = chosen_draws(record, draws), len(record.draws()) <= FEW_DRAWS

    def work(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        history, upcoming = outlook.history.take(part), outlook.upcoming.take(part)
        rng = _generator(record, seed, part)
        claims = _draw_totals(history, upcoming, sample, rng)
        mean = mean_frequency(history, upcoming, every, exact)
        summary, paid = [mean, *_count_interval(claims, interval)], np.zeros(len(sample))
        if severity is not None:
            if costs:
                each, drawn = costs.losses(part, claims, rng)
            else:
                each, drawn = cost[part], claims * cost[part]
            summary += [mean * each, *_count_interval(drawn, interval)]
            paid = drawn.sum(axis=1)
        chances = _chances(history, upcoming, sample, max_claims, exact)
        return np.transpose(summary), chances, claims.sum(axis=1), paid

    size = len(outlook.policies)
    summary, chances = (
        np.empty((size, 3 if severity is None else 6)),
        np.empty((size, max_claims + 1)),
    )
    total, total_loss = np.zeros(len(sample), np.int64), np.zeros(len(sample))
    for part, result in in_chunks("Predicting", outlook.history.book, len(sample), work):
        summary[part], chances[part] = result[:2]
        total += result[2]
        total_loss += result[3]
    table, *loss = (
        pd.DataFrame(each, outlook.policies, ["mean", "lower", "upper"])
        for each in np.hsplit(summary, summary.shape[1] // 3)
    )
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1.0)
    probabilities = pd.DataFrame(chances, outlook.policies).rename_axis(columns="claims")
    probabilities["more"] = np.maximum(1 - chances.sum(axis=1), 0.0)
    notes: tuple[str, ...] = () if record.spec.calendar else (NO_CALENDAR_RISK,)
    if renewals is None and (lapsed := (~in_force(panel)).sum()):
        notes += (
            f"It counts {lapsed:,} policies that have lapsed. Give renewals to leave them out.",
        )
    if cost is not None:
        notes += (
            "Every claim costs the severity given, so the intervals in money are too narrow.",
        )
    elif costs:
        notes += ("The losses allow for no claim far larger than those fitted, and no dear year.",)
    return Prediction(
        table.astype({"lower": int, "upper": int}),
        probabilities,
        xr.DataArray(total, dims="sample", name="total_claims", attrs={"notes": list(notes)}),
        interval,
        notes,
        loss[0] if loss else None,
        xr.DataArray(total_loss, dims="sample", name="total_loss") if loss else None,
    )


def find_policies(panel: Panel, policies: Sequence[Any]) -> np.ndarray:
    """Return where the given ids stand in the panel."""
    wanted = pd.Index(policies if pd.api.types.is_list_like(policies) else [policies])
    found = match_policies(wanted, panel.policies)
    if (found < 0).any():
        raise DataError(f"{panel.source} has no policy {wanted[found < 0][:5].tolist()}.")
    return found


def theta(
    record: Record, panel: Panel, policies: Sequence[Any] | None = None, seed: int | None = None
) -> xr.DataArray:
    """Return what `Fit.theta` describes."""
    require_whole("seed", seed or 0, 0)
    chosen = np.arange(panel.n_policies) if policies is None else find_policies(panel, policies)
    sample, posterior = record.draws(), record.idata["posterior"]
    if len(chosen) * len(sample) > MOST_THETA_VALUES:
        raise SpecError(
            f"{len(sample):,} draws of {len(chosen):,} policies would not fit in memory. Ask for "
            f"at most {MOST_THETA_VALUES // len(sample):,} at a time with policies=; rate() gives "
            "every policy's interval."
        )
    histories = record.histories(panel).take(chosen)

    def work(part: np.ndarray) -> np.ndarray:
        return histories.take(part).draw_theta(sample, _generator(record, seed, part))

    values = np.empty((len(sample), len(chosen)))
    for part, result in in_chunks("Drawing θ", histories.book, len(sample), work):
        values[:, part] = result
    coords = {
        "chain": posterior["chain"].values,
        "draw": posterior["draw"].values,
        "policy": panel.policies[chosen].to_numpy(),
    }
    shape = [len(each) for each in coords.values()]
    return xr.DataArray(values.reshape(shape), coords, list(coords), name="theta")
