"""Period labels, put in their true order."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.errors import DataError
from bayes_bm.files.cells import NO_VALUE, Cells, cell_text, matches
from bayes_bm.files.dates import (
    FIRST,
    full_year,
    month_number,
    not_far_ahead,
    orders_for,
    read_date,
)
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table, name_key, some

_MISSING = ("has no period", "Fill in the period on every row, or remove those rows.")
_PART = r"(?:q|h|s|t|m|p|w|kw|qtr|quarter|month|week)"
_PREFIX = r"(?:(?:fy|uy|ay|py|cy|uwy) ?)?"
_YEAR = r"(\d{4}|\d\d)"

type Reading = tuple[Any, Any]  # what to sort by, and the label to show


def _number(label: str) -> Reading | None:
    if found := re.fullmatch(r"(-?\d{1,18})(?:[.,]0{1,2}|\.0+)?", label):
        return int(found[1]), int(found[1])
    if re.fullmatch(r"[12][,.'’\s]\d{3}([.,]0+)?", label):  # a year with a thousands separator
        year = int(label[0] + label[2:5])
        return (year, year) if 1900 <= year <= 2100 else None
    return None


def read_part_of_year(label: str) -> Reading | None:
    """Read 2019Q1, Q1 2019, 1Q19, 2019-03, 03/2019, 2019/20 and Mar-19."""
    text = name_key(label)
    for pattern, year, part in (
        (rf"{_PREFIX}{_YEAR}[ ./-]*{_PART} ?(\d\d?)", 1, 2),
        (rf"{_PART} ?(\d\d?)[ ./'-]+{_PREFIX}{_YEAR}", 2, 1),
        (rf"(\d)\.? ?{_PART}[ ./'-]*{_YEAR}", 2, 1),
        (r"(\d\d?)[ ./-](\d{4})", 2, 1),
        (rf"{_PREFIX}(\d{{4}}) ?[ ./–-] ?(\d\d?)", 1, 2),
    ):
        if found := re.fullmatch(pattern, text):
            return (full_year(found[year]), int(found[part])), label
    for pattern, year, part in (
        (rf"([a-z]+)[ ./'-]*{_YEAR}", 2, 1),
        (r"(\d{4})[ ./-]*([a-z]+)\.?", 1, 2),
    ):
        if (found := re.fullmatch(pattern, text)) and (month := month_number(found[part])):
            return (full_year(found[year]), month), label
    return None


def read_span_of_years(label: str) -> Reading | None:
    """Read 2019/20, 2019-2020, 99/00 and 1960-64."""
    found = re.fullmatch(rf"{_PREFIX}{_YEAR} ?[/–-] ?{_YEAR}", name_key(label))
    if not found:
        return None
    start, length = full_year(found[1]), (int(found[2]) - int(found[1])) % 100
    is_span = length == 1 or len(found[1]) == len(found[2]) == 4
    return ((start, length), label) if is_span else None


def _numbered(labels: Sequence[str]) -> list[Reading] | None:
    """Read labels that differ only in one number, such as Y1 to Y12 or FY99 to FY03."""
    found = [re.fullmatch(r"(\D*)(\d{1,18})(\D*)", name_key(label)) for label in labels]
    parts = [each.groups() for each in found if each]
    if len(parts) < len(labels) or len({(a.strip(), b.strip()) for a, _, b in parts}) > 1:
        return None
    return list(zip(_unwrapped([number for _, number, _ in parts]), labels, strict=True))


def _unwrapped(digits: Sequence[str]) -> list[int]:
    """Return numbers as they are, unless they are two-digit years that cross 2000."""
    values = [int(each) for each in digits]
    crosses = (
        0 <= min(values) <= 5
        and 95 <= max(values) <= 99
        and not any(40 <= each < 60 for each in values)
    )
    return [full_year(f"{each:02}") for each in values] if crosses else values


def year_moved_to_front(numbers: Sequence[int], day_first: bool | None) -> list[int] | None:
    """Return sort keys for MMYYYY and DDMMYYYY, whose order as numbers is not their true one."""
    keys = []
    for number in numbers:
        front, year = divmod(number, 10_000)
        day, month = divmod(front, 100)
        if day and (day_first is False or month > 12):
            day, month = month, day
        if not (1950 <= year <= 2049 and 1 <= month <= 12 and 0 <= day <= 31):
            return None
        keys.append(year * 10_000 + month * 100 + day)
    return keys


def read_all[R](read: Callable[[str], R | None], labels: Sequence[str]) -> list[R] | None:
    readings = []
    for label in labels:
        if (reading := read(label)) is None:
            return None
        readings.append(reading)
    return readings


def _ranks(readings: Sequence[Reading]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted({key for key, _ in readings}))}
    return [rank[key] for key, _ in readings]


def _dates(
    table: Table, place: int, cells: Cells, labels: list[str], day_first: bool | None
) -> list[Reading] | None:
    def under(orders: Sequence[str]) -> dict[str, list[datetime.datetime]]:
        found = {order: read_all(partial(read_date, order=order), labels) for order in orders}
        return not_far_ahead({order: dates for order, dates in found.items() if dates})

    if not (readings := under(orders_for(labels, day_first))):
        if day_first is not None and under(orders_for(labels, not day_first)):
            asked = orders_for(labels, day_first)[0]
            bad = np.array([read_date(label, asked) is None for label in labels])[cells.codes]
            problem = f"has dates that cannot have the {FIRST[asked]} first, as day_first says,"
            table.refuse(place, bad, problem, "Leave that option out, or turn it round.")
        return None
    (order, dates), *others = readings.items()
    if all(each == dates for _, each in others):
        if day_first is None and not others:
            table.day_first = {"dmy": True, "mdy": False}.get(order)
            table.notes.append(
                f"Read the dates in column {table.names[place]!r} with the {FIRST[order]} first "
                "(option: day_first)."
            )
        return [(date, cell_text(date)) for date in dates]
    as_written = {key: list(zip(each, labels, strict=True)) for key, each in readings.items()}
    if any(_ranks(each) != _ranks(as_written[order]) for each in as_written.values()):
        differs = np.array([len(set(each)) > 1 for each in zip(*readings.values(), strict=True)])
        table.refuse(
            place,
            differs[cells.codes],
            f"has dates that could have the {' or the '.join(FIRST[x] for x in readings)} first",
            "Set the option day_first to true or false, or write dates as 2024-02-01.",
        )
    return as_written[order]  # the order is certain, though the dates are not


def _compact_dates(
    table: Table, place: int, cells: Cells, digits: list[str], day_first: bool | None
) -> list[Reading] | None:
    """Read months or days with two-digit years, such as 1219 and 311219, from their digits."""
    forms = {"my": "MMYY", "ym": "YYMM"}
    if (width := 4 if max(map(len, digits)) <= 4 else 6) == 6:
        orders = orders_for([], day_first)
        forms = {order: "".join(2 * letter for letter in order).upper() for order in orders}
    pairs = [
        "-".join(re.findall("..", each.zfill(width))) + "-01" * (width == 4) for each in digits
    ]
    found = {
        form: read_all(partial(_read_pairs, order=order.ljust(3, "d")), pairs)
        for order, form in forms.items()
    }
    shown = "%Y-%m" if width == 4 else "%Y-%m-%d"
    readings = {
        form: [(date, date.strftime(shown)) for date in dates]
        for form, dates in not_far_ahead({key: x for key, x in found.items() if x}).items()
    }
    if not readings:
        return None
    first, *others = readings.values()
    if any(_ranks(each) != _ranks(first) for each in others):
        remedy = (
            "Write the year in full, as in 2024-02, or list the periods in the option period_order."
        )
        problem = f"has periods that could be {' or '.join(readings)}"
        table.refuse(place, np.ones(len(cells.codes), bool), problem, remedy)
    return [
        (key, label if not others else text)
        for (key, label), text in zip(first, cells.text.to_pylist(), strict=True)
    ]


def _read_pairs(label: str, order: str) -> datetime.datetime | None:
    numbers = dict(zip(order, label.split("-"), strict=True))
    return read_date("-".join(numbers[letter] for letter in "ymd"), "ymd")


def _could_be_compact(numbers: Sequence[int]) -> bool:
    """Rule out counters, years, years with their month, and a spreadsheet's serial dates."""
    low, high = min(numbers), max(numbers)
    others = ((0, 100), (1900, 2100), (25_000, 60_000), (190_001, 210_053))
    return low > 0 and high < 10**6 and not any(a <= low and high <= b for a, b in others)


def _months_in_pairs(
    table: Table, place: int, cells: Cells, labels: list[str]
) -> list[Reading] | None:
    """Read 11/19 and 19-11."""
    if not all(re.fullmatch(r"\d\d?[/.-]\d\d", label) for label in labels):
        return None
    return _compact_dates(table, place, cells, [re.sub(r"\D", "", x) for x in labels], None)


def _in_given_order(
    table: Table, place: int, cells: Cells, labels: list[str], order: Sequence[Any]
) -> list[Reading]:
    rank = {cell_text(label).strip(): position for position, label in enumerate(order)}
    unlisted = np.array([label not in rank for label in labels])
    remedy = "List every period in the option period_order, earliest first."
    table.refuse(place, unlisted[cells.codes], "has a period that is not listed", remedy)
    return [(rank[label], (_number(label) or (label, label))[1]) for label in labels]


def _read_labels(table: Table, place: int, cells: Cells, options: Options) -> list[Reading]:
    labels, column = cells.text.to_pylist(), table.columns[place]
    order = options.period_order
    if not order and isinstance(column, pd.Series) and getattr(column.dtype, "ordered", False):
        order = list(column.cat.categories)
    if order:
        return _in_given_order(table, place, cells, labels, order)
    if readings := read_all(_number, labels):
        numbers = [label for _, label in readings]
        keys, form = _unwrapped([str(each) for each in numbers]), "two-digit years that cross 2000"
        if year_first := year_moved_to_front(numbers, options.day_first):
            keys, form = year_first, "dates that end in the year"
        ordered = list(zip(keys, numbers, strict=True))
        if not year_first and _could_be_compact(numbers):
            digits = [str(each) for each in numbers]
            dates = _compact_dates(table, place, cells, digits, options.day_first)
            if dates and _ranks(dates) != _ranks(readings):
                ordered, form = dates, "dates with two-digit years"
        if _ranks(ordered) != _ranks(readings):
            table.notes.append(
                f"Read column {table.names[place]!r} as {form} (options: period_order, day_first)."
            )
        return ordered
    if not np.isnan(cells.stored).any():
        if {0.11, 0.2} <= set(np.round(cells.stored % 1, 6).tolist()):
            problem = "has months stored as decimals, where 2019.1 is January or October,"
            table.refuse(place, np.ones(len(cells.codes), bool), problem, "Write them as 2019-01.")
        return [(each, each) for each in cells.stored.tolist()]
    if all(re.fullmatch(r"\d{4}([.,](0|25|50?|75|00))?", label) for label in labels):
        return [(float(label.replace(",", ".")),) * 2 for label in labels]
    readings = (
        read_all(read_span_of_years, labels)
        or _dates(table, place, cells, labels, options.day_first)
        or read_all(read_part_of_year, labels)
        or _months_in_pairs(table, place, cells, labels)
        or _numbered(labels)
    )
    if readings or len(set(labels)) == 1:
        return readings or [(0, label) for label in labels]
    remedy = (
        "Write all periods in one way, as years, dates or labels such as 2019Q1 or 2019/20, or "
        "list them in the option period_order, earliest first."
    )
    readers = (_number, read_span_of_years, read_part_of_year, partial(read_date, order="dmy"))
    odd = [np.array([read(label) is None for label in labels])[cells.codes] for read in readers]
    fewest = min(odd, key=np.count_nonzero)
    raise DataError(table.describe(place, fewest, "has periods whose order is unknown", remedy))


def are_plain(first: float, last: float) -> bool:
    """Say whether whole numbers in this range can only be counters or years."""
    return last < 95 or 1900 <= first <= last <= 2100


def read_periods(table: Table, place: int, options: Options) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct periods, and those, earliest first."""
    column, name = table.columns[place], table.names[place]
    if isinstance(column, pd.Series) and column.dtype == np.int64 and not options.period_order:
        codes, distinct = pd.factorize(column.to_numpy(), sort=True)
        if are_plain(distinct[0], distinct[-1]):
            return codes.astype(np.int64, copy=False), pd.Index(distinct, name=name)
    cells = Cells.of(column)
    missing = cells.blank | matches(cells.text, NO_VALUE)
    table.refuse(place, cells.rows(missing), *_MISSING, values=False)
    readings = _read_labels(table, place, cells, options)
    ranks = _ranks(readings)
    spellings: list[set[Any]] = [set() for _ in range(max(ranks) + 1)]
    for rank, (_, label) in zip(ranks, readings, strict=True):
        spellings[rank].add(label)
    if merged := next((each for each in spellings if len(each) > 1), None):
        table.notes.append(
            f"Read {some(sorted(merged, key=str))} in column {name!r} as one period "
            "(option: period_order)."
        )
    periods = pd.Index([min(each, key=str) for each in spellings], name=name)
    return np.array(ranks, np.int64)[cells.codes], periods
