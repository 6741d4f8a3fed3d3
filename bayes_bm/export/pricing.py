"""A book's prices from a rater's own rounded tables."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.export.dialects import ARRAYS
from bayes_bm.export.plan import MIDDLE, Plan
from bayes_bm.export.rules import LEAST_LOG, Coefficient, Fading, log_prior, soundness
from bayes_bm.export.sample import Sample
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.periods.exported import middle_of_year
from bayes_bm.severity.cells import rows_of, summing


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a system would hand to a rater.

    Attributes
    ----------
    history, renewals
        Their rows, as a system has them.
    past, priced
        The columns that the rater reads of each.
    known
        Each priced policy's position in the history, or −1.
    cost
        The priced rows' column of severities, or one.
    loss_row, loss
        Each amount's row of the history, and the amount.
    """

    sample: Sample
    history: pd.DataFrame
    renewals: pd.DataFrame
    past: dict[str, np.ndarray]
    priced: dict[str, np.ndarray]
    known: np.ndarray
    cost: np.ndarray | float
    loss_row: np.ndarray
    loss: np.ndarray

    def tables(self, plan: Plan) -> dict[str, pd.DataFrame]:
        """Return the tables that the query reads."""
        past, ahead, names = self.sample.history, self.sample.upcoming, plan.columns

        def table(frame: pd.DataFrame, columns: dict[str | None, Any]) -> pd.DataFrame:
            return frame.assign(**{x: np.asarray(v) for x, v in columns.items() if x})

        own = {names.policy: past.policies[past.policy_index], names.exposure: past.exposure}
        history = table(self.history, own | {x: self.past[x] for x in plan.added(False)})
        own = {
            names.policy: ahead.policies[ahead.policy_index],
            plan.priced_exposure: ahead.exposure,
        }
        renewals = table(self.renewals, own | {x: self.priced[x] for x in plan.added(True)})
        found = {"history": history, "renewals": renewals}
        if plan.amounts and not plan.amounts.totals:
            keys = [names.policy, names.period, *plan.added_to_losses.values()]
            found["losses"] = history[keys].iloc[self.loss_row].assign(amount=self.loss)
        return {name: each.reset_index(drop=True) for name, each in found.items()}


@np.errstate(invalid="ignore")
def priced(plan: Plan, book: Inputs) -> pd.DataFrame:
    """Return what the SQL query does, by policy."""
    history, upcoming = book.sample.history, book.sample.upcoming
    past = {x: part.at(book.past, history.n_rows) for x, part in plan.used(False).items()}
    ahead = {x: part.at(book.priced, upcoming.n_rows) for x, part in plan.used(True).items()}
    label = book.sample.position[: history.n_rows]
    periods, policy, size = plan.periods, history.policy_index, history.n_policies
    counts = periods.of("counts", book.past, label) > 0 if periods else np.ones(len(label), bool)
    period = periods.of("period", book.past, label) if periods else label

    def by_policy(values: np.ndarray) -> np.ndarray:
        return np.bincount(upcoming.policy_index, values)

    expected = upcoming.exposure * upcoming.tariff * ahead["frequency"]
    bm = amounts = np.ones(upcoming.n_policies)
    if rule := plan.coefficient:
        first = pd.Series(np.where(counts, period, np.inf)).groupby(policy).transform("min")
        weight = (history.exposure + 1e-12) * (counts & (period == first.to_numpy()))
        logs = np.where(weight > 0, np.log(past["variance"]), 0)
        total, mass = (np.append(np.bincount(policy, weight * x), 0)[book.known] for x in (logs, 1))
        own = upcoming.exposure + 1e-12
        entering = by_policy(own * np.log(ahead["variance"])) / by_policy(own)
        spread = np.exp(np.divide(total, mass, out=entering, where=mass > 0))
        rows = {
            "claims": history.claims,
            "expected": history.exposure * history.tariff * past[plan.past_rate],
        }
        keys = [policy[counts], period[counts] * (not rule.pools_periods)]
        cells = pd.DataFrame(rows)[counts].groupby(keys).sum(skipna=False)
        if rule.fading:
            cells["time"], cells["until"] = _times(plan, book, period)
        bm = _coefficients(rule, cells, book.known, spread, by_policy(upcoming.exposure))
    if plan.amounts and periods:
        year = pd.factorize(periods.of("year", book.past, label))[0]
        sums = _amounts(plan, book, past, counts, policy * len(year) + year)
        holder = sums.index.to_numpy() // len(year)
        precision = plan.amounts.precision(sums["claims"])
        found = (
            np.bincount(holder, precision * x, size + 1) for x in (1, sums["logs"] / sums["claims"])
        )
        amounts = plan.amounts.coefficient(ARRAYS, *found)[book.known]
    cost = by_policy(expected * ahead.get("cost", 1) * book.cost)
    table = pd.DataFrame(
        plan.prices(ARRAYS, by_policy(expected), cost, bm, amounts), upcoming.policies
    )
    unknown = np.bincount(policy, counts * np.isnan(sum(past.values(), counts * 0.0)), size + 1)
    return table.mask(table.isna().any(axis=1) | (unknown[book.known] > 0), axis=0)


def _times(plan: Plan, book: Inputs, period: np.ndarray) -> tuple[Any, Any]:
    """Return the time of each period that counts, and that of the priced one if it is the last."""
    periods, rule = cast("Any", plan.periods), cast("Fading", plan.fading)
    if "time" in plan.given:
        cells = book.sample.beginnings(period, time=book.past[MIDDLE])
        later = np.zeros(book.sample.history.n_policies + 1)
        later[book.known[book.sample.upcoming.policy_index]] = book.priced[MIDDLE]
        return cells["time"], later[cells.index.get_level_values(0)]
    cells = book.sample.beginnings(period)
    time = periods.time[cells["label"]]
    time = middle_of_year(ARRAYS, cells["day"], rule.valuation) if rule.start else time
    return time, periods.priced_time[cells["label"]]


def _coefficients(
    rule: Coefficient,
    cells: pd.DataFrame,
    known: np.ndarray,
    spread: np.ndarray,
    exposure: np.ndarray,
) -> np.ndarray:
    node, log_weight = rule.nodes.T
    policy, found = cells.index.get_level_values(0).to_numpy(), np.empty(len(known))
    claims, expected = cells["claims"].to_numpy(), np.maximum(cells["expected"].to_numpy(), 1e-30)
    expected = np.where(claims > (rule.most_claims or np.inf), np.nan, expected)
    for part in chunks(len(known), 40 * len(node)):
        owner, rows = rows_of(policy, known[part])
        pairs, same = np.unique(
            claims[rows] + 1j * expected[rows], return_inverse=True, equal_nan=False
        )
        n, mean = pairs.real[:, None], pairs.imag[:, None]
        if rule.noise is None:
            logs = rule.log_likelihood(ARRAYS, n, mean, node, np.exp(node))
        else:
            each = (
                w + rule.log_likelihood(ARRAYS, n, mean, node + u, np.exp(node + u))
                for u, w in rule.noise
            )
            logs = np.log(sum(np.exp(np.maximum(x, LEAST_LOG)) for x in each))
        prior = log_prior(ARRAYS, rule.law, node, spread[part, None])
        if rule.fading:
            own = cells.iloc[rows].assign(owner=owner, exposure=exposure[part][owner])
            found[part] = _filtered(rule.fading, node, prior + log_weight, logs[same], own)
        else:
            logs = summing(owner, len(part)) @ logs[same] + log_weight
            found[part] = _weighed(node, logs + prior)[0]
    return found


def _weighed(node: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's mean of θ, or NaN where the nodes fail it, and its log probabilities."""
    weight = np.exp(np.maximum(logs, LEAST_LOG))
    total = weight.sum(axis=1)
    sound = np.min(soundness(total, weight.max(axis=1), weight[:, -1]), axis=0) > 0
    return np.where(sound, weight @ np.exp(node) / total, np.nan), logs - np.log(total)[:, None]


def _filtered(
    rule: Fading, node: np.ndarray, prior: np.ndarray, logs: np.ndarray, cells: pd.DataFrame
) -> np.ndarray:
    """Take each policy's ``cells`` in turn. ``logs`` are their log likelihoods."""
    mean, prior = _weighed(node, prior)
    state, failed, excess = prior.copy(), np.isnan(mean), np.zeros(len(prior))
    by_owner = cells.groupby("owner")
    cells = cells.assign(
        gap=by_owner["time"].diff().fillna(0), since=cells["until"] - cells["time"]
    )
    for rows in cells.groupby(by_owner.cumcount().to_numpy()).indices.values():
        at, gap, since, exposure = (
            cells[x].to_numpy()[rows] for x in ("owner", "gap", "since", "exposure")
        )
        stays = rule.log_stays(ARRAYS, gap[:, None])
        begun = rule.log_sum(ARRAYS, state[at] + stays, prior[at] + rule.log_redrawn(ARRAYS, stays))
        mean, state[at] = _weighed(node, begun + logs[rows])
        failed[at] |= np.isnan(mean)
        excess[at] = rule.excess(ARRAYS, mean, since, exposure)
    return np.where(failed, np.nan, 1 + excess)


def _amounts(
    plan: Plan, book: Inputs, past: dict[str, np.ndarray], counts: np.ndarray, year: np.ndarray
) -> pd.DataFrame:
    """Return by policy and year the claims whose amounts count, and the sum of their residuals."""
    history, rule, row = book.sample.history, plan.amounts, book.loss_row
    assert rule is not None
    claims, usual = history.claims[row], [past["typical"], past["payment"]]
    if not rule.totals:  # a listed claim is of its year's rows, by their claims
        weight, cell = history.claims + 1e-12 * (history.exposure + 1e-12), pd.factorize(year)[0]
        cell = 2 * cell + counts  # a window may hold only part of a year
        usual = [
            np.exp(np.bincount(cell, weight * np.log(x)) / np.bincount(cell, weight))[cell]
            for x in usual
        ]
        claims = np.ones(len(row))
    average, (typical, payment) = book.loss * past["growth"][row] / claims, (x[row] for x in usual)
    kept = counts[row] & (average > rule.least * typical)
    logs = claims[kept] * rule.residual(
        ARRAYS, *(x[kept] for x in (average, claims, typical, payment))
    )
    return pd.DataFrame({"claims": claims[kept], "logs": logs}).groupby(year[row[kept]]).sum()
