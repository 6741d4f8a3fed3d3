"""Numbers as people write them, and the choice between a column of numbers and a factor."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import NO_VALUE, Cells, as_floats, matches
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table, name_key, some

_GAP = " \u00a0\u2009\u202f"
# These need a space beside them, or RON95 would be an amount.
_CODES = "AUD|CAD|NZD|JPY|CNY|INR|BRL|MXN|ZAR|HUF|RON|TRY|SGD|HKD|KRW|ILS|AED|SAR|THB|MYR|IDR|RUB"
_CURRENCY = (
    r"(?:(?:US|NZ|HK|AU|CA|R|C|A|S)?[$€£¥₹₩₺₪]|EUR|USD|GBP|CHF|PLN|SEK|NOK|DKK|CZK|kr\.?|zł|Kč|"
    rf"(?:{_CODES})[{_GAP}]|[{_GAP}](?:{_CODES}|Ft))"
)
_SIGN_OF = {"EUR": "€", "GBP": "£", "USD": "$", "US$": "$", "JPY": "¥", "PLN": "zł", "CZK": "Kč"}
_PLAIN = r"^-?\d+(\.\d+)?$"
_CODE = r"^0\d+$"
DURATION = r"(?i)^(P\d+D|-?[\d.]+ ?(days?|weeks?|months?)\b)"
_MOST_LEVELS = 300  # a column with more is rather of names, where it would not matter
# Only beside letters: 1.5 is not 15, nor 1-2 12. A+ and A- differ too.
_MARKS = re.compile(r"(?<=[^\W\d])[ .,'’-]+(?=[^\W\d])|^[.,;:'\"]+(?=[^\W\d])|[ .,;:'\"]+$")
_FLAGS = {"true": 1.0, "false": 0.0}


def currency_of(text: str) -> str | None:
    """Return the one name of the currency that a code or a sign stands for, if it is one."""
    found = (x for x in (text, text.upper()) if re.fullmatch(f"{_CURRENCY}|{_CODES}", x))
    return next((_SIGN_OF.get(each, each) for each in found), None)


def _pattern(decimal: str, thousands: str | None) -> str:
    """Return the expression for a number with that decimal mark."""
    other = "," if decimal == "." else "."
    marks = {None: f"{other}'’{_GAP}", " ": _GAP, "'": "'’"}.get(thousands, thousands)
    # Groups of two before the last are the Indian style, 12,34,567.
    grouped = rf"|[1-9]\d{{0,2}}([{marks}]\d{{3}})+|[1-9]\d?([{marks}]\d\d)+[{marks}]\d{{3}}"
    whole = rf"(\d+{grouped if marks else ''})"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d{{1,3}})?$"


def _undecorated(text: pa.Array) -> pa.Array:
    """Remove currency and per cent signs, and put each way of writing a minus in front."""
    for pattern, replacement in (
        ("[−–]", "-"),
        (rf"^{_CURRENCY}[{_GAP}]*-+$|^-+[{_GAP}]*{_CURRENCY}$", "0"),  # as accountants write it
        (r"^\((.*\d.*)\)$", r"-\1"),
        (rf"^([+-]?){_CURRENCY}[{_GAP}]*", r"\1"),
        (rf"[{_GAP}]*({_CURRENCY}|%)$", ""),
        (r"^\((.*\d.*)\)$", r"-\1"),
        (r"^(\d.*[.,]\d+)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


class _Numerals:
    """A column's distinct values, tried as numbers with each decimal mark."""

    def __init__(self, cells: Cells, options: Options) -> None:
        self.cells = cells
        self.written = np.isnan(cells.stored) & ~cells.blank
        text = cells.text
        self.plain = bool((matches(text, _PLAIN) | ~self.written).all())
        self.missing = cells.blank
        self.percent = np.zeros(len(text), bool)
        self.currencies: set[str] = set()
        if not self.plain:
            self.missing = cells.blank | matches(text, NO_VALUE)
            if matches(text, "[０-９]").any():
                text = pc.utf8_normalize(text, "NFKC")
            if matches(text, rf"[−–(%]|-$|{_CURRENCY}").any():
                self.percent = matches(text, "%$")
                signs = pc.extract_regex(text, f"(?P<sign>{_CURRENCY})").drop_null().field("sign")
                found = (each.strip() for each in pc.unique(signs).to_pylist())
                self.currencies = {_SIGN_OF.get(each, each) for each in found}
                text = _undecorated(text)
        self.text = text
        self.fits = {
            mark: matches(text, _pattern(mark, options.thousands)) & self.written
            for mark in options.decimal or ".,"
        }
        self.numeric = np.logical_or.reduce([*self.fits.values(), ~np.isnan(cells.stored)])
        self.stray = ~self.numeric & ~self.missing
        # A number in another style than the options say is a fault, and not a factor's level.
        self.like_number = self.numeric
        if self.stray.any() and (options.decimal or options.thousands is not None):
            any_style = "|".join(_pattern(mark, None) for mark in ".,")
            self.like_number = self.numeric | matches(text, any_style)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some value here demands."""
        if len(self.fits) == 1:
            return set()
        point, comma = self.fits["."], self.fits[","]
        return {mark for mark, only in ((".", point > comma), (",", comma > point)) if only.any()}

    @cached_property
    def marked(self) -> np.ndarray:
        """Which values depend on the decimal mark."""
        return matches(self.text, "[.,]") & self.written & self.numeric

    def values(self, decimal: str) -> np.ndarray:
        """Return each distinct value, or NaN where it is no number."""
        fits, values = self.fits[decimal], self.cells.stored.copy()
        text = self.text.filter(fits)
        if not (self.plain and decimal == "."):
            text = pc.replace_substring_regex(text, rf"^\+|[^\deE+\-{decimal}]", "")
            text = pc.replace_substring(text, decimal, ".")
        values[fits] = text.cast(pa.float64()).to_numpy()
        values[self.percent] /= 100
        return values


@dataclass(frozen=True)
class Typed:
    """A covariate's values, and what to say if they are asked for and cannot be used."""

    values: np.ndarray | pd.api.extensions.ExtensionArray
    fault: str | None = None


class NumberReader:
    """Reads a table's columns, and lets the clear ones settle the decimal mark of the others."""

    def __init__(self, table: Table, options: Options, labels: set[int]) -> None:
        self._table, self._options = table, options
        self._labels = labels  # ids, periods and factors, whose points and commas prove nothing
        self._seen: dict[int, _Numerals] = {}

    def _numerals(self, place: int) -> _Numerals:
        column = self._table.columns[place]
        if place not in self._seen or self._seen[place].cells is not column:
            self._seen[place] = _Numerals(Cells.of(column), self._options)
        return self._seen[place]

    @cached_property
    def _marks_in_table(self) -> set[str]:
        others = [
            self._numerals(place)
            for place, column in enumerate(self._table.columns)
            if isinstance(column, Cells) and place not in self._labels
        ]
        return {mark for each in others if not each.stray.any() for mark in each.marks}

    def _decimal(self, place: int, numerals: _Numerals, small: bool) -> str:
        table, codes = self._table, numerals.cells.codes
        if self._options.decimal or not numerals.marked.any():
            return self._options.decimal or "."
        if len(numerals.marks) == 2:
            only = [(numerals.fits[a] > numerals.fits[b])[codes] for a, b in (".,", ",.")]
            rarer = min(only, key=np.count_nonzero)
            remedy = "Write every number in the column in one way."
            table.refuse(place, rarer, "mixes decimal points and decimal commas, as", remedy)
        marks = numerals.marks or self._likely_marks(numerals, small)
        if len(marks) != 1:
            table.refuse(
                place,
                numerals.marked[codes],
                "has a mark that could be a decimal mark or a thousands separator",
                "Set the option decimal to '.' or ','.",
            )
        (mark,) = marks
        if mark == ",":
            self._note("Read ',' as the decimal mark (option: decimal).")
        grouping = "," if mark == "." else "."
        if pc.any(pc.match_substring(numerals.text.filter(numerals.marked), grouping)).as_py():
            self._note(
                f"Read {grouping!r} as a thousands separator in column {table.names[place]!r} "
                "(options: decimal, thousands)."
            )
        return mark

    def _likely_marks(self, numerals: _Numerals, small: bool) -> set[str]:
        """Return the decimal marks that could be meant where every mark is as in 1.234."""
        used = {mark for mark in ".," if matches(numerals.text, f"[{mark}]").any()}
        if len(used) == 1 and numerals.currencies:  # money has no three decimals
            return {".", ","} - used
        others, table = self._marks_in_table, self._table
        # Where commas part the fields, or a program wrote the text, 1.234 is what it seems.
        usual = {"."} if (table.delimiter == "," or table.typed) and used == {"."} else set()
        # Another column's 1,2 may be a list. It cannot make a thousand years of one.
        plain = numerals.numeric & ~numerals.marked
        if (
            small
            and len(used) == 1
            and (usual or others)
            and not matches(numerals.text.filter(plain), r"\d\d").any()
        ):
            return used
        return others | usual

    def _note(self, note: str) -> None:
        if note not in self._table.notes:
            self._table.notes.append(note)

    def numbers(
        self, place: int, remedy: str = "Correct those cells.", small: bool = False
    ) -> np.ndarray:
        """Return a column that must hold numbers, with NaN where it is empty.

        A ``small`` one, such as exposure, is not likely to be all in thousands.
        """
        table, column = self._table, self._table.columns[place]
        if isinstance(column, pd.Series) and column.dtype.kind in "biuf":
            return as_floats(column)
        if isinstance(column, pd.Series) and column.dtype.kind == "m":
            problem = "holds durations, where a number belongs,"
            remedy = "Divide it by pd.Timedelta(days=365.25) for years."
            table.refuse(place, column.notna().to_numpy(), problem, remedy)
        numerals = self._numerals(place)
        codes = numerals.cells.codes
        if self._options.decimal or self._options.thousands is not None:
            remedy += " Check the options decimal and thousands too."
        if matches(numerals.text.filter(numerals.stray), DURATION).any():
            remedy = "Those are durations. Write them in years: the days divided by 365.25."
        table.refuse(
            place, numerals.cells.rows(numerals.stray), "has text where a number belongs", remedy
        )
        if numerals.percent.any():
            self._note(f"Read the percentages in column {table.names[place]!r} as fractions.")
        if len(numerals.currencies) > 1:
            warn(
                f"{table.source}: column {table.names[place]!r} mixes currencies "
                f"({some(sorted(numerals.currencies))}), and its amounts are taken as they stand. "
                "Convert them to one."
            )
        return numerals.values(self._decimal(place, numerals, small))[codes]

    def covariate(self, place: int) -> Typed:
        """Return a column as numbers or as a factor. A fault waits until the column is used."""
        table, column = self._table, self._table.columns[place]
        if place in self._labels:
            return Typed(table.cells(place).categorical())
        if isinstance(column, pd.Series):
            return Typed(column.array)
        numerals, name = self._numerals(place), table.names[place]
        codes, given = column.codes, ~numerals.missing
        digits, words = numerals.like_number, given & ~numerals.like_number
        if not digits.any():
            return self._words(name, column, given)
        mostly_words = digits.sum() <= words.sum() and digits[codes].sum() < words[codes].sum()
        if mostly_words or self._holds_codes(name, numerals):
            return Typed(column.categorical())
        remedy = "Correct those cells or, if the column is a factor, list it in the option factors."
        try:
            return Typed(self.numbers(place, remedy))
        except DataError as fault:
            return Typed(column.categorical(), str(fault))

    def _holds_codes(self, name: str, numerals: _Numerals) -> bool:
        text = numerals.cells.text
        if numerals.marked.any():
            return False
        if (codes := matches(text, _CODE)).any():
            reason = f"it has codes such as {some(text.filter(codes)[:1].to_pylist())}"
        elif (
            self._table.typed and (matches(text, r"^\d*$") & np.isnan(numerals.cells.stored)).all()
        ):
            reason = "its digits are stored as text"
        else:
            return False
        self._note(f"Kept column {name!r} as a factor, because {reason} (option: numbers).")
        return True

    def _words(self, name: str, cells: Cells, given: np.ndarray) -> Typed:
        if len(cells.text) < 20:
            words = pc.utf8_lower(cells.text).to_pylist()
            flags = np.array([_FLAGS.get(word, np.nan) for word in words])
            if given.any() and not np.isnan(flags[given]).any():
                return Typed(flags[cells.codes])
        if (doubtful := ~given & ~cells.blank).any():
            self._note(
                f"Kept {some(cells.text.filter(doubtful).to_pylist())} as a level of column "
                f"{name!r}. If it means a missing value, empty those cells."
            )
        levels = cells.categorical()
        if len(levels.categories) <= _MOST_LEVELS:
            _warn_of_spellings(levels.categories, f"{self._table.source}: column {name!r}")
        return Typed(levels)


def _warn_of_spellings(levels: Sequence[str], where: str) -> None:
    """Warn of levels that differ only as typing does. Single letters may be codes."""
    by_key: dict[str, list[str]] = {}
    for level in levels:
        by_key.setdefault(_MARKS.sub("", name_key(level)), []).append(level)
    if alike := [each for key, each in by_key.items() if len(each) > 1 and len(key) > 1]:
        warn(
            f"{where} has levels that differ only in letter case, accents or punctuation, such as "
            f"{some(alike[0])}. Each counts as a level of its own. If they are the same, write "
            "them in the same way."
        )
