"""A formula that has learnt its levels, knots and centring, and the design that it gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError, FitFileError, SpecError, warn
from bayes_bm.files.table import list_rows, name_key
from bayes_bm.formula.bases import Floats, spline_range
from bayes_bm.formula.expression import CATEGORIES
from bayes_bm.formula.factor import Covariates, Factor
from bayes_bm.formula.support import (
    refuse_collinear,
    row_chunks,
    warn_of_many_levels,
    warn_of_no_claims,
)
from bayes_bm.formula.syntax import MAX_TERMS, parse_factor, parse_formula

MAX_CELLS = 250_000_000
_STATE_VERSION = 1

# Adjacent columns of the design: the product of some factors, each given by its position and
# by whether its reference level is left out. The intercept is the empty product.
Block = tuple[tuple[int, bool], ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A table's design matrix, with each distinct row held once.

    Attributes
    ----------
    matrix
        Distinct covariate rows × terms, in an order that does not depend on the table's.
    row
        For each row of the table, its row in `matrix`.
    """

    matrix: Floats
    row: NDArray[np.int64]


@dataclass(frozen=True, repr=False)
class Formula:
    """The right-hand side of a formula, with what it learnt from the panel that it was fitted to.

    Make one with `learn` or `from_dict`.

    Attributes
    ----------
    text
        The formula as it was written.
    variables
        The columns that it uses.

    Examples
    --------
    >>> from bayes_bm.data.read import read_panel
    >>> from bayes_bm.data.simulate import simulate
    >>> book = simulate(300, rating_factors=True, seed=1)
    >>> panel = read_panel(book, policy="policy", period="period", claims="claims")
    >>> formula, design = Formula.learn("C(region, reference='Town')", panel)
    >>> formula.terms
    ('Intercept', 'C(region)[T.Capital]', 'C(region)[T.Coast]', 'C(region)[T.Rural]')
    >>> design.matrix.shape
    (4, 4)
    """

    text: str
    variables: tuple[str, ...]
    _factors: tuple[Factor, ...]
    _blocks: tuple[Block, ...]

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, {len(self.terms)} terms)"

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the design's columns; "Intercept" is first unless the formula removes it."""
        return tuple(
            ":".join(reversed(parts)) if parts else "Intercept"
            for block in self._blocks
            for parts in product(*(self._factors[k].names(reduced) for k, reduced in block[::-1]))
        )

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Each factor's levels, the reference first. A level's term is ``factor[T.level]``."""
        return {each.expression.label: each.levels for each in self._factors if each.levels}

    @classmethod
    def learn(cls, text: str, panel: Panel) -> tuple["Formula", Design]:
        """Learn levels, knots and centring from a panel, and return them with its design.

        Raises
        ------
        SpecError
            If the formula is malformed, or uses the claims as a covariate.
        DataError
            If the panel has no claims, a term is not finite, terms are collinear, or the design
            would pass 500 terms or 250,000,000 numbers.
        """
        parsed = parse_formula(text)
        if not panel.claims.any():
            raise DataError(
                f"There are no claims in {panel.source}: column {panel.columns.claims!r} is zero "
                "in every row, so no frequency can be estimated. Check that it is the right column."
            )
        variables = formula_columns(text, panel.column_names)
        if panel.columns.claims in variables:
            raise SpecError(
                f"The formula uses the claims column, {panel.columns.claims!r}, as a covariate. "
                "It is what the model predicts: leave it out."
            )
        covariates = _covariates(panel, [Factor(each) for each in parsed.factors])
        learnt = [Factor.learn(expression, covariates) for expression in parsed.factors]
        factors = tuple(factor for factor, _ in learnt)
        formula = cls(text, variables, factors, _full_rank_blocks(parsed.terms, factors))
        formula._refuse_too_many_terms()
        design, distinct = formula._build([values for _, values in learnt], covariates)
        refuse_collinear(design.matrix, formula.terms, () in formula._blocks, panel.source)
        for factor, values in learnt:
            warn_of_many_levels(factor, values, panel.policy_index)
        claimed = np.zeros(len(design.matrix), dtype=bool)
        claimed[design.row[panel.claims > 0]] = True
        pairs = list(zip(factors, distinct, strict=True))
        warn_of_no_claims(pairs, design.matrix, formula.terms, claimed)
        return formula, design

    def design(self, table: Panel | Renewals) -> Design:
        """Return the design of any table, by the levels, knots and centring already learnt.

        Beyond the range that it was fitted on, a spline keeps its value at the edge, and warns.

        Raises
        ------
        DataError
            If a column is missing, a level is unseen, or a term is not finite.
        """
        covariates = _covariates(table, self._factors)
        return self._build([factor.values(covariates) for factor in self._factors], covariates)[0]

    def unseen_levels(self, table: Panel) -> dict[str, tuple[list[str], NDArray]]:
        """Return, by factor, the levels that `design` would refuse and the rows that have them."""
        covariates = _covariates(table, self._factors)
        found = {f.expression.label: f.unseen(covariates) for f in self._factors if f.levels}
        return {label: (levels, rows) for label, (levels, rows) in found.items() if levels}

    def to_dict(self) -> dict[str, Any]:
        """Return all that `design` needs as plain JSON values, with no row of the data."""
        return {
            "version": _STATE_VERSION,
            "text": self.text,
            "variables": list(self.variables),
            "terms": list(self.terms),
            "factors": [
                {
                    "expression": factor.expression.source,
                    "label": factor.expression.label,
                    "centring": [list(pair) for pair in factor.centring],
                    "basis": list(factor.basis),
                    "levels": list(factor.levels),
                }
                for factor in self._factors
            ],
            "blocks": [[list(part) for part in block] for block in self._blocks],
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Formula":
        """Rebuild a formula from `to_dict`, running nothing; `FitFileError` if it is damaged."""
        try:
            if state["version"] != _STATE_VERSION:
                raise FitFileError(
                    f"The saved formula has format {state['version']!r}, and this release reads "
                    f"format {_STATE_VERSION}. Upgrade bayes-bm."
                )
            factors = tuple(map(_restore_factor, state["factors"]))
            blocks = tuple(
                tuple((range(len(factors)).index(k), bool(reduced)) for k, reduced in block)
                for block in state["blocks"]
            )
            formula = cls(str(state["text"]), tuple(map(str, state["variables"])), factors, blocks)
            formula._refuse_too_many_terms()
            if not formula.terms or list(formula.terms) != state["terms"]:
                raise ValueError("its terms do not match its factors")
        except FitFileError:
            raise
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise FitFileError(
                f"The saved formula is damaged ({error}). Restore the file, or fit the model again."
            ) from None
        return formula

    def _refuse_too_many_terms(self) -> None:
        widths = [
            math.prod(len(self._factors[k].names(reduced)) for k, reduced in block)
            for block in self._blocks
        ]
        if sum(widths) > MAX_TERMS:
            widest = self._blocks[widths.index(max(widths))]
            name = ":".join(self._factors[k].expression.label for k, _ in widest)
            raise DataError(
                f"The formula makes {sum(widths):,} terms, {max(widths):,} of them from {name}, "
                f"and the limit is {MAX_TERMS}. Group levels, or drop an interaction."
            )

    def _build(self, values: list[NDArray], table: Covariates) -> tuple[Design, list[NDArray]]:
        """The design, and each factor's value in each of its distinct rows."""
        row, count = _rank_rows(values, table.n_rows)
        if count * len(self.terms) > MAX_CELLS:
            raise DataError(
                f"The design of {table.source} would hold {count:,} distinct rows × "
                f"{len(self.terms)} terms, and the limit is {MAX_CELLS:,} numbers. Round or band "
                "a continuous covariate, so that more rows are alike, or use fewer terms."
            )
        example = np.empty(count, dtype=np.int64)
        example[row] = np.arange(table.n_rows)
        distinct = [each[example] for each in values]
        matrix = np.empty((count, len(self.terms)))
        for rows in row_chunks(matrix):
            with np.errstate(all="ignore"):
                self._fill(matrix[rows], [each[rows] for each in distinct])
            if not np.isfinite(matrix[rows]).all():
                at, term = np.argwhere(~np.isfinite(matrix[rows]))[0]
                raise DataError(
                    f"{self.terms[term]} is too large to be a finite number in {table.source} "
                    f"({table.name_rows(row == rows.start + at)}). Correct or rescale its columns."
                )
        for factor, each in zip(self._factors, values, strict=True):
            _warn_beyond_knots(factor, each, table)
        return Design(matrix, row), distinct

    def _fill(self, matrix: Floats, values: list[NDArray]) -> None:
        start = 0
        for block in self._blocks:
            columns = np.ones((len(matrix), 1))
            for k, reduced in block:
                part = self._factors[k].expand(values[k], reduced)
                columns = (part[:, :, None] * columns[:, None, :]).reshape(len(matrix), -1)
            matrix[:, start : start + columns.shape[1]] = columns
            start += columns.shape[1]


def formula_columns(text: str, available: Sequence[str]) -> tuple[str, ...]:
    """Return the columns that a formula uses, spelt as in `available`.

    A name that matches no column stays as the formula spells it, for the reader to refuse.

    Examples
    --------
    >>> formula_columns("region + log(sum insured)", ["Policy", "Sum Insured", "Région"])
    ('Région', 'Sum Insured')
    """
    return tuple(dict.fromkeys(_resolve(name, available) for name in parse_formula(text).names))


def _resolve(name: str, available: Sequence[str]) -> str:
    if name in available:
        return name
    alike = [each for each in available if name_key(each) == name_key(name)]
    return alike[0] if len(alike) == 1 else name


def _covariates(table: Panel | Renewals, factors: Sequence[Factor]) -> Covariates:
    names = list(dict.fromkeys(name for each in factors for name in each.expression.names))
    columns: dict[str, Any] = {}
    if names:
        # Codes such as 1, 2 and 2A are stray text to the reader, unless it is told otherwise.
        numeric = {name for each in factors for name in each.numeric_names()}
        frame = table.covariates(names, factors=[name for name in names if name not in numeric])
        for name, column in frame.items():
            is_text = isinstance(column.dtype, pd.CategoricalDtype)
            columns[str(name)] = column.array if is_text else column.to_numpy(np.float64)
    return Covariates(columns, table.n_rows, table.source, partial(list_rows, table._numbers))


def _full_rank_blocks(
    terms: Sequence[tuple[int, ...]], factors: Sequence[Factor]
) -> tuple[Block, ...]:
    """Code each term so that it adds only what earlier terms do not span, as patsy does.

    A term spans one piece for each subset of its categorical factors, each without its
    reference level. Two new pieces that differ by one factor merge, with that factor in full.
    """
    blocks: list[Block] = []
    spanned: set[frozenset[int]] = set()
    for term in terms:
        numeric = [k for k in term if not factors[k].levels]
        categorical = [k for k in term if factors[k].levels]
        pieces: list[dict[int, bool]] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                if frozenset([*numeric, *subset]) not in spanned:
                    spanned.add(frozenset([*numeric, *subset]))
                    pieces.append(dict.fromkeys(numeric, False) | dict.fromkeys(subset, True))
        while _merge_one_pair(pieces):
            pass
        blocks += [tuple((k, piece[k]) for k in term if k in piece) for piece in pieces]
    return tuple(blocks)


def _merge_one_pair(pieces: list[dict[int, bool]]) -> bool:
    for short, long in combinations(pieces, 2):
        extra = long.items() - short.items()
        if len(extra) == 1 and len(long) == len(short) + 1:
            [(k, reduced)] = extra
            if reduced:
                long[k] = False
                pieces.remove(short)
                return True
    return False


def _rank_rows(values: Sequence[NDArray], n_rows: int) -> tuple[NDArray[np.int64], int]:
    """Each row's rank among the distinct rows, in dictionary order, and how many there are."""
    key, span = np.zeros(n_rows, dtype=np.int64), min(n_rows, 1)
    for each in values if n_rows else ():
        if each.dtype.kind == "f":
            each = np.unique(each, return_inverse=True)[1]
        base = int(each.max()) + 1
        if span * base >= 2**62:
            key, span = _compress(key, span)
        key, span = key * base + each, span * base
    return _compress(key, span)


def _compress(key: NDArray[np.int64], span: int) -> tuple[NDArray[np.int64], int]:
    if span > 8 * len(key):
        distinct, rank = np.unique(key, return_inverse=True)
        return rank.astype(np.int64, copy=False), len(distinct)
    occurs = np.zeros(span, dtype=bool)
    occurs[key] = True
    return np.cumsum(occurs, dtype=np.int32)[key].astype(np.int64) - 1, int(occurs.sum())


def _warn_beyond_knots(factor: Factor, x: NDArray, table: Covariates) -> None:
    if factor.expression.tree.operation not in ("bs", "cr"):
        return
    lower, upper = spline_range(factor.expression.tree, factor.basis)
    # The slack is for the last digit of a transform, which can differ between machines.
    slack = 1e-12 * (upper - lower)
    beyond = (x < lower - slack) | (x > upper + slack)
    if beyond.any():
        warn(
            f"{factor.expression.label} was fitted from {lower:g} to {upper:g}, but in "
            f"{table.source} it runs from {x.min():g} to {x.max():g} ({table.name_rows(beyond)}). "
            "Rows beyond the fitted range are rated as at its nearest edge."
        )


def _restore_factor(state: Mapping[str, Any]) -> Factor:
    # The saved label is kept, so that terms keep their names however later releases print them.
    expression = replace(parse_factor(state["expression"]), label=str(state["label"]))
    factor = Factor(
        expression,
        tuple((float(mean), float(divisor)) for mean, divisor in state["centring"]),
        tuple(map(float, state["basis"])),
        tuple(map(str, state["levels"])),
    )
    centred = [node for node in expression.tree.walk() if node.operation in ("center", "scale")]
    operation = expression.tree.operation
    if (
        len(centred) != len(factor.centring)
        or not np.isfinite([*factor.basis, *np.ravel(factor.centring)]).all()
        or (operation != "column" and bool(factor.levels) != (operation in CATEGORIES))
    ):
        raise ValueError(f"what {expression.label} learnt does not fit it")
    with np.errstate(all="ignore"):
        trial = factor.expand(np.zeros(1), False)
    if trial.shape[1] != len(factor.names(False)):
        raise ValueError(f"{expression.label} has the wrong number of columns")
    return factor
