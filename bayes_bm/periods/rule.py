"""Where labelled periods lie in time, and which of them make up one year."""

import re
from calendar import monthrange
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayes_bm.files.cells import cell_text
from bayes_bm.files.dates import orders_for, read_date
from bayes_bm.periods import labels
from bayes_bm.periods.days import DRIFT, time_of

_YEAR = 365.25
_PARTS = {"q": 4, "t": 4, "h": 2, "s": 2, "m": 12, "w": 52, "k": 52}
_USUAL_PARTS = np.array([2, 3, 4, 6, 12, 13, 26, 52])
_EXCEL_ZERO = np.datetime64("1899-12-30").astype(np.int64)
_ENOUGH_CELLS = 30  # to tell the length of a numbered period from the exposure


@dataclass(frozen=True)
class YearRule:
    """How periods make up years.

    Attributes
    ----------
    unit
        What a period's label gives: its ``"year"``, a ``"day"``, or only a ``"count"``.
    per_year
        How many regular periods a year has. It is 1 for irregular dates too.
    start
        For counts, the first period of some year. For days, the month and day, as MMDD, on which
        most policies renew, or 0.
    """

    unit: Literal["year", "day", "count"]
    per_year: int = 1
    start: int = 0

    @property
    def marks_ends(self) -> bool:
        """Nobody's year starts on the last day of a month, so such dates are where cover ends."""
        month, day = divmod(self.start if self.unit == "day" else 0, 100)
        return month > 0 and day >= monthrange(2001, month)[1]

    @property
    def first_day(self) -> int:
        """The month and day on which most policies' years start."""
        return (self.start // 100 % 12 + 1) * 100 + 1 if self.marks_ends else self.start

    def suits(self, fitted: "YearRule", n_rows: int) -> bool:
        """Say whether a table of so many rows, which shows this rule, can follow a fit's."""
        same = self.unit == fitted.unit != "year" and self.per_year in (1, fitted.per_year)
        if same and self.start and fitted.start and self.marks_ends != fitted.marks_ends:
            # One book gives first days and the other last days, unless this is a stray policy.
            ends, starts = (self, fitted) if self.marks_ends else (fitted, self)
            return n_rows < _ENOUGH_CELLS and starts.start != ends.first_day
        return same


def placed(
    periods: pd.Index,
    index: np.ndarray,
    policy: np.ndarray,
    exposure: np.ndarray,
    day_first: bool | None,
) -> tuple[np.ndarray, YearRule]:
    """Return where each period lies, in the unit of its rule, and the rule.

    The other arrays are by row, in the order of policy and then period.
    """
    numbers = pd.api.types.is_numeric_dtype(periods)
    found = _of_numbers(periods.to_numpy(), day_first) if numbers else _of_text(periods, day_first)
    if found is None or (np.diff(found[0]) < 0).any():
        points = _counts(periods)
        return points, _rule_of_counts(points, index, policy, exposure)
    points, rule = found
    if rule.per_year in (4, 12):
        gaps = np.diff(points[index])[np.diff(policy) == 0]
        if gaps.any() and np.median(gaps[gaps > 0]) > 0.5:  # the month in which a term starts
            months = np.rint((points - 1970) * 12).astype(np.int64).astype("datetime64[M]")
            points, rule = _days(months), YearRule("day")
    return points, _rule_of_days(points[index], policy) if rule.unit == "day" else rule


def label_times(points: np.ndarray, rule: YearRule) -> np.ndarray:
    """Return the time, in years, at which each period starts."""
    if rule.unit != "day":
        return points / (rule.per_year if rule.unit == "count" else 1)
    following = time_of(points + 1)
    month_ends = np.allclose(following * 12, np.rint(following * 12), rtol=0, atol=1e-6)
    if rule.marks_ends or (rule.per_year > 1 and rule.start and month_ends):
        return following - 1 / rule.per_year
    return time_of(points)


def years_of(
    points: np.ndarray, index: np.ndarray, policy: np.ndarray, rule: YearRule
) -> np.ndarray:
    """Return each row's year: the one in which it starts, or for counts 1, 2, ..."""
    if rule.unit == "year":
        return points.astype(np.int64)[index]
    if rule.unit == "count":
        return ((points - rule.start) // rule.per_year + 1)[index]
    year, month_day = (each[index] for each in _calendar(points))
    if rule.start and rule.per_year > 1:
        return year
    own = _policy_years(points[index], policy)
    if not rule.start:
        return own
    renews_then = np.bincount(policy, month_day == rule.start)[policy] > 0
    return np.where(renews_then, year - (month_day < rule.first_day), own)


type _Found = tuple[np.ndarray, YearRule] | None


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1900 and values.max() <= 2100)


def _of_parts(year: np.ndarray, part: np.ndarray, parts: int) -> _Found:
    """Take months, say, of which a book may have only every third."""
    step = np.gcd.reduce(np.diff(year * parts + part), initial=0) or 1
    per_year = parts if parts == 52 else max(int(parts // step), int(np.bincount(year).max()))
    return year + (part - 1).clip(0, parts - 1) / parts, YearRule("year", per_year)


def _of_numbers(values: np.ndarray, day_first: bool | None) -> _Found:
    if _are_years(values):
        parts = np.unique((values % 1).round(3))
        quarterly = len(parts) > 2 and not (parts % 0.25).any()
        return values, YearRule("year", 4 if quarterly else len(parts))
    if values.dtype.kind == "f":
        return None
    if moved := labels.year_moved_to_front(values.tolist(), day_first):
        values = np.array(moved) // (1 if any(each % 100 for each in moved) else 100)
    for digits, kinds in ((10, (4,)), (100, (12, 52))):
        year, part = np.divmod(values, digits)
        fitting = [
            parts for parts in kinds if part.min() >= 1 and part.max() <= parts + (parts == 52)
        ]
        if _are_years(year) and fitting:
            return _of_parts(year, part, fitting[0])
    if _are_years(values // 10_000):
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else (_days(dates), YearRule("day"))
    if values.min() >= 25_000 and values.max() <= 60_000:  # a spreadsheet's serial dates
        return values + _EXCEL_ZERO, YearRule("day")
    return None


def _of_text(periods: pd.Index, day_first: bool | None) -> _Found:
    text = [cell_text(each) for each in periods]
    if spans := labels.read_all(labels.read_span_of_years, text):
        return np.array([key[0] for key, _ in spans]), YearRule("year")
    orders = orders_for(text, day_first)[:2]
    readings = [labels.read_all(partial(read_date, order=each), text) for each in orders]
    if days := [_days(each) for each in readings if each]:
        # 01/04 and 01/07 are quarters, and not days of one January.
        return max(days, key=lambda each: np.diff(each).min(initial=366)), YearRule("day")
    if parts := labels.read_all(labels.read_part_of_year, text):
        year, part = np.array([key for key, _ in parts]).T
        letter = re.search(
            r"(?<![a-z])(q|qtr|quarter|[thsmw]|kw|month|week)(?![a-z])", text[0].lower()
        )
        if letter:
            return _of_parts(year, part, _PARTS[letter[1][0]])
        fitting = _USUAL_PARTS[part.max() <= _USUAL_PARTS]
        is_month = part.max() <= 12 and (year[0] == year[-1] or re.search(r"(?i)[a-z]{3}", text[0]))
        return _of_parts(year, part, 12 if is_month else int(fitting.min(initial=52)))
    return None


def _days(dates: object) -> np.ndarray:
    return np.asarray(dates, "datetime64[D]").astype(np.int64)


def _calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's year, and its month and day as MMDD."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    return year + 1970, (month + 1) * 100 + (dates - months).astype(np.int64) + 1


def _counts(periods: pd.Index) -> np.ndarray:
    """Return the number in each label, or where those do not rise, each period's position."""
    found = [re.findall(r"\d{1,9}", cell_text(each)) for each in periods]
    numbers = np.array([int(each[0]) if len(each) == 1 else 0 for each in found])
    return numbers if (np.diff(numbers) > 0).all() else np.arange(len(periods))


def _rule_of_counts(
    times: np.ndarray, index: np.ndarray, policy: np.ndarray, exposure: np.ndarray
) -> YearRule:
    """Take numbered periods for parts of a year if most have that exposure, and hardly any more."""
    cells = cell_exposure(policy, index, exposure)
    if len(cells) >= _ENOUGH_CELLS and (longest := np.quantile(cells, 0.95)) < 0.6:
        parts = _USUAL_PARTS[np.abs(np.log(_USUAL_PARTS * longest)).argmin()]
        parts = 12 if parts == 13 and np.ptp(cells[cells > 0.9 * longest]) > 0.002 else parts
        if np.mean(np.abs(cells * parts - 1) < 0.09) >= 0.5:
            return YearRule("count", int(parts), int(times[0]))
    return YearRule("count", 1, int(times[0]))


def cell_starts(policy: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return the first row of each policy-period."""
    return np.flatnonzero((np.diff(policy, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0))


def cell_exposure(policy: np.ndarray, period: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the exposure of each policy-period."""
    return np.add.reduceat(exposure, cell_starts(policy, period))


def _rule_of_days(days: np.ndarray, policy: np.ndarray) -> YearRule:
    gaps = np.diff(days)[(np.diff(policy) == 0) & (np.diff(days) > 0)]
    distinct, place = np.unique(days, return_inverse=True)
    if len(gaps) and (gap := np.quantile(gaps, 0.5, method="lower")) < 250:
        usual = np.mean(np.abs(gaps - gap) <= DRIFT) >= 0.7
        if usual and (per_year := round(_YEAR / gap)) > 1:
            shared = len(distinct) <= np.ptp(distinct) / gap * 1.1 + 2
            return YearRule("day", per_year, 101 if shared else 0)
    month_day = _calendar(distinct)[1][place]
    holders = np.bincount(np.unique(policy * 1300 + month_day) % 1300)
    return YearRule("day", 1, int(holders.argmax()) if holders.max() > (policy[-1] + 1) / 2 else 0)


def _policy_years(days: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """Count years from each policy's first date that recurs a year later, or else its first."""
    key = policy * 2**23 + (days - days.min())
    later = key[np.minimum(np.searchsorted(key, key + 365 - DRIFT), len(key) - 1)]
    recurs = np.abs(later - key - 365) <= DRIFT
    anniversary = days[np.flatnonzero(np.diff(policy, prepend=-1))]
    owners, first = np.unique(policy[recurs], return_index=True)
    anniversary[owners] = days[recurs][first]
    since = (days - anniversary[policy] + DRIFT) // _YEAR
    return _calendar(anniversary)[0][policy] + since.astype(np.int64)
