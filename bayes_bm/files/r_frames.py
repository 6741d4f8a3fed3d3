"""R's data frames, each column by its class. Parsing runs none of the code that a file can hold."""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.files.dates import DAY
from bayes_bm.files.package_values import Read, dates_from, labelled

type Attributes = Mapping[str, Any]

_HOUR = 3600


class _Frame(dict[str, Read]):
    """Tells a data frame from any other named list."""


def read_r(data: bytes, encoding: str | None) -> dict[str, dict[str, Read]]:
    """Return the columns of each data frame in a file, by its name."""
    from rdata import conversion, parser

    classes: Any = {
        "data.frame": _frame,
        "factor": _factor,
        "Date": lambda values, _: Read(dates_from("R", np.floor(_floats(values)) * DAY)),
        "POSIXct": _moments,
        "POSIXlt": _clock_times,
        "integer64": _long_integers,
        "haven_labelled": _labelled,
        "labelled": _labelled,
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of tibbles and the like
        parsed = parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        found = conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if type(found) is dict else {"": found}
    return {str(name): x for name, x in objects.items() if isinstance(x, _Frame)}


def _floats(values: Any) -> np.ndarray:
    values = getattr(values, "data", values) if hasattr(values, "dims") else values
    filled = np.ma.filled(np.ma.asarray(values, float), np.nan)
    return np.where(np.isnan(filled), np.nan, filled)  # R's NA is a NaN that signals


def _plain(values: Any) -> pd.Series:
    values = values.data if hasattr(values, "dims") else values  # a vector with names
    if values.dtype.kind in "ib" and np.ma.is_masked(values):
        return pd.Series(_floats(values))
    if values.dtype.kind in "OS":  # text that its encoding does not fit is left as bytes
        values = [x.decode("cp1252", "replace") if isinstance(x, bytes) else x for x in values]
        return pd.Series(values, dtype="str")
    return pd.Series(np.asarray(values))


def _frame(columns: Any, attributes: Attributes) -> _Frame:
    """A column of lists, matrices or frames, which no model can use, comes out empty."""
    rows = attributes["row.names"]
    size = abs(int(rows[1])) if len(rows) == 2 and np.ma.is_masked(rows) else len(rows)
    found = _Frame()
    for name, column in columns.items() if isinstance(columns, Mapping) else ():
        if getattr(column, "shape", None) in ((size,), (size, 1)):
            column = Read(_plain(column if column.ndim == 1 else column[:, 0]))
        if not isinstance(column, Read) or len(column.values) != size:
            column = Read(pd.Series(np.full(size, np.nan)))
        found[str(name)] = column
    return found


def _factor(codes: Any, attributes: Attributes) -> Read:
    place, levels = pd.factorize(_plain(np.asarray(attributes["levels"], object)))
    codes = np.append(-1, place)[np.nan_to_num(_floats(codes)).astype(int)]
    ordered = "ordered" in attributes["class"]
    return Read(pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered)))


def _long_integers(values: Any, _: Attributes) -> Read:
    """The package bit64 keeps each in the bits of a double."""
    whole = np.asarray(values, np.float64).view(np.int64)
    if (missing := whole == np.iinfo(np.int64).min).any():
        return Read(pd.Series(pd.arrays.IntegerArray(whole, missing)))
    return Read(pd.Series(whole))


def _labelled(values: Any, attributes: Attributes) -> Read:
    column, labels = _plain(values), attributes.get("labels")
    column = column.mask(column.isin(np.asarray(attributes.get("na_values", ()))))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if not hasattr(labels, "coords"):  # rdata drops the names of text
        return Read(column)
    names = labels.coords[labels.dims[0]].values  # type: ignore[union-attr]
    return labelled(column, dict(zip(_plain(labels), map(str, names), strict=True)))


def _clock_times(parts: Any, _: Attributes) -> Read:
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min"}
    fields = pd.DataFrame({ours: _floats(parts[theirs]) for ours, theirs in names.items()})
    return Read(pd.to_datetime(fields + np.array([1900, 1, 0, 0, 0]), errors="coerce"))


def _moments(values: Any, attributes: Attributes) -> Read:
    """A time without a zone was on its writer's clock, which the file does not record."""
    seconds = _floats(values)
    if zone := str([*attributes.get("tzone", ()), ""][0] or ""):
        with suppress(KeyError, ValueError, OSError):  # a zone that is not known here
            utc = dates_from("R", seconds.clip(-2e9, 5e9)).dt.tz_localize("UTC")
            ahead = utc.dt.tz_convert(zone).dt.tz_localize(None) - utc.dt.tz_localize(None)
            return Read(dates_from("R", seconds + ahead.dt.total_seconds().to_numpy()))
    hours, hour = np.unique(np.nan_to_num(seconds).clip(0, 5e9) // _HOUR, return_inverse=True)
    here = seconds + np.array([time.localtime(x * _HOUR).tm_gmtoff for x in hours], float)[hour]
    known = np.isfinite(seconds)
    if not (here[known] % DAY).any():
        return Read(dates_from("R", here))
    # Days that start at midnight elsewhere are all the same hours off, but for summer time.
    off = np.where(known, seconds, 0) + 1
    off = (off - off % 900 + 13.5 * _HOUR) % DAY - 13.5 * _HOUR
    if (seconds[known] % 900 % 899 == 0).all() and np.ptp(off[known]) <= _HOUR:
        note = "Took the times in column {name!r}, which has no time zone, as local midnights."
        return Read(dates_from("R", seconds - off), note=note)
    note = "Read the times in column {name!r}, which has no time zone, in this computer's."
    return Read(dates_from("R", here), note=note)
