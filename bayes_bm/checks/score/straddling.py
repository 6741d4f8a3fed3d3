"""The tests of a book whose terms straddle New Year, which must hold under both kinds of year."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_bm.checks.score.result import PERIODS_DIFFER, STRADDLE, ScoreTests
from bayes_bm.data.cuts import lead_of, recut
from bayes_bm.data.panel import Panel
from bayes_bm.errors import warn
from bayes_bm.periods.times import CALENDAR, POLICY

_CLEAR = 2.0  # standard errors by which the other kind of year must lead


def under_both(
    panel: Panel, kind: str, own: ScoreTests, run: Callable[[Panel], ScoreTests]
) -> ScoreTests:
    """Return the tests on the years that have the noise, and the weaker of each shuffled test."""
    levels = 1 if own._levels is None else own._levels[panel.period_index]
    if (other := recut(replace(panel, tariff=panel.tariff * levels), kind)) is None:
        note = (
            f"{STRADDLE}, and without the claims' dates {panel.source} cannot be cut into {kind} "
            "years. Noise that belongs to those would look like history. To rule that out, "
            "analyse the list of policies and the list of claims themselves."
        )
        warn(note)
        return replace(own, notes=(*own.notes, note), _order=None)
    theirs, base = run(other), other.exposure * other.tariff
    leads = lead_of(other, base * other.claims.sum() / base.sum()) > _CLEAR
    p_own, p_theirs = (each.p_values["permutation"] for each in (own, theirs))
    leads |= bool(np.isnan(p_theirs) and not np.isnan(p_own))  # each policy has but one such year
    chosen = theirs if leads else own
    weaker = theirs if np.isnan(p_theirs) or p_theirs > p_own else own
    usual = POLICY if kind == CALENDAR else CALENDAR
    shown = ["no p-value" if np.isnan(p) else f"p = {p:.3g}" for p in (p_own, p_theirs)]
    note = (
        f"{STRADDLE}, so one year's noise could pass for history. The permutation test must hold "
        f"on {usual} years ({shown[0]}) and on {kind} years ({shown[1]}). "
        + (
            f"The claims of a {kind} year share more noise, so the verdict's fits are by those."
            if leads
            else f"Nothing shows that {kind} years share more noise, so the fits keep the panel's."
        )
    )
    notes = [each for each in own.notes if each.startswith(PERIODS_DIFFER)]
    notes += [each for each in weaker.notes if not each.startswith(PERIODS_DIFFER)]
    orders = [each._order for each in (own, theirs) if each._order]
    return replace(
        chosen,
        statistics=chosen.statistics | {"permutation": weaker.statistics["permutation"]},
        p_values=chosen.p_values | {"permutation": weaker.p_values["permutation"]},
        notes=(*notes, note),
        _levels=own._levels,
        _means=own._means,
        _cut=kind if leads else None,
        _order=max(orders, key=lambda x: (x.p_value, -x.statistic)) if len(orders) == 2 else None,
    )
