"""When the periods of a rater lie, where the effect fades."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.data.panel import COVERED_FROM
from bayes_bm.export.dialects import ARRAYS
from bayes_bm.export.plan import Periods
from bayes_bm.export.rules import Fading, time_of_day
from bayes_bm.export.sample import Sample
from bayes_bm.inference.record import Record
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.outlook import Outlook


def fading_of(
    record: Record, basis: Basis, sample: Sample, periods: Periods, persistence: float
) -> tuple[Fading, Periods]:
    """Return the rule, and the periods with their times.

    `rate` dates each policy's next period. A rater has one such date for each label that a history
    can end with: the median of those policies.
    """
    past, clock = sample.history, record.clock_for(basis.history)
    ahead, label = cast("Any", sample.upcoming._when), sample.position[: past.n_rows]
    times = pd.Series(past._middles + past._on_a_clock.shift - clock.lag, dtype=float)
    time = times.groupby(label).median().to_numpy().round(6)
    length = past._times.length
    rule = Fading(persistence, length, 1.0 if basis.columns.exposure else length)
    longer = rule.longer(ARRAYS, basis.exposure) + np.zeros(len(basis.known))
    usual = np.median(ahead.time - longer[sample.upcoming.policy_index])

    book = Outlook.of(record, basis).history.book
    cells = sample.beginnings(periods.period[label], periods.counts[label])
    last = cells.groupby(level=0).last().reindex(basis.known)
    last = last.assign(years=book.ahead - longer)[book.policy_periods > 0].dropna()
    ends = last["label"].to_numpy(int)

    def tabled(begun: Any, otherwise: float) -> tuple[np.ndarray, float]:
        """Return the priced period's time by label, and how far the policies' own are from it."""
        priced = last["years"] + begun
        found = priced.groupby(ends).median().reindex(range(len(time))).fillna(otherwise).to_numpy()
        return found.round(6), (priced - found[ends]).abs().mean()

    priced, error = tabled(time[ends], usual)
    # Policy years start all year round.
    if (clock.offset or past._cut) and past._times.first is not None:
        by_day, other = tabled(time_of_day(last["day"]), usual + clock.offset)
        if not error <= other:
            priced, rule = by_day, replace(rule, start=past._own_name(COVERED_FROM))
    return rule, replace(periods, time=time, priced_time=priced)
