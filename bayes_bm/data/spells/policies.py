"""A list of policies, as spells of cover."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_bm.data.ids import ids_as_text, read_ids, sorted_distinct
from bayes_bm.data.reader import Reader
from bayes_bm.data.renaming import Renaming
from bayes_bm.data.spells import placing, policy_signs
from bayes_bm.data.spells.claims import labels_of
from bayes_bm.data.spells.cover import NO_END, Cover, read_cover, within
from bayes_bm.data.spells.shape import Shape
from bayes_bm.data.spells.transactions import Cancellations, Log, worked_through
from bayes_bm.errors import DataError


@dataclass(frozen=True, eq=False)
class Policies:
    """``cover`` is the part of the ``log`` that lies within the dates.

    Attributes
    ----------
    holder, claim_owner
        Each row's position among the ``ids``, and the owner of each row of the claims, or −1.
    """

    ids: pd.Index
    renaming: Renaming | None
    holder: np.ndarray
    claim_owner: np.ndarray
    log: Log
    cover: Cover

    @classmethod
    def read(cls, spells: Reader, listed: Reader, shape: Shape) -> Self:
        table, at, replacing = spells.table, spells.places, shape.overlaps == "replace"
        holder, ids, renaming = _ids(spells, listed, shape)
        owner, claim_owner = placing.owners(spells, listed, holder, ids, renaming)
        ended, dates = Cancellations.read(spells, shape.day_first)
        whole, inclusive = read_cover(
            table, (at["start"], at["end"]), dates, owner, shape.end_inclusive, shape.valuation
        )
        log = worked_through(spells, whole, ended, replacing, inclusive, shape.day_first)
        if not len(log.cover.row):
            raise DataError(f"{table.source} has no day of cover left. Check cancelled.")
        cover = within(log.cover, table, shape.since, shape.valuation)
        policy_signs.warn_of_overlaps(spells, log.cover, cover, shape.overlaps)
        if replacing and "item" not in at:
            policy_signs.warn_of_items(spells, whole.take(~ended.marked[whole.row]))
        if renaming is None or renaming.policies.equals(renaming.terms):
            policy_signs.warn_of_changing_ids(table.source, ids, holder[log.cover.row], log.cover)
        return cls(ids, renaming, holder, claim_owner, log, cover)

    def anniversaries(self) -> np.ndarray:
        """Return for each spell the day on which its policy was first covered."""
        whole, entry = self.log.cover, np.full(len(self.ids), NO_END)
        real = whole.stop > whole.first
        np.minimum.at(entry, self.holder[whole.row[real]], whole.first[real])
        return entry[self.holder[self.cover.row]]


def _ids(
    spells: Reader, listed: Reader, shape: Shape
) -> tuple[np.ndarray, pd.Index, Renaming | None]:
    table, at = spells.table, spells.places
    holder, ids = read_ids(table, at["policy"])
    if "renewal_of" in at:
        codes, labels = labels_of(table, at["renewal_of"])
        column = table.names[at["renewal_of"]]
        renaming = Renaming.by_renewal(ids_as_text(ids), holder, labels.take(codes), column)
    elif shape.term_suffix is not None:
        theirs = labels_of(listed.table, listed.places["policy"])[1]
        renaming = Renaming.by_suffix(ids_as_text(ids), theirs, shape.term_suffix)
    else:
        return holder, ids, None
    place, distinct = sorted_distinct(renaming.policies)
    table.notes.append(f"Joined {len(ids):,} ids of terms to {len(distinct):,} policies.")
    return place[holder], pd.Index(pd.array(distinct, "str"), name=ids.name), renaming
