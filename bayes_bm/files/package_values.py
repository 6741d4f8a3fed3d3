"""What the numbers in a statistical package's file stand for: labels, and dates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.files.dates import DAY

ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14", "R": "1970-01-01"}
_LIMITS = np.array(["0001-01-01", "9999-12-31"], "datetime64[s]").astype(float)
_LIKELY = np.array(["1980-01-01", "2050-01-01"], "datetime64[s]")


class Read(NamedTuple):
    """A column, the codes behind it if it shows their labels, and what was guessed of it."""

    values: pd.Series
    codes: pd.Series | None = None
    note: str = ""


def labelled(values: pd.Series, labels: Mapping[Any, str]) -> Read:
    """A column with a label on every code is a factor. One with a few is still a number."""
    codes = values.dropna().unique()
    if not len(codes) or not all(code in labels for code in codes):
        return Read(values)
    levels = dict.fromkeys(labels[code] for code in sorted(codes))
    return Read(pd.Series(pd.Categorical(values.map(labels), list(levels))), values)


def dates_from(package: str, seconds: np.ndarray) -> pd.Series:
    """Return the times that lie so long after a package's origin. An infinite one is no date."""
    since = np.rint(seconds) + np.datetime64(ORIGINS[package], "s").astype(float)
    whole = np.where(np.isfinite(since), since.clip(*_LIMITS), np.iinfo(np.int64).min)
    return pd.Series(whole.astype(np.int64).view("datetime64[s]"))


def unformatted_dates(package: str, column: object) -> pd.Series | None:
    """Return plain numbers as dates, if they count days or seconds as their package does."""
    if not isinstance(column, pd.Series) or column.dtype.kind not in "iuf" or column.isna().all():
        return None
    values = column.to_numpy(float, na_value=np.nan)
    middle = np.nanquantile(values, [0.25], method="lower")  # open ends may be far ahead
    for unit in (DAY, 1, 0.001):
        if _LIKELY[0] <= dates_from(package, middle * unit).to_numpy()[0] < _LIKELY[1]:
            return dates_from(package, values * unit)
    return None
