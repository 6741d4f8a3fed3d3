"""The cost of a claim next year, for any histories."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel
from bayes_bm.formula.rows import rank_rows
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Columns, Costs
from bayes_bm.rating.intervals import with_interval
from bayes_bm.severity.cells import Cells, Parameters, rows_of, summing
from bayes_bm.severity.claims import Claims, cell_times
from bayes_bm.severity.matching import Matched, match, require_losses
from bayes_bm.severity.problem import at_times, uses_period
from bayes_bm.severity.reconciling import warn_of_unlisted
from bayes_bm.severity.record import AmountRecord
from bayes_bm.severity.sizes import Sizes

_MOST_CLAIMS = 2**22  # that are drawn at once
_DRAWS = 200


def _is_timed(record: AmountRecord, period: str) -> bool:
    return bool(record.spec.inflation) or uses_period(record.spec.formula, period)


def claims_of(record: AmountRecord, panel: Panel, found: Matched) -> Claims:
    """Return the claims of a panel from `dated`, under the fit's formula, cap and money."""
    times = latest = np.full(panel.n_rows, record.data["latest"])
    if panel._when:
        times = cell_times(panel, found.cell_of_row)
    design = record.formula.design(
        at_times(panel, record.spec.formula, panel.columns.period, times)
    )
    growth = (1 + record.spec.inflation) ** (latest - times)
    return Sizes.of_saved(record.data).applied(Claims.of(panel, found, design, growth))


def dated(record: AmountRecord, basis: Basis) -> tuple[Panel | None, Any]:
    """Return the history and the priced rows, on the fit's clock if it matters when they are."""
    if not _is_timed(record, basis.columns.period):
        return basis.history, basis.upcoming
    return basis.on(record.clock_for(basis.history))[:2]


@dataclass(frozen=True, eq=False)
class Pricing(Costs):
    """The `Costs` of a fit of amounts."""

    record: AmountRecord
    past: Claims | None  # of the whole history, where amounts predict
    history: Cells  # by rated policy; empty where they do not
    policy: np.ndarray  # of each upcoming row
    terms: np.ndarray
    share: np.ndarray  # of its policy's claims
    growth: np.ndarray  # the inflation up to its middle
    shuffled: bool  # whether the counts have the same seed, and so draws that move with ours
    has_draws = True
    notes = ("The losses allow for no claim far larger than those fitted, and no dear year.",)

    @classmethod
    def of(cls, record: AmountRecord, basis: Basis, share: np.ndarray, seed: int | None) -> Self:
        panel, table = dated(record, basis)
        latest, losses, known = record.data["latest"], basis.losses, basis.known
        times = table._when.middle if table._when else np.full(table.n_rows, latest)
        design = record.formula.design(
            at_times(table, record.spec.formula, basis.columns.period, times)
        )
        none, past = np.zeros(0, np.int64), None
        history = Cells(0, none, none, np.zeros((0, design.matrix.shape[1] + 1)))
        if record.uses_history and panel is not None:
            inside = basis.counted
            claims = np.bincount(panel.policy_index, panel.claims * inside)
            claimed = np.append(claims, 0)[known].any()
            if claimed or losses is not None:
                found = match(panel, losses := require_losses(losses), record.data.get("shape"))
                found = found._replace(row=np.where(inside[found.row], found.row, -1))
                warn_of_unlisted(replace(panel, claims=panel.claims * inside), losses, found)
                history = (past := claims_of(record, panel, found)).cells
        growth = (1 + record.spec.inflation) ** (times - latest)
        priced = table.policy_index, design.matrix[design.row], share, growth
        return cls(record, past, history.take(known), *priced, seed == record.settings["seed"])

    @cached_property
    def weight(self) -> np.ndarray:
        return self.share * self.growth

    def keys(self) -> list[np.ndarray]:
        rows = pd.DataFrame(np.column_stack([self.terms, self.weight]))
        hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
        ahead = np.add.reduceat(hashes, np.flatnonzero(np.diff(self.policy, prepend=-1)))
        own = np.zeros(len(ahead), np.uint64)
        own[self.history.policy] = self.history.policy + 1
        return [np.column_stack([ahead, own])]

    @cached_property
    def _draws(self) -> tuple[Parameters, np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, the mean's slopes and level, and the cost of the average claim."""
        values = self.record.values()
        slopes = values.get("mean_beta", values["beta"])  # a fit of format 2 has those of the logs
        level = values["level"] * (1 + values["loading"])
        whole = level * np.exp(slopes @ self.record.data["mean_terms"])
        return Parameters.of(values), slopes, level, whole

    def _some(self, size: int) -> tuple[Parameters, np.ndarray, np.ndarray]:
        draws, slopes, level, whole = self._draws
        some = np.arange(size) * len(level) // size
        some = np.random.default_rng(0).permutation(some) if self.shuffled else some
        # The money of the book must not depend on which draws are kept.
        return draws.take(some), slopes[some], level[some] * whole.mean() / whole[some].mean()

    @cached_property
    def _solved(self) -> np.ndarray | None:
        """Each row's cost at the equations' solution, which a fit of format 2 does not have.

        A mean of exp(x'θ) over draws would rest on a few of them wherever a class is unsure.
        """
        if "log_costs" not in self.record.data:
            return None
        _, slopes, level, _ = self._draws
        with np.errstate(over="ignore"):
            return np.exp(self.terms @ slopes.mean(axis=0)) * level.mean()

    def by_row(self) -> np.ndarray:
        if self._solved is not None:
            return self._solved * self.growth
        _, slopes, level = self._some(_DRAWS)
        row, example = rank_rows(list(self.terms.T), len(self.terms))
        with np.errstate(all="ignore"):
            parts = [
                np.exp(self.terms[example[x]] @ slopes.T) @ level
                for x in chunks(len(example), _DRAWS)
            ]
        return np.concatenate(parts)[row] / _DRAWS * self.growth

    def absurd(self) -> np.ndarray:
        data, average = self.record.data, np.log(np.median(self._draws[3]))
        low, high = data.get("log_costs", average + np.log([0.01, 100])) + np.log([1e-3, 1e3])
        with np.errstate(all="ignore"):
            logs = np.log(self.by_row())
        return np.bincount(self.policy, ~((low < logs) & (logs < high))) > 0

    def _at(self, policies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also return the variance of the log of what next period's claims share."""
        draws, slopes, level = self._some(size)
        effects = self.history.take(policies).effects(draws)
        owner, rows = rows_of(self.policy, policies)
        add = summing(owner, len(policies), self.weight[rows])
        coefficient = effects.coefficient(draws)
        cost = add @ np.exp(self.terms[rows] @ slopes.T) * level * coefficient
        if self._solved is not None:
            mean = add @ self._solved[rows] * coefficient.mean(axis=1)
            cost *= (mean / np.maximum(cost.mean(axis=1), 1e-300))[:, None]
        return cost.T, coefficient.T, (effects.variance + draws.period_var).T

    def severity(self, policies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        return self._at(policies, size)[:2]

    def by_draw(self, policies: np.ndarray, frequency: np.ndarray, interval: float) -> Columns:
        cost, coefficient = self.severity(policies, len(frequency))
        means = {"severity": cost.mean(axis=0), "severity_bm": coefficient.mean(axis=0)}
        return means | with_interval("premium", frequency * cost, interval)

    def premium(self, policies: np.ndarray, columns: Columns) -> Columns:
        return {"premium": columns["frequency"] * columns["severity"]}  # they are independent

    def draws(
        self,
        policies: np.ndarray,
        frequency: np.ndarray,
        claims: np.ndarray,
        rng: np.random.Generator,
    ) -> Columns:
        cost = self.severity(policies, len(frequency))[0]
        premium = frequency * cost
        # The two are independent, so any covariance of their draws is chance. `premium` has none.
        premium *= frequency.mean(axis=0) * cost.mean(axis=0) / (premium.mean(axis=0) + 1e-300)
        return {"premium": premium, "losses": self.losses(policies, claims, rng)[0][1]}

    def losses(
        self, policies: np.ndarray, claims: np.ndarray, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        mean, _, variance = self._at(policies, len(claims))
        multiples, chances = self.record.data["multiples"], self.record.data["chances"]
        at, totals = np.nonzero(claims), np.zeros(claims.shape)
        counts, spread = claims[at], np.sqrt(variance[at])
        sums = [
            np.add.reduceat(rng.choice(multiples, part.sum(), p=chances), np.cumsum(part) - part)
            for part in np.array_split(counts, counts.sum() // _MOST_CLAIMS + 1)
            if len(part)
        ]
        shared = rng.lognormal(-(spread**2) / 2, spread)
        totals[at] = mean[at] * shared * np.concatenate([[], *sums])
        return [(mean.mean(axis=0), totals)]
