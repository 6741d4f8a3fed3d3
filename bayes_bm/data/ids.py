"""Policy ids, which are labels and never quantities."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.data.cells import NO_VALUE, Cells, cell_text, matches
from bayes_bm.data.table import Table

_MISSING = ("has no id", "Fill in the id on every row, or remove those rows.")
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
    distinct = pc.unique(text)
    # Digits sort by length first, so a book is in one order whether its ids are text or integers.
    length = pc.binary_length(distinct) if digits.all() else np.zeros(len(distinct), np.int8)
    keys = pa.table({"length": length, "text": distinct})
    distinct = distinct.take(
        pc.sort_indices(keys, [(key, "ascending") for key in keys.schema.names])
    )
    codes = pc.index_in(text, distinct).to_numpy().astype(np.int64)[cells.codes]
    return codes, pd.Index(pd.array(distinct, "str"), name=name)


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
    """Return ids as the text that a file would hold."""
    if ids.dtype.kind in "iu" or isinstance(ids.dtype, pd.StringDtype):
        text = pa.array(ids).cast(pa.large_string())
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pa.array([cell_text(each) for each in ids], pa.large_string())
