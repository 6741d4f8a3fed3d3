"""`Fit.quote`: by the quick way where the input is plain, and else through `rate` itself."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.data.losses import Losses
from bayes_bm.data.read import read_panel
from bayes_bm.data.renewing import as_renewals
from bayes_bm.errors import DataError, each_once, warn
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import Table
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.costs import Cost, flat_costs
from bayes_bm.rating.draws import is_exact
from bayes_bm.rating.plausible import absurd
from bayes_bm.rating.premiums import about_histories, rate, rate_chunk
from bayes_bm.rating.quotes.plain import plain_book
from bayes_bm.rating.quotes.rows import (
    Rows,
    as_rows,
    column,
    history_rows,
    like_renewal,
    n_rows,
    policy_id,
)

_UNNAMED, _STAND_IN = "quoted", "(no history)"


def quote(
    record: Record,
    draws: Draws,
    history: Any,
    renewal: Any,
    severity: Cost,
    interval: float,
    losses: Losses | None,
) -> dict[str, Any]:
    """Return what `Fit.quote` describes. ``draws`` are all of the record's."""
    require_probability("interval", interval)
    upcoming = None if renewal is None else as_rows(renewal, "the renewal")
    if upcoming is not None and not upcoming and not isinstance(renewal, list | tuple):
        upcoming = {record.columns.period: [None]}  # a model may need no column at all
    past = history_rows(record, history, upcoming)
    if not n_rows(past if upcoming is None else upcoming):
        raise DataError("There is nothing to quote. Give the renewal, with its rating factors.")
    policy = policy_id(record, past, upcoming or {})
    may_be_plain = upcoming is not None and losses is None
    if may_be_plain and (
        found := _quickly(record, draws, past, upcoming or {}, severity, interval)
    ):
        return found
    policy = _UNNAMED if policy is None else policy
    return _by_rate(record, past, upcoming, policy, severity, interval, losses)


def _quickly(
    record: Record, draws: Draws, past: Rows, upcoming: Rows, severity: Any, interval: float
) -> dict[str, Any] | None:
    cost = (column(upcoming, severity) or [0])[0] if isinstance(severity, str) else severity
    if severity is not None and not (type(cost) in (int, float) and 0 < cost < 1e300):
        return None
    book = plain_book(record, past, upcoming)
    if book is None or absurd(record, book, draws)[0]:
        return None
    is_past = book.period < n_rows(past)
    history = Histories(book.rows(is_past), record.laws)
    exact, costs, only = is_exact(len(draws)), flat_costs(cost, 1), np.zeros(1, np.int64)
    columns = rate_chunk(history, book.rows(~is_past), draws, interval, exact, costs, only)
    columns |= costs.premium(only, columns)
    found = {name: x.item() for name, x in (columns | about_histories(history.book)).items()}
    found |= {"interval": float(interval), "in_force": True}
    return found if all(map(math.isfinite, found.values())) else None


def _by_rate(
    record: Record,
    past: Rows,
    upcoming: Rows | None,
    policy: Any,
    severity: Cost,
    interval: float,
    losses: Losses | None,
) -> dict[str, Any]:
    names, calendar = record.columns, record.refinements.calendar

    def table(rows: Rows, owner: Any, source: str) -> Table:
        others = {name: x for name, x in rows.items() if x is not column(rows, names.policy)}
        found = load_table(
            pd.DataFrame(others | {names.policy: [owner] * n_rows(rows)}), [], Options()
        )
        found.source = source
        return found

    if n_rows(past):
        source = table(past, policy, "the history")
        if not names.exposure and column(past, "exposure") is not None:
            warn(
                "The exposure column of the history is not used, because the model was fitted "
                "without exposure: every row counts as one full period."
            )
    else:  # a panel needs a row, so another policy's stands in
        rows = like_renewal(record, upcoming or {}, [0])
        label = (
            calendar.labels[-1] if calendar else (column(upcoming or {}, names.period) or [0])[0]
        )
        source = table(rows | {names.period: [label or 1]}, _STAND_IN, "the renewal")
    with each_once(unless=lambda message: "all are rated as new" in message):
        panel = read_panel(source, **asdict(names))
        renewals = upcoming and as_renewals(table(upcoming, policy, "the renewal"), panel)
        rates = rate(record, panel, renewals, severity, interval, None, losses)
    return {name: values.tolist()[0] for name, values in rates.items()}
