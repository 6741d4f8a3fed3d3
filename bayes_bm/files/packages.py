"""The data files of Stata, SAS, SPSS and R."""

import re
from collections.abc import Sequence
from typing import IO

from bayes_bm.errors import DataError, suggest
from bayes_bm.files.options import Options
from bayes_bm.files.package_values import Read
from bayes_bm.files.r_frames import read_r
from bayes_bm.files.stat_files import read_stat
from bayes_bm.files.table import name_key, some

type Columns = dict[str, Read]

_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "sav": rb"\$FL[23]@\(#\)",
    "r": rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_NAMES = {"dta": "Stata", "xport": "SAS", "sas7bdat": "SAS", "sav": "SPSS", "r": "R"}


def package_of(start: bytes) -> str | None:
    """Return the kind of file that begins so, if it is one of these."""
    return next((kind for kind, magic in _SIGNATURES.items() if re.match(magic, start)), None)


def read_package(
    kind: str, file: IO[bytes], source: str, wanted: Sequence[str], options: Options
) -> tuple[str, Columns]:
    """Return the package's name, and the columns in its file."""
    package = _NAMES[kind]
    try:
        if kind == "r":
            frames = read_r(file.read(), options.encoding)
            return package, _choose(frames, source, wanted, options.sheet)
        return package, read_stat(kind, package, file.read(), source, options.encoding)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these readers meet damage in many ways
        raise DataError(
            f"{source} cannot be read as a file of {package} ({error!r}). If its text is not "
            "UTF-8, set the option encoding; otherwise export it again."
        ) from None


def _choose(
    frames: dict[str, Columns], source: str, wanted: Sequence[str], name: str | int | None
) -> Columns:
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
