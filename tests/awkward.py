"""The awkward book: one seeded portfolio whose truth is known, told in each way that systems do.

It is made from dates alone, with no help from the library.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import bayes_bm as bm

DAY = pd.Timedelta(days=1)
FIRST_YEAR = 2019
VAN = 1.5  # its frequency over a car's
STORM = pd.Timestamp("2021-02-01"), pd.Timestamp("2021-03-01")
TABLES = ("calendar_year", "underwriting_year", "start_date", "quarter")
LISTS = ("lists", "lists_by_policy_year")


def years_on(day, years):
    return day + pd.DateOffset(years=years)


def in_years(days):
    """Return dates as times in years, where each month is a twelfth."""
    days = pd.DatetimeIndex(days)
    return (days.year + (days.month - 1 + (days.day - 1) / days.days_in_month) / 12).to_numpy()


@dataclass(frozen=True)
class AwkwardBook:
    """Yearly terms from 2019, with claims up to the end of the day ``valued``.

    ``turnover`` is the share of policies that join late, and of those that do not renew one day.
    ``changes`` is the share that swap their cars for vans in mid-term. ``season`` multiplies the
    frequency of each first quarter, and ``storm`` that of February 2021.
    """

    seed: int = 1
    policies: int = 200
    valued: str = "2023-08-15"
    all_year_round: bool = True
    fleets: bool = False
    turnover: float = 0.2
    changes: float = 0.2
    frequency: float = 0.5
    shared_var: float = 0.5
    season: float = 1.0
    storm: float = 1.0
    inflation: float = 0.05

    @property
    def stop(self):
        """The first day that the data do not hold."""
        return pd.Timestamp(self.valued) + DAY

    @cached_property
    def holders(self):
        """By policy: its ``theta``, ``vehicles``, first day, number of terms and day of change."""
        rng, size = np.random.default_rng([self.seed, 0]), self.policies
        day = (
            pd.Timestamp(FIRST_YEAR, 1, 1)
            + DAY * rng.integers(365, size=size) * self.all_year_round
        )
        late = (rng.random(size) < self.turnover) * rng.integers(1, 5, size)
        first = pd.DatetimeIndex([years_on(*each) for each in zip(day, late.tolist(), strict=True)])
        change = first + DAY * rng.integers(20, 1800, size)
        found = {
            "theta": rng.gamma(1 / self.shared_var, self.shared_var, size),
            "vehicles": rng.integers(2, 7, size) if self.fleets else 1,
            "first": first,
            "terms": np.where(rng.random(size) < self.turnover, rng.integers(1, 4, size), 99),
            "change": change.where(rng.random(size) < self.changes, pd.Timestamp("2099-01-01")),
        }
        holders = pd.DataFrame(found, pd.RangeIndex(1, size + 1, name="policy"))
        return holders[holders["first"] < self.stop]

    @cached_property
    def spells(self):
        """One row for each policy, term and kind of vehicle, as it was written."""
        rows = []
        for policy, own in self.holders.iterrows():
            for k in range(own["terms"]):
                term, over = years_on(own["first"], k), years_on(own["first"], k + 1)
                if term >= self.stop:
                    break
                change = min(max(own["change"], term), over)
                for kind, start, stop in (("car", term, change), ("van", change, over)):
                    if start < min(stop, self.stop):
                        rows.append((policy, term, over, start, stop, kind, own["vehicles"]))
        names = ["policy", "term", "term_stop", "start", "stop", "kind", "vehicles"]
        return pd.DataFrame(rows, columns=names)

    def level(self, days):
        """Return each day's frequency over that of an ordinary one."""
        stormy = (days >= STORM[0]) & (days < STORM[1])
        return np.where(days.quarter == 1, self.season, 1) * np.where(stormy, self.storm, 1)

    @cached_property
    def pieces(self):
        """The spells cut at each month, as far as they have run, with their ``claims``."""
        spells, rng = self.spells, np.random.default_rng([self.seed, 1])
        months = pd.date_range(f"{FIRST_YEAR}-01-01", self.stop + 31 * DAY, freq="MS")
        stop = spells["stop"].clip(upper=self.stop)
        low = months.searchsorted(spells["start"], side="right") - 1
        count = months.searchsorted(stop) - low
        pieces = spells.assign(stop=stop).loc[spells.index.repeat(count)]
        month = np.repeat(low, count) + pieces.groupby(level=0).cumcount().to_numpy()
        pieces = pieces.reset_index(names="spell")
        pieces["first"] = np.maximum(pieces["start"], months[month])
        pieces["days"] = (np.minimum(pieces["stop"], months[month + 1]) - pieces["first"]).dt.days
        rate = (
            self.frequency * np.where(pieces["kind"] == "van", VAN, 1) * self.level(months[month])
        )
        pieces["expected"] = rate * pieces["vehicles"] * pieces["days"] / 365.25
        theta = self.holders["theta"].loc[pieces["policy"]].to_numpy()
        return pieces.assign(claims=rng.poisson(pieces["expected"] * theta))

    @cached_property
    def claims(self):
        """One row a claim. One of 1 January 2023 costs 1,000 on average."""
        rng = np.random.default_rng([self.seed, 2])
        own = self.pieces.loc[self.pieces.index.repeat(self.pieces["claims"])]
        day = own["first"] + DAY * rng.integers(own["days"])
        amount = rng.gamma(4, 250, len(own)) * (1 + self.inflation) ** (in_years(day) - 2023)
        vehicle = rng.integers(own["vehicles"]) + 1
        own = own.assign(loss_date=day, vehicle=vehicle, amount=amount.round(2))
        return own[["policy", "term", "vehicle", "loss_date", "amount"]].reset_index(drop=True)

    # The tellings

    def lists(self):
        """Return a list of each vehicle's spells with their last days, and a list of claims."""
        own = self.spells.loc[self.spells.index.repeat(self.spells["vehicles"])]
        own = own.assign(vehicle=own.groupby(level=0).cumcount() + 1, end=own["stop"] - DAY)
        spells = own[["policy", "vehicle", "start", "end", "kind"]].reset_index(drop=True)
        return spells, self.claims.drop(columns="term")

    def table(self, telling):
        """Return a plain table by ``policy`` and ``period``, with the exposure earned so far."""
        pieces = self.pieces
        day, term = pieces["first"].dt, pieces["term"].dt
        labels = {
            "calendar_year": day.year,
            "underwriting_year": term.year,
            "start_date": pieces["start"].dt.strftime("%Y-%m-%d"),
            "quarter": day.year.astype(str) + "Q" + day.quarter.astype(str),
        }
        year = 365 + day.is_leap_year
        if telling in ("underwriting_year", "start_date"):
            year = (pieces["term_stop"] - pieces["term"]).dt.days
        own = pieces.assign(
            period=labels[telling], exposure=pieces["vehicles"] * pieces["days"] / year
        )
        paid = np.bincount(own.index.repeat(own["claims"]), self.claims["amount"], len(own))
        sums = own.assign(amount=paid).groupby(["policy", "period", "kind"], as_index=False)
        return sums[["exposure", "claims", "amount"]].sum()

    def panel(self, telling, stated=True, **options):
        """Read a telling. A plain table is given its valuation date only if that is ``stated``."""
        if telling in LISTS:
            names = {x: x for x in ("policy", "start", "end", "loss_date", "amount")}
            names |= {"years": "calendar" if telling == "lists" else "policy", "item": "vehicle"}
            return bm.build_panel(*self.lists(), **names, valuation_date=self.valued, **options)
        names = {x: x for x in ("policy", "period", "claims", "exposure", "amount")}
        names |= {"valuation_date": self.valued} if stated else {}
        names |= {"group_periods": "year"} if telling in ("start_date", "quarter") else {}
        return bm.read_panel(self.table(telling), **names | options)

    # The truth

    @cached_property
    def truth(self):
        """By policy: ``in_force``, and a year's ``exposure`` and ``expected`` claims."""
        last = self.spells.groupby("policy").last()
        average = (3 + self.season) / 4
        rate = self.frequency * average * np.where(last["kind"] == "van", VAN, 1) * last["vehicles"]
        found = {"in_force": last["stop"] >= self.stop, "exposure": last["vehicles"] * 1.0}
        return pd.DataFrame(
            found | {"kind": last["kind"], "expected": rate * self.holders["theta"]}
        )

    def in_window(self, window=None, lag=0):
        """Return the `pieces` of the terms whose middle lies in a window before the valuation."""
        age = in_years([self.stop])[0] - in_years(self.pieces["term"]) - 0.5
        begun = age > lag - 0.01 if lag else True
        return self.pieces[begun & (age < lag + (window or np.inf) - 0.01)]

    def claims_in_window(self, window=None, lag=0):
        counted = self.in_window(window, lag).groupby("policy")["claims"].sum()
        return counted.reindex(self.holders.index, fill_value=0)

    def french(self):
        """Return each policy's statutory coefficient. Only a finished term earns a reduction."""
        terms, found = self.pieces.groupby(["policy", "term_stop"])["claims"].sum(), {}
        for policy, own in terms.groupby("policy"):
            hundredths, clean = 100, 0
            for (_, over), claims in own.items():
                if claims:
                    hundredths, clean = min(hundredths * 5**claims // 4**claims, 350), 0
                elif over <= self.stop:
                    hundredths, clean = hundredths * 95 // 100, clean + 1
                    hundredths = min(hundredths, 100) if clean >= 2 else hundredths
            found[policy] = hundredths / 100
        return pd.Series(found)
