"""How the whole book's frequency varied with the date, as with a season or a storm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_bm.periods.clock import When
from bayes_bm.periods.days import SLACK, time_of
from bayes_bm.periods.times import Times

_SIGNIFICANT = 0.001
_MONTHS = 12


class Tally(NamedTuple):
    """A book's claims in each month or other period, and those expected at one level."""

    edges: np.ndarray
    claims: np.ndarray
    expected: np.ndarray

    @classmethod
    def of(
        cls, times: Times, claims: np.ndarray, days: np.ndarray | None, expected: np.ndarray
    ) -> Self | None:
        """Take rows, and each claim's day if that is known. None if no claim can be dated."""
        per_year, weights = times.rule.per_year, None
        if times.by_dates and days is not None and len(days):
            per_year, when = _MONTHS, time_of(days) + 1e-9
        elif (
            times.own_years
            or times.offset is not None
            or (times.rule.unit, times.rule.start) == ("day", 0)
        ):
            return None
        else:
            when, weights = (times.start + times.end) / 2, claims
        origin = (
            np.floor(times.start.min() * _MONTHS) / _MONTHS
            if weights is None
            else times.label.min()
        )
        end = float(times.end.max())
        size = int(np.ceil((end - origin) * per_year - 1e-6))

        def place(time: np.ndarray) -> np.ndarray:
            return ((time - origin) * per_year).astype(np.int64).clip(0, size - 1)

        edges = np.minimum(origin + np.arange(size + 1) / per_year, end)
        if weights is not None:
            return cls(edges, *(np.bincount(place(when), x, size) for x in (weights, expected)))
        # A row's expected claims accrue evenly from its start to its end.
        rate, accrued = expected / (times.end - times.start), np.zeros(size)
        for sign, time in ((1, times.start), (-1, times.end)):
            slope, lost = (
                np.bincount(place(time), x, size).cumsum() for x in (rate, rate * (time - origin))
            )
            accrued += sign * (slope * (edges[1:] - origin) - lost)
        return cls(edges, np.bincount(place(when), None, size), np.diff(accrued, prepend=0).clip(0))

    def _around(self) -> np.ndarray:
        """Return the claims over those expected in a whole year around each period.

        That is its calendar year or, if the book has only part of that, the nearest twelve months.
        """
        first, last = self.edges[[0, -1]]
        year = np.floor((self.edges[:-1] + self.edges[1:]) / 2)
        begins = np.maximum(np.minimum(year, last - 1), first)
        totals = (np.append(0, np.cumsum(each)) for each in (self.claims, self.expected))
        claims, expected = (
            np.diff(np.interp([begins, begins + 1], self.edges, x), axis=0)[0] for x in totals
        )
        return (claims + 0.5) / (expected + 0.5 * self.expected.sum() / max(self.claims.sum(), 1))

    def levels(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the level of each period's year, its own over that, and whether those differ.

        Its own is shrunk toward one, by as much as chance explains of their spread.
        """
        year = self._around()
        due = self.expected * year
        telling = (due > 0.5) & (np.diff(self.edges) < 1 - SLACK)
        free = telling.sum() - int(np.diff(self.edges)[telling].sum())  # a year's level takes one
        gaps = ((self.claims - due)[telling] ** 2 / due[telling]).sum()
        if free < 1 or gaps <= free:
            return year, np.ones(len(year)), False
        weight = due[telling].sum() / (gaps - free)
        own = np.where(np.diff(self.edges) < 1 - SLACK, (self.claims + weight) / (due + weight), 1)
        return year, own, bool(chdtrc(free, gaps) < _SIGNIFICANT)

    def average(self, levels: np.ndarray) -> float:
        """Return the level of a usual year. Each season counts alike, however often it was seen."""
        season = np.rint(self.edges[:-1] % 1 / np.diff(self.edges).max())
        season = np.unique(season, return_inverse=True)[1]
        sums, weights = (np.bincount(season, self.expected * x) for x in (levels, 1))
        return float(np.mean(sums[weights > 0] / weights[weights > 0]))


@dataclass(frozen=True)
class Levels:
    """Fixed multiples of λ, each for the dates on which it was measured.

    Any other date, such as one of next year, is at the average level of one.

    Attributes
    ----------
    times, values
        Each period with its level: its year if ``yearly``, or else its label's time.
    end
        The valuation date, if the last periods were measured only up to that.
    edges
        In place of ``times``, the times between which the ``values`` hold, whatever the labels.
    """

    yearly: bool
    times: tuple[float, ...]
    values: tuple[float, ...]
    end: float | None = None
    edges: tuple[float, ...] = ()

    @classmethod
    def by_period(cls, times: Times, when: When, period: np.ndarray, values: np.ndarray) -> Self:
        """Take one value for each period. ``period`` is that of each row."""
        row = np.empty(len(values), np.int64)
        row[period] = np.arange(len(period))
        yearly = len(set(when.year[row])) == len(values)
        labels = (when.year if yearly else when.time.round(4))[row]
        return cls(yearly, tuple(labels.tolist()), tuple(values.tolist()), times.valuation)

    @classmethod
    def by_date(cls, tally: Tally, values: np.ndarray) -> Self:
        """Take one value for each period of a tally."""
        return cls(False, (), tuple(values.tolist()), edges=tuple(tally.edges.tolist()))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], valuation: float | None) -> Self:
        """A fit of format 3 has its ``valuation`` on its clock alone."""
        lists = (tuple(saved.get(name, ())) for name in ("times", "values", "edges"))
        times, values, edges = lists
        return cls(saved["yearly"], times, values, saved.get("end", valuation), edges)

    def by_row(self, times: Times, when: When) -> np.ndarray:
        """Return each row's mean level over its cover, or NaN where none of that was measured."""
        start, end = times.start + when.shift, times.end + when.shift
        if self.edges:
            excess = np.append(0, np.cumsum(np.diff(self.edges) * np.subtract(self.values, 1)))
            within = np.interp(end, self.edges, excess) - np.interp(start, self.edges, excess)
            measured = (end > self.edges[0] + 1e-6) & (start < self.edges[-1] - 1e-6)
            return np.where(measured, 1 + within / (end - start), np.nan)
        known = pd.Series(self.values, self.times).groupby(level=0).first()
        found = known.reindex(when.year if self.yearly else when.time.round(4)).to_numpy()
        if self.end is None:
            return found
        share = np.where(end > self.end + SLACK, (self.end - start) / (end - start), 1).clip(0)
        return 1 + share * (found - 1)
