"""`Fit.quote`: by the quick way where the input is plain, and else through `rate` itself."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Columns, Panel
from bayes_bm.data.read import read_alike
from bayes_bm.errors import DataError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import Table, name_key
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import Exposure, require_exposure
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.costs import Cost, flat_costs
from bayes_bm.rating.plausible import absurd
from bayes_bm.rating.premiums import about_histories, rate, rate_chunk
from bayes_bm.rating.quotes.plain import plain_book
from bayes_bm.rating.quotes.rows import (
    Rows,
    as_rows,
    column,
    history_rows,
    n_rows,
    policy_id,
)
from bayes_bm.rating.sample import PosteriorSample

_UNNAMED = "quoted"


def quote(
    record: Record,
    draws: Draws,
    history: Any,
    renewal: Any,
    severity: Cost,
    interval: float,
    losses: Losses | None,
    exposure: Exposure,
    window: Window,
) -> dict[str, Any]:
    """Return what `Fit.quote` describes. ``draws`` are all of the record's."""
    require_probability("interval", interval)
    upcoming = None if renewal is None else as_rows(renewal, "the renewal")
    if upcoming is not None and not upcoming and not isinstance(renewal, list | tuple):
        upcoming = {record.columns.period: [None]}  # a model may need no column at all
    require_exposure(exposure, upcoming is not None)
    past, labelled = history_rows(record, history, upcoming)
    if not n_rows(past if upcoming is None else upcoming):
        raise DataError("There is nothing to quote. Give the renewal, with its rating factors.")
    policy = policy_id(record, past, upcoming or {})
    may_be_plain = upcoming is not None and losses is None and not window
    may_be_plain &= record.refinements.extra is None
    if may_be_plain and (
        found := _quickly(record, draws, past, upcoming or {}, severity, interval)
    ):
        return found
    if policy is None and isinstance(losses, Losses) and losses.frame["policy"].nunique() == 1:
        policy = losses.frame["policy"].iloc[0]
    policy, names = _UNNAMED if policy is None else policy, record.columns
    renewals = upcoming and _table(upcoming, names, policy, "the renewal")
    if n_rows(past):
        panel = _history(record, past, policy, labelled)
        basis = Basis.of(
            panel, renewals, record, severity, exposure=exposure, losses=losses, window=window
        )
    else:
        basis = Basis.of_newcomers(renewals, names, record, severity, losses=losses)
    return {name: x.tolist()[0] for name, x in rate(record, basis, severity, interval).items()}


def _quickly(
    record: Record, draws: Draws, past: Rows, upcoming: Rows, severity: Any, interval: float
) -> dict[str, Any] | None:
    cost = (column(upcoming, severity) or [0])[0] if isinstance(severity, str) else severity
    if severity is not None and not (type(cost) in (int, float) and 0 < cost < 1e300):
        return None
    book = plain_book(record, past, upcoming)
    if book is None or absurd(record, book, draws)[0]:
        return None
    priced = column(upcoming, record.columns.exposure) or [1]
    is_past = book.period < n_rows(past)
    history = Histories(book.rows(is_past), record.laws)
    sample, costs, only = (
        PosteriorSample.of(record, every=draws),
        flat_costs(cost),
        np.zeros(1, np.int64),
    )
    columns = rate_chunk(history, book.rows(~is_past), sample, interval, costs, only)
    columns |= costs.premium(only, columns)
    found = {name: x.item() for name, x in (columns | about_histories(history.book)).items()}
    found |= {"interval": float(interval), "in_force": True, "exposure": float(priced[0])}
    return found if all(map(math.isfinite, found.values())) else None


def _table(rows: Rows, names: Columns, policy: Any, source: str) -> Table:
    others = {name: x for name, x in rows.items() if x is not column(rows, names.policy)}
    found = load_table(
        pd.DataFrame(others | {names.policy: [policy] * n_rows(rows)}), [], Options()
    )
    found.source = source
    return found


def _history(record: Record, rows: Rows, policy: Any, labelled: bool) -> Panel:
    if not record.columns.exposure and "exposure" in map(name_key, rows):
        warn(
            "The exposure column of the history is not used, because the model was fitted "
            "without exposure: every row counts as one full period."
        )
    table = partial(_table, rows, record.columns, policy, "the history")
    panel = read_alike(table, record.reading if labelled else {}, **asdict(record.columns))
    if labelled:
        return panel
    panel = replace(panel, _times=replace(panel._times, labelled=False))
    return record.periods.in_periods(panel, record.spec.fading) if record.periods else panel
