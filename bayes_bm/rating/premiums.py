"""Coefficients, Bühlmann factors and premiums, from the posterior draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.errors import DataError, warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import chunks, gathered, in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Columns, Cost, Costs
from bayes_bm.rating.intervals import central_interval, mean_product
from bayes_bm.rating.narrow import Condensed
from bayes_bm.rating.outlook import Outlook, covering
from bayes_bm.rating.own_risk import theta_interval
from bayes_bm.rating.plausible import refusal
from bayes_bm.rating.sample import Outcome, PosteriorSample

_WANTED: tuple[Outcome, ...] = ("prior", "bm", "buhlmann_z", "buhlmann_bm", "log_forecast")
_WITH_INTERVALS = ("bm", "buhlmann_z", "frequency")


def rate_chunk(
    history: Histories,
    upcoming: Book,
    sample: PosteriorSample,
    interval: float,
    costs: Costs,
    policies: np.ndarray,
) -> Columns:
    """Return the columns that rest on the draws. To ``costs``, the histories are ``policies``."""
    draws = sample.draws
    theta = theta_interval(history, draws, interval, sample.exact)

    def summarise(which: np.ndarray, found: Columns) -> Columns:
        found["frequency"] = found["prior"] * found["bm"]
        ends = {name: central_interval(found[name], interval) for name in _WITH_INTERVALS}
        columns = _columns(
            found,
            ends | {"theta": theta[:, which]},
            history.take(which) if history.book.classes else history,
            draws,
        )
        return columns | costs.by_draw(policies[which], found["frequency"], interval)

    pieces = sample.outcomes(history, upcoming, _WANTED)
    return gathered(((which, summarise(which, found)) for which, found in pieces), len(theta[0]))


def _columns(found: Columns, ends: dict[str, Any], history: Histories, draws: Draws) -> Columns:
    def both(name: str) -> Columns:
        own = {name: found[name].mean(axis=0)} if name in found else {}
        return own | {f"{name}_lower": ends[name][0], f"{name}_upper": ends[name][1]}

    columns = {"prior_frequency": found["prior"].mean(axis=0), **both("bm"), **both("theta")}
    columns |= both("buhlmann_z") | {"buhlmann_bm": found["buhlmann_bm"].mean(axis=0)}
    columns["buhlmann_frequency"] = mean_product(found["prior"], found["buhlmann_bm"])
    columns |= both("frequency")
    columns["p_no_claim"] = np.minimum(np.exp(found["log_forecast"]).mean(axis=0), 1.0)
    if history.book.classes:
        columns["shared_var"] = history.shared_var(draws).mean(axis=0)
    return columns


def _rate_narrow(
    history: Histories,
    upcoming: Book,
    draws: Draws,
    few: Condensed,
    interval: float,
    costs: Costs,
    policies: np.ndarray,
) -> tuple[np.ndarray, Columns]:
    """Return the positions of the policies that a few points suit, and their columns."""
    ((_, found),) = PosteriorSample(few.points, exact=True).outcomes(history, upcoming, _WANTED)
    found["frequency"] = found["prior"] * found["bm"]
    ends: dict[str, Any] = {name: few.interval(found[name]) for name in _WITH_INTERVALS}
    sure = [each[2] for each in (*ends.values(), few.interval(found["prior"]))]
    # The chance of no claim is exp(−frequency) or so, and for a large policy far from linear.
    which = np.flatnonzero(np.all(sure, axis=0) & (found["log_forecast"].std(axis=0) < 0.05))
    ends["theta"], trusted = few.theta_interval(history, found["bm"])
    doubtful = which[~trusted[which]]
    for part in (doubtful[each] for each in chunks(len(doubtful), 2 * len(draws))):
        ends["theta"][:, part] = theta_interval(history.take(part), draws, interval)
    columns = {name: x[which] for name, x in _columns(found, ends, history, few.points).items()}
    if costs.has_draws:
        parts = chunks(len(which), len(few.to_draws))
        frequencies = (few.at_every_draw(found["frequency"][:, which[x]]) for x in parts)
        pieces = (
            costs.by_draw(policies[which[x]], own, interval)
            for x, own in zip(parts, frequencies, strict=True)
        )
        columns |= gathered(zip(parts, pieces, strict=True), len(which))
    return which, columns


def about_histories(book: Book) -> Columns:
    """Return the columns that say what each history holds."""
    periods = book.policy_periods
    return {"past_periods": periods, "past_claims": book.policy_claims, "is_new": periods == 0}


def rate(
    record: Record, basis: Basis, severity: Cost, interval: float, draws: int | None = None
) -> pd.DataFrame:
    """Return the table that `Fit.rate` describes."""
    require_probability("interval", interval)
    record = covering(record, basis)
    sample, outlook = PosteriorSample.of(record, draws), Outlook.of(record, basis)
    costs = outlook.costs(severity, sample.draws.mean())
    refused = outlook.refused(sample.draws) | costs.absurd()
    if refused.all():
        raise DataError(refusal(outlook.policies))
    first, place = outlook.representatives(priced := np.flatnonzero(~refused), costs)
    history, upcoming = outlook.history.take(first), outlook.upcoming.take(first)

    def pieces() -> Iterator[tuple[np.ndarray, Columns]]:
        left = np.ones(len(first), bool)
        if few := sample.condensed(interval):

            def quickly(part: np.ndarray) -> tuple[np.ndarray, Columns]:
                books = history.take(part), upcoming.take(part)
                return _rate_narrow(*books, sample.draws, few, interval, costs, first[part])

            for part, (which, found) in in_chunks(
                "Rating", history.book, 8 * len(few.points), quickly
            ):
                left[part[which]] = False
                yield part[which], found
        rest = np.flatnonzero(left)

        def work(part: np.ndarray) -> Columns:
            books = history.take(rest[part]), upcoming.take(rest[part])
            return rate_chunk(*books, sample, interval, costs, first[rest[part]])

        # Smaller chunks keep the cores evenly busy, but each needs its own saturated tables.
        values = len(sample.draws) * (1 if record.laws.saturated else 2)
        for part, found in in_chunks("Rating", history.book.take(rest), values, work):
            yield rest[part], found

    columns = gathered(pieces(), len(first))
    columns = {name: each[place] for name, each in columns.items()}
    columns |= costs.premium(priced, columns)
    table = pd.DataFrame(columns, priced).reindex(range(len(refused))).set_axis(outlook.policies)
    if (refused := ~np.isfinite(table).all(axis=1).to_numpy()).any():
        table[refused] = np.nan
        warn(f"{refusal(outlook.policies[refused])} Their rates are left empty.")
    facts = {"interval": interval, "in_force": basis.in_force, "exposure": basis.exposure}
    return table.assign(**about_histories(outlook.history.book), **facts)
