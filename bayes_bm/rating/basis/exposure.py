"""How much of each policy is priced, where no renewals say so."""

from numbers import Real
from typing import Any, Literal

import numpy as np

from bayes_bm.data.in_force import cover_in_force, in_force
from bayes_bm.data.panel import Panel
from bayes_bm.data.spans import ENOUGH_POLICIES, Spans, last_year_share
from bayes_bm.errors import SpecError, warn

type Exposure = Literal["latest"] | float | None  # what users give

WELL_OVER_ONE = 1.3  # units a year. A term of 15 months is not yet a fleet
_MATERIAL = 0.05  # of the book's exposure
_SHORT = 0.95  # of the exposure of the year before


def require_exposure(exposure: Any, has_renewals: bool) -> None:
    """Refuse an option ``exposure`` that means nothing."""
    if exposure is None:
        return
    if has_renewals:
        raise SpecError("The renewals say what exposure is priced. Leave out exposure, or them.")
    is_number = isinstance(exposure, Real) and not isinstance(exposure, bool)
    if not (
        0 < exposure < np.inf if is_number else isinstance(exposure, str) and exposure == "latest"
    ):
        raise SpecError(f'exposure must be "latest" or a positive number, not {exposure!r}.')


def latest_exposure(panel: Panel, spans: Spans) -> np.ndarray:
    """Return each policy's exposure in the twelve months up to the end of its cover."""
    policy = panel.policy_index
    since = spans.policy_ends(policy)[policy] - 1
    share = ((spans.end - since) / np.maximum(spans.end - spans.start, 1e-9)).clip(0, 1)
    if panel._cover[0] is None and spans.rule.unit == "day":  # terms of 365 days drift
        share = np.rint(share)
    return np.bincount(policy, panel.exposure * share.round(9))


def _fleets(panel: Panel, spans: Spans, units: np.ndarray | None) -> np.ndarray:
    """Return how many units each policy holds beyond the one that it would be priced at."""
    if units is not None or not panel.columns.exposure:
        return np.zeros(panel.n_policies)
    held = latest_exposure(panel, spans)
    return np.where(held > WELL_OVER_ONE, held - 1, 0.0)


def suited_exposure(panel: Panel, spans: Spans) -> Exposure:
    """Return "latest" for a book of fleets whose rows do not show the units in force."""
    beyond = _fleets(panel, spans, cover_in_force(panel)[1])[in_force(panel)]
    return "latest" if beyond.sum() > _MATERIAL * len(beyond) else None


def _warn_if_cut_short(panel: Panel, spans: Spans) -> None:
    if spans.cut is None and spans.rule.per_year == 1 and spans.start.min() < spans.start.max():
        shares, usual = last_year_share(panel, spans.start)
        if len(shares) >= ENOUGH_POLICIES and np.median(shares) < _SHORT * min(usual, 1):
            warn(
                f"In the last year of {panel.source} most policies have less exposure than in the "
                "year before, and that is what they are priced for. If that year is not over, give "
                "renewals with a full year's exposure."
            )


def carried_on(panel: Panel, spans: Spans, exposure: Exposure) -> tuple[np.ndarray, ...]:
    """Return the rows that next year repeats, their exposure, and that as a formula sees it."""
    rows, units = cover_in_force(panel)
    if exposure is None and units is not None:
        return rows, units, units
    # Of several rows in a period none is known to be last, so each counts by its exposure.
    policy, weight = panel.policy_index[rows], panel.exposure[rows] if units is None else units
    share = weight / np.bincount(policy, weight)[policy]
    if exposure == "latest":
        _warn_if_cut_short(panel, spans)
        priced = share * latest_exposure(panel, spans)[policy]
        return rows, priced, priced
    if exposure is None and _fleets(panel, spans, units).any():
        warn(
            f"Some policies of {panel.source} hold well over one unit of exposure a year, as "
            "fleets do, and each is priced for one unit. To price them at their latest year's "
            'exposure, give exposure="latest" (--exposure latest). If one unit is what you '
            "want, give exposure=1.",
            "fleets",
        )
    return rows, share * float(exposure or 1), np.full(len(rows), float(exposure or 1))
