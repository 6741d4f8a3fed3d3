"""How much of each policy is priced, where no renewals say so."""

from numbers import Real
from typing import Any, Literal

import numpy as np

from bayes_bm.data.panel import COVER_IN_FORCE, Panel, as_flags
from bayes_bm.data.rows import A_YEAR
from bayes_bm.errors import SpecError, warn
from bayes_bm.periods.valuation import WELL_OVER_ONE

type Exposure = Literal["latest"] | float | None  # what users give

_MATERIAL = 0.05  # of the book's exposure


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


def cover_in_force(panel: Panel) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rows that next year continues and, if their dates show it, each one's units.

    A unit is what earns one exposure in a year, such as a vehicle. A lapsed policy has its last.
    """
    times, policy = panel._times, panel.policy_index
    kept, first, last = times.is_latest, times.first, times.last
    if first is None or last is None or not panel.columns.exposure:
        return np.flatnonzero(kept), None
    if (flags := as_flags(panel._column(COVER_IN_FORCE))) is not None:
        # A subset may end before the rows that are flagged.
        cut_short = np.bincount(policy, kept & ~flags) > 0
        kept = np.where(cut_short[policy], kept, flags)
    rows = np.flatnonzero(kept)
    units = panel.exposure[rows] * 365.25 / np.maximum(last[rows] - first[rows] + 1, 1)
    return rows, np.where(units > A_YEAR, units, 1.0)


def latest_exposure(panel: Panel) -> np.ndarray:
    """Return each policy's exposure in the twelve months up to the end of its cover."""
    return np.bincount(panel.policy_index, panel.exposure * panel._times.last_year())


def _fleets(panel: Panel, units: np.ndarray | None) -> np.ndarray:
    """Return how many units each policy holds beyond the one that it would be priced at."""
    if units is not None or not panel.columns.exposure:
        return np.zeros(panel.n_policies)
    held = latest_exposure(panel)
    return np.where(held > WELL_OVER_ONE, held - 1, 0.0)


def suited_exposure(panel: Panel) -> Exposure:
    """Return "latest" for a book of fleets whose rows do not show the units in force."""
    beyond = _fleets(panel, cover_in_force(panel)[1])[panel._times.in_force()]
    return "latest" if beyond.sum() > _MATERIAL * len(beyond) else None


def warn_if_cut_short(panel: Panel) -> None:
    """Warn where the price depends on a valuation date that the table hints at, and cannot show."""
    if (valued := panel._times.valued).doubtful:
        taken = "it is taken as whole. If it is not over,"
        if valued.time is not None:
            taken = "it is taken as not over. So few policies may only have lapsed:"
        warn(
            f"In the last period of {panel.source} most policies have less exposure than in the "
            f"one before, and {taken} give the last day that counts as valuation_date "
            "(--valuation-date).",
            "cut short",
        )


def carried_on(panel: Panel, exposure: Exposure) -> tuple[np.ndarray, ...]:
    """Return the rows that next year repeats, their exposure, and that as a formula sees it."""
    rows, units = cover_in_force(panel)
    if exposure is None and units is not None:
        return rows, units, units
    # Of several rows in a period none is known to be last, so each counts by its exposure.
    policy, weight = panel.policy_index[rows], panel.exposure[rows] if units is None else units
    share = weight / np.bincount(policy, weight)[policy]
    if exposure == "latest":
        warn_if_cut_short(panel)
        if panel._times.hides_fleets_terms:
            warn(
                f"{panel.source} is by policy years, and cannot show how much of its term a new or "
                "changing fleet has run. So such a fleet's latest exposure is rough, and so is "
                "whether it is in force. Give renewals, or label the periods by their start dates."
            )
        priced = share * latest_exposure(panel)[policy]
        return rows, priced, priced
    if exposure is None and _fleets(panel, units).any():
        warn(
            f"Some policies of {panel.source} hold well over one unit of exposure a year, as "
            "fleets do, and each is priced for one unit. To price them at their latest year's "
            'exposure, give exposure="latest" (--exposure latest). If one unit is what you '
            "want, give exposure=1.",
            "fleets",
        )
    return rows, share * float(exposure or 1), np.full(len(rows), float(exposure or 1))
