"""Threads for the kernel, which releases the GIL."""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from bayes_bm.errors import SpecError, held_back, warn

_MOST_JOBS = 2  # each holds a book in memory
_WAIT = 0.2  # seconds


@cache
def available_cores() -> int:
    """Return the cores that this process may use; ``BAYES_BM_CORES`` overrides the count."""
    chosen = os.environ.get("BAYES_BM_CORES")
    if chosen is None:
        return cpu_count()
    if not chosen.isdecimal() or int(chosen) < 1:
        raise SpecError(f"BAYES_BM_CORES must be a whole number from 1 up, not {chosen!r}.")
    return int(chosen)


class _Shared:
    """Holds a setting of the whole process while any work needs it, however calls overlap."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._held = setting, ExitStack()
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._held.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._held.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


# BLAS's own threads would fight ours, and would make sums depend on the number of cores.
single_threaded_blas = _Shared(lambda: _controller().limit(limits=1, user_api="blas"))

# Libraries silence warnings for a moment with `warnings.catch_warnings`, which puts back the
# filters that it found. Where two threads overlap in that, the second puts back the first one's
# silence, for good. So the filters are restored when our threads have ended.
_filters_restored = _Shared(warnings.catch_warnings)


_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


def result_of(future: Any) -> Any:
    """Wait for a thread's or a cluster's result. On Windows, Ctrl-C cannot end an endless wait."""
    while True:
        try:
            return future.result(timeout=_WAIT)
        except TimeoutError:
            if future.done():  # the work itself timed out, or has just ended
                return future.result()


def in_threads[T, R](
    work: Callable[[T], R], items: Iterable[T], cores: int | None = None
) -> Iterator[R]:
    """Yield ``work(item)`` in order, with only a few results in memory at a time.

    After an error or Ctrl-C, calls of this function within the work stop too.
    """
    items, callers, ended = list(items), _abandoned.get(), threading.Event()
    cores = min(cores or available_cores(), len(items))

    def checked(item: T) -> R:
        if any(each.is_set() for each in callers):
            raise CancelledError
        return work(item)

    with single_threaded_blas():
        if cores <= 1:
            yield from map(checked, items)
            return
        pool, context = ThreadPoolExecutor(cores), copy_context()
        context.run(_abandoned.set, (*callers, ended))
        pending: deque[Future[R]] = deque()
        with _filters_restored():
            try:
                for item in items:
                    pending.append(pool.submit(context.copy().run, checked, item))
                    if len(pending) > 2 * cores:
                        yield result_of(pending.popleft())
                while pending:
                    yield result_of(pending.popleft())
            finally:
                ended.set()
                pool.shutdown(cancel_futures=True)


def side_by_side[R](jobs: Iterable[Callable[[], R]], cores: int | None = None) -> list[R]:
    """Return the results of jobs that use threads of their own, and warn for them in order.

    While one job is in Python, another's kernel can have the cores. The warnings wait until all
    jobs have ended, as one that is running may have silenced them for the whole process.
    """

    def run(job: Callable[[], R]) -> tuple[R, dict[Hashable, str]]:
        with held_back() as held:
            return job(), held

    done: list[tuple[R, dict[Hashable, str]]] = []
    try:
        done.extend(in_threads(run, jobs, min(cores or available_cores(), _MOST_JOBS)))
    finally:
        for _, held in done:
            for cause, message in held.items():
                warn(message, cause)
    return [result for result, _ in done]
