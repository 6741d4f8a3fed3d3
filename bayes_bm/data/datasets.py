"""Public claim panels. They are fetched from their source, not distributed with the package."""

import hashlib
import http.client
import io
import os
import urllib.request
from pathlib import Path

import pandas as pd
import platformdirs

from bayes_bm.errors import DataError, warn
from bayes_bm.files.output import atomic_path

__all__ = ["lgpif"]

_LGPIF_URL = (
    "https://raw.githubusercontent.com/OpenActTexts/LDAVer2/"
    "9bd887a6dacea28e7787bfcb808ec178f038a182/Data/PropertyFundInsample.csv"
)
_LGPIF_SHA256 = "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96"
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
    local = path or os.environ.get("BAYES_BM_LGPIF") or _in_data_folder("lgpif.csv")
    if not local:
        return pd.read_csv(io.BytesIO(_cached_or_downloaded()))
    remedy = f"Name a copy of {_LGPIF_URL}"
    try:
        data = Path(local).expanduser().read_bytes()
        frame = pd.read_csv(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the LGPIF data in {local} ({error}). {remedy}") from None
    if not {"PolicyNum", "Year", "Freq"} <= set(frame.columns):
        raise DataError(f"{local} does not have the LGPIF data's columns. {remedy}")
    if not _is_published(data):
        warn(f"{local} differs from the published LGPIF file, so results may differ too.")
    return frame


def _in_data_folder(name: str) -> Path | None:
    folder = os.environ.get("BAYES_BM_DATA")
    return path if folder and (path := Path(folder, name).expanduser()).is_file() else None


def _is_published(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == _LGPIF_SHA256


def _cached_or_downloaded() -> bytes:
    cached = platformdirs.user_cache_path("bayes-bm", appauthor=False) / "lgpif.csv"
    try:
        if _is_published(data := cached.read_bytes()):
            return data
    except OSError:
        pass
    data = _download()
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(cached) as draft:
            draft.write_bytes(data)
    except OSError as error:
        warn(f"The LGPIF data could not be cached, and will be downloaded again: {error}")
    return data


def _download() -> bytes:
    remedy = (
        "Fetch the file in another way, then pass its path or put it in the environment variable "
        "BAYES_BM_LGPIF."
    )
    try:
        with urllib.request.urlopen(_LGPIF_URL, timeout=_TIMEOUT) as response:
            data = response.read(_MOST_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise DataError(f"Cannot download {_LGPIF_URL} ({error}). {remedy}") from None
    if not _is_published(data):
        raise DataError(
            f"What came from {_LGPIF_URL} does not have the published file's SHA-256: it may have "
            f"been cut short, or replaced by a proxy's page. {remedy}"
        )
    return data
