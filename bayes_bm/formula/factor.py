"""One factor of a formula on a table: its values, its levels, and what it learns."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_bm.errors import DataError, suggest
from bayes_bm.expressions.operations import OPERATIONS
from bayes_bm.expressions.tree import BASES, CATEGORIES, Expression, Literal, Node
from bayes_bm.files.table import some
from bayes_bm.formula.bases import Floats, basis_values, basis_width, learn_basis
from bayes_bm.formula.syntax import MAX_POOLED_LEVELS, MAX_TERMS


@dataclass(frozen=True)
class Covariates:
    """A table's covariates, with what a message needs to point at its rows."""

    columns: dict[str, Floats | pd.Categorical]
    n_rows: int
    source: str
    name_rows: Callable[[NDArray[np.bool_]], str]
    name_policies: Callable[[NDArray[np.bool_]], str]
    ahead: frozenset[str] = frozenset()  # columns that are meant to lie beyond the fitted range


@dataclass(frozen=True)
class Factor:
    """An expression, with what it learnt when it was fitted.

    `centring` has a mean and a divisor for each ``center`` or ``scale``, innermost first.
    `levels` has the reference first, and is empty for a factor that is numeric. `reach` has
    a numeric factor's fitted range, rounded outward, and how far beyond it is still near.
    `held` has the range outside which it keeps its value at the edge, if it has one.
    """

    expression: Expression
    centring: tuple[tuple[float, float], ...] = ()
    basis: tuple[float, ...] = ()
    levels: tuple[str, ...] = ()
    reach: tuple[float, ...] = ()
    held: tuple[float, ...] = ()

    @classmethod
    def learn(
        cls, expression: Expression, table: Covariates, most_levels: int = MAX_TERMS
    ) -> tuple["Factor", NDArray]:
        """Learn from every row; also return what `values` would for this table."""
        evaluator, tree = _Evaluator(expression, table, None), expression.tree
        values = evaluator.outermost()
        centring = tuple(evaluator.learnt)
        if tree.operation in BASES:
            return cls(
                expression, centring, tuple(learn_basis(expression, values)), reach=_reach(values)
            ), values
        if tree.operation not in CATEGORIES and not isinstance(values, pd.Categorical):
            return cls(expression, centring, reach=_reach(values)), values
        codes, labels = _labelled(tree, values)
        if len(labels) > most_levels and len(set(labels)) > most_levels:
            raise _too_many_levels(tree, len(set(labels)))
        factor = cls(expression, centring, levels=_order_levels(expression, labels, table.source))
        return factor, factor._recode(codes, labels, table)

    def held_within(self, values: NDArray, rows: NDArray[np.bool_]) -> "Factor":
        """Return a numeric factor that goes no further than it does in some rows."""
        if self.levels or not (low := float(values[rows].min())) < (
            high := float(values[rows].max())
        ):
            return self
        basis = learn_basis(self.expression, values.clip(low, high)) if self.basis else ()
        return replace(self, basis=tuple(basis), held=(low, high))

    def values(self, table: Covariates) -> NDArray:
        """One number a row: a level's position, a basis's argument, or the value itself."""
        evaluator = _Evaluator(self.expression, table, iter(self.centring))
        values = evaluator.outermost()
        if self.levels:
            return self._recode(*_labelled(self.expression.tree, values), table)
        return evaluator.finite(self.expression.tree) if _is_text(values) else values

    def unseen(self, table: Covariates) -> tuple[list[str], NDArray]:
        """The levels in a table that it never saw, and whether each row has one."""
        labels, codes, positions = self.lookup(table)
        return [labels[k] for k in np.flatnonzero(positions < 0)], positions[codes] < 0

    def lookup(self, table: Covariates) -> tuple[list[str], NDArray, NDArray]:
        """A table's own labels, each row's among them, and each label's level or −1."""
        values = _Evaluator(self.expression, table, iter(self.centring)).outermost()
        codes, labels = _labelled(self.expression.tree, values)
        return labels, codes, np.array(_find_levels(labels, self.levels))

    def numeric_names(self) -> Iterator[str]:
        """The columns that it may need as numbers: all but those known to hold categories."""
        tree = self.expression.tree
        if tree.operation == "column" and not self.levels:
            yield tree.options["value"]
        for node in tree.walk():
            is_text_test = node.operation == "in" and str in map(type, node.options["value"])
            if node.operation != "C" and not is_text_test:
                yield from (n.options["value"] for n in node.operands if n.operation == "column")

    def names(self, reduced: bool) -> list[str]:
        """The names of its columns; `reduced` leaves the reference level out."""
        label, tree = self.expression.label, self.expression.tree
        if self.levels:
            return [f"{label}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]
        if tree.operation in BASES:
            return [f"{label}[{column + 1}]" for column in range(basis_width(tree))]
        return [label]

    def expand(self, values: NDArray, reduced: bool) -> NDArray:
        """The columns that `names` names."""
        if self.levels:
            return values[:, None] == np.arange(reduced, len(self.levels))
        values = values.clip(self.held[0], self.held[1]) if self.held else values
        if self.expression.tree.operation in BASES:
            return basis_values(self.expression.tree, self.basis, values)
        return values[:, None]

    def _recode(self, codes: NDArray, labels: list[str], table: Covariates) -> NDArray:
        positions = _find_levels(labels, self.levels)
        recoded = np.array(positions, dtype=np.int16)[codes]
        unseen = [label for label, at in zip(labels, positions, strict=True) if at < 0]
        if unseen:
            raise DataError(
                f"{self.expression.label} has {'levels' if unseen[1:] else 'a level'} in "
                f"{table.source} that the fit never saw: {some(unseen, 8)} "
                f"({table.name_rows(recoded < 0)}). {suggest(unseen[0], self.levels)} "
                "Recode those rows to a fitted level, or refit on data that include them."
            )
        return recoded


class _Evaluator:
    """Walks one expression over all rows. Without `centring` it learns, and checks levels."""

    def __init__(
        self,
        expression: Expression,
        table: Covariates,
        centring: Iterator[tuple[float, float]] | None,
    ) -> None:
        self.expression, self.table, self.centring = expression, table, centring
        self.learnt: list[tuple[float, float]] = []

    def outermost(self) -> Any:
        """The value below any basis or category: finite numbers, or a column of text."""
        tree = self.expression.tree
        inner = tree.operands[0] if tree.operation in BASES + CATEGORIES else tree
        if tree.operation in ("C", "column") and _is_text(text := self._column(inner)):
            return text
        with np.errstate(all="ignore"):
            return self.finite(inner)

    def finite(self, node: Node) -> Floats:
        values = self._numbers(node)
        if not np.isfinite(values).all():
            self._refuse(~np.isfinite(values))
        # Adding zero turns −0.0 into 0.0, which would otherwise depend on the order of rows.
        return np.broadcast_to(values, self.table.n_rows) + 0.0

    def _column(self, node: Node) -> Any:
        return self.table.columns[node.options["value"]] if node.operation == "column" else None

    def _numbers(self, node: Node) -> Floats:
        result: Any
        if node.operation == "number":
            result = node.options["value"]
        elif node.operation == "column":
            result = self._column(node)
            if _is_text(result):
                raise DataError(
                    f"{self.expression.label} needs numbers, but column "
                    f"{node.options['value']!r} of {self.table.source} holds categories, such as "
                    f"{some(result.categories)}. "
                    "Correct the column, or use it as a factor when fitting."
                )
        elif node.operation == "in":
            result = self._is_among(node.operands[0], node.options["value"])
        elif node.operation in ("center", "scale"):
            result = self._centre(node)
        elif node.operation == "==" and all(_is_text(self._column(n)) for n in node.operands):
            result = np.equal(*(np.asarray(self._column(n), dtype=object) for n in node.operands))
        else:
            result = OPERATIONS[node.operation](*map(self._numbers, node.operands))
        result = np.asarray(result, dtype=np.float64)
        # Checked at every step, because a comparison would turn a NaN into a silent zero.
        if np.isnan(result).any():
            self._refuse(np.isnan(result))
        return result

    def _centre(self, node: Node) -> Floats:
        x = self.finite(node.operands[0])
        if self.centring is not None:
            mean, divisor = next(self.centring)
        else:
            # Sorted, so that the sums' rounding does not depend on the order of rows.
            ordered = np.sort(x)
            varies = node.operation == "scale" and ordered[0] < ordered[-1]
            mean, divisor = float(ordered.mean()), float(ordered.std(ddof=1)) if varies else 1.0
            self.learnt.append((mean, divisor))
        return (x - mean) / divisor

    def _is_among(self, node: Node, wanted: tuple[Literal, ...]) -> NDArray[np.bool_]:
        text = self._column(node)
        if _is_text(text):
            codes, labels = _labelled(node, text)
            found = _find_levels([_label(each) for each in wanted], labels)
            unknown = [each for each, at in zip(wanted, found, strict=True) if at < 0]
            if unknown and self.centring is None:
                raise DataError(
                    f"{self.expression.label} looks for {unknown[0]!r}, which no row of "
                    f"{self.table.source} has. {suggest(unknown[0], labels)}"
                )
            return np.isin(codes, found)
        numbers = [_as_number(_label(each)) for each in wanted]
        if None in numbers and self.centring is None:
            raise DataError(
                f"{self.expression.label} compares numbers with the text "
                f"{wanted[numbers.index(None)]!r}. Compare them with a number."
            )
        return np.isin(self._numbers(node), [float(n) for n in numbers if n is not None])

    def _refuse(self, rows: Any) -> NoReturn:
        raise DataError(
            f"{self.expression.label} is not a finite number in {self.table.source} "
            f"({self.table.name_rows(np.broadcast_to(rows, self.table.n_rows))}). The usual causes "
            "are the log of zero, the log or root of a negative number, and division by zero. "
            "Correct those rows, or change the term: log1p(x), say, or log(maximum(x, 1))."
        )


def _reach(values: Floats) -> tuple[float, ...]:
    """Near is within a quarter of the range or, as for next year after a few, within one step."""
    low, high = float(values.min()), float(values.max())
    if not 0 < high - low < np.inf:
        return ()
    unit = 10.0 ** np.floor(np.log10(high - low) - 1)
    step = 0.0
    if (low, high) != (0, 1) and len(pd.unique(values[:1000])) < 5:
        step = float(np.diff(np.unique(values)).min())
    ends = np.floor(low / unit + 1e-9) * unit, np.ceil(high / unit - 1e-9) * unit
    return float(ends[0]), float(ends[1]), max(float(ends[1] - ends[0]) / 4, step) * (1 + 1e-9)


def _is_text(values: object) -> bool:
    return isinstance(values, pd.Categorical)


def _labelled(tree: Node, values: Any) -> tuple[NDArray, list[str]]:
    """Each row's position among the labels that occur, and those labels in their own order."""
    if _is_text(values):
        codes, known = values.codes, values.categories
    elif tree.operation == "cut":
        edges = [_label(edge) for edge in tree.options["breaks"]]
        codes = np.searchsorted(tree.options["breaks"], values, side="right")
        bands = [f"{low} to <{high}" for low, high in pairwise(edges)]
        known = [f"<{edges[0]}", *bands, f">={edges[-1]}"]
    else:
        known, codes = np.unique(values, return_inverse=True)
    occurs = np.bincount(codes, minlength=len(known)) > 0
    if tree.operation in ("C", "column") and occurs.sum() > MAX_POOLED_LEVELS:
        # Labelling millions of values would take long, and could only end in a refusal.
        raise _too_many_levels(tree, int(occurs.sum()))
    labels = [_label(each) for each in np.asarray(known, dtype=object)[occurs]]
    return (np.cumsum(occurs) - 1)[codes], labels


def _too_many_levels(tree: Node, count: int) -> DataError:
    name = next(node.options["value"] for node in tree.walk() if node.operation == "column")
    return DataError(
        f"Column {name!r} makes a factor with {count:,} levels, and a model may have at most "
        f"{MAX_TERMS} terms. Group its levels, band it with cut(), or leave it out. Up to "
        f"{MAX_POOLED_LEVELS:,} levels can be pooled, as (1 | {name}). If it holds dates, turn "
        "them into a number, such as an age in years."
    )


def _label(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e17 else repr(float(value))
    return unicodedata.normalize("NFC", str(value))


def _as_number(label: str) -> Decimal | None:
    """What a label would be had its file been read as numbers. Decimal keeps long codes apart."""
    try:
        number = Decimal({"true": "1", "false": "0"}.get(label.lower(), label))
    except InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in label else None


def _find_levels(labels: Sequence[str], levels: Sequence[str]) -> list[int]:
    """Each label's position among the levels, or −1: as text, or else as the same number."""
    exact = {level: position for position, level in enumerate(levels)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    numeric: dict[Decimal | None, int] = {None: -1}
    for position, number in enumerate(map(_as_number, levels)):
        numeric[number] = -1 if number in numeric else position
    for number, position in list(numeric.items()):
        # A level that was fitted from a widened float32 is the decimal that it prints as.
        if (
            number is not None
            and 0 < abs(number) < 1e6
            and float(np.float32(number)) == float(number)
        ):
            numeric.setdefault(Decimal(str(np.float32(number))), position)
    return [exact.get(label, numeric.get(_as_number(label), -1)) for label in labels]


def _order_levels(expression: Expression, labels: list[str], source: str) -> tuple[str, ...]:
    levels = list(dict.fromkeys(labels))
    if len(levels) == 1:
        raise DataError(
            f"{expression.label} is constant: every row of {source} has the level {levels[0]!r}. "
            "Leave it out of the formula."
        )
    if "reference" in expression.tree.options:
        reference = _label(expression.tree.options["reference"])
        [position] = _find_levels([reference], levels)
        if position < 0:
            raise DataError(
                f"The reference level {reference!r} of {expression.label} does not occur in "
                f"{source}. {suggest(reference, levels)}"
            )
        levels.insert(0, levels.pop(position))
    return tuple(levels)
