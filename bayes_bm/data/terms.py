"""Each policy's terms, with their claims, as a bonus-malus scale sees them."""

from typing import NamedTuple, Self

import numpy as np

from bayes_bm.data.cuts import recut
from bayes_bm.data.panel import Panel
from bayes_bm.data.years import by_year
from bayes_bm.errors import warn
from bayes_bm.periods.rule import cell_starts
from bayes_bm.periods.times import POLICY


class Terms(NamedTuple):
    """One entry a term, by policy and then time. Where a panel shows no terms, they are its years.

    ``span`` is the years from the first day of cover to the last, and ``exposure`` is in years too.
    """

    policy: np.ndarray
    claims: np.ndarray
    span: np.ndarray
    exposure: np.ndarray
    is_over: np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> Self:
        if (cut := recut(panel, POLICY)) is None:
            warn(
                f"Some rows of {panel.source} span a renewal, and without the claims' dates a "
                "scale moves by its periods and not by terms. Build it with years='policy' "
                "(--years policy)."
            )
        years = cut if cut and cut._cut else by_year(panel)
        times, first = years._times, cell_starts(years.policy_index, years.period_index)
        span = np.maximum.reduceat(times.end, first) - np.minimum.reduceat(times.start, first)
        claims, exposure = (np.add.reduceat(each, first) for each in (years.claims, years.exposure))
        is_over = times.is_over()[first]
        return cls(years.policy_index[first], claims, span, exposure, is_over)
