"""A list of claims or of payments, as one entry a claim."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.data import rows
from bayes_bm.data.ids import ids_as_text, refuse_rounded
from bayes_bm.data.reader import Reader
from bayes_bm.errors import warn
from bayes_bm.files.cells import NO_VALUE, Cells, is_blank, matches
from bayes_bm.files.date_columns import DAY, read_dates
from bayes_bm.files.table import Table, count_rows, list_rows


def labels_of(table: Table, place: int) -> tuple[np.ndarray, pa.Array]:
    """Return each row's position among a column's ids as they are compared, and those."""
    cells = table.cells(place)
    encoded = ids_as_text(pd.Index(pd.array(cells.text, "str"))).dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64)[cells.codes], encoded.dictionary


@dataclass(frozen=True, eq=False)
class Claims:
    """Arrays by claim. ``claim`` is by row of the table, and ``row`` is each claim's first."""

    table: Table
    claim: np.ndarray
    row: np.ndarray
    seconds: np.ndarray
    amount: np.ndarray | None

    @classmethod
    def read(cls, reader: Reader, day_first: bool | None) -> Self:
        table, at = reader.table, reader.places
        if not len(table.numbers):
            warn(f"{table.source} lists no claims, so every policy counts as free of them.")
        refuse_rounded(table, at["policy"])
        (dates,) = read_dates(table, [at["loss_date"]], day_first)
        seconds, amount = dates.seconds, reader.read("amount") if "amount" in at else None
        if dates.unreadable.any():
            remedy = "Those claims count as having no date."
            table.notes.append(
                table.describe(
                    at["loss_date"], dates.unreadable, "has text that is no date", remedy
                )
            )
        if amount is not None:
            table.refuse(at["amount"], np.isinf(amount), "is infinite", "Correct those cells.")
            rows.refuse_unlabelled_total(table, at["amount"], amount, [at["policy"]])
            if (unknown := np.isnan(amount)).any():
                remedy = "They count as claims, and add nothing to the money."
                table.notes.append(
                    table.describe(at["amount"], unknown, "has no amount", remedy, values=False)
                )
        policy = labels_of(table, at["policy"])[0]
        if "claim_id" not in at:
            _note_twins(table, policy, seconds)
            return cls(table, np.arange(len(policy)), np.arange(len(policy)), seconds, amount)
        refuse_rounded(table, at["claim_id"])
        number, names = labels_of(table, at["claim_id"])
        unnamed = is_blank(table.cells(at["claim_id"])) | matches(names, NO_VALUE)[number]
        if unnamed.any():
            table.notes.append(f"Took each of {count_rows(unnamed)} with no claim id as a claim.")
        number = np.where(unnamed, len(names) + np.arange(len(number)), number)
        claim = pd.factorize(policy * (number.max(initial=0) + 1) + number)[0]
        row = np.unique(claim, return_index=True)[1]
        earliest = pd.Series(seconds).groupby(claim).min().to_numpy()
        if (moved := seconds // DAY > earliest[claim] // DAY).any():
            table.notes.append(
                f"Some claims have several dates ({list_rows(table.numbers, moved)}). Each goes by "
                "its earliest: check that the column is the date of loss, and not of payment."
            )
            warn(f"{table.source}: {table.notes[-1]}")
        if len(row) < len(claim):
            table.notes.append(f"Added up {len(claim):,} rows to {len(row):,} claims, by their id.")
        if amount is not None:
            flow = np.bincount(claim, np.abs(np.nan_to_num(amount)))
            amount = pd.Series(amount).groupby(claim).sum(min_count=1).to_numpy()
            amount = np.where(np.abs(amount) < 1e-12 * flow, 0.0, amount)  # payments that cancel
        return cls(table, claim, row, earliest, amount)

    @property
    def nil(self) -> np.ndarray:
        """Which claims cost nothing, or less. A netted list may hold a rounding error."""
        return np.zeros(len(self.row), bool) if self.amount is None else self.amount < 1e-7

    def as_read(self, which: np.ndarray) -> pd.DataFrame:
        """Return the rows of some claims."""
        chosen, table = np.flatnonzero(which[self.claim]), self.table
        columns = [
            pd.Series(pd.array(each.text.take(each.codes[chosen]), "str"))
            if isinstance(each, Cells)
            else each.take(chosen).reset_index(drop=True)
            for each in table.columns
        ]
        return pd.concat(columns, axis=1, keys=table.names).set_axis(chosen)


def _note_twins(table: Table, policy: np.ndarray, seconds: np.ndarray) -> None:
    twins = pd.DataFrame({"policy": policy, "day": seconds // DAY}).duplicated().to_numpy()
    if (twins := twins & ~np.isnan(seconds)).any():
        table.notes.append(
            f"Counted {count_rows(twins)} with an earlier row's policy and date as claims of their "
            f"own: {list_rows(table.numbers, twins)}. If they are payments of one claim, name the "
            "column that says so (option: claim_id)."
        )
        if twins.mean() > 0.1 and twins.sum() > 2:
            warn(f"{table.source}: {table.notes[-1]}")
