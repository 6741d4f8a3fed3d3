"""Compressed files and zip archives, unpacked within a limit."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from bayes_bm.errors import DataError
from bayes_bm.files.table import some

ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_DOCUMENT = re.compile(
    r"(?i)^(\.|read.?me|licen[cs]e|notes?\b)|\.(md|pdf|docx?|html?|json|xml|log)$"
)
_BLOCK = 1 << 22
_ALWAYS_FINE, _TIGHTEST = 1 << 28, 100  # unpacked bytes: in all, and for each packed one
_DEEPEST = 3


def blocks(file: IO[bytes], packed: int, source: str) -> Iterator[bytes]:
    """Yield a file's content, and refuse one that unpacks to far more than any table would."""
    size, limit = 0, max(_ALWAYS_FINE, _TIGHTEST * packed)
    while block := file.read(_BLOCK):
        if (size := size + len(block)) > limit:
            raise DataError(
                f"{source} unpacks to more than {limit / 1e6:,.0f} MB, which is the limit for a "
                "file of its size. If it is sound, unpack it first, or save it as CSV or Parquet."
            )
        yield block


def unpacked(file: IO[bytes], source: str) -> IO[bytes]:
    """Return the table that a file holds, or the file itself, from its start."""
    for _ in range(_DEEPEST):
        file.seek(0)
        start = file.read(8)
        file.seek(0)
        if module := next((x for magic, x in _COMPRESSED.items() if re.match(magic, start)), None):
            file = module.open(file)
        elif start.startswith(ZIP) and (member := _table_in(zipfile.ZipFile(file), source)):
            file = member
        else:
            break
    file.seek(0)
    return file


def _table_in(archive: zipfile.ZipFile, source: str) -> IO[bytes] | None:
    """Open the one table in an archive. A workbook is an archive too, and stays as it is."""
    names = [x for x in archive.namelist() if not x.startswith("__MACOSX") and x[-1:] != "/"]
    if _OF_A_WORKBOOK.intersection(names) or not names:
        return None
    tables = [name for name in names if not _DOCUMENT.search(PurePosixPath(name).name)] or names
    if len(tables) > 1:
        raise DataError(f"{source} holds several files ({some(tables)}). Unzip it, and name one.")
    try:
        return archive.open(tables[0])
    except (RuntimeError, NotImplementedError):
        raise DataError(f"{source} cannot be unpacked here. Unzip it first.") from None
