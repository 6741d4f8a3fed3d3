"""Which spell each claim belongs to, and why some belong to none."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_bm.data.ids import ids_as_text
from bayes_bm.data.reader import Reader
from bayes_bm.data.renaming import Renaming
from bayes_bm.data.spells import reconciling as account
from bayes_bm.data.spells.claims import Claims, labels_of
from bayes_bm.data.spells.cover import Cover
from bayes_bm.errors import DataError, warn
from bayes_bm.files.date_columns import DAY, day_text
from bayes_bm.files.table import list_rows

_FEW_UNPLACED = 3  # so many are no error, however short the list


def owners(
    spells: Reader, claims: Reader, holder: np.ndarray, ids: pd.Index, renaming: Renaming | None
) -> tuple[np.ndarray, np.ndarray]:
    """Number the policies, or their items, in both tables. An unknown one is −1."""

    def among(role: str, known: Any) -> np.ndarray:
        codes, labels = labels_of(claims.table, claims.places[role])
        if renaming and role == "policy":
            encoded = renaming.apply(labels).dictionary_encode()
            codes, labels = encoded.indices.to_numpy()[codes], encoded.dictionary
        # The short list is hashed, and the long one looked up in it.
        asked = pc.index_in(known, labels).fill_null(-1).to_numpy()
        found = np.full(len(labels) + 1, -1)
        found[asked] = np.arange(len(asked))
        return found[codes]

    theirs = among("policy", ids_as_text(ids))
    if "item" not in spells.places:
        return holder, theirs
    item, labels = labels_of(spells.table, spells.places["item"])
    pairs, owner = np.unique(holder * len(labels) + item, return_inverse=True)
    their_item = among("item", labels)
    return owner, pd.Index(pairs).get_indexer(
        np.where(their_item < 0, -1, theirs * len(labels) + their_item)
    )


def place(
    claims: Claims, owner: np.ndarray, cover: Cover, since: int | None, valuation: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each claim's spell, and its outcome."""
    day, undated = claims.seconds // DAY, np.isnan(claims.seconds)
    spell = cover.covering(owner, np.nan_to_num(claims.seconds))
    outside = (day < (-np.inf if since is None else since)) | (
        day > (np.inf if valuation is None else valuation)
    )
    reasons = {
        account.OUTSIDE: outside,
        account.UNREPORTED: claims.unreported,
        account.UNCOUNTED: claims.uncounted,
        account.UNKNOWN: owner < 0,
        account.UNDATED: undated,
        account.UNCOVERED: spell < 0,
    }
    return spell, np.select(list(reasons.values()), list(reasons), account.PLACED)


def warn_of_most(claims: Claims, outcome: np.ndarray) -> None:
    """Warn if the options leave out most claims for their dates, or all for any reason."""
    source, day = claims.table.source, claims.seconds // DAY
    lost = np.isin(outcome, (account.OUTSIDE, account.UNREPORTED))
    if 2 * lost.sum() > len(lost) and not np.isnan(day).all():
        warn(
            f"{source}: {lost.sum():,} of {len(lost):,} claims are left out by since or "
            f"valuation_date. The dates of loss run from {day_text(np.nanmin(day))} to "
            f"{day_text(np.nanmax(day))}. Check those dates, and the two options."
        )
    elif len(lost) and claims.uncounted.all():
        warn(f"{source}: no claim meets count_if, so every policy counts as free of claims.")


def judge(
    claims: Claims,
    reader: Reader,
    outcome: np.ndarray,
    cover: Cover,
    owner: np.ndarray,
    ids: pd.Index,
    source: str,
    max_unplaced: float,
) -> None:
    """Warn of claims that found no cover, and refuse many."""
    counts = {fault: int((outcome == fault).sum()) for fault in account.FAULTS}
    if not (lost := sum(counts.values())):
        return
    worst = outcome == max(counts, key=counts.__getitem__)
    name = reader.table.names[reader.places["loss_date"]]
    cause = f"Column {name!r} must hold dates, such as 2024-02-01."
    if outcome[worst][0] == account.UNKNOWN:
        codes, labels = labels_of(reader.table, reader.places["policy"])
        cause = account.why_unknown(labels.take(codes[claims.row[worst]]), ids_as_text(ids), source)
        cause += " The item must match too." * ("item" in reader.places)
    elif outcome[worst][0] == account.UNCOVERED:
        cause = account.why_uncovered(cover, owner[worst], claims.seconds[worst])
    total = lost + int((outcome == account.PLACED).sum())
    parts = ", ".join(f"{count:,} {account.OUTCOMES[k]}" for k, count in counts.items() if count)
    where = list_rows(claims.table.numbers[claims.row], np.isin(outcome, account.FAULTS))
    message = f"{claims.table.source}: {lost:,} of {total:,} claims could not be placed ({parts})"
    if lost > max_unplaced * total and (lost > _FEW_UNPLACED or lost == total or not max_unplaced):
        raise DataError(
            f"{message}: {where}. {cause} To go on without them and list them, raise max_unplaced "
            "(--max-unplaced)."
        )
    warn(
        f"{message}: {where}.{f' {cause}' * (lost > _FEW_UNPLACED)} They are left out, and listed "
        "in panel.reconciliation.unplaced (--unplaced)."
    )
