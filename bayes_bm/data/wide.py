"""A table with a column for each year, and the way to say that a table has another shape."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_bm.data.rows import FROM_CLAIMS, drop_non_data
from bayes_bm.errors import DataError
from bayes_bm.files.cells import NO_VALUE, Cells, Column, is_blank, matches, stacked
from bayes_bm.files.options import check_size
from bayes_bm.files.table import Table, name_key, some

_YEAR = r"(?<!\d)(?:19|20)\d\d(?!\d)"
_JOINTS = " _.-"


def _family(pattern: str, names: list[str]) -> dict[str, int]:
    """Return the columns that fit a pattern, by what stands for its star."""
    before, _, after = (re.escape(name_key(each)) for each in pattern.partition("*"))
    fits = (re.fullmatch(rf"{before}[ .-]*(.*?\d.*?)[ .-]*{after}", name_key(x)) for x in names)
    found = {each[1]: place for place, each in enumerate(fits) if each}
    # claims* is not meant to take in claims_paid_2019 beside claims_2019.
    bare = {label: place for label, place in found.items() if label[0].isdigit()}
    return bare or found


def _stem(pattern: str) -> str:
    return " ".join(filter(None, (each.strip(_JOINTS) for each in pattern.split("*"))))


def lengthened(
    table: Table, policy: str, period: str, patterns: Mapping[str, str]
) -> tuple[Table, dict[str, str]]:
    """Return one row for each policy and period, and the names of the columns with those roles.

    Any other columns that have one name for every period are stacked too.
    """
    drop_non_data(table, table.find(policy))
    found = {role: _family(pattern, table.names) for role, pattern in patterns.items()}
    if not (labels := list(found["claims"])):
        raise DataError(
            f"{table.source} has no columns like {patterns['claims']!r}, with a period for the "
            f"star. It has: {some(table.names, 12)}."
        )
    families: dict[str, dict[str, int]] = {}
    names = {}
    for role, pattern in patterns.items():
        if role != "claims" and name_key(pattern) in map(name_key, table.names):
            names[role] = pattern  # one column serves every period
            continue
        if set(found[role]) != set(labels):
            raise DataError(
                f"{table.source} has claims for {some(labels, 12)}, but {pattern!r} finds the "
                f"{role} of {some(found[role], 12) or 'none'}. Give every period both."
            )
        names[role] = _stem(pattern) or role
        families[names[role]] = found[role]
    for place, name in enumerate(table.names):
        pattern = re.sub(re.escape(labels[0]), "*", name, count=1, flags=re.IGNORECASE)
        taken = any(place in each.values() for each in families.values())
        if (
            "*" in pattern
            and not taken
            and set(labels) <= set(more := _family(pattern, table.names))
        ):
            families.setdefault(_stem(pattern), more)
    check_size(len(table.numbers) * len(labels), table.source)
    used = {place for each in families.values() for place in each.values()}
    kept = [
        k for k, name in enumerate(table.names) if k not in used and name not in (*families, period)
    ]
    period_of, row = np.divmod(np.arange(len(table.numbers) * len(labels)), len(table.numbers))
    columns: list[Column] = [table.columns[place].take(row) for place in kept]
    columns.append(Cells.of(pd.Series(labels, dtype="str")).take(period_of))
    columns += [
        stacked([table.columns[each[label]] for label in labels]) for each in families.values()
    ]
    table.notes.append(f"Read a column for each of {some(labels, 12)} as {some(families, 12)}.")
    table.names = [*(table.names[place] for place in kept), period, *families]
    table.columns, table.numbers = columns, table.numbers[row]
    absent = _no_value(table.columns[table.find(names["claims"])])
    if names.get("exposure") in families:
        absent &= _no_value(table.columns[table.find(names["exposure"])])
    if absent.any():
        table.notes.append(f"Took {absent.sum():,} empty cells of claims as periods without cover.")
        table.drop(absent)
    return table, names


def _no_value(column: Column) -> np.ndarray:
    if isinstance(column, Cells):
        return (column.blank | matches(column.text, NO_VALUE))[column.codes]
    return is_blank(column).copy()


def other_shape(table: Table, names: Mapping[str, str]) -> str:
    """Return how to read a table that lacks a panel's columns, if it looks like something else."""
    if "claims" not in names:
        return ""
    patterns = pd.Series([re.sub(_YEAR, "*", name, count=1) for name in table.names]).value_counts()
    if wide := [str(each) for each, count in patterns.items() if "*" in str(each) and count > 1]:
        claims = next((x for x in wide if name_key(_stem(names["claims"])) in name_key(x)), wide[0])
        return (
            f" It has a column for each year. Read it with claims={claims!r} and wide=True "
            f"(--claims {claims!r} --wide), and give any exposure in the same way."
        )
    keys = " | ".join(map(name_key, table.names))
    if re.search(
        r"(loss|claim|accident|occurrence|incident) ?(date|dt|no|id|num)|date of|sinistre|schaden",
        keys,
    ):
        return f" It looks like a list of claims. {FROM_CLAIMS}"
    if re.search(r"start|from|incept|effective|begin", keys) and re.search(
        r"\b(end|to|expir)", keys
    ):
        return f" It looks like a list of spells of cover. {FROM_CLAIMS}"
    return ""
