"""Checked tables: a panel of claim histories, and the policies to be renewed."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_bm.data.ids import ids_as_text, warn_of_near_misses
from bayes_bm.data.losses import Losses, Reconciliation
from bayes_bm.data.renaming import Renaming
from bayes_bm.errors import DataError
from bayes_bm.files.cells import Cells, as_floats, cell_text
from bayes_bm.files.table import ambiguous_column, find_column, list_rows, name_key, some
from bayes_bm.periods.clock import Clock, When
from bayes_bm.periods.days import days_in
from bayes_bm.periods.times import Times

# The columns that `build_panel` makes. They are also used where a panel was read with them.
COVERED_FROM, COVERED_TO = "covered_from", "covered_to"
IN_FORCE, COVER_IN_FORCE = "in_force", "cover_in_force"
COVER_ROW = "cover_row"  # a spell's row in the list of policies, by which a loss finds it again


@dataclass(frozen=True)
class Columns:
    """The names of the columns that have a role."""

    policy: str
    period: str
    claims: str
    exposure: str | None = None
    tariff: str | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _PolicyRows:
    frame: pd.DataFrame
    policies: pd.Index
    policy_index: np.ndarray
    exposure: np.ndarray
    tariff: np.ndarray
    notes: tuple[str, ...]
    source: str
    _numbers: np.ndarray  # each row's number in the source
    _faults: Mapping[str, str] = field(default_factory=dict)  # why a column is not numbers
    _repeated: frozenset[str] = frozenset()  # names that the source had twice
    _when: When | None = None  # once the rows are on a fit's clock
    _reading: Mapping[str, Any] = field(default_factory=dict)  # the options that other tables share

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.policy_index)

    @property
    def n_policies(self) -> int:
        """The number of distinct policies."""
        return len(self.policies)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of all columns."""
        return tuple(self.frame.columns)

    def covariates(self, names: Sequence[str], *, factors: Sequence[str] = ()) -> pd.DataFrame:
        """Return columns under the names asked for, each as floats or as a categorical of text.

        Parameters
        ----------
        names
            Letter case, accents and stray spaces do not matter.
        factors
            Those of the names that are known to be factors, and so may mix digits and words.

        Raises
        ------
        DataError
            If a column is unknown, has missing values, or holds numbers with stray text.
        """
        columns = {name: self._covariate(name, name in factors) for name in names}
        return pd.DataFrame(columns, index=self.frame.index, copy=False)

    def _own_name(self, name: str | None) -> str | None:
        """Return how this table spells a column's name, if it has that column."""
        if name is None or name in self.column_names:
            return name
        return next((x for x in self.column_names if name_key(x) == name_key(name)), None)

    def _column(self, name: str) -> pd.Series | None:
        return self.frame.get(self._own_name(name) or name)

    def _with_column(self, name: str, values: Any) -> Self:
        name, frame = self._own_name(name) or name, self.frame.copy(deep=False)
        frame[name] = values
        faults = {other: text for other, text in self._faults.items() if other != name}
        return replace(self, frame=frame, _faults=faults)

    @property
    def _on_a_clock(self) -> When | None:
        """Its rows on the clock that they were put on, or else a panel's on its own."""
        return self._when

    def _labelled(self, clock: Clock, own: np.ndarray | None = None) -> Self:
        """Give rows on a clock the labels that its book would have had. See `Clock.labels_at`."""
        assert self._when is not None
        labels = clock.labels_at(self._when, self._column(self._when.column), own)
        return self if labels is None else self._with_column(self._when.column, labels)

    def _covariate(self, asked: str, is_factor: bool) -> np.ndarray | pd.Categorical:
        names = self.column_names
        name = names[find_column(asked, names, self.source)]
        column, where = self.frame[name], f"{self.source}: column {name!r}"
        if name in self._repeated:
            raise ambiguous_column(asked, [name, name], self.source)
        if name in self._faults and not is_factor:
            raise DataError(self._faults[name])
        if column.dtype.kind in "mMc":
            raise DataError(
                f"{where} holds {column.dtype} values, which a model cannot use. Turn them into a "
                "number, such as an age in years."
            )
        values: Any
        if column.dtype.kind in "biuf":
            values = as_floats(column)
            if (infinite := np.isinf(values)).any():
                rows = list_rows(self._numbers, infinite)
                raise DataError(f"{where} is infinite in {rows}. Correct those cells.")
        elif isinstance(column.dtype, pd.CategoricalDtype):
            values = _with_text_levels(column.array)
        else:
            values = Cells.of(column).categorical()
        if (missing := pd.isna(values)).any():
            raise DataError(
                f"{where} has no value in {list_rows(self._numbers, missing)}. Fill those cells "
                "in, or drop their rows by listing the column in the option drop_missing."
            )
        return values


def _with_text_levels(values: pd.Categorical) -> pd.Categorical:
    """Keep the order of the levels that occur, and merge those that differ only in spaces."""
    used = np.bincount(values.codes + 1, minlength=len(values.categories) + 1)[1:] > 0
    known: Any = values.categories
    known = as_floats(known.to_series()) if known.dtype.kind == "f" else known
    labels = np.array([cell_text(each).strip() or None for each in known], object)
    labels[~used] = None
    place, levels = pd.factorize(labels)
    codes = np.append(place, -1)[values.codes]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype="str"), ordered=values.ordered)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel(_PolicyRows):
    """Claim histories, from `read_panel` or `build_panel`. Rows are sorted by policy and period.

    Attributes
    ----------
    frame
        Every column, in the sorted order.
    columns
        The names of the policy, period, claims, exposure and tariff columns.
    policies, periods
        The distinct ids, and the distinct periods from the earliest.
    policy_index, period_index
        Each row's position in ``policies`` and in ``periods``.
    claims, exposure, tariff
        One value a row. Exposure and tariff are one where there is no such column.
    group_periods
        As given to `read_panel`. With ``"year"``, ``periods`` are years, and ``frame`` keeps the
        labels as they were read.
    losses, reconciliation
        From `build_panel`: each claim's amount, and the account of all that were read. From
        `read_panel` with ``amount``, the losses are each row's total. Otherwise None. A subset
        keeps its own losses, and has no reconciliation.
    notes
        What the reader guessed or dropped.
    source
        The file's name, for messages.

    Examples
    --------
    >>> from bayes_bm.data.read import read_panel
    >>> book = pd.DataFrame({"id": ["b", "a", "a"], "year": [2021, 2021, 2020], "n": [0, 2, 1]})
    >>> panel = read_panel(book, policy="id", period="year", claims="n")
    >>> panel
    Panel from the data frame: 3 rows, 2 policies, 2 periods (2020 to 2021), 3 claims
    >>> panel.subset(panel.period_index < panel.find_period("2021")).claims
    array([1])
    """

    columns: Columns
    periods: pd.Index
    period_index: np.ndarray
    claims: np.ndarray
    group_periods: str | None
    _times: Times
    losses: Losses | None = None
    reconciliation: Reconciliation | None = None
    _loss_rows: np.ndarray | None = None  # each loss's row here
    _claim_days: np.ndarray | None = None  # from `build_panel`: each claim's, row after row
    _renaming: Renaming | None = None  # if ids change at each renewal

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of ids, periods, claims, exposure and tariff, whatever their order and format."""
        ids = ids_as_text(self.policies)
        by_text = pc.sort_indices(ids).to_numpy()
        rank = np.empty(len(ids), np.int64)
        rank[by_text] = np.arange(len(ids))
        cell = rank[self.policy_index] * len(self.periods) + self.period_index
        # Single precision, because a spreadsheet does not keep the last digits of a double.
        parts = [cell, self.claims, self.exposure.astype("<f4"), self.tariff.astype("<f4")]
        order = np.argsort(cell, kind="stable")
        if (np.diff(cell[order]) == 0).any():
            order = np.lexsort(parts[::-1])
        digest = hashlib.sha256()
        for labels in (ids.take(by_text).to_pylist(), map(cell_text, self.periods)):
            digest.update("\0".join(labels).encode() + b"\1")
        for part in parts:
            digest.update(part[order].astype(part.dtype.newbyteorder("<"), copy=False).data)
        return digest.hexdigest()

    @property
    def _cut(self) -> str | None:
        """The kind of year that its periods are, if that is not the kind of its rows' labels."""
        return self._times.cut

    @property
    def _middles(self) -> np.ndarray:
        """The middle of each row's period, as far as that has run."""
        return self._times.middles(self.group_periods == "year")

    @cached_property
    def _clock(self) -> Clock:
        """The clock of a fit to this panel."""
        return Clock.of(self._times)

    @property
    def _on_a_clock(self) -> When:
        return self._when or self._own_when

    @cached_property
    def _own_when(self) -> When:
        return self._clock.place(self._times, self.columns.period, self.source)

    def _completed(self, clock: Clock) -> Self:
        """Take from a fit what this table does not show of its own times."""
        times = clock.completed(self._times)
        return self if times is self._times else replace(self, _times=times)

    def _on(self, clock: Clock, shift: float | None = None) -> Self:
        """Return a panel that is `_completed` on a fit's clock."""
        return replace(
            self, _when=clock.place(self._times, self.columns.period, self.source, shift)
        )

    @property
    def _days_of_claims(self) -> np.ndarray | None:
        days = self._claim_days
        return days if days is not None and len(days) == self.claims.sum() else None

    def _find(self, wanted: "pd.Index | _PolicyRows") -> np.ndarray:
        """Return where some ids, or a table's policies, stand among the policies here, or −1."""
        ids, renewed = wanted if isinstance(wanted, pd.Index) else wanted.policies, None
        if (renaming := self._renaming) is None:
            return match_policies(ids, self.policies)
        if isinstance(wanted, Renewals) and (name := wanted._own_name(renaming.column)):
            first = np.unique(wanted.policy_index, return_index=True)[1]
            renewed = pd.Index(wanted.frame[name].iloc[first], object)
        return match_policies(renaming.of_index(ids, renewed), self.policies)

    def subset(self, rows: np.ndarray) -> Self:
        """Return the rows of a boolean mask, with only the policies and periods that they hold."""
        mask = np.asarray(rows)
        if mask.dtype != bool or mask.shape != (self.n_rows,):
            raise DataError(f"subset needs True or False for each of the {self.n_rows:,} rows.")
        if not mask.any():
            raise DataError(f"The subset holds no row of {self.source}.")
        policies, policy_index = _in_use(self.policies, self.policy_index[mask])
        periods, period_index = _in_use(self.periods, self.period_index[mask])
        losses, loss_rows, days = self.losses, self._loss_rows, self._days_of_claims
        if losses is not None and loss_rows is not None:
            kept = mask[loss_rows]
            losses = replace(losses, frame=losses.frame[kept].reset_index(drop=True))
            loss_rows = (np.cumsum(mask) - 1)[loss_rows[kept]]
        return replace(
            self,
            losses=losses,
            reconciliation=None,
            _loss_rows=loss_rows,
            _claim_days=None if days is None else days[np.repeat(mask, self.claims)],
            frame=self.frame[mask].reset_index(drop=True),
            policies=policies,
            policy_index=policy_index,
            periods=periods,
            period_index=period_index,
            claims=self.claims[mask],
            exposure=self.exposure[mask],
            tariff=self.tariff[mask],
            _numbers=self._numbers[mask],
            _times=self._times.take(mask, policy_index),
            _when=self._when and self._when.take(mask),
        )

    def find_period(self, label: object) -> int:
        """Return a period's position in ``periods``. ``2010`` and ``"2010"`` are the same."""
        labels, wanted = [cell_text(each) for each in self.periods], cell_text(label).strip()
        for spell in (str, lambda text: "".join(text.casefold().split()).lstrip("0")):
            if spell(wanted) in (spelt := [spell(each) for each in labels]):
                return spelt.index(spell(wanted))
        shown = labels if len(labels) <= 12 else [*labels[:3], "...", *labels[-3:]]
        raise DataError(f"{self.source} has no period {wanted!r}. It has {', '.join(shown)}.")

    def __repr__(self) -> str:
        summary = (
            f"Panel from {self.source}: {self.n_rows:,} rows, {self.n_policies:,} policies, "
            f"{len(self.periods):,} periods ({self.periods[0]} to {self.periods[-1]}), "
            f"{self.claims.sum():,} claims"
        )
        account = [repr(self.reconciliation)] if self.reconciliation else []
        return "\n".join(["\n  ".join([summary, *self.notes]), *account])


def dates_of_cover(frame: pd.DataFrame) -> dict[str, np.ndarray | None]:
    """Return the fields of `Times` from any columns of `build_panel` that a table has."""
    own = {name_key(str(name)): name for name in reversed(frame.columns)}
    first, last, spell, said = (
        frame.get(own.get(name_key(x), x)) for x in (COVERED_FROM, COVERED_TO, COVER_ROW, IN_FORCE)
    )
    spells = None if spell is None else spell.to_numpy()
    return {"first": days_in(first), "last": days_in(last), "spell": spells, "said": as_flags(said)}


def as_flags(column: pd.Series | None) -> np.ndarray | None:
    """Return a column that holds only 0 and 1 as True and False."""
    if column is None or column.dtype.kind not in "biuf" or not column.isin([0, 1]).all():
        return None
    return column.to_numpy(bool)


def _in_use(labels: pd.Index, index: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    used = np.bincount(index, minlength=len(labels)) > 0
    return labels[used], (np.cumsum(used, dtype=np.int64) - 1)[index]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Renewals(_PolicyRows):
    """Next period's policies, in order of first appearance. A policy's rows add up."""

    @classmethod
    def _of_rows(cls, table: _PolicyRows, rows: np.ndarray) -> Self:
        """Return some rows of any table, in their order, with only the policies that they hold."""
        policies, policy_index = _in_use(table.policies, table.policy_index[rows])
        return cls(
            frame=table.frame.iloc[rows].reset_index(drop=True),
            policies=policies,
            policy_index=policy_index,
            **{name: getattr(table, name)[rows] for name in ("exposure", "tariff", "_numbers")},
            **{name: getattr(table, name) for name in ("notes", "source", "_faults", "_repeated")},
            _reading=table._reading,
        )

    def __repr__(self) -> str:
        summary = f"Renewals from {self.source}: {self.n_rows:,} rows, {self.n_policies:,} policies"
        return "\n  ".join([summary, *self.notes])


def match_policies(wanted: pd.Index, known: pd.Index) -> np.ndarray:
    """Return each wanted id's position among the known ones, or -1. Ids compare as text.

    Examples
    --------
    >>> match_policies(pd.Index(["7", "007", "12"]), pd.Index([12, 7]))
    array([ 1, -1,  0])
    """
    asked, held = ids_as_text(pd.Index(wanted)), ids_as_text(pd.Index(known))
    found = pc.fill_null(pc.index_in(asked, held), -1).to_numpy().astype(np.int64)
    if (found < 0).any():
        unclaimed = np.bincount(found + 1, minlength=len(held) + 1)[1:] == 0
        warn_of_near_misses(asked.filter(found < 0), held.filter(unclaimed))
    return found


def require_panel(panel: object) -> None:
    """Refuse a raw table, with the remedy."""
    if not isinstance(panel, Panel):
        raise DataError(
            f"Expected a Panel, not {type(panel).__name__}. Make one with "
            "bm.read_panel(table, policy=..., period=..., claims=...)."
        )


def list_policies(policies: pd.Index) -> str:
    """Name the first few policies, for a message."""
    return f"{'policy' if len(policies) == 1 else 'policies'} {some(policies.tolist())}"
