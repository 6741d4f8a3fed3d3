"""A panel's cover in years of the other kind: its policies' own, or the calendar's.

Noise belongs to one of the two. Cut by the other, it falls into two periods and looks like history.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.panel import COVER_ROW, COVERED_FROM, COVERED_TO, Panel
from bayes_bm.data.spells.cover import EARLIEST, NO_END, Cover
from bayes_bm.data.spells.pieces import cut, day_in_year, year_of
from bayes_bm.files.date_columns import as_dates

CALENDAR, POLICY = "calendar", "policy"
_SLACK = 3  # days by which an anniversary may drift
_MATERIAL = 0.05  # of the exposure, or of the claims


def _is_dated(panel: Panel) -> bool:
    (first, last), rule = panel._cover, panel._timeline.rule
    if first is None or last is None or rule.unit != "year" or rule.per_year > 1:
        return False
    return bool(first.min() >= EARLIEST and last.max() < NO_END and (first <= last).all())


def other_cut(panel: Panel) -> str | None:
    """Return the kind of year that the panel does not have, if its terms straddle New Year."""
    if panel._cut or panel.group_periods == "none" or not _is_dated(panel):
        return None
    first, last = (np.asarray(each) for each in panel._cover)
    if (year_of(None, first) != year_of(None, last)).any():
        kind, straddling = CALENDAR, year_of(None, first + _SLACK) < year_of(None, last - _SLACK)
    else:
        day = day_in_year(_anniversaries(panel) + _SLACK)[panel.policy_index]
        kind, straddling = POLICY, day > 2 * _SLACK
    return kind if panel.exposure @ straddling > _MATERIAL * panel.exposure.sum() else None


def _anniversaries(panel: Panel) -> np.ndarray:
    """Return a day of each policy's on which most of its spells start or stop."""
    first, stop = (np.asarray(panel._cover[k]) + k for k in (0, 1))
    ends = pd.DataFrame({"policy": panel.policy_index, "first": first, "stop": stop})
    if (spell := panel._column(COVER_ROW)) is not None:
        whole = {"policy": "first", "first": "min", "stop": "max"}
        ends = ends.groupby([panel.policy_index, spell.to_numpy()], dropna=False).agg(whole)
    policy, day = np.tile(ends["policy"], 2), np.concatenate([ends["first"], ends["stop"]])
    # The book's own first and last day are where it was cut off, and New Year may be a cut too.
    weight = np.where((day == first.min()) | (day == stop.max()), 0.01, 1.0)
    weight *= np.where((day_in_year(day) == 0) & (spell is None), 0.4, 1)
    _, example, vote = np.unique(policy * 512 + day_in_year(day), True, True)
    order = np.lexsort((day[example], -np.bincount(vote, weight).round(2), policy[example]))
    return day[example[order]][np.flatnonzero(np.diff(policy[example[order]], prepend=-1))]


def recut(panel: Panel, kind: str) -> Panel | None:
    """Return the panel with such years as its periods. Its rows keep their labels, and so times.

    A row that spans two is split. Without the claims' dates that cannot be done, and gives None.
    """
    if panel._cut == kind or not _is_dated(panel):
        return panel
    first, stop = (np.asarray(panel._cover[k]) + k for k in (0, 1))
    own = _anniversaries(panel)[panel.policy_index] if kind == POLICY else None
    edge = np.minimum(_SLACK, (stop - first - 1) // 2)  # so few days are no piece of their own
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

    order = np.lexsort((pieces.year, panel.policy_index[row]))
    row, piece, begin, end = row[order], np.argsort(order)[piece], begin[order], end[order]
    index, years = pd.factorize(pieces.year[order].astype(np.int64), sort=True)
    claims, by_piece = np.bincount(piece, minlength=len(row)), np.argsort(piece, kind="stable")
    found = replace(
        panel,
        frame=panel.frame.iloc[row].reset_index(drop=True),
        periods=pd.Index(years, name=panel.periods.name),
        period_index=index,
        claims=claims,
        exposure=panel.exposure[row] * ((end - begin) / (stop - first)[row]),
        **{name: getattr(panel, name)[row] for name in ("policy_index", "tariff", "_numbers")},
        **_losses(panel, piece, by_piece),
        _timeline=panel._timeline.subset(row),
        _when=panel._when and panel._when.take(row),
        _claim_days=None if days is None else days[by_piece],
        _cut=kind,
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
    policy, old = panel.policy_index, panel._timeline.index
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
