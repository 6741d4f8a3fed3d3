"""A Parquet data set that need not fit in memory, dealt into buckets of whole policies."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from bayes_bm.data.ids import ids_as_text
from bayes_bm.errors import DataError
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
            files, n_rows = list(found.get_fragments()), found.count_rows()
            schemas = [found.schema, *(each.physical_schema for each in files)]
            schema = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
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
