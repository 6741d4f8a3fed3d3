"""The options that override what the reader guesses, and its limits."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Self

from bayes_bm.errors import DataError, SpecError, suggest

MAX_ROWS = 50_000_000
MAX_COUNT = 100_000


@dataclass(frozen=True)
class Options:
    """See `read_panel`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    day_first: bool | None = None
    period_order: Sequence[Any] = ()
    group_periods: str | None = None
    factors: Sequence[str] = ()
    numbers: Sequence[str] = ()
    drop_missing: Sequence[str] = ()

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Check the options, and accept one name where a list of names is expected."""
        known = [field.name for field in fields(cls)]
        options = {name: value for name, value in given.items() if value is not None}
        for name, value in options.items():
            if name not in known:
                raise SpecError(f"Unknown reading option {name!r}. {suggest(name, known)}")
            if name in ("period_order", "factors", "numbers", "drop_missing"):
                if not hasattr(value, "__iter__"):
                    raise SpecError(f"{name} must be a list, not {value!r}.")
                options[name] = (value,) if isinstance(value, str) else tuple(value)
        if options.get("delimiter") in ("tab", "\\t"):
            options["delimiter"] = "\t"
        if options.get("thousands") in (".", ","):
            options.setdefault("decimal", "," if options["thousands"] == "." else ".")
        return cls(**options)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise SpecError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ".", ",", " ", "'"):
            raise SpecError(
                f"thousands must be a point, a comma, a space or an apostrophe, or empty for none, "
                f"not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise SpecError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if (mark := self.delimiter) is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'
        ):
            raise SpecError(f"delimiter must be one character, such as ';', or 'tab': {mark!r}.")
        if (row := self.header_row) is not None and not (isinstance(row, Integral) and row >= 1):
            raise SpecError(f"header_row counts from 1, so it cannot be {row!r}.")
        if self.day_first not in (None, True, False):
            raise SpecError(f"day_first must be True or False, not {self.day_first!r}.")
        if self.group_periods not in (None, "year", "none"):
            raise SpecError(f"group_periods must be 'year' or 'none', not {self.group_periods!r}.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, UnicodeError):
                raise SpecError(
                    f"Unknown encoding {self.encoding!r}. Common ones are utf-8, utf-16, cp1252 "
                    "(Western Europe), cp1250 (Central Europe) and cp1251 (Cyrillic)."
                ) from None


def check_size(n_rows: int, source: str) -> None:
    """Refuse a table with more rows than the limit."""
    if n_rows > MAX_ROWS:
        raise DataError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit. Add up the rows of "
            "each policy and year, or fit to a sample of the policies and rate the book in parts."
        )
