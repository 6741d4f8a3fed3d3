"""A list of claims with their amounts, by policy and period."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data import rows
from bayes_bm.data.ids import read_ids
from bayes_bm.data.losses import Losses
from bayes_bm.data.money_signs import warn_of_money
from bayes_bm.data.panel import COVER_ROW
from bayes_bm.data.reader import Reader
from bayes_bm.files.options import Options
from bayes_bm.periods.labels import read_periods


def read_losses(source: Any, *, policy: str, period: str, amount: str, **options: Any) -> Losses:
    """Read one row a claim, for `Severity`. `build_panel` makes the same as ``panel.losses``.

    Every row is kept, whatever its amount. A fit matches them to a panel, and notes what differs.

    Parameters
    ----------
    source
        A file or frame, as for `read_panel`.
    policy, period, amount
        Its columns. The periods are labelled as in the panel; beside calendar years, or a
        panel from `build_panel`, dates of loss do too. The amount may be worked out of columns,
        as in `build_panel`.
    **options
        The reading options of `read_panel`.

    Examples
    --------
    >>> paid = pd.DataFrame({"id": [7, 7], "year": [2020, 2021], "paid": ["$1,200.50", "$80"]})
    >>> read_losses(paid, policy="id", period="year", amount="paid")
    Losses from the data frame: 2 claims, 1,280.50 in all
      Read ',' as a thousands separator in column 'paid' (options: decimal, thousands).
    """
    chosen = Options.of(options)
    reader = Reader(source, {"policy": policy, "period": period, "amount": amount}, {}, chosen)
    reader.drop_missing()
    table, at, amounts = reader.table, reader.places, reader.read("amount")
    table.refuse(at["amount"], np.isinf(amounts), "is infinite", "Correct those cells.")
    rows.refuse_unlabelled_total(table, at["amount"], amounts, [at["policy"], at["period"]])
    warn_of_money(reader)
    holder, ids = read_ids(table, at["policy"])
    when, periods = read_periods(table, at["period"], chosen)
    columns = {"policy": ids.take(holder), "period": periods.take(when), "amount": amounts}
    if (spells := table.named(COVER_ROW)) is not None:  # as `build_panel` wrote it
        numbers = pd.to_numeric(spells.text.to_pandas(), errors="coerce")
        columns[COVER_ROW] = numbers.to_numpy()[spells.codes]
    return Losses(pd.DataFrame(columns), table.source, tuple(table.notes))
