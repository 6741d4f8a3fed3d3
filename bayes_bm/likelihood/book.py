"""A book of claim histories as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from bayes_bm.likelihood.parameters import Draws


class Classes(NamedTuple):
    """What the shared variance depends on: distinct rows × terms, and each policy's row."""

    matrix: np.ndarray
    row: np.ndarray

    def take(self, policies: np.ndarray) -> "Classes":
        return Classes(self.matrix, self.row[policies])

    def compact(self) -> "Classes":
        used, row = np.unique(self.row, return_inverse=True)
        return Classes(self.matrix[used], row)


@dataclass(frozen=True, eq=False)
class Book:
    """Rows of a claims table, sorted by policy and then period.

    A row's a priori mean is ``base × exp(matrix[design] @ beta + Σ effects[levels[design]])``.
    ``policy`` runs from 0 to ``n_policies`` − 1, and a policy may have no rows: its history is then
    empty. With ``classes``, each policy has a shared variance of its own. Where the effect
    fades, ``time`` is that of each row's period in years, with the one that is priced at zero.
    """

    n_policies: int
    policy: np.ndarray
    period: np.ndarray
    claims: np.ndarray
    base: np.ndarray
    design: np.ndarray
    matrix: np.ndarray
    levels: np.ndarray | None = None
    classes: Classes | None = None
    time: np.ndarray | None = None

    @cached_property
    def policy_start(self) -> np.ndarray:
        """Each policy's first row, and then the number of rows."""
        return np.searchsorted(self.policy, np.arange(self.n_policies + 1))

    @cached_property
    def cell(self) -> np.ndarray:
        """Each row's policy-period, numbered in order."""
        changes = (np.diff(self.policy, prepend=-1) != 0) | (np.diff(self.period, prepend=-1) != 0)
        return np.cumsum(changes) - 1

    @cached_property
    def cell_start(self) -> np.ndarray:
        """Each policy-period's first row."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @cached_property
    def cell_claims(self) -> np.ndarray:
        """Each policy-period's claims."""
        return np.bincount(self.cell, self.claims).astype(np.int64)

    @cached_property
    def policy_claims(self) -> np.ndarray:
        """Each policy's claims."""
        return np.bincount(self.policy, self.claims, self.n_policies).astype(np.int64)

    @cached_property
    def policy_periods(self) -> np.ndarray:
        """Each policy's number of periods."""
        return np.bincount(self.policy[self.cell_start], minlength=self.n_policies)

    def rows(self, which: np.ndarray) -> Self:
        """Keep some rows, and every policy."""
        return replace(
            self,
            policy=self.policy[which],
            period=self.period[which],
            claims=self.claims[which],
            base=self.base[which],
            design=self.design[which],
            time=None if self.time is None else self.time[which],
        )

    def timed(self, time: np.ndarray, ahead: np.ndarray | float = 1.0) -> Self:
        """Give each period its first row's time. A policy is priced so long after its last."""
        time = time[self.cell_start][self.cell]
        last = time[self.policy_start[1:][self.policy] - 1]
        ahead = np.broadcast_to(ahead, self.n_policies)[self.policy]
        return replace(self, time=(time - last - ahead).round(9))

    @cached_property
    def gaps(self) -> np.ndarray:
        """Each policy-period's years since the one before, or zero for a policy's first."""
        if self.time is None:
            raise ValueError("An effect that fades needs a book with times.")
        time, policy = self.time[self.cell_start], self.policy[self.cell_start]
        return np.diff(time, prepend=0).clip(min=0) * (np.diff(policy, prepend=-1) == 0)

    @cached_property
    def ahead(self) -> np.ndarray:
        """Each policy's years from its last period to the one that is priced."""
        found = np.zeros(self.n_policies)
        found[self.policy] = 0 if self.time is None else -self.time  # the last row's stays
        return found.clip(min=0)

    def take(self, policies: np.ndarray) -> Self:
        """Return the given policies, renumbered in that order. −1 gives an empty history."""
        start = self.policy_start[policies]
        sizes = np.where(policies < 0, 0, self.policy_start[policies + 1] - start)
        which = np.repeat(start - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        renumbered = np.repeat(np.arange(len(policies)), sizes)
        classes = self.classes and self.classes.take(policies)
        return replace(
            self.rows(which), n_policies=len(policies), policy=renumbered, classes=classes
        )

    def before(self, later: "Book", known: np.ndarray) -> Self:
        """Return the histories of a later book's policies, which stand here at ``known``.

        A new policy, at −1, has no history, and its class is the one that it enters with.
        """
        found = self.take(known)
        if not (found.classes and later.classes):
            return found
        ours, theirs = found.classes, later.classes
        row = np.where(known < 0, theirs.row + len(ours.matrix), ours.row)
        return replace(found, classes=Classes(np.vstack([ours.matrix, theirs.matrix]), row))

    def by_period(self) -> Self:
        """Return a book in which each policy-period is a history of its own."""
        classes = self.classes and self.classes.take(self.policy[self.cell_start])
        return replace(self, n_policies=len(self.cell_start), policy=self.cell, classes=classes)

    def in_parts(self, parts: np.ndarray) -> tuple[Self, np.ndarray]:
        """Cut each policy's one period into equal ones. Also return each new row's source."""
        owner = np.repeat(np.arange(self.n_policies), parts)
        copies = replace(self, design=np.arange(len(self.design))).take(owner)
        period = np.arange(len(owner)) - np.repeat(np.cumsum(parts) - parts, parts)
        source, policy = copies.design, owner[copies.policy]
        base = copies.base / parts[policy]
        changes = {"policy": policy, "period": period[copies.policy], "base": base}
        return replace(self.rows(source), **changes), source

    def compact(self) -> Self:
        """Drop the design rows that no row uses."""
        used, design = np.unique(self.design, return_inverse=True)
        levels = None if self.levels is None else self.levels[used]
        return replace(self, design=design, matrix=self.matrix[used], levels=levels)

    def followed_by(self, later: "Book") -> "Book":
        """Append the same policies' rows of ``later``, as further periods. A year passes."""
        ours, theirs = self.compact(), later.compact()
        policy = np.concatenate([ours.policy, theirs.policy])
        next_period = theirs.period + ours.period.max(initial=0) + 1
        joined = Book(
            self.n_policies,
            policy,
            np.concatenate([ours.period, next_period]),
            np.concatenate([ours.claims, theirs.claims]),
            np.concatenate([ours.base, theirs.base]),
            np.concatenate([ours.design, theirs.design + len(ours.matrix)]),
            np.concatenate([ours.matrix, theirs.matrix]),
            None if ours.levels is None else np.concatenate([ours.levels, theirs.levels]),
            ours.classes,
            None if ours.time is None else np.append(ours.time, 0 * theirs.base) - 1,
        )
        return joined.rows(np.argsort(policy, kind="stable"))

    def log_rates(self, draws: Draws, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return log(λ / base), draws × design rows: all, or those asked for."""
        found = draws.beta @ self.matrix[which].T
        for level in () if self.levels is None else self.levels[which].T:
            found += draws.effects.take(level, axis=1)
        return found

    def row_means(self, point: Draws) -> np.ndarray:
        """Return each row's λ at one draw."""
        return self.base * np.exp(self.log_rates(point)[0])[self.design]

    def expected(self, draws: Draws) -> np.ndarray:
        """Return each policy's a priori expected claims, draws × policies."""
        if len(self.policy) == self.n_policies and (np.diff(self.policy) == 1).all():
            return np.exp(self.log_rates(draws, self.design)) * self.base
        book = self.compact()
        shape = (book.n_policies, len(book.matrix))
        base = sparse.csr_array((book.base, (book.policy, book.design)), shape)
        return (base @ np.exp(book.log_rates(draws).T, order="C")).T

    def history_keys(self) -> np.ndarray:
        """Return 128 bits a policy, equal for equal histories: without times, in any order."""
        keys = np.zeros((self.n_policies, 2), np.uint64)
        for word in range(2):
            row = _mix(self.design.astype(np.uint64) + np.uint64(1 + (word << 40)))
            row = _mix(_mix(row ^ self.base.view(np.uint64)) + self.claims.astype(np.uint64))
            if self.time is not None:
                row = _mix(row ^ (self.time + 0.0).view(np.uint64))
            if len(row):
                cells = _mix(np.add.reduceat(row, self.cell_start))
                np.add.at(keys[:, word], self.policy[self.cell_start], cells)
        if self.classes:
            keys = _mix(keys + self.classes.row.astype(np.uint64)[:, None])
        return keys


def stacked(books: Sequence[Book]) -> Book:
    """Return the policies of some books as one."""

    def joined(name: str, sizes: list[int] | None = None, parts: Any = books) -> np.ndarray:
        shifts = np.cumsum([0, *sizes]) if sizes else [0] * len(parts)
        return np.concatenate([getattr(x, name) + k for x, k in zip(parts, shifts, strict=False)])

    policies, classes = [each.n_policies for each in books], None
    if own := [each.classes for each in books if each.classes]:
        classes = Classes(
            joined("matrix", None, own), joined("row", [len(x.matrix) for x in own], own)
        )
    period, claims, base, matrix = map(joined, ("period", "claims", "base", "matrix"))
    design = joined("design", [len(each.matrix) for each in books])
    levels = None if books[0].levels is None else joined("levels")
    return Book(
        sum(policies),
        joined("policy", policies),
        period,
        claims,
        base,
        design,
        matrix,
        levels,
        classes,
        None if books[0].time is None else joined("time"),
    )


def distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one policy for each distinct combination of keys, and each policy's place there."""
    stacked = np.hstack(keys)
    order = np.lexsort(stacked.T)
    is_first = np.ones(len(order), bool)
    is_first[1:] = (stacked[order[1:]] != stacked[order[:-1]]).any(axis=1)
    place = np.empty(len(order), np.int64)
    place[order] = np.cumsum(is_first) - 1
    return order[is_first], place


def _mix(bits: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words one to one, as the SplitMix64 generator does."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
