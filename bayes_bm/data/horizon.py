"""Where a book's cover ends, and so where the period that is priced begins."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_bm.data.in_force import last_time, said_in_force
from bayes_bm.data.panel import Panel
from bayes_bm.data.spans import SLACK, Spans, is_dated

_A_FEW = 0.1  # of the policies that end a period earlier


class Horizon(NamedTuple):
    """The ends of a book's policies, by its own labels. Those of a book's parts add up."""

    ends: pd.Series  # how many policies end at each time, but for those said to have lapsed
    last: float  # the last period's place on the timeline
    length: float  # of a period
    dated: bool

    @classmethod
    def of(cls, panel: Panel, spans: Spans) -> Self:
        ends, said = spans.policy_ends(panel.policy_index), said_in_force(panel)
        counts = pd.Series(ends if said is None else ends[said]).value_counts()
        counts = counts if len(counts) else pd.Series(0, [ends.max()])
        return cls(counts, last_time(panel), spans.length, is_dated(panel._timeline))

    @classmethod
    def of_parts(cls, parts: Sequence["Horizon | None"]) -> Self:
        found = [each for each in parts if each is not None]
        ends = pd.concat([each.ends for each in found]).groupby(level=0).sum()
        length = min(each.length for each in found)
        return cls(ends, max(each.last for each in found), length, found[0].dated)

    @property
    def usual(self) -> float:
        """The median end of the policies in force. A few that run far ahead do not move it."""
        ends = self.ends.sort_index()
        ends = ends[ends > 0] if ends.any() else ends[-1:] + 1

        def latest(some: pd.Series) -> pd.Series:
            return some[some.index > some.index.max() - self.length + SLACK]

        while (current := latest(ends)).sum() < _A_FEW * latest(ends.drop(current.index)).sum():
            ends = ends.drop(current.index)
        return float(current.index[np.searchsorted(current.cumsum(), current.sum() / 2)])
