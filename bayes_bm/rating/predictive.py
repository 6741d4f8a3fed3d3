"""The distribution of next period's claims, and draws of each policy's own risk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.panel import Panel
from bayes_bm.data.simulate import draw_counts
from bayes_bm.errors import DataError, SpecError
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import gathered, in_chunks, joined
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Columns, Cost
from bayes_bm.rating.outlook import Outlook, covering
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.sample import PosteriorSample

MOST_VALUES = 250_000_000  # 2 GB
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


def generator(record: Record, seed: int | None, part: np.ndarray) -> np.random.Generator:
    """Give each chunk its own stream, so that the number of cores changes nothing."""
    return np.random.default_rng([record.settings["seed"] if seed is None else seed, part[0], 1])


def draw_totals(
    history: Histories, upcoming: Book, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Draw each policy's claims, with noise of its own for each upcoming period."""
    theta, owner = history.draw_theta(draws, rng), upcoming.policy[upcoming.cell_start]
    mean = upcoming.by_period().expected(draws) * theta[:, owner]
    claims, first = draw_claims(mean, history.laws, draws, rng), np.diff(owner, prepend=-1)
    return claims if first.all() else np.add.reduceat(claims, np.flatnonzero(first), axis=1)


def _chances(
    history: Histories, upcoming: Book, sample: PosteriorSample, max_claims: int
) -> np.ndarray:
    """Return the probabilities of 0 to ``max_claims`` claims, as counts × policies."""
    found = np.empty((max_claims + 1, upcoming.n_policies))
    for count in range(max_claims + 1):
        later = replace(upcoming, claims=count * np.diff(upcoming.policy, prepend=-1))
        for which, each in sample.outcomes(history, later, ["log_forecast"]):
            found[count, which] = np.exp(each["log_forecast"]).mean(axis=0)
    return found


def predict(
    record: Record,
    basis: Basis,
    severity: Cost,
    max_claims: int,
    interval: float,
    draws: int | None,
    seed: int | None,
) -> Prediction:
    """Return what `Fit.predict` describes."""
    require_probability("interval", interval)
    require_whole("max_claims", max_claims, 0)
    require_whole("seed", seed or 0, 0)
    record = covering(record, basis)
    # Here ``draws`` is the number of simulations, and does not ask for exact integrals.
    every = replace(PosteriorSample.of(record, draws), exact=PosteriorSample.of(record).exact)
    outlook = Outlook.of(record, basis)
    sample = (fewer := every.one_by_one()).draws
    costs = outlook.costs(severity, sample.mean())
    require_plausible(outlook.refused(sample) | costs.absurd(), outlook.policies)
    totals: Columns = {}

    def work(part: np.ndarray) -> tuple[Columns, list[np.ndarray]]:
        history, upcoming = outlook.history.take(part), outlook.upcoming.take(part)
        rng = generator(record, seed, part)
        claims = draw_totals(history, upcoming, sample, rng)
        mean = every.mean_frequency(history, upcoming)
        units = [(np.ones(1), claims), *costs.losses(part, claims, rng)]  # claims, then any money
        columns = {
            "tables": np.array(
                [[mean * x, *_count_interval(drawn, interval)] for x, drawn in units]
            ),
            "chances": _chances(history, upcoming, fewer, max_claims),
        }
        return columns, [drawn.sum(axis=1) for _, drawn in units]

    def pieces() -> Iterator[tuple[np.ndarray, Columns]]:
        for part, (columns, sums) in in_chunks(
            "Predicting", outlook.history.book, len(sample), work
        ):
            for name, values in zip(("total_claims", "total_loss"), sums, strict=False):
                totals[name] = totals.get(name, 0) + values
            yield part, columns

    found = gathered(pieces(), len(outlook.policies))
    table, *loss = (
        pd.DataFrame(each.T, outlook.policies, ["mean", "lower", "upper"])
        for each in found["tables"]
    )
    total, *total_loss = (xr.DataArray(x, dims="sample", name=name) for name, x in totals.items())
    chances = found["chances"].T
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1.0)
    probabilities = pd.DataFrame(chances, outlook.policies).rename_axis(columns="claims")
    probabilities["more"] = np.maximum(1 - chances.sum(axis=1), 0.0)
    notes: tuple[str, ...] = () if record.spec.calendar else (NO_CALENDAR_RISK,)
    if lapsed := (~basis.in_force).sum():
        notes += (
            f"It counts {lapsed:,} policies that have lapsed. Give renewals to leave them out.",
        )
    notes += costs.notes
    money: list[Any] = loss + total_loss
    table, total = table.astype({"lower": int, "upper": int}), total.assign_attrs(notes=list(notes))
    return Prediction(table, probabilities, total, interval, notes, *money)


def require_room(draws: int, policies: int, variables: int = 1, advice: str = "") -> None:
    """Refuse draws by policy that would not fit in memory."""
    if draws * policies * variables > MOST_VALUES:
        raise SpecError(
            f"{draws:,} draws of {policies:,} policies would not fit in memory. Ask for at most "
            f"{MOST_VALUES // (draws * variables):,} at a time with policies=; rate() gives every "
            f"policy's interval.{advice}"
        )


def find_policies(panel: Panel, policies: Sequence[Any]) -> np.ndarray:
    """Return where the given ids stand in the panel."""
    wanted = pd.Index(policies if pd.api.types.is_list_like(policies) else [policies])
    found = panel._find(wanted)
    if (found < 0).any():
        raise DataError(f"{panel.source} has no policy {wanted[found < 0][:5].tolist()}.")
    return found


def theta(
    record: Record, panel: Panel, policies: Sequence[Any] | None = None, seed: int | None = None
) -> xr.DataArray:
    """Return what `Fit.theta` describes."""
    require_whole("seed", seed or 0, 0)
    chosen = np.arange(panel.n_policies) if policies is None else find_policies(panel, policies)
    require_room(record.n_draws, len(chosen))
    record = record.covering(panel)
    sample = record.draws()
    histories = record.histories(panel).take(chosen)

    def work(part: np.ndarray) -> np.ndarray:
        return histories.take(part).draw_theta(sample, generator(record, seed, part))

    values = joined(in_chunks("Drawing θ", histories.book, len(sample), work), len(chosen))
    coords = record.thinned(None)[1] | {"policy": panel.policies[chosen].to_numpy()}
    shape = [len(each) for each in coords.values()]
    return xr.DataArray(values.reshape(shape), coords, list(coords), name="theta")
