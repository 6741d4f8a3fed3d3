"""The data files of Stata, SAS, SPSS and R."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from bayes_bm.errors import DataError, suggest
from bayes_bm.files.options import Options, check_size
from bayes_bm.files.table import name_key, some

_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "sav": rb"\$FL[23]@\(#\)",
    "r": rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]",
}
_NAMES = {"dta": "Stata", "xport": "SAS", "sas7bdat": "SAS", "sav": "SPSS", "r": "R"}


def package_of(start: bytes) -> str | None:
    """Return the kind of file that begins so, if it is one of these."""
    return next((kind for kind, magic in _SIGNATURES.items() if re.match(magic, start)), None)


def read_package(
    kind: str, file: IO[bytes], source: str, wanted: Sequence[str], options: Options
) -> pd.DataFrame:
    """Return the table in such a file."""
    try:
        if kind == "r":
            return _choose(_read_r(file.read(), options.encoding), source, wanted, options.sheet)
        return _read_stat(kind, file.read(), source, wanted, options.encoding)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these readers meet damage in many ways
        raise DataError(
            f"{source} cannot be read as a file of {_NAMES[kind]} ({error!r}). If its text is not "
            "UTF-8, set the option encoding; otherwise export it again."
        ) from None


def _read_stat(
    kind: str, data: bytes, source: str, wanted: Sequence[str], encoding: str | None
) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    about = read(io.BytesIO(data), metadataonly=True, encoding=encoding)[1]
    check_size(about.number_rows or 0, source)
    frame, about = read(io.BytesIO(data), dates_as_pandas_datetime=True, encoding=encoding)
    roles = {*map(name_key, wanted)}
    for name, labels in about.variable_value_labels.items():
        # A column with a label on every code is a factor. One with a few is still a number.
        values = frame[name].dropna()
        if name_key(name) not in roles and values.isin(labels).all():
            levels = dict.fromkeys(labels[code] for code in sorted(values.unique()))
            frame[name] = pd.Categorical(frame[name].map(labels), list(levels))
    return frame


def _read_r(data: bytes, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Parse R's own format, which runs none of the code that it can hold."""
    from rdata import conversion, parser

    def days(values: Any, attributes: Mapping[str, Any]) -> Any:
        return pd.to_datetime(pd.Series(values, dtype=float), unit="D").array

    def times(values: Any, attributes: Mapping[str, Any]) -> Any:
        found = pd.to_datetime(pd.Series(values, dtype=float), unit="s", utc=True)
        zone = str([*attributes.get("tzone", ()), ""][0])
        return found.dt.tz_convert(zone or "UTC").dt.tz_localize(None).array

    classes = {**conversion.DEFAULT_CLASS_MAP, "Date": days, "POSIXct": times}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of tibbles and the like
        parsed = parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        found = conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    return {
        str(name): x.reset_index(drop=True)
        for name, x in objects.items()
        if isinstance(x, pd.DataFrame)
    }


def _choose(
    frames: dict[str, pd.DataFrame], source: str, wanted: Sequence[str], name: str | int | None
) -> pd.DataFrame:
    if not frames:
        raise DataError(f"{source} holds no data frame. Save one with saveRDS or save.")
    if name is not None and len(frames) > 1:
        if name not in frames:
            raise DataError(f"{source} has no data frame {name!r}. {suggest(name, frames)}")
        return frames[str(name)]
    keys = {*map(name_key, wanted)}
    found = {key: len(keys.intersection(map(name_key, frame))) for key, frame in frames.items()}
    best = [key for key, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise DataError(
            f"{source} holds several data frames ({some(best)}). Name one in the option sheet."
        )
    return frames[best[0]]
