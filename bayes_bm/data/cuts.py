"""A panel's cover in years of the other kind: its policies' own, or the calendar's.

Noise belongs to one of the two. Cut by the other, it falls into two periods and looks like history.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.panel import COVERED_FROM, COVERED_TO, Panel
from bayes_bm.data.spells.cover import Cover
from bayes_bm.data.spells.pieces import cut
from bayes_bm.files.date_columns import as_dates
from bayes_bm.periods.days import DRIFT, day_in_year, year_of
from bayes_bm.periods.times import CALENDAR, POLICY

_MATERIAL = 0.05  # of the exposure, or of the claims


def other_cut(panel: Panel) -> str | None:
    """Return the kind of year that the panel does not have, if its terms straddle New Year."""
    if panel._cut or panel.group_periods == "none" or not (times := panel._times).has_terms:
        return None
    first, last = times.cover_days
    if (year_of(None, first) != year_of(None, last)).any():
        kind, straddling = CALENDAR, times.spans_two(CALENDAR)
    else:
        kind, straddling = POLICY, day_in_year(times.anniversary + DRIFT) > 2 * DRIFT
    return kind if panel.exposure @ straddling > _MATERIAL * panel.exposure.sum() else None


def recut(panel: Panel, kind: str) -> Panel | None:
    """Return the panel with such years as its periods. Its rows keep their labels, and so times.

    A row that spans two is split. Without the claims' dates that cannot be done, and gives None.
    """
    return panel if panel._cut == kind or not panel._times.has_terms else _split(panel, kind, True)


def within_terms(panel: Panel) -> Panel | None:
    """Split each row that spans a renewal, as `recut` does, but keep the panel's own periods."""
    spanning = panel._times.has_terms and panel._times.spans_two(POLICY).any()
    return _split(panel, POLICY, False) if spanning else panel


def _split(panel: Panel, kind: str, as_periods: bool) -> Panel | None:
    first, last = panel._times.cover_days
    stop, own = last + 1, panel._times.anniversary if kind == POLICY else None
    edge = np.minimum(DRIFT, (stop - first - 1) // 2)  # so few days are no piece of their own
    spells: Any = (None, None, first + edge, stop - edge, None, None)
    pieces = cut(Cover(*spells), own, panel.source)
    row, opens = pieces.spell, pieces.start_of_spell
    closes = np.append(opens[1:], len(row)) - 1
    begin, end = pieces.first.astype(np.int64), pieces.stop.astype(np.int64)
    begin[opens], end[closes] = first, stop
    holder, days = np.repeat(np.arange(panel.n_rows), panel.claims), panel._days_of_claims
    if days is None and (opens < closes) @ panel.claims > _MATERIAL * len(holder):
        return None
    day = ((first + stop) // 2)[holder] if days is None else days
    year = year_of(None if own is None else own[holder], day)
    piece = (opens[holder] + year - pieces.year[opens[holder]]).clip(opens[holder], closes[holder])

    period = pieces.year if as_periods else panel.period_index[row]
    order = np.lexsort((period, panel.policy_index[row]))
    row, piece, begin, end = row[order], np.argsort(order)[piece], begin[order], end[order]
    index, years = pd.factorize(period[order].astype(np.int64), sort=True)
    claims, by_piece = np.bincount(piece, minlength=len(row)), np.argsort(piece, kind="stable")
    exposure = panel.exposure[row] * ((end - begin) / (stop - first)[row])
    times = panel._times.take(row, panel.policy_index[row])
    times = replace(times, first=begin, last=end - 1, exposure=exposure)
    found = replace(
        panel,
        frame=panel.frame.iloc[row].reset_index(drop=True),
        periods=pd.Index(years, name=panel.periods.name) if as_periods else panel.periods,
        period_index=index,
        claims=claims,
        exposure=exposure,
        **{name: getattr(panel, name)[row] for name in ("policy_index", "tariff", "_numbers")},
        **_losses(panel, piece, by_piece),
        _times=replace(times, cut=kind) if as_periods else times,
        _when=panel._when and panel._when.take(row),
        _claim_days=None if days is None else days[by_piece],
    )
    found = found._with_column(panel.columns.claims, claims)
    return found._with_column(COVERED_FROM, as_dates(begin))._with_column(
        COVERED_TO, as_dates(end - 1)
    )


def _losses(panel: Panel, piece: np.ndarray, order: np.ndarray) -> dict[str, Any]:
    """Only those of `build_panel` can follow their claims."""
    if (losses := panel.losses) is None or losses.totals or len(losses) != len(piece):
        return {"losses": None, "_loss_rows": None}
    frame = losses.frame.iloc[order].reset_index(drop=True)
    return {"losses": replace(losses, frame=frame), "_loss_rows": piece[order]}


def lead_of(panel: Panel, expected: np.ndarray) -> float:
    """Say, in standard errors, how much more a `recut` panel's years share noise than its labels'.

    Two claims of a policy are likelier to fall in one year of the kind that has the noise. This
    compares the pairs that share only a new year with those that share only a labelled one. A
    lasting effect raises both alike.
    """
    policy, old = panel.policy_index, panel._times.index
    width = int(max(old.max(), panel.period_index.max())) + 1

    def pairs(values: np.ndarray) -> np.ndarray:
        sums = []
        for cell in (panel.period_index * width, old, panel.period_index * width + old):
            key, place = np.unique(policy * width**2 + cell, return_inverse=True)
            sums.append(np.bincount(key // width**2, np.bincount(place, values) ** 2))
        return np.array(sums[:2]) - sums[2]

    seen, usual = pairs(panel.claims), pairs(expected)
    if not (usual.sum(axis=1) > 1e-9).all():
        return 0.0
    excess = (seen - usual * seen.sum() / usual.sum()) / usual.sum(axis=1, keepdims=True)
    return float((gap := excess[0] - excess[1]).sum() / max(np.sqrt(gap @ gap), 1e-300))
