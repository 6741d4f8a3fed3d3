"""The files of Stata, SAS and SPSS. A display format says whether a number is a date."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.files.dates import DAY
from bayes_bm.files.options import check_size
from bayes_bm.files.package_values import Read, dates_from, labelled

# pyreadstat knows only the commonest formats, and refuses a file for one date out of range.
_SAS_DATE = re.compile(
    r"DATE|DT[A-Z]|DDMMYY|MMDDYY|MMYY|YY|MON(YY|NAME|TH)|WORDDAT|WEEK|DOWNAME|DAY\d*\.?$|QTR|YEAR|"
    r"JUL|PDJUL|MDYAMPM|MINGUO|NENGO|H(EB)?DATE|NLDAT|[A-Z]{3}DF(D|M|W)|(E|B|IS)8601(D|LX)"
)
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*(\.\d*)?$")
_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqh])|d)")
_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_MOST_DAYS = 3e6  # past the year 9999, so that a larger number is of seconds


def read_stat(
    kind: str, package: str, data: bytes, source: str, encoding: str | None
) -> dict[str, Read]:
    """Return the columns of a file, whose ``kind`` is pyreadstat's name for it."""
    import pyreadstat

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        reader = getattr(pyreadstat, f"read_{kind}")
        about = reader(io.BytesIO(data), metadataonly=True, **options)[1]
        check_size(about.number_rows or 0, source)
        return reader(io.BytesIO(data), disable_datetime_conversion=True, **options)

    note, decoded = "", lambda text: text
    try:
        frame, about = read(encoding=encoding)
    except (pyreadstat.ReadstatError, UnicodeError):
        if encoding:
            raise
        (frame, about), decoded = read(encoding="latin1"), _decoded
        note = "Read any text that is not UTF-8 as cp1252 (option: encoding)."
    found = {}
    for name, column in frame.items():
        if column.dtype.kind == "O":
            column = column.map(decoded, na_action="ignore") if note else column
        elif about.readstat_variable_types[name] == "float":
            column = column.astype(np.float32)
        dates = _dates(package, about.original_variable_types.get(name) or "", column)
        labels = {k: decoded(x) for k, x in about.variable_value_labels.get(name, {}).items()}
        own = labelled(column, labels) if labels and dates is None else Read(column)
        found[decoded(name)] = own._replace(note=note) if dates is None else Read(dates)
    return found


def _decoded(text: str) -> str:
    raw = text.encode("latin1", "replace")
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("cp1252", "replace")


def _dates(package: str, form: str, column: pd.Series) -> pd.Series | None:
    if column.dtype.kind not in "iuf":
        return None
    values = column.to_numpy(float, na_value=np.nan)
    if package == "SPSS":
        return dates_from(package, values) if _SPSS_DATE.match(form.upper()) else None
    if package == "SAS":
        known = values[~np.isnan(values)]
        if not _SAS_DATE.match(form.upper()) or (form[:4] == "YEAR" and (known < 2200).all()):
            return None
        return dates_from(package, values * (1 if (known > _MOST_DAYS).any() else DAY))
    if not (found := _STATA_DATE.match(form)):
        return None
    if (unit := found[1] or "d") in "cC":  # C counts leap seconds too, which move no date
        return dates_from(package, values / 1000)
    if unit != "d":  # the first day of a week, a month, a quarter or a half
        year, part = np.divmod(np.nan_to_num(values).clip(-1e4, 1e5).astype(int), _A_YEAR[unit])
        month = np.datetime64("1960-01") + 12 * year + part * (12 // _A_YEAR[unit])
        days = month.astype("datetime64[D]") - np.datetime64("1960-01-01")
        values = days.astype(float) + 7 * part * (unit == "w") + 0 * values
    return dates_from(package, values * DAY)
