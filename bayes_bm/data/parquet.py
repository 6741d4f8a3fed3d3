"""A Parquet data set that need not fit in memory, dealt into buckets of whole policies."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from bayes_bm.data.ids import ids_as_text
from bayes_bm.data.panel import Panel
from bayes_bm.data.read import read_alike
from bayes_bm.errors import DataError, held_back, warn
from bayes_bm.files.table import find_column

_PIECE_ROWS = 1_000_000


@dataclass(frozen=True)
class Source:
    """A data set in pieces that fit in memory, and the column by which its rows are dealt.

    A policy's rows may lie in any files. Its bucket depends on its id alone.
    """

    name: str
    pieces: list[ds.Fragment]
    schema: pa.Schema
    policy: str
    n_rows: int
    columns: list[str] | None = None

    @classmethod
    def open(cls, path: str | os.PathLike[str], policy: str) -> Self:
        name = Path(path).name
        try:
            # Absolute, because a worker has a working folder of its own.
            found = ds.dataset(os.path.abspath(path), format="parquet", partitioning="hive")
            if codes := set(
                re.findall(r"([^/\\=\n]+)=0\d", "\n".join(found.files))
            ):  # such as zone=01
                keys = [
                    x.with_type(pa.string()) if x.name in codes else x
                    for x in found.partitioning.schema
                ]
                by = ds.partitioning(pa.schema(keys), flavor="hive")
                found = ds.dataset(os.path.abspath(path), format="parquet", partitioning=by)
            files, n_rows = list(found.get_fragments()), found.count_rows()
            schemas = [found.schema, *(each.physical_schema for each in files)]
            schema = _unified(schemas)
            pieces = [piece for each in files for piece in _pieces(each)]
        except (OSError, pa.ArrowException) as error:
            raise DataError(f"Cannot read {path} as Parquet: {error}") from None
        if not n_rows:
            raise DataError(f"{name} has no rows.")
        return cls(
            name, pieces, schema, schema.names[find_column(policy, schema.names, name)], n_rows
        )

    def only(self, names: Sequence[str]) -> Self:
        """Read no other columns."""
        own = self.schema.names
        return replace(
            self, columns=list(dict.fromkeys(own[find_column(x, own, self.name)] for x in names))
        )

    def dealt(self, buckets: int) -> Iterator[list[pa.Table]]:
        """Yield each piece's rows, by bucket."""
        return (_deal(x, self.schema, self.columns, self.policy, buckets) for x in self.pieces)

    def delayed(self, buckets: int) -> list[list[Any]]:
        """Return each bucket's tables as tasks for Dask, which can always be run again."""
        from dask import delayed

        deal, own = delayed(_deal, nout=buckets), (self.schema, self.columns, self.policy, buckets)
        dealt = [deal(each, *own) for each in self.pieces]
        return [[each[k] for each in dealt] for k in range(buckets)]


def as_frame(rows: pa.Table) -> pd.DataFrame:
    """Return rows from several files. Categories keep an order only where the files agree on it.

    Arrow would list them as it meets them, and the base level would then follow the partitioning.
    """
    for k, field in enumerate(rows.schema):
        if pa.types.is_dictionary(field.type):
            orders = {tuple(each.dictionary.to_pylist()) for each in rows[k].chunks if len(each)}
            if len(orders) > 1:
                rows = rows.set_column(k, field.name, rows[k].cast(field.type.value_type))
    return rows.to_pandas()


def read_part(
    rows: pa.Table, name: str, options: dict[str, Any], fitted: Mapping[str, Any] | None = None
) -> Panel:
    """Read a bucket as `read_alike` does. Its rows' numbers mean nothing, so name a policy."""

    def reworded(message: str) -> str:
        message = message.replace("the data frame", f"a part of {name}")
        if not (found := re.search(r"\brows? (\d+(?:,\d{3})*)", message)):
            return message
        policy = rows[find_column(options["policy"], rows.column_names, name)]
        own = policy[min(int(found[1].replace(",", "")), len(policy)) - 1].as_py()
        return f"{message} Rows are counted within that part, and the first is of policy {own!r}."

    try:
        with held_back() as held:
            panel = read_alike(partial(as_frame, rows), fitted or {}, **options)
    except DataError as error:
        raise DataError(reworded(str(error))) from None
    for message in held.values():
        warn(reworded(message))
    return replace(panel, source=name)


def _unified(schemas: list[pa.Schema]) -> pa.Schema:
    """A column is categorical only if it is so in every file."""
    plain = {x.name for each in schemas for x in each if not pa.types.is_dictionary(x.type)}

    def decoded(field: pa.Field) -> pa.Field:
        differs = field.name in plain and pa.types.is_dictionary(field.type)
        return field.with_type(field.type.value_type) if differs else field

    alike = [pa.schema(list(map(decoded, each))) for each in schemas]
    return pa.unify_schemas(alike, promote_options="permissive").remove_metadata()


def _pieces(file: ds.ParquetFileFragment) -> list[ds.Fragment]:
    piece = np.cumsum([each.num_rows for each in file.row_groups]) // (_PIECE_ROWS + 1)
    return [
        file.subset(row_group_ids=np.flatnonzero(piece == k).tolist()) for k in np.unique(piece)
    ]


def _deal(
    piece: ds.Fragment, schema: pa.Schema, columns: list[str] | None, policy: str, buckets: int
) -> list[pa.Table]:
    table = piece.to_table(schema=schema, columns=columns)
    codes, ids = pd.factorize(table[policy].to_pandas(), use_na_sentinel=False)
    text = pc.utf8_trim_whitespace(ids_as_text(pd.Index(ids))).fill_null("")
    bucket = (pd.util.hash_array(text.to_numpy(zero_copy_only=False)) % buckets)[codes]
    return [table.filter(bucket == each) for each in range(buckets)]
