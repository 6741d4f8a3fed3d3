"""Read a table of claims or of renewals, and check it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_bm.data import rows
from bayes_bm.data.ids import read_ids, warn_of_split_policies
from bayes_bm.data.money_signs import warn_of_money
from bayes_bm.data.panel import Columns, Panel, Renewals, dates_of_cover
from bayes_bm.data.reader import Reader
from bayes_bm.data.totals import with_totals
from bayes_bm.data.wide import lengthened
from bayes_bm.data.years import grouped_as_asked
from bayes_bm.errors import DataError, SpecError, held_back, warn
from bayes_bm.files.cells import cell_text
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import Table
from bayes_bm.periods.days import day_of
from bayes_bm.periods.labels import read_periods
from bayes_bm.periods.times import Times


def read_panel(
    source: Any,
    *,
    policy: str,
    period: str | None = None,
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
    wide: bool = False,
    amount: str | None = None,
    valuation_date: Any = None,
    years: Literal["calendar", "policy"] | None = None,
) -> Panel:
    """Read claim histories with one row for each policy and period, or part of a period.

    What had to be guessed is in the result's ``notes``, and an option overrides each guess.

    Parameters
    ----------
    source
        A CSV or TSV file, a workbook, a file of Parquet, Stata, SAS or R, any of them compressed,
        or a pandas or polars frame.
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
    wide
        Whether the table has one row a policy, and a column for each period. ``claims`` and any
        ``exposure`` and ``tariff`` are then patterns such as ``"NbClaim*"``, and ``period`` is
        only a name for the new column. An empty cell of claims is a period without cover.
    amount
        The column with the total cost of each row's claims, for `Severity`. In a wide table it is a
        pattern too.
    valuation_date
        The last day to which exposure and claims run. By default it is worked out from the
        exposure, and a note gives it if it lies inside a period.
    years
        Whether a label such as 2023 is the book's ``"calendar"`` year, or the year in which each
        ``"policy"``'s own term starts. By default that is worked out from the exposure too.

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
    given = {"claims": claims, "exposure": exposure, "tariff": tariff, "amount": amount}
    names = {role: name for role, name in given.items() if name is not None}
    if wide:
        period = period or "period"
        source, names = lengthened(load_table(source, [policy], options), policy, period, names)
    elif period is None:
        raise SpecError(
            "Name the column of the period, with period (--period). For a table with a column of "
            "claims for each period, set wide=True (--wide)."
        )
    reader = Reader(source, {"policy": policy, "period": period} | names, {}, options)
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
    cell = policy_index * len(periods)
    cell += period_index
    order = reader.sort(cell, "a policy and period")
    if exposure is not None and not isinstance(order, slice) and (np.diff(cell[order]) == 0).any():
        rows.warn_of_repeats(table, cell, counts, reader.read("exposure"))
    warn_of_split_policies(policies, policy_index, period_index, table.source)
    del cell
    policy_index, period_index, counts = policy_index[order], period_index[order], counts[order]
    known = {"policy": policies.array.take(policy_index), "claims": counts}
    known["period"] = periods.array.take(period_index)
    if amount is not None:
        table.refuse(
            at["amount"], np.isinf(reader.read("amount")), "is infinite", "Correct those cells."
        )
        warn_of_money(reader)
        known["amount"] = reader.read("amount")[order].copy()
    common, roles = reader.finish(order, known), {role: table.names[k] for role, k in at.items()}
    totals = roles.pop("amount", None)
    by_row = dates_of_cover(common["frame"]) | {
        "exposure": common["exposure"] if exposure else None
    }
    times = Times.of_labels(periods, period_index, policy_index, day_first, **by_row)
    times = times.with_valuation(
        day_of("valuation_date", valuation_date, day_first), years, table.source
    )
    common["notes"] += times.note
    panel = Panel(
        columns=Columns(**roles),
        policies=policies,
        policy_index=policy_index,
        periods=periods,
        period_index=period_index,
        claims=counts,
        group_periods=group_periods,
        _times=times,
        _reading=_shared_options(options, table, years),
        **common,
    )
    return grouped_as_asked(with_totals(panel, totals) if totals else panel)


def _shared_options(options: Options, table: Table, years: str | None) -> dict[str, Any]:
    """Return the options that say what a book's cells mean, and so hold for its other tables."""
    found = {
        "day_first": table.day_first if options.day_first is None else options.day_first,
        "period_order": [cell_text(each) for each in options.period_order] or None,
        **{
            name: [str(x) for x in getattr(options, name)] or None
            for name in ("factors", "numbers")
        },
        "years": years,
    }
    return {name: value for name, value in found.items() if value is not None}


def read_alike(source: Callable[[], Any], fitted: Mapping[str, Any], **options: Any) -> Panel:
    """Read a history with a fitted book's options, but for those given, or that it contradicts."""
    inherited = [name for name in fitted if name not in options]
    # Most is kept where the fewest are dropped, and the date's order is dropped last.
    inherited.sort(key=lambda name: name == "day_first")
    choices = (x for size in range(len(inherited)) for x in combinations(inherited, size))
    for dropped in choices:
        with suppress(DataError):
            with held_back() as held:
                kept = {name: fitted[name] for name in inherited if name not in dropped}
                panel = read_panel(source(), **kept, **options)
            for cause, message in held.items():
                warn(message, cause)
            return panel
    return read_panel(source(), **options)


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
    reader = Reader(source, {"policy": columns.policy}, optional, Options.of(options))
    reader.drop_missing()
    codes, ids = read_ids(reader.table, reader.places["policy"])
    policy_index, first_seen = pd.factorize(codes)
    order = reader.sort(policy_index, "a policy")
    policies, policy_index = ids[first_seen], policy_index[order].astype(np.int64, copy=False)
    common = reader.finish(order, {"policy": policies.array.take(policy_index)})
    stated = {name: x for name, x in options.items() if name == "day_first" and x is not None}
    return Renewals(policies=policies, policy_index=policy_index, _reading=stated, **common)
