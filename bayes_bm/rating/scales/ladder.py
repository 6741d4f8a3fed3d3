"""A ladder as a Markov chain: where a policyholder of known claim frequency stands on it.

A transition table is an integer array, levels × claims, of next year's levels. Its last column
stands for that many claims or more.
"""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components, shortest_path

from bayes_bm.errors import SpecError

MOST_LEVELS = 100
_TINY = 1e-300
_LAYOUT = (
    "Give one row for each level, best first, with next year's level after 0, 1, ... claims, "
    "such as [[0, 2], [0, 2], [1, 2]]."
)


def table_of_steps(levels: int, down: int, up: int) -> np.ndarray:
    """Return the table of a ladder with fixed steps for a clean year and for each claim."""
    claims = np.arange(-(-(levels - 1) // up) + 1)
    steps = np.where(claims == 0, -down, claims * up)
    return np.clip(np.arange(levels)[:, None] + steps, 0, levels - 1)


def checked_table(transitions: Any) -> np.ndarray:
    """Return a user's transition table as an array, or say what is wrong with it."""
    if isinstance(transitions, pd.DataFrame):
        if transitions.index.tolist() != list(range(len(transitions))):
            raise SpecError(
                "The rows of the transition table must be the levels 0, 1, ... in that order, "
                f"with 0 the best, not {transitions.index[:5].tolist()}."
            )
        counts = [re.search(r"\d+", str(name)) for name in transitions.columns]
        if any(found and int(found[0]) != place for place, found in enumerate(counts)):
            raise SpecError(
                "The columns of the transition table must be for 0, 1, ... claims in that order, "
                f"not {transitions.columns.tolist()}."
            )
        transitions = transitions.to_numpy().tolist()
    if not _is_sequence(transitions) or not all(map(_is_sequence, transitions)):
        raise SpecError(f"The transition table is not a list of rows. {_LAYOUT}")
    rows = [list(row) for row in transitions]
    if not 2 <= len(rows) <= MOST_LEVELS or len(rows[0]) < 2:
        raise SpecError(
            f"A transition table needs 2 to {MOST_LEVELS} rows and at least 2 columns. {_LAYOUT}"
        )
    for level, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise SpecError(
                f"The transition table has {len(rows[0])} entries for level 0 but {len(row)} for "
                f"level {level}. Repeat a short row's last entry to fill it."
            )
        for claims, target in enumerate(row):
            is_number = isinstance(target, Real) and not isinstance(target, bool)
            if not is_number or target not in range(len(rows)):
                raise SpecError(
                    f"The transition table sends level {level} to {target} after {claims} "
                    f"claim{'s' * (claims != 1)}. Each entry must be next year's level, a whole "
                    f"number from 0 to {len(rows) - 1}: levels count from 0, and entries are not "
                    "probabilities."
                )
    return np.array(rows, np.int64)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def lasting_levels(table: np.ndarray) -> np.ndarray:
    """Return the levels that are occupied in the long run, if there is one long run."""
    moves = np.zeros((len(table), len(table)), bool)
    moves[np.arange(len(table))[:, None], table] = True
    count, group = connected_components(moves, connection="strong")
    closed = [g for g in range(count) if (group[table[group == g]] == g).all()]
    remedy = "Correct the transition table, or ask for the shares after a number of years."
    if len(closed) > 1:
        traps = sorted(np.flatnonzero(group == g).tolist() for g in closed)
        raise SpecError(
            "The ladder has no unique long-run distribution: nobody who reaches the levels "
            f"{' or '.join(map(str, traps))} ever leaves them, so the outcome depends on the "
            f"start. {remedy}"
        )
    lasting = np.flatnonzero(group == closed[0])
    inner = moves[np.ix_(lasting, lasting)]
    depth = shortest_path(inner.astype(float, order="C"), indices=0).astype(int)
    start, end = np.nonzero(inner)
    if (period := np.gcd.reduce(depth[start] + 1 - depth[end])) > 1:
        raise SpecError(
            "The ladder has no long-run distribution: whatever their claims, policyholders go "
            f"round the levels {lasting.tolist()} in a cycle of {period} years. {remedy}"
        )
    return lasting


def checked_multiples(multiples: Any, levels: int) -> tuple[float, ...]:
    """Return what each level pays, or say what is wrong with that."""
    values = list(multiples) if _is_sequence(multiples) or isinstance(multiples, pd.Series) else []
    if len(values) != levels or not all(
        isinstance(x, Real) and 0 < float(x) < np.inf for x in values
    ):
        raise SpecError(
            f"multiples must be {levels} positive numbers, one for each level from the best, such "
            "as 0.8 for 80% of the tariff."
        )
    return tuple(map(float, values))


def followed(
    table: np.ndarray, entry: int, policy: np.ndarray, claims: np.ndarray, n_policies: int
) -> np.ndarray:
    """Return each policy's level after its years, which are in order by policy and time."""
    level, first = np.full(n_policies, entry), np.searchsorted(policy, policy)
    year, column = np.arange(len(policy)) - first, np.minimum(claims, table.shape[1] - 1)
    for rows in np.split(np.argsort(year, kind="stable"), np.cumsum(np.bincount(year))[:-1]):
        level[policy[rows]] = table[level[policy[rows]], column[rows]]
    return level


def _matrices(table: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return transition matrices, from × to × cases, for chances that are claims × cases."""
    matrices = np.zeros((len(table), len(table), chances.shape[1]))
    for targets, chance in zip(table.T, chances, strict=True):
        matrices[np.arange(len(table)), targets] += chance
    return matrices


def long_run(table: np.ndarray, lasting: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the stationary distributions, levels × cases.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts, so a rare level's
    probability, on which its relativity rests, keeps its relative accuracy.
    """
    moves = _matrices(np.searchsorted(lasting, table[lasting]), chances)
    leaving = np.ones(moves.shape[1:])
    for last in range(len(lasting) - 1, 0, -1):
        leaving[last] = np.maximum(moves[last, :last].sum(axis=0), _TINY)
        # Most ladders go down by a step or two, so only a few columns change.
        for target in np.flatnonzero(moves[last, :last].any(axis=1)):
            moves[:last, target] += moves[:last, last] * (moves[last, target] / leaving[last])
    shares = np.ones_like(leaving)
    for last in range(1, len(lasting)):
        shares[last] = (shares[:last] * moves[:last, last]).sum(axis=0) / leaving[last]
        shares[: last + 1] /= shares[: last + 1].sum(axis=0)
    everywhere = np.zeros((len(table), chances.shape[1]))
    everywhere[lasting] = shares
    return everywhere


def after_years(table: np.ndarray, entry: int, years: int, chances: np.ndarray) -> np.ndarray:
    """Return the distributions some years after entry, levels × cases."""
    moves = _matrices(table, chances)
    shares = np.zeros(moves.shape[1:])
    shares[entry] = 1.0
    for _ in range(years):
        shares = np.einsum("fc,ftc->tc", shares, moves)
    return shares
