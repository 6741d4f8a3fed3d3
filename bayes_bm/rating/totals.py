"""Next year's total beside last year's actual, as a check on the whole answer."""

from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel
from bayes_bm.periods.clock import BookEnd
from bayes_bm.periods.rule import cell_starts
from bayes_bm.rating.basis.basis import Basis

_CLEAR, _MATERIAL = 3.0, 1.15  # standard errors, and a ratio


class Totals(NamedTuple):
    """The table of `Analysis.totals`, and a sentence for each gap that is both clear and large."""

    table: pd.DataFrame
    last_year: str
    gaps: tuple[str, ...]

    @classmethod
    def of(cls, basis: Basis, paid: np.ndarray | None, rates: pd.DataFrame) -> Self:
        """``paid`` holds the losses of each row of the history."""
        panel = cast("Panel", basis.history)
        year = panel._times.years_back(cast("BookEnd", basis.book_end).usual)
        last, book = year == year[year >= 0].min(initial=year.max()), rates[rates["in_force"]]
        labels = panel.frame[panel.columns.period][last].iloc[
            np.argsort(panel._times.label[last])[[0, -1]]
        ]
        name = " to ".join(dict.fromkeys(map(str, labels)))
        exposure = [panel.exposure[last].sum(), book["exposure"].sum()]
        rows, gaps = {"exposure": [*exposure, np.nan]}, []
        charged = book.get("premium")
        charged = charged if "held" in book else book.get("limited_premium", charged)
        for kind, actual, expected in (
            ("claims", panel.claims, book["frequency"]),
            ("losses", paid, charged),
        ):
            if actual is None and expected is None:
                continue
            then = np.nan if actual is None else actual[last].sum()
            now = np.nan if expected is None else expected.sum()
            with np.errstate(all="ignore"):
                ratio = now / np.float64(exposure[1]) / (then / exposure[0])
            rows[kind] = [then, now, ratio - 1]
            if actual is not None and max(ratio, 1 / max(ratio, 1e-300)) > _MATERIAL:
                gap = now * exposure[0] / exposure[1] - then
                if abs(gap) > _CLEAR * _noise(panel, year, last, actual):
                    gaps.append(_sentence(kind, name, then, now, exposure, ratio))
        columns = ["last_year", "next_year", "gap"]
        return cls(pd.DataFrame.from_dict(rows, orient="index", columns=columns), name, tuple(gaps))


def _noise(panel: Panel, year: np.ndarray, last: np.ndarray, actual: np.ndarray) -> float:
    """Return the standard error of last year's total, from how each policy's years have varied."""
    starts = cell_starts(panel.policy_index, year - year.min())
    policy, year = panel.policy_index[starts], (year - year.min())[starts]
    actual, exposure = (np.add.reduceat(each, starts) for each in (actual, panel.exposure))
    due = (
        exposure
        * (np.bincount(year, actual) / np.maximum(np.bincount(year, exposure), 1e-300))[year]
    )
    share = due / np.maximum(np.bincount(policy, due), 1e-300)[policy]
    # A policy with one year, or nearly so, is set against the book and not against itself.
    squares = np.where(
        share < 0.9,
        (actual - share * np.bincount(policy, actual)[policy]) ** 2 / np.maximum(1 - share, 0.1),
        (actual - due) ** 2,
    )
    return float(np.sqrt(squares.sum() * panel.exposure[last].sum() / exposure.sum()))


def _sentence(
    kind: str, name: str, then: float, now: float, exposure: list[float], ratio: float
) -> str:
    size = f"{abs(ratio - 1):.0%} {'more' if ratio > 1 else 'less'}" if ratio < np.inf else "more"
    causes = "the severity and any inflation, large claims, " * (kind == "losses")
    return (
        f"Next year's expected {kind}, {now:,.0f} on an exposure of {exposure[1]:,.0f}, are {size} "
        f"for each unit of exposure than the actual {kind} of {name}, {then:,.0f} on "
        f"{exposure[0]:,.0f}. Before you charge these premiums, find the cause: look at "
        f"{causes}any trend, the renewals' rating factors, and whether last year was unusual or is "
        "not fully reported."
    )
