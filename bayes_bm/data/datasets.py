"""Public claim panels. They are fetched from their source, not distributed with the package."""

import hashlib
import http.client
import io
import os
import urllib.request
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import platformdirs

from bayes_bm.errors import DataError, warn
from bayes_bm.files.output import atomic_path

__all__ = ["lgpif", "lgpif_claims"]


class _File(NamedTuple):
    name: str  # here, and in its environment variable
    url: str
    sha256: str
    columns: set[str]

    @property
    def variable(self) -> str:
        return f"BAYES_BM_{self.name.upper()}"

    def is_published(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


_FOLDER = (
    "https://raw.githubusercontent.com/OpenActTexts/LDAVer2/"
    "9bd887a6dacea28e7787bfcb808ec178f038a182/Data"
)
_LGPIF = _File(
    "lgpif",
    f"{_FOLDER}/PropertyFundInsample.csv",
    "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96",
    {"PolicyNum", "Year", "Freq"},
)
_LGPIF_CLAIMS = _File(
    "lgpif_claims",
    f"{_FOLDER}/CLAIMLEVEL.csv",
    "e338a1bd130cb07ffdb2e6a82af8b5eef393cfc703e9a2cf90758c12c5246c95",
    {"PolicyNum", "Year", "Claim"},
)
_MOST_BYTES, _TIMEOUT = 10_000_000, 30


def lgpif(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the Wisconsin Local Government Property Insurance Fund's claims, 2006 to 2010.

    The panel has 5,639 rows and 1,227 policies, in the columns ``PolicyNum``, ``Year`` and
    ``Freq``. It is from Frees, Lee and Yang (2016), and is published under CC0 as
    ``Data/PropertyFundInsample.csv`` in the GitHub repository OpenActTexts/LDAVer2. Please credit
    the authors.

    Parameters
    ----------
    path
        A local copy. Without it, the first of these is used: the file that the environment variable
        ``BAYES_BM_LGPIF`` names, ``lgpif.csv`` in the folder that ``BAYES_BM_DATA`` names, the
        user's cache, and a download into that cache.

    Raises
    ------
    DataError
        If a named copy cannot be read, or the download fails or has the wrong SHA-256. A local
        copy that differs from the published file gives a warning.

    Examples
    --------
    >>> lgpif().shape  # doctest: +SKIP
    (5639, 23)
    """
    return _read(_LGPIF, path)


def lgpif_claims(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return that book's 6,258 claims, with ``PolicyNum``, ``Year`` and the amount ``Claim``.

    It is ``Data/CLAIMLEVEL.csv`` in the same repository, and is found as for `lgpif`, under the
    names ``BAYES_BM_LGPIF_CLAIMS`` and ``lgpif_claims.csv``.
    """
    return _read(_LGPIF_CLAIMS, path)


def _read(file: _File, path: str | os.PathLike[str] | None) -> pd.DataFrame:
    local = path or os.environ.get(file.variable) or _in_data_folder(f"{file.name}.csv")
    if not local:
        return pd.read_csv(io.BytesIO(_cached_or_downloaded(file)))
    remedy = f"Name a copy of {file.url}"
    try:
        data = Path(local).expanduser().read_bytes()
        frame = pd.read_csv(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the LGPIF data in {local} ({error}). {remedy}") from None
    if not file.columns <= set(frame.columns):
        raise DataError(f"{local} does not have the LGPIF data's columns. {remedy}")
    if not file.is_published(data):
        warn(f"{local} differs from the published LGPIF file, so results may differ too.")
    return frame


def _in_data_folder(name: str) -> Path | None:
    folder = os.environ.get("BAYES_BM_DATA")
    return path if folder and (path := Path(folder, name).expanduser()).is_file() else None


def _cached_or_downloaded(file: _File) -> bytes:
    cached = platformdirs.user_cache_path("bayes-bm", appauthor=False) / f"{file.name}.csv"
    try:
        if file.is_published(data := cached.read_bytes()):
            return data
    except OSError:
        pass
    data = _download(file)
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(cached) as draft:
            draft.write_bytes(data)
    except OSError as error:
        warn(f"The LGPIF data could not be cached, and will be downloaded again: {error}")
    return data


def _download(file: _File) -> bytes:
    remedy = (
        "Fetch the file in another way, then pass its path or put it in the environment variable "
        f"{file.variable}."
    )
    try:
        with urllib.request.urlopen(file.url, timeout=_TIMEOUT) as response:
            data = response.read(_MOST_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise DataError(f"Cannot download {file.url} ({error}). {remedy}") from None
    if not file.is_published(data):
        raise DataError(
            f"What came from {file.url} does not have the published file's SHA-256: it may have "
            f"been cut short, or replaced by a proxy's page. {remedy}"
        )
    return data
