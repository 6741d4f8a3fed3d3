"""The one family of exceptions that the library raises, and its one warning."""

import contextlib
import difflib
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar


class BayesBMError(Exception):
    """Base of every error that the library raises on purpose."""


class DataError(BayesBMError, ValueError):
    """A file or table cannot be read or used as it stands."""


class SpecError(BayesBMError, ValueError):
    """A model, formula, prior or option is wrong."""


class FitError(BayesBMError, RuntimeError):
    """Estimation failed."""


class FitFileError(BayesBMError, ValueError):
    """A saved fit is missing, damaged, foreign or of a newer format."""


class OutputError(BayesBMError, OSError):
    """A result cannot be written where it was asked for."""


class BayesBMWarning(UserWarning):
    """A result was produced, and there is something that you should know about it."""


type Listener = Callable[[str, Hashable], None]


def _issue(message: str, cause: Hashable) -> None:
    skipped = (os.path.dirname(__file__), os.path.splitext(contextlib.__file__)[0])
    warnings.warn(message, BayesBMWarning, skip_file_prefixes=skipped)


# Python's own filters are shared by all threads, and forget what they have shown when changed.
_listener: ContextVar[Listener] = ContextVar("listener", default=_issue)


def warn(message: str, cause: Hashable = None) -> None:
    """Warn, pointing at the caller's own line. Messages that differ may name one ``cause``."""
    _listener.get()(message, message if cause is None else cause)


@contextlib.contextmanager
def _heard_by(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def held_back() -> Iterator[dict[Hashable, str]]:
    """Keep this thread's warnings from being issued, and gather the first of each cause."""
    held: dict[Hashable, str] = {}

    def hold(message: str, cause: Hashable) -> None:
        held.setdefault(cause, message)

    with _heard_by(hold):
        yield held


@contextlib.contextmanager
def each_once(unless: Callable[[str], bool] | None = None) -> Iterator[None]:
    """Pass on one warning of each cause, ``unless`` it is unwanted. It can decorate a function."""
    outer, causes = _listener.get(), set[Hashable]()

    def pass_on(message: str, cause: Hashable) -> None:
        if cause not in causes and not (unless and unless(message)):
            causes.add(cause)
            outer(message, cause)

    with _heard_by(pass_on):
        yield


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one, or lists them.

    Examples
    --------
    >>> suggest("clams", ["policy", "claims"])
    "Did you mean 'claims'?"
    """
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    listed = ", ".join(list(names.values())[:20])
    return f"Choose from: {listed}{', ...' if len(names) > 20 else ''}."
