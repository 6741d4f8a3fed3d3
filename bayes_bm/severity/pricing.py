"""The cost of a claim next year, for any histories."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals, match_policies
from bayes_bm.files.table import name_key
from bayes_bm.rating.costs import Columns, Costs, Upcoming
from bayes_bm.rating.intervals import with_interval
from bayes_bm.severity.cells import Cells, Parameters, summing
from bayes_bm.severity.claims import Claims, row_times
from bayes_bm.severity.matching import Matched, match, require_losses, warn_of_unlisted
from bayes_bm.severity.problem import uses_period
from bayes_bm.severity.record import AmountRecord

_MOST_CLAIMS = 2**22  # that are drawn at once


def claims_of(record: AmountRecord, panel: Panel, found: Matched) -> Claims:
    """Return any panel's claims under the fit's formula, cap and money."""
    years = record.data["latest"] - row_times(panel, found.cell_of_row)
    growth = (1 + record.spec.inflation) ** years
    return Claims.of(panel, found, record.formula.design(panel), growth, record.data["cap"])


def _rated_times(
    record: AmountRecord, panel: Panel, table: Panel | Renewals, known: np.ndarray
) -> np.ndarray:
    """Return by row the table's own year, or else its policy's first after the fitted ones."""
    latest, times = record.data["latest"], row_times(panel, np.arange(panel.n_rows))
    for name in table.column_names if table is not panel else ():
        own = table.frame[name]
        is_period = name_key(name) == name_key(panel.columns.period) and own.dtype.kind in "iuf"
        if is_period and (own - latest).abs().lt(100).all():
            return own.to_numpy(float)
    last = np.append(times[np.diff(panel.policy_index, append=-1) != 0], latest)[known]
    step = 1 / panel._timeline.rule.per_year if panel.group_periods == "none" else 1.0
    return (last + step * np.maximum(np.floor((latest - last) / step + 1e-6) + 1, 1))[
        table.policy_index
    ]


@dataclass(frozen=True, eq=False)
class Pricing(Costs):
    """The `Costs` of a fit of amounts."""

    record: AmountRecord
    history: Cells  # by rated policy; empty where amounts do not predict
    policy: np.ndarray  # of each upcoming row
    terms: np.ndarray
    weight: np.ndarray  # its share of the policy's claims, times the inflation up to its year
    notes = ("The losses allow for no claim far larger than those fitted, and no dear year.",)

    @classmethod
    def of(
        cls, record: AmountRecord, panel: Panel, upcoming: Upcoming, losses: Losses | None
    ) -> Self:
        table, rows = upcoming.table, upcoming.rows
        own = table.policies is panel.policies
        known = (
            np.arange(panel.n_policies) if own else match_policies(table.policies, panel.policies)
        )
        times = _rated_times(record, panel, panel if own else table, known)
        if uses_period(record.formula, panel):
            name = panel.columns.period
            others = [x for x in table.column_names if name_key(x) != name_key(name)]
            table = replace(table, frame=table.frame[others].assign(**{name: times}))
        design = record.formula.design(table)
        none = np.zeros(0, np.int64)
        history = Cells(panel.n_policies, none, none, np.zeros((0, design.matrix.shape[1] + 1)))
        if record.uses_history:
            found = match(panel, losses := require_losses(losses))
            warn_of_unlisted(panel, losses, found)
            history = claims_of(record, panel, found).cells
        growth = (1 + record.spec.inflation) ** (times[rows] - record.data["latest"])
        terms = design.matrix[design.row[rows]]
        return cls(record, history.take(known), upcoming.policy, terms, upcoming.share * growth)

    def keys(self) -> list[np.ndarray]:
        rows = pd.DataFrame(np.column_stack([self.terms, self.weight]))
        hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
        ahead = np.add.reduceat(hashes, np.flatnonzero(np.diff(self.policy, prepend=-1)))
        own = np.zeros(len(ahead), np.uint64)
        own[self.history.policy] = self.history.policy + 1
        return [np.column_stack([ahead, own])]

    @cached_property
    def _draws(self) -> tuple[Parameters, np.ndarray, np.ndarray]:
        """The parameters, the level with its loading, and the cost of the book's average claim."""
        values = self.record.values()
        level = values["level"] * (1 + values["loading"])
        relative = np.exp(values["beta"] @ self.record.data["mean_terms"])
        return Parameters.of(values), level, level * relative

    def _at(self, policies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also return the variance of the log of what next period's claims share."""
        draws, level, whole = self._draws
        some = np.arange(size) * len(level) // size
        draws = draws.take(some)
        # The money of the book must not depend on which draws are kept.
        level = level[some] * whole.mean() / whole[some].mean()
        effects = self.history.take(policies).effects(draws)
        rows = Cells(self.history.n_policies, self.policy, self.weight, self.terms).take(policies)
        prior = summing(rows.policy, len(policies), rows.count) @ np.exp(rows.means @ draws.beta.T)
        coefficient = effects.coefficient(draws)
        return (
            (prior * level * coefficient).T,
            coefficient.T,
            (effects.variance + draws.period_var).T,
        )

    def severity(self, policies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        return self._at(policies, size)[:2]

    def by_draw(self, policies: np.ndarray, frequency: np.ndarray, interval: float) -> Columns:
        cost, coefficient = self.severity(policies, len(frequency))
        means = {"severity": cost.mean(axis=0), "severity_bm": coefficient.mean(axis=0)}
        return means | with_interval("premium", frequency * cost, interval)

    def premium(self, policies: np.ndarray, columns: Columns) -> Columns:
        return {"premium": columns["frequency"] * columns["severity"]}  # they are independent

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
