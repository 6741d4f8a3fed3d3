"""The amounts of a panel's claims, and the account of every claim that was read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Losses:
    """What each claim cost.

    Attributes
    ----------
    frame
        One row a claim: ``policy``, ``period`` and ``amount`` (NaN if it has none). From
        `build_panel` also ``loss_date``, ``claim_id`` if there is one, and ``cover_row``. From
        `read_panel`, one row for each total, with the number of its ``claims``.
    source
        The file's name, for messages.
    notes
        What the reader guessed or dropped.
    totals
        The panel's column, if the rows are its totals and not single claims.
    """

    frame: pd.DataFrame
    source: str
    notes: tuple[str, ...] = ()
    totals: str | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        total = self.frame["amount"].sum()
        count = self.frame["claims"].sum() if self.totals else len(self)
        summary = f"Losses from {self.source}: {count:,} claims, {total:,.2f} in all"
        return "\n  ".join([summary, *self.notes])


def booked_negative(amount: np.ndarray) -> str | None:
    """Say so if most amounts are negative, which no book's recoveries are."""
    below, above = int((amount < 0).sum()), int((amount > 0).sum())
    if below <= above:
        return None
    return (
        f"{below:,} amounts are negative and {above:,} positive. If the ledger books payments as "
        "negative, change the sign of the whole column."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Reconciliation:
    """Where the claims of a file went.

    Attributes
    ----------
    table
        The ``rows``, ``claims`` and any ``amount`` that were ``read`` and ``placed``, and those
        not placed, by reason: ``unknown policy``, ``outside cover``, ``no date``, and where they
        apply ``outside the dates``, ``nil``, ``not yet reported`` and ``not counted``.
    unplaced
        The rows of the claims that were not placed, as they were read, with their ``row`` in the
        file and the ``reason``.
    """

    table: pd.DataFrame
    unplaced: pd.DataFrame

    def as_text(self) -> pd.DataFrame:
        """Return the table with its figures ready to print."""
        counts = self.table[["rows", "claims"]].map("{:,}".format)
        return counts.join(self.table.filter(["amount"]).map("{:,.2f}".format))

    def __repr__(self) -> str:
        return self.as_text().to_string(index_names=False)

    def _repr_html_(self) -> str:
        return self.as_text().to_html(index_names=False, border=0)
