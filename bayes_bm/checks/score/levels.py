"""The levels at which `analyse` holds a book's periods, so that nobody pays for a storm."""

import numpy as np

from bayes_bm.checks.score.result import ScoreTests
from bayes_bm.data.panel import Panel
from bayes_bm.data.years import Years
from bayes_bm.periods.levels import Levels, Tally
from bayes_bm.periods.rule import cell_starts


def levels_of(tests: ScoreTests, panel: Panel) -> Levels | None:
    """Return the levels of the panel that was tested, if its claims vary with the date.

    They are by month, or by its own shorter periods, where those differ within a year or where its
    years are the policies' own. Otherwise they are by year.
    """
    panel = Years.of(panel).panel
    times, first = panel._times, cell_starts(panel.policy_index, panel.period_index)
    years_differ, tally = tests._levels is not None, None
    if tests._means is not None and len(tests._means) == len(first):
        base = panel.exposure * panel.tariff
        rates = np.repeat(tests._means / np.add.reduceat(base, first), np.diff([*first, len(base)]))
        tally = Tally.of(times, panel.claims, panel._days_of_claims, base * rates)
    if tally and np.diff(tally.edges).max() < 0.75:
        year, own, differ = tally.levels()
        if differ or (years_differ and (times.own_years or times.cut)):
            return Levels.by_date(tally, year * own / tally.average(year * own))
    if tests._levels is None or times.cut:
        return None
    return Levels.by_period(times, panel._on_a_clock, panel.period_index, tests._levels)
