"""What an xlsx or ods file's sheets would take to load, found before they are."""

import io
import re
import zipfile
from contextlib import suppress
from typing import IO, NamedTuple
from xml.etree import ElementTree

from bayes_bm.errors import DataError
from bayes_bm.files.archives import blocks

_MOST_CELLS = 100_000_000
_ALWAYS_FINE, _SPARSEST = 5_000_000, 20  # cells spanned: in all, and for each one that is filled
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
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

    def refusal(self, name: str) -> DataError:
        return DataError(
            f"{name} spans {self.rows:,} rows and {self.columns:,} columns, too many cells to "
            "load. Delete stray cells far from the table (Ctrl+End finds them), or save the table "
            "as CSV."
        )


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def survey_sheets(data: bytes, source: str) -> dict[str, Sheet]:
    """Return the sheets of an xlsx or ods file by name, and none for a workbook of another kind."""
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
    if "content.xml" in found:
        return _open_document(archive.open("content.xml"), source)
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


def _open_document(content: IO[bytes], source: str) -> dict[str, Sheet]:
    """All of its sheets are loaded as it opens, so any that is too large is refused here."""
    found, sheet, row, column, in_row = {}, Sheet(), 0, 0, Sheet()
    with suppress(ElementTree.ParseError):  # the reader names the damage
        for _, node in ElementTree.iterparse(content):
            kind = node.tag.removeprefix(_TABLE)
            if kind.endswith("table-cell"):
                column += (times := _repeats(node, "columns"))
                if len(node) or any(key.endswith("value-type") for key in node.attrib):
                    in_row = Sheet(0, column, in_row.filled + times)
            elif kind == "table-row":
                row += (times := _repeats(node, "rows"))
                if in_row.filled:
                    filled = sheet.filled + min(times, _SPARSEST) * in_row.filled
                    sheet = Sheet(row, max(sheet.columns, in_row.columns), filled)
                if sheet.too_large:
                    raise sheet.refusal(f"A sheet of {source}")
                column, in_row = 0, Sheet()
                node.clear()
            elif kind == "table":
                found[node.get(f"{_TABLE}name", "")], sheet, row = sheet, Sheet(), 0
    return found


def _repeats(node: ElementTree.Element, what: str) -> int:
    given = node.get(f"{_TABLE}number-{what}-repeated", "")[:18]
    return int(given) if given.isdecimal() else 1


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
