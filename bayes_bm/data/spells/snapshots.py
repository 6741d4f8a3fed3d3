"""Rows that each repeat a claim's whole amount as it stood on some day."""

import numpy as np
import pandas as pd

from bayes_bm.data.reader import Reader
from bayes_bm.data.unused import dates_in
from bayes_bm.errors import warn
from bayes_bm.files.cells import is_blank
from bayes_bm.files.date_columns import day_text, read_dates
from bayes_bm.files.dates import DAY
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table, count_rows, list_rows
from bayes_bm.periods.labels import read_periods
from bayes_bm.periods.times import Times

_STALE = 31  # days


def copies(table: Table, rows: np.ndarray) -> np.ndarray:
    """Return which rows of a mask equal an earlier one of them in every column."""
    found, chosen = np.zeros(len(rows), bool), np.flatnonzero(rows)
    if len(chosen):
        columns = (getattr(each, "codes", each).take(chosen) for each in table.columns)
        found[chosen] = pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).duplicated()
    return found


def latest_rows(
    reader: Reader,
    part: np.ndarray,
    loss: np.ndarray,
    valuation: int | None,
    day_first: bool | None,
) -> np.ndarray:
    """Return the rows of each ``part``'s latest snapshot up to the valuation, if it has one."""
    table, (when, dated) = reader.table, _when(reader, loss, valuation, day_first)
    known = np.ones(len(part), bool)
    if valuation is not None and dated:
        known = when // DAY <= valuation
    elif valuation is not None:
        table.notes.append("as_of gives no dates, so the amounts may be later than the valuation.")
        if (loss // DAY > valuation).any():
            warn(f"{table.source} has claims after valuation_date, and {table.notes[-1]}")
    latest = np.full(part.max(initial=0) + 1, -np.inf)
    np.maximum.at(latest, part[known], when[known])
    live = when == latest[part]
    count = np.bincount(part[live], minlength=len(latest))
    if (twice := copies(table, live & (count[part] > 1))).any():
        where = list_rows(table.numbers, twice)
        table.notes.append(f"Dropped {count_rows(twice)} that repeat another in full: {where}.")
        if np.mean(np.bincount(part, twice)[np.isin(latest, when[twice])] > 0) < 0.5:
            warn(f"{table.source}: {table.notes[-1]} If they are equal parts, give each an id.")
    live &= ~twice
    table.notes.append(
        f"Took each claim's latest snapshot, which leaves {count_rows(live)} of {len(live):,}."
    )
    return live


def _when(
    reader: Reader, loss: np.ndarray, valuation: int | None, day_first: bool | None
) -> tuple[np.ndarray, bool]:
    """Return what orders the rows, and whether that is a time in seconds."""
    table = reader.table
    if "as_of" in reader.in_order or not len(table.numbers):
        return np.arange(len(table.numbers), dtype=float), not len(table.numbers)
    place, remedy = reader.places["as_of"], "Give every row the date of its snapshot."
    table.refuse(place, is_blank(table.columns[place]), "is empty", remedy, values=False)
    if dates_in(reader, place, expected=True) is None:  # such as 2023Q4, or the number of a run
        index, labels = read_periods(table, place, Options(day_first=day_first))
        own = np.arange(len(labels))
        if not (times := Times.of_labels(labels, own, 0 * own, day_first)).dated:
            return index * 1.0, False
        months = np.rint((times.starts - 1970) * 12).astype(np.int64)
        if valuation is not None:
            table.notes.append("Took a snapshot as known at the valuation if its period had begun.")
        return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)[index], True
    seconds = read_dates(table, [reader.places["loss_date"], place], day_first)[1].seconds
    table.refuse(place, np.isnan(seconds), "has text that is no date", remedy)
    if valuation is not None:
        _warn_if_stale(table, seconds[seconds // DAY <= valuation], loss, valuation)
    return seconds, True


def _warn_if_stale(table: Table, when: np.ndarray, loss: np.ndarray, valuation: int) -> None:
    last = when.max(initial=-np.inf) // DAY
    unseen = (loss // DAY > last) & (loss // DAY <= valuation)
    if len(when) and last < valuation - _STALE and unseen.any():
        warn(
            f"{table.source}: the last snapshot up to valuation_date is of {day_text(last)}. The "
            "cover since then counts, but its claims are not yet reported. Set valuation_date to "
            "the date of a snapshot."
        )
