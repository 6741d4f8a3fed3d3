"""Policy ids, which are labels and never quantities."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.errors import warn
from bayes_bm.files.cells import NO_VALUE, Cells, as_seen, cell_text, matches
from bayes_bm.files.table import Table

_MISSING = ("has no id", "Fill in the id on every row, or remove those rows.")
_FORMATTED = r"^\d{1,3}([,.'\pZ]\d{3})*$|^\d+[.,]0+$"
_ROUNDED = (
    "has long ids that were stored as numbers, which may have lost their last digits,",
    "Export the ids again as text.",
)


def read_ids(table: Table, place: int) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct ids, and those ids in sorted order."""
    column, name = table.columns[place], table.names[place]
    if table.typed and isinstance(column, pd.Series):
        if isinstance(column.dtype, pd.CategoricalDtype):
            table.refuse(place, column.isna().to_numpy(), *_MISSING, values=False)
            column = column.astype(column.cat.categories.dtype)
        if (whole := _whole_ids(table, place, column)) is not None:
            codes, distinct = pd.factorize(whole, sort=True)
            return codes.astype(np.int64, copy=False), pd.Index(distinct, name=name)
    cells = Cells.of(column)
    text, digits = cells.text, matches(cells.text, r"^\d+$")
    missing = cells.blank
    if not digits.all():
        # Among words NA may be somebody's id. Among numbered policies it is a gap.
        gaps = matches(text, NO_VALUE)
        if len(text) > 1 and (gaps | missing | matches(text, r"\d")).all():
            missing = missing | gaps
        table.refuse(place, missing[cells.codes], *_MISSING, values=False)
        table.refuse(place, matches(text, r"^\d[.,]\d+[eE]\+\d+$")[cells.codes], *_ROUNDED)
    table.refuse(place, cells.rounded[cells.codes], *_ROUNDED)
    if not digits.all() and matches(text, _FORMATTED).all():
        table.notes.append(
            f"Kept the ids in column {name!r} as written, such as {text[0].as_py()!r}, though they "
            "look like formatted numbers."
        )
    place_of_text, distinct = _sorted_distinct(text)
    return place_of_text[cells.codes], pd.Index(pd.array(distinct, "str"), name=name)


def _sorted_distinct(text: pa.Array) -> tuple[np.ndarray, pa.Array]:
    key = _identity(text)
    # Digits sort by length first, so a book is in one order whether its ids are text or integers.
    length = pc.if_else(pc.ascii_is_decimal(key), pc.binary_length(key), 1 << 30)
    keys = pa.table({"length": length, "key": key, "spelling": text})
    order = pc.sort_indices(keys, [(each, "ascending") for each in keys.schema.names])
    key = key.take(order)
    first = np.append(True, pc.not_equal(key[1:], key[:-1]).to_numpy(zero_copy_only=False))
    place = np.empty(len(text), np.int64)
    place[order.to_numpy()] = np.cumsum(first) - 1
    return place, text.take(order.filter(first))


def _identity(text: pa.Array) -> pa.Array:
    """Remove what cannot tell two ids apart: unseen differences, and the .0 of a float."""
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1")
    return as_seen(text)


def _whole_ids(table: Table, place: int, column: pd.Series) -> np.ndarray | None:
    if column.dtype.kind not in "iuf":
        return None
    table.refuse(place, column.isna().to_numpy(), *_MISSING, values=False)
    values = column.to_numpy()
    if values.dtype.kind != "f":
        return values
    table.refuse(place, np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1), *_ROUNDED)
    return values.astype(np.int64) if (values == np.rint(values)).all() else None


def ids_as_text(ids: pd.Index) -> pa.Array:
    """Return the text by which ids are compared, whatever format they came from."""
    if ids.dtype.kind in "iu" or isinstance(ids.dtype, pd.StringDtype):
        text = pa.array(ids)
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        return _identity(text.cast(pa.large_string()))
    return _identity(pa.array([cell_text(each) for each in ids], pa.large_string()))


def warn_of_near_misses(unmatched: pa.Array, unclaimed: pa.Array) -> None:
    """Warn of ids that would match but for what a spreadsheet or a typist does to them."""

    def loose(text: pa.Array) -> pa.Array:
        return pc.utf8_ltrim(pc.replace_substring_regex(pc.utf8_lower(text), r"[ ,.']", ""), "0")

    near = pc.index_in(loose(unmatched), loose(unclaimed))
    if count := len(near) - near.null_count:
        here, there = unmatched.filter(near.is_valid())[0], unclaimed[near.drop_null()[0].as_py()]
        warn(
            f"{count:,} of the ids have no history, but differ from an id that has one only in "
            f"leading zeros, letter case or separators, such as {here.as_py()!r} and "
            f"{there.as_py()!r}. They count as different policies. If they are the same, write "
            "them in the same way."
        )
