"""The join of a policy list and a claim list."""

from dataclasses import replace

import numpy as np

from bayes_bm.data.losses import booked_negative
from bayes_bm.data.panel import Panel
from bayes_bm.data.reader import Reader
from bayes_bm.data.spells import placing
from bayes_bm.data.spells import reconciling as account
from bayes_bm.data.spells.assembling import assemble, continued, day_in_force, losses_of
from bayes_bm.data.spells.claims import Claims
from bayes_bm.data.spells.pieces import cut
from bayes_bm.data.spells.policies import Policies
from bayes_bm.data.spells.policy_signs import warn_of_cancellations
from bayes_bm.data.spells.shape import Shape
from bayes_bm.errors import warn
from bayes_bm.files.dates import DAY
from bayes_bm.periods.days import year_of


def joined(spells: Reader, listed: Reader, found: Claims, shape: Shape) -> Panel:
    """Cut the spells into years, and give each claim to the piece that covers it."""
    book = Policies.read(spells, listed, shape)
    cover, ids, renaming, holder = book.cover, book.ids, book.renaming, book.holder[book.cover.row]
    spell, outcome = _placed(spells, listed, found, book, shape)
    placed = np.flatnonzero(outcome == account.PLACED)
    spell, day = spell[placed], (found.seconds[placed] // DAY).astype(np.int64)
    day = day.clip(cover.first[spell], cover.stop[spell] - 1)
    warn_of_cancellations(spells, book.log, cover, spell, day)

    anniversary = book.anniversaries() if shape.years == "policy" else None
    pieces = cut(cover, anniversary, spells.table.source)
    piece = pieces.start_of_spell[spell]
    piece += year_of(None if anniversary is None else anniversary[spell], day) - pieces.year[piece]
    today = day_in_force(spells.table, cover, day, shape.valuation)
    rows, running, goes_on = cover.row, cover.stop > today, continued(cover, holder, today)
    del book, cover  # their memory serves the panel
    panel, place = assemble(spells, ids, holder, rows, running, goes_on, pieces, piece, today)
    account.warn_of_missing_claims(panel.period_index, panel.claims, panel.exposure, panel.periods)
    return replace(
        panel,
        notes=(*panel.notes, *(f"Claims: {note}" for note in found.table.notes)),
        reconciliation=account.reconcile(found, outcome),
        _renaming=renaming,
        **losses_of(found, day, placed, panel, place),
    )


def _placed(
    spells: Reader, listed: Reader, found: Claims, book: Policies, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """Return each claim's spell and its outcome."""
    owner, cover, source = book.claim_owner[found.row], book.cover, spells.table.source
    spell, outcome = placing.place(found, owner, cover, shape.since, shape.valuation)
    placing.warn_of_most(found, outcome)
    placing.judge(found, listed, outcome, cover, owner, book.ids, source, shape.max_unplaced)
    if found.amount is not None and (text := booked_negative(found.amount)):
        warn(f"{found.table.source}: {text}")
    if (nil := found.nil & (outcome == account.PLACED)).any():
        outcome[nil] = account.PLACED if shape.count_nil else account.NIL
        done = "Counted" if shape.count_nil else "Left out"
        found.table.notes.append(
            f"{done} {nil.sum():,} nil claims, of zero or less (option: count_nil)."
        )
    return spell, outcome
