"""The one family of exceptions that the library raises, and its one warning."""

import contextlib
import difflib
import os
import warnings
from collections.abc import Iterable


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


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line and not at the library's."""
    skipped = (os.path.dirname(__file__), os.path.splitext(contextlib.__file__)[0])
    warnings.warn(message, BayesBMWarning, skip_file_prefixes=skipped)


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
