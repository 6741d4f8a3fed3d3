"""A first run's compiling, done on an idle core while the program loads and reads its files."""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_bm.likelihood.kernel import integrate_shard
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.likelihood.threads import available_cores

if TYPE_CHECKING:
    from bayes_bm.likelihood.histories import Histories


@contextmanager
def compiling_ahead() -> Iterator[Callable[[], None]]:
    """If the kernel's cache is empty, have a second process fill it. Yield the wait for that.

    Should that process fail, the kernel is compiled when it is first called, as it is otherwise.
    """
    folder, name = integrate_shard.stats.cache_path, integrate_shard.py_func.__qualname__
    helper = None
    if folder and available_cores() > 1 and not any(Path(folder).glob(f"*{name}*")):
        with suppress(OSError):
            quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            helper = subprocess.Popen([sys.executable, "-P", "-m", __name__], **quiet)

    def wait() -> None:
        if helper:
            _compile_expansion()
            helper.wait()

    try:
        yield wait
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _one_policy() -> tuple["Histories", Draws]:
    from bayes_bm.likelihood.book import Book  # SciPy is slow to import, so the helper starts first
    from bayes_bm.likelihood.histories import Histories

    zero = np.zeros(1, np.int64)
    book = Book(1, zero, zero, zero, np.ones(1), zero, np.ones((1, 1)))
    return Histories(book, Laws()), Draws.of(np.zeros((1000, 1)))


def _compile_expansion() -> None:
    from bayes_bm.likelihood.expansion import expand

    list(expand(*_one_policy(), lambda _, __, at: [at.beta], [False]))


if __name__ == "__main__":
    gc.disable()
    history, draws = _one_policy()
    history.log_likelihood(draws)
    os._exit(0)  # the cache is written, and the first process is waiting
