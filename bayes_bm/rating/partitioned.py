"""Rating a Parquet data set that need not fit in memory, in one process or on a Dask cluster.

A policy's rows may lie in any files. Rows are dealt into buckets by a hash of the policy's id,
and each bucket is rated as a panel of its own: a policy's rate depends on the others only
through where the book ends, which a first pass finds.
"""

import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayes_bm.cluster import connect
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel
from bayes_bm.data.parquet import Source, read_part
from bayes_bm.errors import DataError, OutputError, held_back, warn
from bayes_bm.files.output import atomic_path, check_output
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.threads import result_of
from bayes_bm.periods.clock import BookEnd
from bayes_bm.progress import progress_bar
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import Exposure, require_exposure
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.premiums import rate

_BUCKET_ROWS = 2_000_000

type PathLike = str | os.PathLike[str]
type Rated = tuple[pd.DataFrame | None, dict[Hashable, str]]  # a bucket's rates, and its warnings


@dataclass(frozen=True, eq=False)
class Request:
    """A fit, and the arguments of `Fit.rate` that every part of the book is rated with."""

    record: Record
    severity: Cost
    interval: float
    losses: Losses | None
    exposure: Exposure
    window: Window
    valuation_date: Any = None


def _history(asked: Request, parts: list[pa.Table]) -> Panel | None:
    rows = pa.concat_tables(parts)
    options = asdict(asked.record.columns) | {"valuation_date": asked.valuation_date}
    return read_part(rows, "the book", options, asked.record.reading) if len(rows) else None


def _book_end(asked: Request, history: list[pa.Table]) -> BookEnd | None:
    """Return where a bucket's policies end. Who is in force, and when, depends on all buckets."""
    with held_back():
        panel = _history(asked, history)
    return BookEnd.of(asked.record.clock_for(panel).completed(panel._times)) if panel else None


def _rate_bucket(
    asked: Request,
    book_end: BookEnd,
    history: list[pa.Table],
    renewals: list[pa.Table] | None = None,
) -> Rated:
    upcoming = None if renewals is None else pa.concat_tables(renewals).to_pandas()
    if not (sum(map(len, history)) if upcoming is None else len(upcoming)):
        return None, {}
    record = asked.record
    shared: dict[str, Any] = {"losses": asked.losses, "book_end": book_end}
    with held_back() as held:
        if panel := _history(asked, history):
            shared |= {"exposure": asked.exposure, "window": asked.window}
            basis = Basis.of(panel, upcoming, record, asked.severity, **shared)
        else:
            basis = Basis.of_newcomers(upcoming, record.columns, record, asked.severity, **shared)
        return rate(record, basis, asked.severity, asked.interval), held


def _results(asked: Request, sources: list[Source], buckets: int, client: Any) -> Iterator[Rated]:
    """Yield each bucket's result, in order."""
    if client is None:
        # Reading the files again for each bucket keeps only one bucket in memory.
        def part(source: Source, bucket: int) -> list[pa.Table]:
            return [each[bucket] for each in source.dealt(buckets)]

        book_end = BookEnd.of_parts([_book_end(asked, part(sources[0], k)) for k in range(buckets)])
        for bucket in range(buckets):
            yield _rate_bucket(asked, book_end, *(part(each, bucket) for each in sources))
        return
    from dask import delayed

    parts = list(zip(*(each.delayed(buckets) for each in sources), strict=True))
    shared = delayed(asked, traverse=False)
    whole = delayed(BookEnd.of_parts)([delayed(_book_end)(shared, each[0]) for each in parts])
    # Every task can be made again from the files, so the scheduler survives a worker's death.
    futures = client.compute([delayed(_rate_bucket)(shared, whole, *each) for each in parts])
    while futures:
        yield result_of(futures.pop(0))


def rate_parquet(
    asked: Request,
    source: PathLike,
    out: PathLike,
    renewals: PathLike | None,
    client: Any,
) -> int:
    """Do what `Fit.rate_parquet` describes."""
    require_exposure(asked.exposure, renewals is not None)
    paths = [source] if renewals is None else [source, renewals]
    target = check_output(out, paths)
    if target.suffix.lower() != ".parquet":
        raise OutputError(f"Cannot write {out}: these rates go to a file that ends in .parquet.")
    if any(target.resolve().is_relative_to(Path(each).resolve()) for each in paths):
        raise OutputError(f"Cannot write {out}: it would become part of the input. Put it outside.")
    sources = [Source.open(each, asked.record.columns.policy) for each in paths]
    buckets = math.ceil(max(each.n_rows for each in sources) / _BUCKET_ROWS)
    if client is None:
        return _write(_results(asked, sources, buckets, None), buckets, target, asked)
    with connect(client) as connected:
        buckets = max(buckets, 2 * len(connected.nthreads()))
        return _write(_results(asked, sources, buckets, connected), buckets, target, asked)


def _write(results: Iterator[Rated], buckets: int, out: Path, asked: Request) -> int:
    written, new, writer = 0, 0, None
    messages: dict[Hashable, str] = {}
    with atomic_path(out) as draft, progress_bar("Rating in parts", buckets) as bar:
        try:
            for rates, said in results:
                bar.update()
                messages |= {x: text for x, text in said.items() if x not in messages}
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
    for message in messages.values():
        warn(message)
    if new == written and not asked.window:
        warn("No policy in the renewals has a history, so all are rated as new. Compare the ids.")
    return written
