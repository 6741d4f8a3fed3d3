"""The steps from a file to typed columns, which every kind of table shares."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data import rows
from bayes_bm.data.computed import CONDITIONS, Computation, is_expression, parse
from bayes_bm.data.stored import IDS, TIMES, settle
from bayes_bm.data.wide import other_shape
from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.expressions.tree import Node
from bayes_bm.files.cells import NO_LEVEL, Cells, is_blank, matches
from bayes_bm.files.numerals import NumberReader, Typed
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import Table, count_rows, list_rows, name_key

IN_ORDER = "row"  # in place of a column that orders the rows
_COMPUTED = ("amount", "cancelled")
_LABELS = (*IDS, *TIMES, "booked")  # no numbers


class Reader:
    """A table whose columns have roles. The source may be a table that is loaded already.

    A role that is given as an expression becomes a column of that name.
    """

    def __init__(
        self, source: Any, needed: dict[str, str], optional: dict[str, str | None], options: Options
    ) -> None:
        names = needed | {role: name for role, name in optional.items() if name is not None}
        worked = {x: names[x] for x in _COMPUTED if x in names and is_expression(names[x])}
        wanted = [str(x) for role, x in names.items() if role not in worked and x != IN_ORDER]
        self.table = table = (
            source if isinstance(source, Table) else load_table(source, wanted, options)
        )
        own = {*map(name_key, table.names)}
        worked = {role: text for role, text in worked.items() if name_key(text) not in own}
        self.in_order = {x for x in ("as_of", "booked") if names.get(x) == IN_ORDER}
        names = {role: x for role, x in names.items() if role not in (*worked, *self.in_order)}
        try:
            self.places = {role: table.find(name) for role, name in names.items()}
        except DataError as error:
            raise DataError(f"{error}{other_shape(table, names)}") from None
        roles: dict[int, str] = {}
        for role, place in self.places.items():
            if roles.setdefault(place, role) != role:
                raise SpecError(
                    f"Column {table.names[place]!r} is given as both {roles[place]} and {role}. "
                    "Each needs a column of its own."
                )
        self._forced = {table.find(name) for name in options.numbers}
        settle(table, self.places, self._forced)
        if len(table.numbers) or "loss_date" not in names:  # there may have been no claims
            rows.drop_non_data(table, self.places["policy"], self.places.get("period"))
        self._options = options
        self._factors = {table.find(name) for name in options.factors}
        if both := self._factors & self._forced:
            raise SpecError(f"{table.names[min(both)]!r} is listed in both factors and numbers.")
        keys = {place for place, role in roles.items() if role in _LABELS}
        self._numbers = NumberReader(table, options, keys | self._factors)
        self._read: dict[str, np.ndarray] = {}
        self.parts = {role: {place} for role, place in self.places.items()}  # that each is made of
        self.conditions: set[str] = set()
        self.trees: dict[str, Node] = {}
        for role, text in worked.items():
            computation, tree = Computation(role, table, self.numbers), parse(role, text)
            table.columns.append(pd.Series(computation.of(tree)))
            table.names.append(text)
            self.places[role], self.parts[role] = len(table.names) - 1, computation.used
            self.trees[role] = tree
            self.conditions |= {role} if tree.operation in CONDITIONS else set()
        if "amount" in self.conditions:
            raise SpecError(f"amount={worked['amount']!r} is a condition, and no sum of money.")

    def numbers(self, place: int) -> np.ndarray:
        """Return any column as numbers. TRUE is 1."""
        cells = self.table.columns[place]
        if isinstance(cells, Cells) and matches(cells.text, "(?i)^(true|false|)$").all():
            return np.where(cells.blank, np.nan, matches(cells.text, "(?i)true"))[cells.codes]
        remedy = "Correct those cells or, to test for a word, write: column == 'word'."
        return self._numbers.numbers(place, remedy)

    def read(self, role: str) -> np.ndarray:
        """Return the numbers in the column with that role."""
        if role not in self._read:
            small = role in ("exposure", "tariff")
            self._read[role] = self._numbers.numbers(self.places[role], small=small)
        return self._read[role]

    def drop(self, mask: np.ndarray, reason: str | None) -> None:
        if mask.any():
            self.table.drop(mask, reason)
            self._read = {role: values[~mask] for role, values in self._read.items()}
            rows.require_rows(self.table)

    def drop_missing(self) -> None:
        for name in self._options.drop_missing:
            cells = self.table.cells(place := self.table.find(name))
            missing = is_blank(cells) | matches(cells.text, NO_LEVEL)[cells.codes]
            notes = list(self.table.notes)
            if (missing := missing | pd.isna(self._covariate(place).values)).any():
                self.table.notes[:] = notes  # they are made again for the rows that stay
                self.drop(missing, f"with no value in column {self.table.names[place]!r}")
                warn(f"{self.table.source}: {self.table.notes[-1]}")

    def sort(self, key: np.ndarray, unit: str) -> np.ndarray | slice:
        """Return the order of the rows. Only with exposure may a key have several."""
        if (key[1:] > key[:-1]).all():
            return slice(None)
        table, order = self.table, np.argsort(key)
        if (np.diff(key[order]) == 0).any():
            order = np.argsort(key, kind="stable")  # slower, but the same on every machine
            repeated = rows.repeated_rows(key)
            if "exposure" not in self.places:
                remedy = (
                    "Remove the repeats or, if each row is part of a period, name the column that "
                    "holds its exposure."
                )
                table.refuse(self.places["policy"], repeated, f"repeats {unit}", remedy)
            table.notes.append(
                f"Kept {count_rows(repeated)} that share {unit} with another, each with its own "
                f"exposure: {list_rows(table.numbers, repeated)}."
            )
        return order

    def _covariate(self, place: int) -> Typed:
        if place in self._forced:
            return Typed(self._numbers.numbers(place))
        return self._numbers.covariate(place)

    def finish(
        self, order: np.ndarray | slice, known: dict[str, Any], without: Collection[str] = ()
    ) -> dict[str, Any]:
        """Check exposure and tariff, type the other columns, and return the shared fields."""
        table, weights, numbers = self.table, {}, self.table.numbers[order]

        def own(values: Any, place: int) -> Any:
            """A slice of a caller's column is a view, which would change with it."""
            shared = isinstance(order, slice) and isinstance(table.columns[place], pd.Series)
            return values.copy() if shared else values

        for role, check in (("exposure", rows.check_exposure), ("tariff", rows.check_tariff)):
            if role in self.places:
                check(table, self.places[role], self.read(role))
                known[role] = weights[role] = own(self.read(role)[order], self.places[role])
            elif role not in without:
                weights[role] = np.ones(len(numbers))
        ready = {self.places[role]: values for role, values in known.items()}
        columns, faults, repeated = {}, {}, set()
        for place, name in enumerate(table.names):
            if place in (self.places[role] for role in without if role in self.places):
                continue
            if name in columns:
                repeated.add(name)
            elif place in ready:
                columns[name] = ready[place]
            else:
                typed = self._covariate(place)
                columns[name] = own(typed.values[order], place)
                if typed.fault:
                    faults[name] = typed.fault
        return weights | {
            "frame": pd.DataFrame(columns, copy=False),
            "notes": tuple(table.notes),
            "source": table.source,
            "_numbers": numbers,
            "_faults": faults,
            "_repeated": frozenset(repeated),
        }
