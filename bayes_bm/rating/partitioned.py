"""Rating a Parquet data set that need not fit in memory, in one process or on a Dask cluster.

A policy's rows may lie in any files. Rows are dealt into buckets by a hash of the policy's id,
and each bucket is rated as a panel of its own: a policy's rate depends on no other policy.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from bayes_bm.cluster import connect
from bayes_bm.data.ids import ids_as_text
from bayes_bm.data.panel import Columns
from bayes_bm.data.periods import read_periods
from bayes_bm.data.read import read_panel
from bayes_bm.errors import DataError, OutputError, held_back, warn
from bayes_bm.files.options import Options
from bayes_bm.files.output import atomic_path, check_output
from bayes_bm.files.table import Table, find_column
from bayes_bm.inference.record import Record
from bayes_bm.progress import progress_bar
from bayes_bm.rating.premiums import rate

_BUCKET_ROWS = 2_000_000

type PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Source:
    """A data set, and the column by which its rows are dealt."""

    name: str
    files: list[ds.Fragment]
    schema: pa.Schema
    policy: str
    n_rows: int

    @classmethod
    def open(cls, path: PathLike, policy: str) -> Self:
        name = Path(path).name
        try:
            # Absolute, because a worker has a working folder of its own.
            found = ds.dataset(os.path.abspath(path), format="parquet", partitioning="hive")
            files, n_rows = list(found.get_fragments()), found.count_rows()
            schemas = [found.schema, *(each.physical_schema for each in files)]
            schema = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
        except (OSError, pa.ArrowException) as error:
            raise DataError(f"Cannot read {path} as Parquet: {error}") from None
        if not n_rows:
            raise DataError(f"{name} has no rows.")
        if policy not in schema.names:
            raise DataError(f"{name} has no column {policy!r}. It has: {', '.join(schema.names)}.")
        return cls(name, files, schema, policy, n_rows)


def _ids(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(ids_as_text(pd.Index(column.to_pandas()))).fill_null("")


def _deal(file: ds.Fragment, schema: pa.Schema, policy: str, buckets: int) -> list[pa.Table]:
    table = file.to_table(schema=schema)
    bucket = pd.util.hash_array(_ids(table[policy]).to_numpy(zero_copy_only=False)) % buckets
    return [table.filter(bucket == each) for each in range(buckets)]


def _latest_row(source: _Source, columns: Columns) -> pa.Table:
    """Return one row of the book's last period."""
    period = source.schema.names[find_column(columns.period, source.schema.names, source.name)]
    found = []
    for file in source.files:
        table = file.to_table(schema=source.schema)
        found.append(
            table.take(pc.index_in(pc.unique(table[period]), table[period].combine_chunks()))
        )
    rows = pa.concat_tables(found)
    labels = Table(
        source.name, [period], [rows[period].to_pandas()], np.arange(len(rows)) + 1, typed=True
    )
    return rows.slice(int(read_periods(labels, 0, Options())[0].argmax()), 1)


def _rate_bucket(
    record: Record,
    history: list[pa.Table],
    renewals: list[pa.Table] | None,
    latest: pa.Table,
    options: dict[str, Any],
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return a bucket's rates, and the warnings that they raised."""
    past, name = pa.concat_tables(history), record.columns.policy
    upcoming = None if renewals is None else pa.concat_tables(renewals).to_pandas()
    if not len(past if upcoming is None else upcoming):
        return None, []
    with held_back() as held:
        # A panel needs a row, and must know the book's last period to tell who is in force.
        borrowed = not pc.any(pc.is_in(_ids(past[name]), _ids(latest[name]))).as_py()
        rows = pa.concat_tables([past, latest]) if borrowed else past
        panel = read_panel(rows.to_pandas(), **asdict(record.columns))
        rates = rate(record, panel, upcoming, **options)
    if borrowed and upcoming is None:
        rates = rates.drop(panel.policies[panel.policy_index[panel._numbers == len(rows)]])
    # That one bucket's policies are all new says nothing about the book.
    return rates, [each for each in held.values() if "all are rated as new" not in each]


def _results(
    record: Record, sources: list[_Source], options: dict[str, Any], buckets: int, client: Any
) -> Iterator[tuple[pd.DataFrame | None, list[str]]]:
    """Yield each bucket's result, in order."""
    latest = _latest_row(sources[0], record.columns)
    if client is None:
        # Reading the files again for each bucket keeps only one bucket in memory.
        for bucket in range(buckets):
            parts = [
                [_deal(file, each.schema, each.policy, buckets)[bucket] for file in each.files]
                for each in sources
            ]
            yield _rate_bucket(record, parts[0], (*parts, None)[1], latest, options)
        return
    from dask import delayed

    dealt = [
        [
            delayed(_deal, nout=buckets)(file, each.schema, each.policy, buckets)
            for file in each.files
        ]
        for each in sources
    ]
    shared, tasks = delayed(record, traverse=False), []
    for bucket in range(buckets):
        parts = [[file[bucket] for file in source] for source in dealt]
        tasks.append(delayed(_rate_bucket)(shared, parts[0], (*parts, None)[1], latest, options))
    # Every task can be made again from the files, so the scheduler survives a worker's death.
    futures = client.compute(tasks)
    while futures:
        yield futures.pop(0).result()


def rate_parquet(
    record: Record,
    source: PathLike,
    out: PathLike,
    renewals: PathLike | None,
    client: Any,
    options: dict[str, Any],
) -> int:
    """Do what `Fit.rate_parquet` describes."""
    paths = [source] if renewals is None else [source, renewals]
    target = check_output(out, paths)
    if target.suffix.lower() != ".parquet":
        raise OutputError(f"Cannot write {out}: these rates go to a file that ends in .parquet.")
    if any(target.resolve().is_relative_to(Path(each).resolve()) for each in paths):
        raise OutputError(f"Cannot write {out}: it would become part of the input. Put it outside.")
    sources = [_Source.open(each, record.columns.policy) for each in paths]
    buckets = math.ceil(max(each.n_rows for each in sources) / _BUCKET_ROWS)
    if client is None:
        return _write(_results(record, sources, options, buckets, None), buckets, target)
    with connect(client) as connected:
        buckets = max(buckets, 2 * len(connected.nthreads()))
        return _write(_results(record, sources, options, buckets, connected), buckets, target)


def _write(
    results: Iterator[tuple[pd.DataFrame | None, list[str]]], buckets: int, out: Path
) -> int:
    written, new, writer = 0, 0, None
    messages: dict[str, None] = {}
    with atomic_path(out) as draft, progress_bar("Rating in parts", buckets) as bar:
        try:
            for rates, said in results:
                bar.update()
                messages |= dict.fromkeys(said)
                if rates is not None:
                    table = pa.Table.from_pandas(rates.reset_index(), preserve_index=False)
                    writer = writer or pq.ParquetWriter(draft, table.schema)
                    writer.write_table(table)
                    written, new = written + len(rates), new + rates["is_new"].sum()
        except DataError as error:
            raise DataError(f"{error} (Rows are counted within one part of the book.)") from None
        finally:
            if writer is not None:
                writer.close()
    for message in messages:
        warn(message)
    if new == written:
        warn("No policy in the renewals has a history, so all are rated as new. Compare the ids.")
    return written
