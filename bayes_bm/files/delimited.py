"""CSV and TSV files, read as text so that nothing is converted before it is understood."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import Cells
from bayes_bm.files.decoding import to_utf8
from bayes_bm.files.escaping import unescape
from bayes_bm.files.header import SEARCHED_ROWS, assemble, find_header, header_at, no_header
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table, count_rows, list_rows

_DELIMITERS = ",;\t|"
# A path can end in a backslash, so the quote after it must be one that cannot close the cell.
_BACKSLASHED = re.compile(rb'\\"[^",;\t|\r\n]|\\""[,;\t|\r\n]')
_CHUNK = 50_000
_CODED = pa.dictionary(pa.int32(), pa.string())
_QUOTE_REMEDY = 'Remove the stray ", or double it inside a quoted cell.'


def read_delimited(data: bytes, source: str, wanted: Sequence[str], options: Options) -> Table:
    """Return the table in a text file."""
    data, notes = to_utf8(data, options.encoding, wanted, source)
    if data[:200].lstrip()[:1] in (b"<", b"{") or data.startswith((b"%PDF", b"[{", b"[\n")):
        raise DataError(f"{source} is not a CSV file. Save the table as CSV, xlsx or Parquet.")
    if b"\\" in data and _BACKSLASHED.search(data):
        data = re.sub(rb'\\(["\\])', lambda found: b'""' if found[1] == b'"' else b"\\", data)
        notes.append('Read \\" as a quote within a cell, as MySQL writes it.')
    depth = max(SEARCHED_ROWS, options.header_row or 0)
    heads = {mark: _head(data, mark, depth) for mark in options.delimiter or _DELIMITERS}
    found = {mark: find_header(rows, wanted, options.header_row) for mark, rows in heads.items()}
    delimiter = max(found, key=lambda mark: found[mark][1])
    if options.delimiter is None and found[delimiter][1][0] == 0:  # spaces are the last resort
        heads[" "] = _head(data, " ", depth)
        found[" "] = find_header(heads[" "], wanted, options.header_row)
        names_all = (
            found[" "][1] == (len(wanted), 2) and len({*map(len, heads[" "][1:])} - {0}) == 1
        )
        delimiter = " " if names_all else delimiter
    place, (_, width) = found[delimiter]
    if not width:
        raise no_header(source, options.header_row)
    if delimiter != "," and options.delimiter is None:
        notes.append(f"Read {delimiter!r} as the delimiter (option: delimiter).")
    header = header_at(heads[delimiter], place, wanted)
    if re.match(rb'".*\r?\n"', data) and {*map(len, heads[delimiter][1:])} - {0} == {
        len(header) + 1
    }:
        header = ["row", *header]  # R's write.table gives its row names no heading
    strings = _read_regular(data, delimiter, place, len(header))
    if strings is None:
        strings = _read_irregular(data, delimiter, place, header, source, notes)
    columns = []
    while strings:  # each column's full text is freed as soon as its distinct values are known
        cells = Cells.of_text(strings.pop(0))
        columns.append(replace(cells, text=unescape(cells.text)))
    del data, cells
    pa.default_memory_pool().release_unused()  # or it lies idle while NumPy asks for more
    table = assemble(source, unescape(pa.array(header)).to_pylist(), place, columns)
    table.delimiter, table.notes = delimiter, notes + table.notes * (options.header_row is None)
    return table


def _records(data: bytes, delimiter: str) -> Iterator[list[str]]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def _head(data: bytes, delimiter: str, depth: int) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(itertools.islice(_records(data, delimiter), depth))
    except csv.Error:  # the wrong delimiter, or a fault that the full reading will report
        return rows
    return rows


def _read_regular(
    data: bytes, delimiter: str, place: int, width: int
) -> list[pa.ChunkedArray] | None:
    """Read quickly, if each line is one row of the header's width."""
    quoted = b'"' in data
    if delimiter == " " or (
        quoted and any(f'{mark} "'.encode() in data for mark in (delimiter, "\n", " "))
    ):
        return None
    names = [str(each) for each in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=place + 1),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, _CODED), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if not quoted:
        return table.columns
    lines = data.count(b"\n") + (not data.endswith((b"\n", b"\r")))
    if b"\r" in data:
        lines += data.count(b"\r") - data.count(b"\r\n")
    last_above = next(itertools.islice(_line_numbers(data, delimiter), place, None))
    return table.columns if last_above == place + 1 == lines - table.num_rows else None


def _line_numbers(data: bytes, delimiter: str) -> Iterator[int]:
    records = _records(data, delimiter)
    return (records.line_num for _ in records)  # type: ignore[attr-defined]


def _read_irregular(
    data: bytes, delimiter: str, place: int, header: list[str], source: str, notes: list[str]
) -> list[pa.ChunkedArray]:
    """Read row by row, where rows differ in length or cells hold line breaks."""
    width, short = len(header), list[int]()
    named = max(number for number, name in enumerate(header, 1) if name.strip())

    def rows() -> Iterator[tuple[str, ...]]:
        number, line, records = 0, 0, _records(data, delimiter)
        try:
            for number, row in enumerate(records, 1):
                before, line = line, records.line_num  # type: ignore[attr-defined]
                if number <= place + 1:
                    continue
                if line > before + 1:
                    _refuse_swallowed_rows(row, delimiter, named, f"{source}: row {number}")
                if len(row) > width and "".join(row[width:]).strip():
                    raise DataError(
                        f"{source}: row {number} has {len(row)} cells, but the header has "
                        f"{width}. Put quotes around cells that hold {delimiter!r}, such as "
                        "numbers with decimal commas, or give every column a name."
                    )
                if 1 < len(row) < named and "".join(row[1:]).strip():
                    short.append(number)
                yield tuple(row if len(row) == width else (row + [""] * width)[:width])
        except csv.Error:
            raise DataError(
                f"{source}: row {number + 1} opens a quote that is never closed. {_QUOTE_REMEDY}"
            ) from None

    chunks = [
        [pa.array(column, pa.string()) for column in zip(*batch, strict=True)]
        for batch in itertools.batched(rows(), _CHUNK)
    ]
    if short:
        every = np.ones(len(short), bool)
        notes.append(
            f"Found {count_rows(every)} with fewer cells than the header, and took the last "
            f"cells to be empty: {list_rows(np.array(short), every)}. Check that the file is "
            "whole and that no cell was left out."
        )
        warn(f"{source}: {notes[-1]}")
    return [pa.chunked_array([each[at] for each in chunks], pa.string()) for at in range(width)]


def _refuse_swallowed_rows(row: list[str], delimiter: str, width: int, where: str) -> None:
    """Tell a line break in an address from a stray quote that has taken in the next rows."""
    for cell in row:
        inner = cell.splitlines()[1:]
        if any(line.count(delimiter) >= width - 1 for line in inner) or (
            inner and len(row) < width
        ):
            raise DataError(f"{where} opens a quote that takes in later rows. {_QUOTE_REMEDY}")
