"""When the priced period lies: after the history and the fit, or where the renewals say."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.data.clock import Clock
from bayes_bm.data.panel import Columns, Renewals
from bayes_bm.data.periods import read_periods
from bayes_bm.data.spans import label_times, rule_beside
from bayes_bm.data.timeline import Timeline
from bayes_bm.errors import DataError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table

_FARTHEST = 50  # years from the fit, beyond which a label is not a date


class Labelled(NamedTuple):
    """The periods that renewals name."""

    timeline: Timeline
    labels: pd.Index
    times: np.ndarray  # at which each period starts, by its own label
    length: float

    def starts(self, clock: Clock, shift: float | None) -> np.ndarray | None:
        """Return when each row starts. ``shift`` places labels that the clock alone cannot."""
        own = clock.shift(self.timeline, self.labels, self.times)
        if (shift := shift if own is None else own) is None:
            return None
        starts = self.times + shift + clock.offset * (self.timeline.rule.unit == "year")
        far = np.abs(starts - clock.horizon) > _FARTHEST
        return None if far.any() else starts[self.timeline.index]


def labelled(renewals: Renewals, columns: Columns, clock: Clock) -> Labelled | None:
    """Read the renewals' own periods, if they have that column."""
    if (name := renewals._own_name(columns.period)) is None or renewals.frame[name].isna().all():
        return None
    table = Table(renewals.source, [name], [renewals.frame[name]], renewals._numbers, typed=True)
    try:
        index, labels = read_periods(table, 0, Options())
    except DataError as error:
        warn(f"{error} Until then, the renewals are priced for the period after the history.")
        return None
    timeline = Timeline.of(labels, index, np.arange(len(index)), np.ones(len(index)), None)
    rule = rule_beside(timeline, clock.rule)
    return Labelled(timeline, labels, label_times(timeline, rule), 1 / rule.per_year)


def durations(
    upcoming: Renewals, columns: Columns, length: float, labels: np.ndarray | None = None
) -> np.ndarray:
    """Return how long each row runs: for its policy's exposure, from one period up to a year.

    Where a policy's rows have several ``labels``, each runs for its own period.
    """
    policy = upcoming.policy_index
    years = np.bincount(policy, upcoming.exposure) * (1 if columns.exposure else length)
    if labels is not None:
        first = labels[np.flatnonzero(np.diff(policy, prepend=-1))]
        years[policy[labels != first[policy]]] = 0
    return years.clip(length, 1)[policy]
