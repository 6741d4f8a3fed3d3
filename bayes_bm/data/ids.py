"""Policy ids, which are labels and never quantities."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.errors import warn
from bayes_bm.files.cells import NO_VALUE, Cells, as_seen, cell_text, matches, may_hold
from bayes_bm.files.table import Table, some

_MISSING = ("has no id", "Fill in the id on every row, or remove those rows.")
_FORMATTED = r"^\d{1,3}([,.'\pZ]\d{3})*$|^\d+[.,]0+$"
_EXPONENT = r"^\d[.,]\d+[eE]\+\d+$"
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
    text, digits = cells.text, pc.ascii_is_decimal(cells.text).to_numpy(zero_copy_only=False)
    if not digits.all():
        text, missing = _without_exponent(text), cells.blank
        # Among words NA may be somebody's id. Among numbered policies it is a gap.
        short = pc.binary_length(text).to_numpy() <= 4  # as each such word is
        gaps = np.zeros(len(text), bool)
        gaps[short] = matches(text.filter(short), NO_VALUE)
        if len(text) > 1 and gaps.any() and (gaps | missing | matches(text, r"\d")).all():
            missing = missing | gaps
        table.refuse(place, cells.rows(missing), *_MISSING, values=False)
        table.refuse(place, cells.rows(_cut_short(text)), *_ROUNDED)
    table.refuse(place, cells.rows(cells.rounded), *_ROUNDED)
    if not digits.all() and all(matches(part, _FORMATTED).all() for part in (text[:9], text)):
        table.notes.append(
            f"Kept the ids in column {name!r} as written, such as {text[0].as_py()!r}, though they "
            "look like formatted numbers."
        )
    place_of_text, distinct = sorted_distinct(text)
    return place_of_text[cells.codes], pd.Index(pd.array(distinct, "str"), name=name)


def refuse_rounded(table: Table, place: int) -> None:
    """Refuse a column of ids that a spreadsheet has cut short."""
    cells = table.cells(place)
    short = _cut_short(_without_exponent(cells.text))
    table.refuse(place, cells.rows(cells.rounded | short), *_ROUNDED)
    if isinstance(column := table.columns[place], pd.Series) and column.dtype == np.float32:
        table.refuse(place, (column.abs() >= 2**24).to_numpy(), *_ROUNDED)


def _cut_short(text: pa.Array) -> np.ndarray:
    return matches(text, _EXPONENT) if may_hold(text, "+") else np.zeros(len(text), bool)


def sorted_distinct(text: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Return each id's position among the distinct ones, and those in order."""
    key = _identity(text)
    # Digits sort by length first, so a book is in one order whether its ids are text or integers.
    length = pc.if_else(pc.ascii_is_decimal(key), pc.binary_length(key), 1 << 30)
    keys = pa.table({"length": length, "key": key, "spelling": text})
    ahead, level = pc.less(length[:-1], length[1:]), pc.equal(length[:-1], length[1:])
    if pc.all(pc.or_(ahead, pc.and_(level, pc.less(key[:-1], key[1:])))).as_py():
        return np.arange(len(text)), text
    order = pc.sort_indices(keys, [(each, "ascending") for each in keys.schema.names])
    key = key.take(order)
    first = np.append(True, pc.not_equal(key[1:], key[:-1]).to_numpy(zero_copy_only=False))
    place = np.empty(len(text), np.int64)
    place[order.to_numpy()] = np.cumsum(first) - 1
    return place, text.take(order.filter(first))


def _without_exponent(text: pa.Array) -> pa.Array:
    """R writes 100000 as 1e+05, but only where that is exact and the shorter of the two."""
    if not may_hold(text, "+"):
        return text
    short = matches(text, r"^\d(\.\d{1,4})?e\+(0\d|1[0-4])$")
    written = text.filter(short).to_pylist()
    in_full = [max(each, f"{float(each):.0f}", key=len) for each in written]
    return pc.replace_with_mask(text, pa.array(short), pa.array(in_full, text.type))


def _identity(text: pa.Array) -> pa.Array:
    """Remove what cannot tell two ids apart: unseen differences, and a float's .0 or exponent."""
    text = _without_exponent(text)
    if may_hold(text, "."):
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


def _loose(text: pa.Array) -> pa.Array:
    """Remove what a spreadsheet or a typist changes: letter case, separators, leading zeros."""
    bare = pc.utf8_lower(text)
    if not pc.all(pc.ascii_is_alnum(bare)).as_py():
        for mark in " ,.'-_/":
            bare = pc.replace_substring(bare, mark, "")
    return pc.utf8_ltrim(bare, "0")


def near_misses(unmatched: pa.Array, known: pa.Array) -> pa.Array:
    """Return the place of a known id that each would match but for its spelling, or null."""
    return pc.index_in(_loose(unmatched), _loose(known))


def warn_of_split_policies(
    ids: pd.Index, policy: np.ndarray, period: np.ndarray, source: str
) -> None:
    """Warn of ids that are spelt nearly alike and never share a period, as one policy's would."""
    if ids.dtype.kind in "iu":
        return
    text = ids_as_text(ids)
    if pc.all(pc.and_not(pc.ascii_is_decimal(text), pc.starts_with(text, "0"))).as_py():
        return
    group = pc.dictionary_encode(_loose(text)).indices.to_numpy().astype(np.int64)
    suspect = np.bincount(group)[group] > 1
    if not suspect.any():
        return
    rows = pd.DataFrame({"policy": policy, "period": period})[suspect[policy]].drop_duplicates()
    rows["group"] = group[rows["policy"]]
    suspect &= ~np.isin(group, rows.loc[rows.duplicated(["group", "period"]), "group"])
    # 1-12 and 11-2 differ in where the separator stands, which no typist's habit explains.
    for members in pd.Series(np.flatnonzero(suspect)).groupby(group[suspect]).agg(list).head(1000):
        spelt = ids[members].tolist()
        if len({tuple(map(len, re.findall(r"[^\W_]+", x))) for x in spelt if not x.isalnum()}) < 2:
            warn(
                f"{source}: {suspect.sum():,} ids differ from another only in leading zeros, "
                f"letter case or separators, such as {some(spelt)}, and never share a period with "
                "it. They count as different policies. If they are the same, write them in the "
                "same way."
            )
            return


def warn_of_near_misses(unmatched: pa.Array, unclaimed: pa.Array) -> None:
    """Warn of ids that would match but for what a spreadsheet or a typist does to them."""
    near = near_misses(unmatched, unclaimed)
    if count := len(near) - near.null_count:
        here, there = unmatched.filter(near.is_valid())[0], unclaimed[near.drop_null()[0].as_py()]
        warn(
            f"{count:,} of the ids have no history, but differ from an id that has one only in "
            f"leading zeros, letter case or separators, such as {here.as_py()!r} and "
            f"{there.as_py()!r}. They count as different policies. If they are the same, write "
            "them in the same way."
        )
