"""Read a table of claims or of renewals, and check it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_bm.data import rows
from bayes_bm.data.ids import read_ids
from bayes_bm.data.panel import Columns, Panel, Renewals
from bayes_bm.data.periods import read_periods
from bayes_bm.data.timeline import Timeline
from bayes_bm.data.years import grouped_as_asked
from bayes_bm.errors import SpecError, warn
from bayes_bm.files.cells import is_blank
from bayes_bm.files.numerals import NumberReader, Typed
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import count_rows, list_rows


def read_panel(
    source: Any,
    *,
    policy: str,
    period: str,
    claims: str,
    exposure: str | None = None,
    tariff: str | None = None,
    drop_missing: Sequence[str] = (),
    factors: Sequence[str] = (),
    numbers: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    day_first: bool | None = None,
    period_order: Sequence[Any] = (),
    group_periods: Literal["year", "none"] | None = None,
) -> Panel:
    """Read claim histories with one row for each policy and period, or part of a period.

    What had to be guessed is in the result's ``notes``, and an option overrides each guess.

    Parameters
    ----------
    source
        A CSV or TSV file (gzipped too), a workbook, a Parquet file, or a pandas or polars frame.
    policy, period, claims
        The columns with the id, the year, date or label of the period, and the number of claims.
        Letter case, accents and stray spaces in a name do not matter.
    exposure
        The column with the time at risk, in years. Without it each row counts as one year.
    tariff
        The column with the annual claim frequency of an existing tariff.
    drop_missing
        Covariates. A row where one of them is missing is dropped, with a warning.
    factors, numbers
        Covariates to read as text, or as numbers, whatever they look like.
    sheet
        A workbook's sheet, by name or counted from 1. By default the one that has the columns.
    encoding, delimiter
        Of a text file, such as ``"cp1250"`` and ``";"``.
    decimal, thousands
        The marks in numbers that are written as text.
    header_row
        The row with the column names, counted from 1.
    day_first
        Whether 01/02/2024 is in February.
    period_order
        All period labels, earliest first, where their order cannot be seen.
    group_periods
        For months, quarters or start dates. ``"year"`` makes one period of each policy's year,
        and ``"none"`` says that each period has noise of its own. Unset, they stay as read, but
        the checks work by years.

    Raises
    ------
    DataError
        Naming the file, the column, the first offending rows and the remedy.

    Examples
    --------
    >>> quarters = ["Q1 2020", "Q1 2020", "Q4 2019"]
    >>> book = pd.DataFrame({"Policy": ["007", "7", "7"], "Quarter": quarters, "N": [0, 2, 1]})
    >>> panel = read_panel(book, policy="policy", period="quarter", claims="n")
    >>> list(panel.policies), list(panel.periods), panel.claims.tolist()
    (['7', '007'], ['Q4 2019', 'Q1 2020'], [1, 2, 0])
    """
    options = Options.of(
        {
            "drop_missing": drop_missing,
            "factors": factors,
            "numbers": numbers,
            "sheet": sheet,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "thousands": thousands,
            "header_row": header_row,
            "day_first": day_first,
            "period_order": period_order,
            "group_periods": group_periods,
        }
    )
    names = {"policy": policy, "period": period, "claims": claims}
    reader = _Reader(source, names, {"exposure": exposure, "tariff": tariff}, options)
    table, at = reader.table, reader.places
    counts = reader.read("claims")
    rows.refuse_unlabelled_total(table, at["claims"], counts, [at["policy"], at["period"]])
    if exposure is not None:
        no_exposure = reader.read("exposure") == 0
        remedy = "Give those rows their time at risk, or move the claims to the period of cover."
        table.refuse(
            at["exposure"],
            no_exposure & (counts > 0),
            "is zero beside claims",
            remedy,
            values=False,
        )
        idle = no_exposure & ((counts == 0) | np.isnan(counts))
        reader.drop(idle, "with no exposure and no claims")
    reader.drop_missing()

    policy_index, policies = read_ids(table, at["policy"])
    period_index, periods = read_periods(table, at["period"], options)
    counts = rows.check_claims(table, at["claims"], reader.read("claims"))
    rows.warn_of_total(table, counts)
    cell = policy_index * len(periods) + period_index
    order = reader.sort(cell, "a policy and period")
    policy_index, period_index, counts = policy_index[order], period_index[order], counts[order]
    known = {"policy": policies.array.take(policy_index), "claims": counts}
    known["period"] = periods.array.take(period_index)
    common = reader.finish(order, known)
    panel = Panel(
        columns=Columns(**{role: table.names[place] for role, place in at.items()}),
        policies=policies,
        policy_index=policy_index,
        periods=periods,
        period_index=period_index,
        claims=counts,
        group_periods=group_periods,
        _timeline=Timeline.of(periods, period_index, policy_index, common["exposure"], day_first),
        **common,
    )
    return grouped_as_asked(panel)


def read_renewals(source: Any, columns: Columns, **options: Any) -> Renewals:
    """Read next period's policies, with their covariates.

    Parameters
    ----------
    source
        A file or frame, as for `read_panel`.
    columns
        The history's columns. The renewals need its policy column, and its exposure and tariff
        columns if it has them.
    **options
        The reading options of `read_panel`.

    Examples
    --------
    >>> read_renewals(pd.DataFrame({"id": ["b", "a"]}), Columns("id", "year", "claims"))
    Renewals from the data frame: 2 rows, 2 policies
    """
    optional = {"exposure": columns.exposure, "tariff": columns.tariff}
    reader = _Reader(source, {"policy": columns.policy}, optional, Options.of(options))
    reader.drop_missing()
    codes, ids = read_ids(reader.table, reader.places["policy"])
    policy_index, first_seen = pd.factorize(codes)
    order = reader.sort(policy_index, "a policy")
    policies, policy_index = ids[first_seen], policy_index[order].astype(np.int64, copy=False)
    common = reader.finish(order, {"policy": policies.array.take(policy_index)})
    return Renewals(policies=policies, policy_index=policy_index, **common)


class _Reader:
    """The steps that histories and renewals share."""

    def __init__(
        self, source: Any, needed: dict[str, str], optional: dict[str, str | None], options: Options
    ) -> None:
        names = needed | {role: name for role, name in optional.items() if name is not None}
        self.table = table = load_table(source, [str(name) for name in names.values()], options)
        self.places = {role: table.find(name) for role, name in names.items()}
        roles: dict[int, str] = {}
        for role, place in self.places.items():
            if roles.setdefault(place, role) != role:
                raise SpecError(
                    f"Column {table.names[place]!r} is given as both {roles[place]} and {role}. "
                    "Each needs a column of its own."
                )
        rows.drop_non_data(table, self.places["policy"], self.places.get("period"))
        self._options = options
        self._factors = {table.find(name) for name in options.factors}
        self._forced = {table.find(name) for name in options.numbers}
        if both := self._factors & self._forced:
            raise SpecError(f"{table.names[min(both)]!r} is listed in both factors and numbers.")
        keys = {place for place, role in roles.items() if role in ("policy", "period")}
        self._numbers = NumberReader(table, options, keys | self._factors)
        self._read: dict[str, np.ndarray] = {}

    def read(self, role: str) -> np.ndarray:
        """Return the numbers in the column with that role."""
        if role not in self._read:
            self._read[role] = self._numbers.numbers(self.places[role])
        return self._read[role]

    def drop(self, mask: np.ndarray, reason: str) -> None:
        if mask.any():
            self.table.drop(mask, reason)
            self._read = {role: values[~mask] for role, values in self._read.items()}
            rows.require_rows(self.table)

    def drop_missing(self) -> None:
        for name in self._options.drop_missing:
            place = self.table.find(name)
            missing = pd.isna(self._covariate(place).values) | is_blank(self.table.cells(place))
            if missing.any():
                self.drop(missing, f"with no value in column {self.table.names[place]!r}")
                warn(f"{self.table.source}: {self.table.notes[-1]}")

    def sort(self, key: np.ndarray, unit: str) -> np.ndarray:
        """Return the order of the rows. Only with exposure may a key have several."""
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

    def finish(self, order: np.ndarray, known: dict[str, Any]) -> dict[str, Any]:
        """Check exposure and tariff, type the other columns, and return the shared fields."""
        table, weights = self.table, {}
        for role, check in (("exposure", rows.check_exposure), ("tariff", rows.check_tariff)):
            if role in self.places:
                check(table, self.places[role], self.read(role))
                known[role] = weights[role] = self.read(role)[order]
            else:
                weights[role] = np.ones(len(order))
        ready = {self.places[role]: values for role, values in known.items()}
        columns, faults, repeated = {}, {}, set()
        for place, name in enumerate(table.names):
            if name in columns:
                repeated.add(name)
            elif place in ready:
                columns[name] = ready[place]
            else:
                typed = self._covariate(place)
                columns[name] = typed.values.take(order)
                if typed.fault:
                    faults[name] = typed.fault
        return weights | {
            "frame": pd.DataFrame(columns, copy=False),
            "notes": tuple(table.notes),
            "source": table.source,
            "_numbers": table.numbers[order],
            "_faults": faults,
            "_repeated": frozenset(repeated),
        }
