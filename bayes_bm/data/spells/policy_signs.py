"""Signs that a list of policies has a shape that no option has named."""

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.data.ids import ids_as_text
from bayes_bm.data.reader import Reader
from bayes_bm.data.renaming import Suffix, suffixes_in, without_suffix
from bayes_bm.data.spells.cover import EARLIEST, NO_END, Cover, by_owner
from bayes_bm.data.spells.transactions import Log
from bayes_bm.data.unused import dates_in, is_called, numbers_in, of_words, unused
from bayes_bm.errors import warn
from bayes_bm.files.cells import Cells, matches, may_hold
from bayes_bm.files.dates import DAY
from bayes_bm.files.table import count_rows, list_rows, some
from bayes_bm.periods.days import day_in_year

_CANCELLED = r"canc|cxl|cncl|storn|r[eé]sil|an+ul|terminat"
_WORDS = rf"(?i)^((mid.?term|flat|policy) )?({_CANCELLED}|revers|void)"
_UNDONE = r"(?i)reinstat|rescind|withdraw"
_AN_ITEM = (
    r"^(veh(icle)?|car|item|unit|risk)( ?(id|no|number|ref))?$|\b(vin|plate|reg(istration)?)\b"
)
_TELLING = 8  # expected claims, of which hardly any came
_A_TERM = 400  # days


def warn_of_overlaps(reader: Reader, whole: Cover, cover: Cover, overlaps: str | None) -> None:
    """``whole`` also has the rows without a day of cover."""
    table = reader.table
    if (overlapping := cover.overlapping()).any():
        table.notes.append(
            f"Found {count_rows(overlapping)} that start while an earlier spell of the policy "
            f"runs: {list_rows(table.numbers[cover.row], overlapping)}. Their exposures add up, as "
            "for a fleet, and a claim goes to one of them (option: item)."
        )
        if overlaps is None:
            warn(
                f"{table.source}: {table.notes[-1]} If a later row replaces an earlier one, as in "
                'a log of transactions, give overlaps="replace" (--overlaps), and mark any '
                'cancellations with cancelled. If they do add up, give overlaps="add".'
            )
    empty = whole.take(whole.stop == whole.first)
    if (within := cover.covering(empty.owner, empty.first * DAY) >= 0).any():
        warn(
            f"{table.source}: {count_rows(within)} of no length lie within another spell, "
            f"as a cancellation does: {list_rows(table.numbers[empty.row], within)}. They were "
            'dropped. To end the cover there, give overlaps="replace" (--overlaps), or mark them '
            "with cancelled (--cancelled)."
        )


def warn_of_items(reader: Reader, whole: Cover) -> None:
    """Warn if rows that replace each other look like the vehicles of a fleet."""
    twins = (np.diff(whole.owner) == 0) & (np.diff(whole.first) == 0) & (np.diff(whole.stop) == 0)
    twins = np.append(False, twins & ~whole.overlapping()[:-1])
    if twins.sum() > max(2, 0.05 * (whole.owner[-1] + 1)) and not any(
        (values[whole.row] < 0)[twins | np.roll(twins, -1)].sum() > twins.sum() / 4
        for _, values in _signed(reader)
    ):
        warn(
            f"{reader.table.source}: {count_rows(twins)} have the dates of their term's first row, "
            f"and replace it whole: {list_rows(reader.table.numbers[whole.row], twins)}. If they "
            "are other vehicles or covers, name the column that tells them apart as item (--item)."
        )
        return
    for place in unused(reader, _AN_ITEM):  # a vehicle that was replaced does not come back
        item = reader.table.cells(place).codes[whole.row]
        runs = np.append(True, (np.diff(whole.owner) != 0) | (np.diff(item) != 0))
        back = pd.DataFrame({"owner": whole.owner, "item": item}).duplicated().to_numpy() & runs
        if back.sum() > max(2, 0.01 * (whole.owner[-1] + 1)):
            name = reader.table.names[place]
            warn(
                f"{reader.table.source}: a value of column {name!r} is replaced and then "
                "comes back "
                f"in {list_rows(reader.table.numbers[whole.row], back)}. "
                "If a policy has several of "
                f"them at once, give item={name!r} (--item)."
            )


def _signed(reader: Reader) -> list[tuple[int, np.ndarray]]:
    found = []
    for place in unused(reader):
        column = reader.table.columns[place]
        if isinstance(column, Cells):
            negative = (
                may_hold(column.text, "-(") and matches(column.text, r"^\W*[-(]\W*\d|\d-$").any()
            )
        else:
            negative = column.dtype.kind in "if" and (column < 0).any()
        if negative:
            values = numbers_in(reader, place)
            found += [] if values is None else [(place, values)]
    return found


def warn_of_cancellations(
    reader: Reader, log: Log, cover: Cover, spell: np.ndarray, day: np.ndarray
) -> None:
    """Warn of cover that seems to have been cancelled, given each claim's spell and day."""
    table, size = reader.table, len(reader.table.numbers)
    before, to_the_end = np.full(size, -1), np.zeros(size, bool)
    before[log.cover.row], to_the_end[log.cover.row] = log.before, log.to_the_end
    before, length = before[cover.row], cover.stop - cover.first
    took_over = (before >= 0) & to_the_end[cover.row] & (length > 1)
    rate, claims = len(spell) / length.sum(), np.bincount(spell, minlength=len(length))

    def say(rows: np.ndarray, sign: str, option: str) -> None:
        warn(
            f"{table.source}: {sign} in {list_rows(table.numbers[cover.row], rows)}, whose cover "
            f"still runs to its end. If it was cancelled, give {option} (--cancelled)."
        )

    for place in unused(reader) if "cancelled" not in reader.places else ():
        name = table.names[place]
        named = is_called(name, _CANCELLED) and not is_called(name, "prem|fee|amount|refund")
        if (named or _mostly_one(reader, place)) and (
            dates := dates_in(reader, place, named)
        ) is not None:
            own = dates[cover.row] // DAY
            early = (own >= cover.first) & (own < cover.stop - 1)
            expected = rate * (cover.stop - own)[early].sum()
            after = np.count_nonzero(early[spell] & (day >= own[spell]))
            if early.any() and (named or (expected > _TELLING and after < expected / _TELLING)):
                return say(
                    early,
                    f"column {name!r} looks like a date of cancellation",
                    f"cancelled={name!r}",
                )
    for place, cells in of_words(reader):
        name, level = table.names[place], cells.codes[cover.row]
        words = matches(cells.text, _WORDS) & ~matches(cells.text, _UNDONE)
        if is_called(name, _CANCELLED) and not is_called(name, "cover|option|allowed"):
            words |= matches(cells.text, "(?i)^(y|yes|true|1)$")
        new = took_over & (level != cells.codes[before])
        expected, seen = (
            np.bincount(level[new], x[new], len(words)) for x in (rate * length, claims)
        )
        if (rows := new & (words | ((expected > _TELLING) & (seen == 0)))[level]).any():
            word = cells.text[level[rows][0]].as_py()
            return say(rows, f"column {name!r} has {word!r}", f'cancelled="{name} == {word!r}"')
        if not words.any() or is_called(name, "product|cover|peril|benefit|section"):
            continue
        if (rows := _whole_terms(log.cover, cover, words[cells.codes])).any():
            marks = cells.text.filter(words).to_pylist()
            option = (
                "the column with the date as cancelled or, if the row starts on that date, "
                f'cancelled="{name} in {marks}"'
            )
            return say(rows, f"column {name!r} has {some(marks)}", option)
    for place, values in (
        _signed(reader) if took_over.any() and "cancelled" not in reader.places else ()
    ):
        replaced = np.ones(size, bool)
        replaced[log.cover.row] = False
        reversals = (values < 0)[replaced].sum() > (
            rows := took_over & (values[cover.row] < 0)
        ).sum() / 4
        if rows.any() and reversals and not (values[cover.row] < 0)[before < 0].any():
            name = table.names[place]
            return say(
                rows, f"column {name!r} is negative, as in a reversal,", f'cancelled="{name} < 0"'
            )
    return None


def _mostly_one(reader: Reader, place: int) -> bool:
    """Most rows have no date of cancellation, or one that stands for none."""
    column = reader.table.columns[place]
    if isinstance(column, Cells):
        return bool(np.bincount(column.codes).max() > len(column) / 4)
    return column.dtype.kind == "M"


def _whole_terms(whole: Cover, cover: Cover, marked: np.ndarray) -> np.ndarray:
    """Return the marked spells that end their policy on an anniversary, if most of them do."""
    last = marked[whole.row] & (np.diff(whole.owner, append=-1) != 0)
    starts, ends = (
        by_owner(whole.owner, day_in_year(x.clip(EARLIEST, NO_END)))
        for x in (whole.first, whole.stop)
    )
    regular = np.isin(ends[last], starts) | (
        day_in_year(whole.stop[last].clip(EARLIEST, NO_END)) == 0
    )
    regular &= (whole.stop - whole.first)[last] > 1
    return np.isin(cover.row, whole.row[last][regular & (2 * regular.sum() > len(regular))])


def warn_of_changing_ids(source: str, ids: pd.Index, holder: np.ndarray, cover: Cover) -> None:
    """Warn if the ids look like those of single terms. ``holder`` is each spell's."""
    first, stop = np.full(len(ids), NO_END), np.full(len(ids), EARLIEST)
    np.minimum.at(first, holder, cover.first)
    np.maximum.at(stop, holder, cover.stop)
    covered = stop > first
    first, stop = first[covered], stop[covered]
    if (renewed := np.mean(stop - first > _A_TERM)) > 0.5:
        return
    text = ids_as_text(ids[covered])
    for suffix in suffixes_in(text):
        if example := _follow_each_other(text, suffix, first, stop):
            return warn(
                f"{source}: ids that differ only in a suffix follow each other, as the terms of a "
                f"policy do ({example}). Each counts as a policy with no history. To join them, "
                f"give term_suffix={suffix!r} (--term-suffix)."
            )
    years = np.mean(first > first.min() + _A_TERM) > 0.2 and np.median(stop - first) > _A_TERM / 3
    if years and not renewed and len(first) >= 20:
        warn(
            f"{source}: no id has more than one term, so no policy has a history. If ids change "
            "at each renewal, give term_suffix, or name the column with the earlier term's id as "
            "renewal_of (--renewal-of)."
        )


def _follow_each_other(text: pa.Array, suffix: Suffix, first: np.ndarray, stop: np.ndarray) -> str:
    stem = without_suffix(text, suffix).dictionary_encode().indices.to_numpy().astype(np.int64)
    order = np.argsort(by_owner(stem, first))
    pairs = np.diff(stem[order]) == 0
    follow = pairs & (np.abs(first[order][1:] - stop[order][:-1]) <= 1)
    if follow.sum() < max(3, 0.6 * pairs.sum(), 0.02 * len(stem)):
        return ""
    return some(text.take(order[follow.argmax() :][:2]).to_pylist())
