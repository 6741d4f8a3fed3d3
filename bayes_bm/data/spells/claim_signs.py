"""Signs that a list of claims has a shape that no option has named."""

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.data.money_signs import RECOVERY
from bayes_bm.data.reader import Reader
from bayes_bm.data.renaming import stems_of, suffixes_in
from bayes_bm.data.spells.snapshots import copies
from bayes_bm.data.unused import dates_in, is_called, of_words, unused
from bayes_bm.errors import warn
from bayes_bm.files.cells import matches
from bayes_bm.files.dates import DAY
from bayes_bm.files.table import count_rows, list_rows, some

_SNAPSHOT = r"valu(ation|ed)|\bas ?(of|at)\b|snapshot|extract|\brun\b|stichtag|arrete|evaluat"
_A_PART = r"pay|paid|trans|claimant|part|cover|peril|head|type|seq|line"
_A_CLAIMANT = r"claimant|\bparty\b|peril|\bhead\b"
_CUMULATIVE = r"incurred|cumul|to date|ultimate|reserve|outstanding"
_MOVEMENT = r"change|movement|delta|increment"


def warn_of_twins(reader: Reader, owner: np.ndarray, day: np.ndarray) -> None:
    """Without claim ids, note rows that share a policy and a date."""
    table, twins = reader.table, pd.DataFrame({"owner": owner, "day": day}).duplicated().to_numpy()
    if (twins := twins & ~np.isnan(day)).any():
        table.notes.append(
            f"Counted {count_rows(twins)} with an earlier row's policy and date as claims of their "
            f"own: {list_rows(table.numbers, twins)}. If they are payments of one claim, name the "
            "column that says so (option: claim_id)."
        )
        if twins.mean() > 0.1 and twins.sum() > 2:
            warn(f"{table.source}: {table.notes[-1]} If they repeat its amount, give as_of too.")


def warn_of_claimants(
    reader: Reader, names: pa.Array, number: np.ndarray, owner: np.ndarray, day: np.ndarray
) -> None:
    """Warn of ids that differ in a suffix and share an accident. The arrays are by claim."""
    claims = pd.DataFrame({"owner": owner, "day": day, "number": number})
    twins = claims.duplicated(["owner", "day"], keep=False)
    if twins.sum() < 4:
        return
    for suffix in suffixes_in(names):
        stems = stems_of(names, names[:0], suffix).dictionary_encode().indices.to_numpy()
        claims["stem"] = stems[claims["number"]]
        together = claims.duplicated(["stem", "owner", "day"])
        if together.sum() >= max(2, 0.9 * claims.duplicated("stem").sum()):
            example = claims["number"][claims["stem"] == claims["stem"][together].iloc[0]]
            shown = some(names.take(example.to_numpy()).to_pylist())
            return warn(
                f"{reader.table.source}: {together.sum():,} claims have the policy and date of "
                f"another, and its id but for a suffix ({shown}). Each counts as a claim. If "
                f"they are the claimants of one, give claim_suffix={suffix!r} (--claim-suffix)."
            )


def warn_of_snapshots(reader: Reader, part: np.ndarray) -> None:
    """Warn if the rows of a claim, which are added up, seem each to hold its whole amount."""
    table, order = reader.table, np.argsort(part, kind="stable")
    pairs = np.diff(part[order]) == 0
    if not pairs.any():
        return
    amount, name = reader.read("amount"), table.names[reader.places["amount"]]
    cumulative = is_called(name, _CUMULATIVE) and not is_called(name, _MOVEMENT)
    equal = np.mean(np.diff(amount[order])[pairs] == 0)
    option, in_parts, sign = 'as_of="row"', False, ""
    for place in unused(reader):
        column = table.names[place]
        named = is_called(column, _SNAPSHOT)
        dates = dates_in(reader, place, named)
        values = (
            table.cells(place).codes
            if dates is None and (named or is_called(column, _A_PART))
            else dates
        )
        if values is None or np.mean(np.nan_to_num(np.diff(values[order])[pairs]) != 0) < 0.5:
            continue
        if named or (
            dates is not None and _on_a_grid(dates) and not is_called(column, "pay|paid|trans|book")
        ):
            if not is_called(name, _MOVEMENT) and (
                named or cumulative or equal > 0.1 or _rise(amount, part, values)
            ):
                option, sign = (
                    f"as_of={column!r}",
                    f"column {column!r} looks like the date of a snapshot",
                )
        else:
            in_parts = True
            if dates is not None and cumulative and not sign and _rise(amount, part, dates):
                option, sign = f"as_of={column!r}", "the amounts of a claim hardly ever fall"
    if not (sign or in_parts):
        if equal > 0.3 or copies(table, np.bincount(part)[part] > 1).sum() > max(
            2, 0.1 * pairs.sum()
        ):
            sign = "the rows of a claim often repeat its amount"
        elif _rise(amount, part, np.arange(len(part)), surely=not cumulative):
            sign = "the amounts of a claim hardly ever fall"
    if sign:
        warn(
            f"{table.source}: the rows of each claim were added up, but {sign}. If each has the "
            f"claim's whole amount, as in snapshots or stacked loss runs, give {option} (--as-of), "
            "so that only the latest counts."
        )


def warn_of_lost_parts(
    reader: Reader, part: np.ndarray, live: np.ndarray, policy: np.ndarray, seconds: np.ndarray
) -> None:
    """Warn where the latest snapshots leave out a claimant, or hold a claim under two policies."""
    table, at = reader.table, reader.places
    if "as_of" in reader.in_order:
        for place in unused(reader, _A_CLAIMANT):
            others = pd.DataFrame({"part": part, "own": table.cells(place).codes})
            if (lost := ~others.duplicated() & others.duplicated("part")).any():
                warn(
                    f"{table.source}: rows of a claim differ in column {table.names[place]!r} "
                    f'({list_rows(table.numbers, lost.to_numpy())}), and as_of="row" keeps only '
                    "the last. Give each its own id, with claim_suffix, or date the snapshots."
                )
        return
    ids, when = (table.cells(at[role]) for role in ("claim_id", "as_of"))
    rows = pd.DataFrame(
        {"id": ids.codes, "day": seconds // DAY, "policy": policy, "when": when.codes}
    )
    named = rows[~ids.blank[ids.codes]]
    shared = (
        named[named.duplicated(["id", "day", "when"], keep=False)]
        .groupby(["id", "day", "when"])["policy"]
        .nunique()
    )
    latest = named[
        live[named.index] & ~named["id"].isin(shared[shared > 1].index.get_level_values("id"))
    ]
    latest = latest.drop_duplicates(["id", "day", "policy"])
    if (moved := latest.duplicated(["id", "day"], keep=False)).any():
        warn(
            f"{table.source}: some claims stand under another policy in a later snapshot, "
            "and count "
            f"under both: {list_rows(table.numbers[latest.index], moved.to_numpy())}. "
            "If the policy "
            "was corrected, correct it in the earlier snapshots too."
        )


def _on_a_grid(dates: np.ndarray) -> bool:
    """Snapshots are taken of all claims at once, and at most monthly."""
    days = np.unique(dates[~np.isnan(dates)])
    return bool(len(days) > 1 and np.diff(days).min() >= 20 * DAY)


def _rise(amount: np.ndarray, part: np.ndarray, when: np.ndarray, surely: bool = False) -> bool:
    """Say whether a claim's amount mostly stays near its last, or above, as payments do not."""
    order = np.lexsort((when, part))
    pairs = np.diff(part[order]) == 0
    earlier, later = amount[order][:-1][pairs], amount[order][1:][pairs]
    if surely:  # payments may have been sorted by their size, but then so is the file
        in_order = (
            np.mean(np.diff(amount) >= 0) > 0.9 or np.mean(np.diff(part) == 0) > 0.5 * pairs.mean()
        )
        return bool(len(later) >= 20 and np.mean(later >= earlier) > 0.9 and not in_order)
    return bool(len(later) >= 5 and np.mean(later >= 0.7 * earlier) > 0.85)


def warn_of_recoveries(reader: Reader, claim: np.ndarray, live: np.ndarray) -> None:
    """Warn of rows that are recoveries by their kind, and yet add to their claim."""
    name = reader.table.names[reader.places["amount"]]
    for place, cells in of_words(reader):
        words = matches(cells.text, f"(?i)^(\\w+ )?({RECOVERY})")
        if not words.any():
            continue
        back = cells.rows(words) & live
        paid = np.bincount(claim, live & ~back)[claim] > 0
        if 2 * (rows := back & paid & (reader.read("amount") > 0)).sum() > back.sum():
            column, kinds = reader.table.names[place], cells.text.filter(words).to_pylist()
            warn(
                f"{reader.table.source}: column {column!r} marks recoveries in "
                f"{list_rows(reader.table.numbers, rows)}, but their amounts are positive and "
                f'were added. To take them off, give amount="where({column} in {kinds}, -{name}, '
                f'{name})" (--amount).'
            )
