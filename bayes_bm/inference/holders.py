"""Where the parts of a large book wait between passes: in files here, or on a cluster."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa

from bayes_bm.cluster import connect
from bayes_bm.data.parquet import Source
from bayes_bm.likelihood.threads import result_of


class Holder(Protocol):
    """It starts with each bucket's list of tables."""

    def each(self, work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield ``work(part, *arguments)`` for each part."""

    def become(self, work: Callable[..., Any], *arguments: Any) -> None:
        """Replace each part by what ``work`` makes of it."""


class _InFiles:
    """Only one part is in memory at a time. The folder is private to this process's user."""

    def __init__(self, source: Source, buckets: int, folder: str) -> None:
        self._paths = [Path(folder, str(k)) for k in range(buckets)]
        self._load: Callable[[Path], Any] = lambda path: [
            pa.ipc.open_stream(path.read_bytes()).read_all()
        ]
        with ExitStack() as stack:
            writers: list[Any] = []
            for tables in source.dealt(buckets):
                opened = (pa.ipc.new_stream(str(path), tables[0].schema) for path in self._paths)
                writers = writers or list(map(stack.enter_context, opened))
                for writer, table in zip(writers, tables, strict=True):
                    writer.write_table(table)

    def each(self, work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        return (work(self._load(x), *own) for x, own in zip(self._paths, arguments, strict=True))

    def become(self, work: Callable[..., Any], *arguments: Any) -> None:
        for path in self._paths:
            path.write_bytes(pickle.dumps(work(self._load(path), *arguments), 5))
        self._load = lambda path: pickle.loads(path.read_bytes())


class _OnCluster:
    """Every part can be made again from the files, so the scheduler survives a worker's death."""

    def __init__(self, source: Source, buckets: int, client: Any) -> None:
        from dask import delayed

        self._client = client
        self._parts = client.compute([delayed(list)(each) for each in source.delayed(buckets)])

    def _submitted(self, work: Callable[..., Any], arguments: Any) -> list[Any]:
        pairs = zip(self._parts, arguments, strict=False)
        return [
            self._client.submit(_call, work, part, _Whole(own), pure=False) for part, own in pairs
        ]

    def each(self, work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        return map(result_of, self._submitted(work, arguments))

    def become(self, work: Callable[..., Any], *arguments: Any) -> None:
        self._parts = self._submitted(work, repeat(arguments))


class _Whole:
    """Arguments that Dask must pass on as they are, and not take apart."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _call(work: Callable[..., Any], part: Any, whole: _Whole) -> Any:
    return work(part, *whole.arguments)


@contextmanager
def holding(source: Source, buckets: int, client: Any) -> Iterator[Holder]:
    """Deal a data set into buckets, on the cluster if there is one."""
    if client is None:
        with tempfile.TemporaryDirectory(prefix="bayes-bm-") as folder:
            yield _InFiles(source, buckets, folder)
    else:
        with connect(client) as connected:
            yield _OnCluster(source, buckets, connected)
