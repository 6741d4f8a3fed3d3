"""Read a table of ratios and their weights, and check it."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.computed import Computation, is_expression, parse
from bayes_bm.data.ids import read_ids
from bayes_bm.data.reader import Reader
from bayes_bm.errors import SpecError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.sources import load_table
from bayes_bm.files.table import Table, count_rows, list_rows, name_key, some


@dataclass(frozen=True, eq=False)
class Ratios:
    """The rows whose weight is above zero, and every policy and group that the table names."""

    ratio: np.ndarray
    weight: np.ndarray
    policy_of_row: np.ndarray
    policies: pd.Index
    group_of_policy: np.ndarray  # all zero if there are no groups
    groups: pd.Index | None
    source: str
    notes: tuple[str, ...]


def read_ratios(
    source: Any, policy: str, ratio: str, weight: str, group: str | None, options: Options
) -> Ratios:
    """Read one row for each policy and period. The arguments are those of `buhlmann_straub`."""
    labels = {"policy": policy} | ({} if group is None else {"group": group})
    table, places, numbers = _read_columns(
        source, labels, {"ratio": ratio, "weight": weight}, options
    )
    ratios, weights = numbers["ratio"], numbers["weight"]
    policy_of_row, policies = _read_labels(table, places["policy"])
    _check_numbers(table, places, ratios, weights)
    _check_totals(table, places["policy"], policies, policy_of_row, ratios, weights)

    group_of_policy, groups = np.zeros(len(policies), np.int64), None
    if group is not None:
        group_of_row, groups = _read_labels(table, places["group"])
        group_of_policy[policy_of_row] = group_of_row
        if (moved := group_of_policy[policy_of_row] != group_of_row).any():
            first = policy_of_row[moved][0]
            its_groups = pd.Index(np.where(policy_of_row == first, group_of_row, -1))
            table.refuse(
                places["group"],
                (its_groups >= 0) & ~its_groups.duplicated(),
                f"puts policy {str(policies[first])!r} in more than one group",
                "Give each policy one group, such as its latest. If the ids start again in each "
                "group, make them differ.",
            )

    if (idle := weights == 0).any():
        where = list_rows(table.numbers, idle)
        table.notes.append(f"Left out {count_rows(idle)} with a weight of zero: {where}.")
    return Ratios(
        ratio=ratios[~idle],
        weight=weights[~idle],
        policy_of_row=policy_of_row[~idle],
        policies=policies,
        group_of_policy=group_of_policy,
        groups=groups,
        source=table.source,
        notes=tuple(table.notes),
    )


def _read_columns(
    source: Any, labels: dict[str, str], numeric: dict[str, str], options: Options
) -> tuple[Table, dict[str, int], dict[str, np.ndarray]]:
    """Return the table, each role's place in it, and the numbers of the numeric roles.

    An expression becomes a column of that name, so that a message can point at its rows.
    """
    for role, name in (labels | numeric).items():
        if not isinstance(name, str | Integral):
            raise SpecError(f"{role} must name a column, and not be a {type(name).__name__}.")
    trees = {role: parse(role, text) for role, text in numeric.items() if is_expression(text)}
    wanted = [str(name) for name in (labels | numeric).values()]
    for tree in trees.values():
        wanted += [node.options["value"] for node in tree.walk() if node.operation == "column"]
    table = load_table(source, list(dict.fromkeys(wanted)), options)

    own = {*map(name_key, table.names)}  # a column may be called "loss / payroll"
    worked = {
        role: parse(role, text)
        for role, text in numeric.items()
        if name_key(text) not in own and (role in trees or _has_operator(text))
    }
    named = {role: name for role, name in numeric.items() if role not in worked}
    # As a factor, the group keeps its value labels and says nothing of the decimal mark.
    options = replace(options, factors=tuple(labels.values()))
    reader = Reader(table, {"policy": labels["policy"]} | named, {}, options)
    places = dict(reader.places)
    if "group" in labels:
        place = table.find(labels["group"])
        if taken := [role for role, each in places.items() if each == place]:
            raise SpecError(
                f"Column {table.names[place]!r} is given as both {taken[0]} and group. Each needs "
                "a column of its own."
            )
        places["group"] = place

    numbers = {role: reader.read(role) for role in named}
    numbers |= {role: Computation(role, table, reader.numbers).of(x) for role, x in worked.items()}
    for role in worked:
        places[role] = len(table.names)
        table.names.append(numeric[role])
        table.columns.append(pd.Series(numbers[role]))
    return table, places, numbers


def _has_operator(text: object) -> bool:
    """Say whether text that is no column's name was meant as an expression, however faulty."""
    return any(sign in str(text) for sign in "/*+")


def _read_labels(table: Table, place: int) -> tuple[np.ndarray, pd.Index]:
    """Do `read_ids`, and warn of labels that a spreadsheet or a typist may have parted."""
    codes, labels = read_ids(table, place)
    if labels.dtype.kind not in "iu":
        loose = labels.str.lower().str.lstrip("0")
        if (repeated := loose.duplicated()).any():
            warn(
                f"{table.source}: column {table.names[place]!r} has labels that differ only in "
                f"leading zeros or letter case, such as {some(labels[loose == loose[repeated][0]])}"
                ". Each counts on its own. If they are the same, write them in the same way."
            )
    return codes, labels


def _check_numbers(
    table: Table, places: dict[str, int], ratios: np.ndarray, weights: np.ndarray
) -> None:
    """Refuse unusable numbers. Beside a weight of zero a ratio may be missing, as 0/0 is."""
    place = places["weight"]
    remedy = "Fill it in, or write 0 for a period without cover."
    table.refuse(place, np.isnan(weights), "has no weight", remedy, values=False)
    table.refuse(place, np.isinf(weights), "is infinite", "Correct those rows.", values=False)
    remedy = "Net each cancellation against the row that it corrects."
    table.refuse(place, weights < 0, "has a negative weight", remedy)

    place = places["ratio"]
    remedy = "Write 0 where there was no loss, or remove those rows."
    table.refuse(place, np.isnan(ratios) & (weights > 0), "has no ratio", remedy, values=False)
    remedy = "If a loss is divided by zero, give the row its weight or move the loss to its period."
    table.refuse(place, np.isinf(ratios), "is infinite", remedy, values=False)


def _check_totals(
    table: Table,
    place: int,
    policies: pd.Index,
    policy_of_row: np.ndarray,
    ratios: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Look for the rows of totals that `Reader` finds only beside a column of periods."""
    if policies.dtype.kind not in "iu":
        stems = policies.str.replace(r"(?i)^(sub)?total:? | (sub)?total$", "", regex=True)
        if (marked := stems != policies).any():
            subtotal = (marked & stems.isin(policies))[policy_of_row]
            remedy = "Remove that row: its weight would be counted twice."
            table.refuse(place, subtotal, "marks a totals row", remedy)

    # Half a year, a year and half a year are no totals: the ratio must agree too, in every policy.
    several = np.bincount(policy_of_row, weights > 0) > 2
    sums = several[policy_of_row]
    for values, rounding in ((weights, 1e-3), (weights * np.nan_to_num(ratios), 1e-2)):
        half = np.bincount(policy_of_row, values)[policy_of_row] / 2
        sums &= np.isclose(values, half, rtol=rounding, atol=0)
    if np.unique(policy_of_row[sums]).size == several.sum() > 2:
        warn(
            f"{table.source}: in each policy, one row is the sum of its other rows "
            f"({list_rows(table.numbers, sums)}). If those are totals, remove them."
        )
    for row in (0, -1):
        if np.count_nonzero(weights) > 10 and np.isclose(2 * weights[row], weights.sum(), atol=0):
            warn(
                f"{table.source}: row {table.numbers[row]} has the weight of all other rows "
                "together. If it is a totals row, remove it."
            )
