"""The terms of a linear predictor as factor tables."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_bm.errors import DataError
from bayes_bm.export.adjusting import adjusted
from bayes_bm.export.knots import numeric_axis, reach
from bayes_bm.export.plan import ADDED, CALENDAR
from bayes_bm.export.sample import Sample, cannot_export
from bayes_bm.export.tables import Axis, Part, Rows, Table, rounded
from bayes_bm.formula.design import Formula
from bayes_bm.formula.factor import Factor
from bayes_bm.formula.pooled import PooledTerm
from bayes_bm.formula.rows import rank_rows
from bayes_bm.likelihood.chunks import chunks

_MOST_ROWS, _MOST_CELLS = 100_000, 5_000_000  # of a table: listed, and with its default
_PROFILES, _ROUGH = 12, 40  # at which, and draws by which, a curve's knots are found
_MOST_ADJUSTED = 20_000  # distinct rows of the book
_WORST = 0.01  # error in a factor's logarithm, at any row of the book


@dataclass(frozen=True, eq=False)
class Term:
    """Part of a predictor. ``logs`` gives rows × some draws, with NaN for a row without a price.

    A pooled term has a table of its own. ``listed`` says which rows are not at its ``default``.
    """

    name: str
    columns: tuple[str, ...]
    factors: tuple[Factor, ...]
    logs: Callable[[Rows, slice], np.ndarray]
    listed: Callable[[Rows], np.ndarray] | None = None
    default: np.ndarray | None = None


class Time(NamedTuple):
    """A figure that follows from when a row ran. A label shows it if it is within ``tolerance``.

    Otherwise the rater takes the ``column``, which holds the figure plus ``lag``.
    """

    column: str
    tolerance: float = 0.0
    lag: float = 0.0


@dataclass(eq=False)
class Tabulator:
    """Makes the tables of a model from the ``factors`` that it has, over a book's values.

    ``matters`` marks the rows whose values reach a price, and ``time`` is the factors' period.
    """

    sample: Sample
    factors: Sequence[Factor]
    matters: np.ndarray
    time: Time
    priced_only: bool = False
    rows: dict[str, np.ndarray] = field(init=False)

    def __post_init__(self) -> None:
        sample, self._period = self.sample, self.sample.periods.column
        self.rows = sample.columns(self.factors, self.priced_only)
        self._start = start = sample.history.n_rows * self.priced_only
        self._weight, self._seen = sample.weight[start:], None
        if (seen := self.rows.get(self._period)) is not None:
            self._seen = self._read(self.time, np.append(np.full(start, seen[0], seen.dtype), seen))
        self.rows[self._period] = sample.position[start:]

    def _read(self, time: Time, values: np.ndarray) -> tuple[str, Callable[[Rows], np.ndarray]]:
        """Return the column that shows these values of the sample's rows, and how it does."""
        sample, size = self.sample, self.sample.history.n_rows
        by_label = sample.by_period(values[:size], values[size:])
        own, shown = values[self.matters], by_label[sample.position[self.matters]]
        is_text = values.dtype == object
        if (own == shown if is_text else np.abs(own - shown) <= time.tolerance).all():
            return self._period, lambda rows: by_label[rows[self._period]]
        name, values = time.column, values[self._start :]
        self.rows[name] = values if is_text else (values + time.lag).round(6)
        return name, lambda rows: rows[name] if is_text else rows[name] - time.lag

    def _values(self, factor: Factor, rows: Rows) -> np.ndarray:
        if self._seen:
            rows = {**rows, self._period: self._seen[1](rows)}
        table = self.sample.covariates(rows, factor)
        if not factor.levels:
            return factor.values(table)
        _, codes, positions = factor.lookup(table)
        return positions[codes]

    def _names(self, factors: Sequence[Factor]) -> tuple[str, ...]:
        names = (self.sample.name(x) for f in factors for x in f.expression.names)
        period = self._seen[0] if self._seen else self._period
        return tuple(dict.fromkeys(period if x == self._period else x for x in names))

    def fixed(self, formula: Formula, slopes: np.ndarray) -> Iterator[Term]:
        """Yield a formula's terms, given draws × its coefficients."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for j, column in enumerate(formula.columns):
            groups.setdefault(tuple(sorted(k for k, _, _ in column)), []).append(j)
        for nesting in formula.nestings:
            groups.setdefault(tuple(sorted((nesting.outer, nesting.inner))), [])

        def logs(used: tuple[int, ...], rows: Rows, some: slice) -> np.ndarray:
            values = {k: self._values(formula.factors[k], rows) for k in used}
            columns = [formula.columns[j] for j in groups[used]]
            matrix = np.ones((len(rows[self._period]), len(columns)))
            for k, reduced in {part[:2] for column in columns for part in column}:
                expanded = formula.factors[k].expand(values[k], reduced)
                for j, column in enumerate(columns):
                    for pick in (part[2] for part in column if part[:2] == (k, reduced)):
                        matrix[:, j] *= expanded[:, pick]
            found = matrix @ slopes[some, groups[used]].T
            for k in (k for k in used if formula.factors[k].levels):
                found[values[k] < 0] = np.nan
            for each in (n for n in formula.nestings if {n.outer, n.inner} <= set(used)):
                found[np.array(each.parents)[values[each.inner]] != values[each.outer]] = np.nan
            return found

        for used in groups:
            factors = tuple(formula.factors[k] for k in used)
            name = ":".join(each.expression.label for each in factors)
            yield Term(name, self._names(factors), factors, partial(logs, used))

    def pooled(self, term: PooledTerm, effects: np.ndarray, default: np.ndarray) -> Term:
        """Return a pooled term, given draws × its levels, and the draws of their mean."""
        known, logs = pd.MultiIndex.from_tuples(term.cells), np.vstack([effects.T, default])

        def level(rows: Rows) -> np.ndarray:
            values = [self._values(each, rows) for each in term.factors]
            return known.get_indexer(pd.MultiIndex.from_arrays(values))

        return Term(
            f"(1 | {term.name})",
            self._names(term.factors),
            term.factors,
            lambda rows, some: logs[:, some][level(rows)],
            lambda rows: level(rows) >= 0,
            default,
        )

    def timed(
        self, time: Time, past: Any, priced: Any, logs: Callable[[np.ndarray], np.ndarray]
    ) -> Term:
        """Return a term of time alone. ``logs`` takes its figures to rows × draws."""
        sizes = self.sample.history.n_rows, self.sample.upcoming.n_rows
        values = np.append(np.broadcast_to(past, sizes[0]), np.broadcast_to(priced, sizes[1]))
        column, read = self._read(time, values)
        return Term("the period", (column,), (), lambda rows, some: logs(read(rows))[:, some])

    def _using(self, column: str) -> list[Factor]:
        return [each for each in self.factors if column in self._names([each])]

    @cached_property
    def _listed(self) -> dict[str, Axis]:
        """The axes of the columns that hold levels: those of the fit, and any more of the book."""
        found = {self._period: self.sample.periods}
        for name, values in ((x, v) for x, v in self.rows.items() if x != self._period):
            levels, fitted = pd.unique(values).tolist(), list[str]()
            for factor in (each for each in self._using(name) if each.levels):
                tree = factor.expression.tree
                if (tree.operands[0] if tree.operation == "C" else tree).operation == "column":
                    fitted += factor.levels
            if values.dtype == object:
                found[name] = Axis(name, "level", tuple(dict.fromkeys([*fitted, *sorted(levels)])))
            elif fitted or name == CALENDAR or set(levels) == {0, 1}:
                numbers = pd.to_numeric(pd.Series(fitted, dtype=object), errors="coerce").dropna()
                found[name] = Axis(name, "level", tuple(np.unique([*numbers, *levels]).tolist()))
        return found

    def _base(self, terms: Sequence[Term]) -> dict[str, np.ndarray]:
        """Return the levels with the most exposure, the medians, and the priced period."""
        base = {}
        for name, values in self.rows.items():
            if name in ADDED:
                priced = np.sort(values[-self.sample.upcoming.n_rows :])
                base[name] = priced[len(priced) // 2]
            elif name in self._listed:
                base[name] = pd.Series(self._weight).groupby(values).sum().idxmax()
            else:
                base[name] = np.quantile(values, 0.5, weights=self._weight, method="inverted_cdf")
                base[name] = np.clip(float(f"{base[name]:.3g}"), values.min(), values.max())
        found = {name: np.array([x], self.rows[name].dtype) for name, x in base.items()}
        found[self._period] = self.rows[self._period][-1:]
        # Nested factors, for one, may never have those values together.
        if np.isnan(_sum(terms, found, slice(1), np.nan)).any():
            row = len(self._weight) - 1 - self._weight[::-1][: self.sample.upcoming.n_rows].argmax()
            found = {name: values[[row]] for name, values in self.rows.items()}
        return found

    def jointly(
        self, terms: Sequence[Term], level: Any = 0.0, tilts: Sequence[float] = (0,)
    ) -> list[Part]:
        """Return a `part` of shrunk terms, which are each far less sure than their sum.

        The tables start from the mean coefficients, and are adjusted together to the posterior
        mean, times exp(tilt × the variance of its logarithm) for each of the ``tilts``.
        """
        if not terms:
            return [self.part(terms, level)]
        rough = self.part([_at_its_mean(each) for each in terms], np.mean(level))
        codes = [pd.factorize(self.rows[x])[0] for x in self._varying(terms)]
        kind, example = rank_rows(codes, len(self._weight))
        some = slice(None, None, len(example) // _MOST_ADJUSTED + 1)
        rows = {name: values[example[some]] for name, values in self.rows.items()}
        parts = ({x: v[at] for x, v in rows.items()} for at in chunks(len(example[some]), 4000))
        logs = (_sum(terms, each, slice(None)) + level for each in parts)
        mean, variance = np.hstack([(np.exp(x).mean(axis=1), x.var(axis=1)) for x in logs])
        exposure = np.bincount(kind, self._weight)[some]
        return [adjusted(rough, rows, mean * np.exp(x * variance), exposure) for x in tilts]

    def part(self, terms: Sequence[Term], level: Any = 0.0) -> Part:
        """Return exp(level + the terms) as a part, with each factor a ratio of posterior means."""
        base = self._base(terms)
        groups: dict[Any, list[Term]] = {}
        for term in sorted(terms, key=lambda each: -len(self._varying([each]))):
            if own := frozenset(self._varying([term])):
                wider = (x for x in groups if isinstance(x, frozenset) and own <= x)
                groups.setdefault(term if term.listed else next(wider, own), []).append(term)
        at_base = _sum(terms, base, slice(None))[0] + level
        ordered = sorted(groups.values(), key=lambda group: min(map(terms.index, group)))
        tables = tuple(self._table(group, base, at_base) for group in ordered)
        return Part(rounded(np.exp(at_base).mean()), tables, {x: v[0] for x, v in base.items()})

    def _varying(self, terms: Sequence[Term]) -> list[str]:
        names = dict.fromkeys(name for term in terms for name in term.columns)
        return [name for name in names if not (self.priced_only and name == self._period)]

    def _table(self, terms: list[Term], base: Rows, at_base: np.ndarray) -> Table:
        name, rest = terms[0].name, at_base - _sum(terms, base, slice(None))[0]
        rough = slice(None, None, max(len(rest) // _ROUGH, 1))

        def logs(rows: Rows, some: slice = slice(None)) -> np.ndarray:
            size = len(next(iter(rows.values())))
            rows = {x: np.repeat(v, size) for x, v in base.items()} | dict(rows)
            pieces = (
                _sum(terms, {x: v[part] for x, v in rows.items()}, some) + rest[some]
                for part in chunks(size, max(len(rest[some]), 500))
            )
            return np.concatenate([logsumexp(x, axis=1) for x in pieces]) - logsumexp(at_base[some])

        columns = self._varying(terms)
        axes = tuple(
            self._listed.get(x) or self._numeric(x, terms, columns, partial(logs, some=rough), base)
            for x in columns
        )
        shape, too_large = (
            [axis.size for axis in axes],
            "Band its numbers with cut(), or group its levels.",
        )
        if math.prod(shape) > (_MOST_CELLS if terms[0].listed else _MOST_ROWS):
            raise cannot_export(
                name, f"its table would have {math.prod(shape):,} rows. {too_large}"
            )
        cells = np.arange(math.prod(shape))
        places = zip(axes, np.unravel_index(cells, shape), strict=True)
        grid = {axis.column: axis.points[at] for axis, at in places}
        default = None
        if (listed := terms[0].listed) is not None:
            kept = listed({self._period: np.repeat(base[self._period], len(cells))} | grid)
            cells, grid = cells[kept], {x: values[kept] for x, values in grid.items()}
            default = rounded(np.exp(logsumexp(rest + terms[0].default) - logsumexp(at_base)))
        try:
            found = logs(grid)
        except DataError:
            raise self._not_followed(name) from None
        priced = np.abs(found) < 200
        table = Table(axes, cells[priced], rounded(np.exp(found[priced])), default)
        if not all(axis.is_listed for axis in axes):
            rows = {x: self.rows[x][:: len(self._weight) // 2000 + 1] for x in columns}
            if (np.abs(table.logs(rows) - logs(rows)) > _WORST).any():
                raise self._not_followed(name)
        return table

    @staticmethod
    def _not_followed(name: str) -> DataError:
        why = (
            "no table of its columns follows it. Compute it as a column of the data, and fit that."
        )
        return cannot_export(name, why)

    def _numeric(
        self,
        column: str,
        terms: list[Term],
        columns: list[str],
        logs: Callable[[Rows], np.ndarray],
        base: Rows,
    ) -> Axis:
        """Follow a table along one number, with its other columns as in some rows of the book."""
        values, others = self.rows[column], [x for x in columns if x != column]
        profiles = pd.DataFrame({x: self.rows[x] for x in others}).drop_duplicates()
        if others and len(profiles) > (
            most := 60 if set(others) <= set(self._listed) else _PROFILES
        ):
            ordered = profiles.sort_values(others)
            profiles = ordered.iloc[np.linspace(0, len(ordered) - 1, most).astype(int)]
        width = max(len(profiles), 1)

        def along(x: np.ndarray) -> np.ndarray:
            rows = {
                name: np.tile(profiles[name].to_numpy(self.rows[name].dtype), len(x))
                for name in others
            }
            return logs(rows | {column: np.repeat(x, width)}).reshape(len(x), width)

        def far_too(x: np.ndarray) -> np.ndarray:
            try:
                return along(x)
            except DataError:
                if ends[0] <= x.min() and x.max() <= ends[1]:
                    raise
                return np.full((len(x), width), np.inf)

        usual = np.quantile(values, np.linspace(0, 1, 200), method="nearest")
        hints = [float(f"{x:.4g}") for x in usual] + list(_literals(terms))
        wide, whole = reach(values), bool(np.ptp(values) >= 30 and not (values % 1).any())
        for ends in (
            wide,
            (values.min(), wide[1]),
            (wide[0], values.max()),
            (values.min(), values.max()),
        ):
            try:
                with np.errstate(all="ignore"):
                    axis = ends[0] < ends[1] and numeric_axis(
                        column, far_too, ends, hints, base[column][0], whole
                    )
            except DataError:
                continue
            if axis:
                return axis
        raise self._not_followed(terms[0].name)


def _at_its_mean(term: Term) -> Term:
    def logs(rows: Rows, some: slice) -> np.ndarray:
        return term.logs(rows, slice(None, None, 8)).mean(axis=1, keepdims=True)

    return replace(
        term,
        logs=logs,
        default=term.default if term.default is None else term.default.mean(keepdims=True),
    )


def _sum(terms: Sequence[Term], rows: Rows, some: slice, failed: float | None = None) -> np.ndarray:
    try:
        return sum((term.logs(rows, some) for term in terms), np.zeros((1, 1)))
    except DataError:
        if failed is None:
            raise
        return np.full((1, 1), failed)


def _literals(terms: Sequence[Term]) -> Iterator[float]:
    """Yield the numbers that the terms name, such as the edges of their bands."""
    for factor in (each for term in terms for each in term.factors):
        yield from factor.held
        for node in factor.expression.tree.walk():
            for option in node.options.values():
                listed = option if isinstance(option, tuple | list) else [option]
                yield from (each for each in listed if isinstance(each, float))
