"""What a plain table's exposure shows of the day to which it runs.

Exposure is earned up to that day. So a period that is not over has less of it than the policy's
period before, by the share that is still to run. In calendar years that share is the same for all
policies. In their own years it differs, as their terms start on different days.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayes_bm.periods.days import SLACK, day_at, time_of
from bayes_bm.periods.rule import cell_starts

WELL_OVER_ONE = 1.3  # units a year. A term of 15 months is not yet a fleet
_AGREEING, _MANY = 3, 10  # policies, to show a date by equal shares, and by their median alone
_SURE = 50  # policies, below which lapses alone can look like an unfinished period
_WELL_SHORT, _SHORT = 0.75, 0.95  # of the exposure of the period before
_LOW = 0.6  # of the highest shares; terms that start all year round put half of them below


class Valuation(NamedTuple):
    """The time at which a table's cover ends, if that is before its latest periods do.

    Attributes
    ----------
    own_years
        Whether a label names the year in which each policy's own term starts.
    doubtful
        Whether the latest period looks short, though its date can be told roughly or not at all.
    stated
        Whether the user gave the date.
    starts
        How long after its label's time each year starts, where all policies renew on one day.
    """

    time: float | None = None
    own_years: bool = False
    doubtful: bool = False
    stated: bool = False
    starts: float = 0.0


@dataclass(frozen=True, eq=False)
class Latest:
    """By policy: when its latest period starts, and its ``exposure`` there and in the three before.

    ``length`` is that of a period.
    """

    start: np.ndarray
    exposure: np.ndarray
    length: float

    @classmethod
    def of(cls, policy: np.ndarray, start: np.ndarray, exposure: np.ndarray, length: float) -> Self:
        """Take rows in the order of policy and ``start``."""
        latest = start[np.append(cell_starts(policy, policy)[1:], len(policy)) - 1]
        back = np.minimum(np.rint((latest[policy] - start) / length), 4).astype(np.int64)
        sums = np.bincount(5 * policy + back, exposure, 5 * len(latest))
        return cls(latest, sums.reshape(-1, 5).T[:4], length)

    @property
    def shares(self) -> np.ndarray:
        """How much of each policy's latest period it has earned, or NaN for a new fleet."""
        now, before = self.exposure[:2]
        single = np.quantile(self.exposure.max(axis=0), 0.9) < WELL_OVER_ONE * self.length
        unknown = now / self.length if single else np.full(len(now), np.nan)
        return np.divide(now, before, out=unknown, where=before > 0)

    def _ratios(self, back: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the policies of the latest period that had two in a row, and their ratios."""
        now, before = self.exposure[back : back + 2]
        recent = self.start > self.start.max() - self.length + SLACK
        both = np.flatnonzero(recent & (now > 0) & (before > 0))
        return both, now[both] / before[both]

    @property
    def typical_share(self) -> float:
        """The median share in the latest period, by policies that had the one before, if any."""
        shares = self._ratios(0)[1]
        if not len(shares):  # nothing shows how much of it a new fleet has earned
            shares = self.exposure[0] / self.length
            shares = np.where(shares > 1 + 2 * SLACK, 0, shares)
        return float(np.median(shares))

    def valuation(self, by_year: bool, own_years: bool | None) -> Valuation:
        """Return what the exposure shows. ``own_years`` is as the user stated it, if at all."""
        (both, shares), before = self._ratios(0), self._ratios(1)[1]
        if not len(both):
            return Valuation(own_years=bool(own_years))
        last, typical = float(self.start.max()), float(np.median(shares))
        early = by_year and self._few_have_renewed()
        if own_years or (by_year and own_years is None and (early or self._are_spread(shares))):
            top = min(shares.max(), np.quantile(shares, 0.9) / 0.88, 1.0)
            running = early or (len(shares) >= _AGREEING and shares.min() < _SHORT)
            unsure = running and not (own_years or early) and len(shares) < 2 * _MANY
            return Valuation(last + float(top) if running else None, True, bool(unsure))
        # Fleets may shrink, but not all by the same share, nor in a single period.
        usual = min(float(np.median(before)), 1.0) if len(before) else 1.0
        ends = self.start[both] + shares * self.length
        end = float(np.median(ends))
        agreeing = np.count_nonzero(np.abs(ends - end) < SLACK / (1 + by_year) * self.length**0.5)
        if sure := agreeing >= max(_AGREEING, len(ends) / 2 + 0.5) and usual > 0.98:
            short = typical < (0.98 if self.length == 1 else 0.85)  # months differ in length
        else:
            short = typical < _WELL_SHORT * usual and len(ends) >= _MANY
        if short:
            end = max(end, last + 1 / 365) if last < end + 0.1 else end
            return Valuation(end, doubtful=not sure and len(ends) < _SURE)
        bound = _SHORT if len(ends) >= _MANY and self.length == 1 else _WELL_SHORT
        return Valuation(doubtful=typical < bound * usual)

    def common_share(self) -> tuple[float, bool] | None:
        """Return the latest period's share if all terms start together, and whether it is exact."""
        shares = self._ratios(0)[1]
        if len(shares) < _AGREEING or self._few_have_renewed():
            return None
        low, typical, high = np.quantile(shares, [0.25, 0.5, 0.75])
        exact = bool(np.mean(np.abs(shares - typical) < SLACK / 2) > 0.5)
        return (min(float(typical), 1.0), exact) if exact or high - low < 0.35 * typical else None

    @property
    def has_unsteady_fleets(self) -> bool:
        """Whether some fleets are new, or many change in size, so their shares show no date."""
        recent, earlier = self.start > self.start.max() - 1 - SLACK, self._ratios(2)[1]
        changing = len(earlier) and np.mean(np.abs(earlier - 1) > 0.02) > 0.25
        is_fleet = self.exposure.max(axis=0) > WELL_OVER_ONE
        return bool((is_fleet & recent & (np.isnan(self.shares) | bool(changing))).any())

    def _few_have_renewed(self) -> bool:
        """Say whether most of last year's terms are still running, as they are early in a year."""
        back = np.rint(self.start.max() - self.start)
        running = np.count_nonzero((back == 1) & (self.exposure[1] > 0) & (self.shares < _SHORT))
        others = np.count_nonzero((back <= 1) & (self.exposure[1] > 0)) - running
        return bool(running >= _MANY and running >= others)

    def _are_spread(self, shares: np.ndarray) -> bool:
        """Say whether far more shares are low than lapses and changes of size made them before."""

        def low(ratios: np.ndarray) -> float:
            return float(np.mean(ratios < _LOW * np.quantile(ratios, 0.9)))

        before = self.exposure[1][self._ratios(0)[0]]
        whole_before = (fleets := before.max() > WELL_OVER_ONE) or np.median(before) > 0.9
        if len(shares) < _MANY or np.quantile(shares, 0.9) > 1.2 or not whole_before:
            return False
        # No more can have renewed than the share of the year that has run.
        due = np.count_nonzero(np.abs(self.start.max() - self.start - 1) < SLACK) + len(shares)
        if len(shares) / due > np.quantile(shares, 0.9) + 0.4:
            return False
        # Two years earlier no term was running: the policies then either went on, or ended there.
        ended = (np.abs(self.start.max() - self.start - 2) < SLACK) & (self.exposure[1] > 0)
        earlier = np.append(self._ratios(2)[1], self.exposure[0][ended] / self.exposure[1][ended])
        usual = max(low(earlier), 0.05) if len(earlier) >= _MANY else 0.16 if fleets else 0.1
        chance = 3 * np.sqrt(usual * (1 - usual) / len(shares))
        return low(shares) > max(0.3, 2 * usual, usual + chance)

    def offsets(self, valuation: float | None) -> np.ndarray:
        """Return how long after its label's year each policy's own term starts.

        A term that is running began as long before the valuation as it has earned. Of any other
        the table shows at most that it has ended, and it is put in the middle of what is possible.
        """
        if valuation is None:
            return np.full(len(self.start), 0.5)
        since, shares = valuation - self.start, self.shares
        first = np.rint(day_at(valuation) - 365.25 * np.nan_to_num(shares).clip(0, 2))
        began = time_of(first.astype(np.int64)) - self.start
        this_year, last_year = since < 1 + 1e-9, (since >= 1 + 1e-9) & (since < 2)
        # A finished term has the exposure of the one before or, for a new fleet, a whole number.
        ratio = np.where(new := np.isnan(shares), self.exposure[0], shares)
        whole = np.abs(ratio - np.where(new, np.rint(ratio), 1)) < 1e-3 + 2e-3 * new
        fleet = self.exposure.max(axis=0) > WELL_OVER_ONE
        begun = np.where(fleet, began < 1.15, (began < 1 + SLACK) & (shares < 1))
        running = this_year | (last_year & ~whole & (begun | new))
        earliest = (since - 1).clip(0, 1)
        began = np.where(new, (earliest + since.clip(0, 1)) / 2, began.clip(earliest, 1))
        return np.where(running, began, np.where(last_year, since - 1, 1) / 2)
