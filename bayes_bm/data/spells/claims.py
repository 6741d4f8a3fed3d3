"""A list of claims, payments or snapshots, as one entry a claim."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.data import rows
from bayes_bm.data.computed import Computation, parse
from bayes_bm.data.ids import ids_as_text, refuse_rounded
from bayes_bm.data.money_signs import warn_of_money
from bayes_bm.data.reader import Reader
from bayes_bm.data.renaming import stems_of
from bayes_bm.data.spells import claim_signs
from bayes_bm.data.spells.cover import EARLIEST, NO_END
from bayes_bm.data.spells.shape import Shape
from bayes_bm.data.spells.snapshots import latest_rows
from bayes_bm.errors import SpecError, warn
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
    ids: pa.Array | None
    seconds: np.ndarray
    amount: np.ndarray | None
    unreported: np.ndarray  # by the valuation date
    uncounted: np.ndarray

    @classmethod
    def read(cls, reader: Reader, shape: Shape, day_first: bool | None) -> Self:
        table, at = reader.table, reader.places
        if not len(table.numbers):
            warn(f"{table.source} lists no claims, so every policy counts as free of them.")
        refuse_rounded(table, at["policy"])
        seconds, policy = _dates(reader, day_first), labels_of(table, at["policy"])[0]
        part, claim, ids = _numbered(reader, shape, policy, seconds // DAY)
        live = np.ones(len(claim), bool)
        if has_snapshots := "as_of" in (*at, *reader.in_order):
            live = latest_rows(reader, part, seconds, shape.valuation, day_first)
            claim_signs.warn_of_lost_parts(reader, part, live, policy, seconds)
        unreported = np.bincount(claim, live) == 0
        shown = np.flatnonzero(live | unreported[claim])
        row = shown[np.unique(claim[shown], return_index=True)[1]]
        earliest = pd.Series(seconds[shown]).groupby(claim[shown]).min().to_numpy()
        if (moved := live & (seconds // DAY > earliest[claim] // DAY)).any():
            table.notes.append(
                f"Some claims have several dates ({list_rows(table.numbers, moved)}). Each goes by "
                "its earliest: check that the column is the date of loss, and not of payment."
            )
            warn(f"{table.source}: {table.notes[-1]}")
        if (size := len(row) - unreported.sum()) < live.sum():
            table.notes.append(f"Added up {live.sum():,} rows to {size:,} claims, by their id.")
        uncounted, amount = _uncounted(reader, shape.count_if, claim, live), None
        if "amount" in at:
            amount = _totals(_amounts(reader, live), claim, live)
            if not has_snapshots:
                claim_signs.warn_of_snapshots(reader, part)
            claim_signs.warn_of_recoveries(reader, claim, live)
            warn_of_money(reader, live & ~uncounted[claim])
        return cls(
            table,
            claim,
            row,
            None if ids is None else ids.take(row),
            earliest,
            amount,
            unreported,
            uncounted,
        )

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


def _dates(reader: Reader, day_first: bool | None) -> np.ndarray:
    table, place = reader.table, reader.places["loss_date"]
    ((seconds, unreadable),) = read_dates(table, [place], day_first)
    strange = (seconds < EARLIEST * DAY) | (seconds >= NO_END * DAY)
    if (unreadable := unreadable | strange).any():
        remedy = "Those claims count as having no date."
        table.notes.append(table.describe(place, unreadable, "has text that is no date", remedy))
    return np.where(strange, np.nan, seconds)


def _numbered(
    reader: Reader, shape: Shape, policy: np.ndarray, day: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pa.Array | None]:
    """Return each row's part, which has an id of its own, and its claim and that one's id."""
    table, at, own = reader.table, reader.places, np.arange(len(policy))
    owner = policy * (len(own) + 1) + labels_of(table, at["item"])[0] if "item" in at else policy
    if "claim_id" not in at:
        claim_signs.warn_of_twins(reader, owner, day)
        return own, own, None
    refuse_rounded(table, at["claim_id"])
    number, names = labels_of(table, at["claim_id"])
    unnamed = is_blank(table.cells(at["claim_id"])) | matches(names, NO_VALUE)[number]
    if unnamed.any():
        table.notes.append(f"Took each of {count_rows(unnamed)} with no claim id as a claim.")

    def keyed(codes: np.ndarray) -> np.ndarray:
        codes = np.where(unnamed, len(names) + own, codes)
        return pd.factorize(policy * (len(names) + len(own)) + codes)[0]

    part, cells = keyed(number), table.cells(at["claim_id"])
    if shape.claim_suffix is None:
        first = np.unique(part, return_index=True)[1]
        first = first[~unnamed[first]]
        claim_signs.warn_of_claimants(reader, names, number[first], owner[first], day[first])
        return part, part, cells.text.take(cells.codes)
    stems = stems_of(names, names[:0], shape.claim_suffix)
    claim = keyed(stems.dictionary_encode().indices.to_numpy().astype(np.int64)[number])
    return part, claim, stems.take(number)


def _amounts(reader: Reader, live: np.ndarray) -> np.ndarray:
    table, place, amount = reader.table, reader.places["amount"], reader.read("amount")
    table.refuse(place, np.isinf(amount), "is infinite", "Correct those cells.")
    rows.refuse_unlabelled_total(table, place, amount, [reader.places["policy"]])
    if (unknown := np.isnan(amount) & live).any():
        remedy = "They count as claims, and add nothing to the money."
        table.notes.append(table.describe(place, unknown, "has no amount", remedy, values=False))
    return amount


def _totals(amount: np.ndarray, claim: np.ndarray, live: np.ndarray) -> np.ndarray:
    known = live & ~np.isnan(amount)
    paid = np.where(known, amount, 0)
    total, flow, count = (np.bincount(claim, each) for each in (paid, np.abs(paid), known))
    total = np.where(np.abs(total) < 1e-12 * flow, 0.0, total)  # payments that cancel
    return np.where(count > 0, total, np.nan)


def _uncounted(reader: Reader, text: str | None, claim: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return the claims of which no row meets a condition. Its money is each claim's in all."""
    table, reported = reader.table, np.bincount(claim, live)
    if text is None:
        return np.zeros(len(reported), bool)

    tree, amount = parse("count_if", text), reader.trees.get("amount")
    money = frozenset(reader.parts.get("amount", ()))
    if amount:
        money = Computation("amount", table, reader.numbers).money_in(amount)
    computation = Computation(
        "count_if",
        table,
        reader.numbers,
        money=money,
        total=lambda x: _totals(x, claim, live)[claim],
    )
    meets = np.nan_to_num(computation.of(tree))
    own, theirs = (
        {x.operation for x in each.walk()} & {"where", "*", "/"} for each in (tree, amount or tree)
    )
    if computation.used & money and theirs and not own:
        warn(
            f"{table.source}: count_if adds up a claim's money as it stands in the file, while "
            f"amount takes it as {table.names[reader.places['amount']]!r}. To test the claim's "
            "amount, repeat that in count_if."
        )
    if not np.isin(meets, (0, 1)).all():
        raise SpecError(f"count_if must be a condition, such as \"fault == 'Y'\", not {text!r}.")
    reader.parts["count_if"], met = computation.used, np.bincount(claim, live * meets)
    for place in sorted(computation.used):
        if (empty := is_blank(table.columns[place]) & live).any():
            remedy = "In count_if, an empty cell equals nothing, and is neither more nor less."
            table.notes.append(table.describe(place, empty, "is empty", remedy, values=False))
    if (mixed := live & (meets == 0) & (met[claim] > 0)).any():
        warn(
            f"{table.source}: some rows of a claim meet count_if and others do not "
            f"({list_rows(table.numbers, mixed)}). Such a claim counts, with all its rows."
        )
    return (met == 0) & (reported > 0)
