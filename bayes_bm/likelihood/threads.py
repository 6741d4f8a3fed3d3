"""Threads for the kernel, which releases the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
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


class _BlasLimit:
    """Holds BLAS to one thread while any of our work runs, however calls nest or overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


# BLAS's own threads would fight ours, and would make sums depend on the number of cores.
single_threaded_blas = _BlasLimit()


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


def side_by_side[R](
    jobs: Iterable[Callable[[], R]], cores: int | None = None
) -> Generator[R, None, None]:
    """Yield the results of jobs that use threads of their own, and pass on their warnings in order.

    While one job is in Python, another's kernel can have the cores.
    """

    def run(job: Callable[[], R]) -> tuple[R, dict[Hashable, str]]:
        with held_back() as held:
            return job(), held

    for result, held in in_threads(run, jobs, min(cores or available_cores(), _MOST_JOBS)):
        for cause, message in held.items():
            warn(message, cause)
        yield result
