"""What an xlsx file's sheets would take to load, found before they are."""

import io
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from bayes_bm.files.archives import blocks

_MOST_CELLS = 100_000_000
_ALWAYS_FINE, _SPARSEST = 5_000_000, 20  # cells spanned: in all, and for each one that is filled
_FILLED = re.compile(rb'c r="([A-Z]+)(\d+)"[^>/]*>')
# A sum of its own column belongs to a totals row, which has its own message.
_UNCOMPUTED = re.compile(
    rb'c r="([A-Z]+)\d+"[^>/]*><f\b[^>]*'
    rb"(?:/>|>(?!(?:SUM|SUBTOTAL)\((?:\d+,)?\1\d+:\1\d)[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


class Sheet(NamedTuple):
    """The corner of the filled cells, their number, and the columns with unworked formulas."""

    rows: int = 0
    columns: int = 0
    filled: int = 0
    uncomputed: frozenset[int] = frozenset()

    @property
    def too_large(self) -> bool:
        """A sheet is loaded as a full rectangle, so one far-off cell could exhaust the memory."""
        allowed = min(max(_ALWAYS_FINE, _SPARSEST * self.filled), _MOST_CELLS)
        return self.rows * self.columns > allowed


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def survey_sheets(data: bytes, source: str) -> dict[str, Sheet]:
    """Return the sheets of an xlsx file by name, and none for a workbook of another kind."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return {}
    archive, found = zipfile.ZipFile(io.BytesIO(data)), {}
    for member in archive.infolist():
        sheet, rest = Sheet(), b""
        # Every part is read through, because the size that it declares may be untrue.
        for block in blocks(archive.open(member), len(data), source):
            if member.filename.startswith("xl/worksheets/"):
                text, _, rest = (rest[-10_000:] + block).rpartition(b"</row>")
                sheet = _extended(sheet, text)
        found[member.filename] = _extended(sheet, rest)
    try:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    except (KeyError, ElementTree.ParseError):
        return {}
    paths = {x.get("Id"): "xl/" + x.get("Target", "").removeprefix("/xl/") for x in links}
    return {
        each.get("name", ""): found.get(paths.get(link, ""), Sheet())
        for each in book.iterfind(".//{*}sheet")
        for key, link in each.items()
        if key.endswith("}id")
    }


def _extended(sheet: Sheet, text: bytes) -> Sheet:
    if not (cells := _FILLED.findall(text)):
        return sheet
    letters, rows = zip(*cells, strict=True)
    # A result of empty text is declared as text, and is no fault.
    bare = (
        (x[1] for x in _UNCOMPUTED.finditer(text) if b't="str"' not in x[0])
        if b"<f" in text
        else ()
    )
    return Sheet(
        max(sheet.rows, *map(int, set(rows))),
        max(sheet.columns, *map(_number, set(letters))),
        sheet.filled + len(cells),
        sheet.uncomputed | {_number(each) - 1 for each in bare},
    )
