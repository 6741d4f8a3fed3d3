"""A formula that has learnt its levels, knots and centring, and the design that it gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_bm.data.panel import Panel, Renewals, list_policies
from bayes_bm.errors import DataError, FitFileError, SpecError
from bayes_bm.files.table import list_rows, name_key
from bayes_bm.formula.bases import Floats
from bayes_bm.formula.expression import CATEGORIES
from bayes_bm.formula.factor import Covariates, Factor
from bayes_bm.formula.nesting import Nesting, find_nestings, independent_columns
from bayes_bm.formula.support import (
    refuse_collinear,
    row_chunks,
    warn_of_dates,
    warn_of_extrapolation,
    warn_of_many_levels,
    warn_of_no_claims,
)
from bayes_bm.formula.syntax import MAX_TERMS, parse_factor, parse_formula

MAX_CELLS = 250_000_000
_MOST_COMBINATIONS = 10_000_000
_STATE_VERSION = 1

# Adjacent columns of the design: the product of some factors, each given by its position and
# by whether its reference level is left out. The intercept is the empty product.
Block = tuple[tuple[int, bool], ...]
# One column of a block. Each part also says which of that factor's columns it is.
Column = tuple[tuple[int, bool, int], ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A table's design matrix, with each distinct row held once.

    Attributes
    ----------
    matrix
        Distinct covariate rows × terms, in an order that does not depend on the table's.
    row
        For each row of the table, its row in `matrix`.
    values
        Each factor's value in each row of `matrix`.
    """

    matrix: Floats
    row: NDArray[np.int64]
    values: tuple[NDArray, ...]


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
    factors: tuple[Factor, ...]
    _blocks: tuple[Block, ...]
    nestings: tuple[Nesting, ...] = ()
    _kept: tuple[tuple[int, ...], ...] = ()  # of each block's columns, where nesting drops some

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, {len(self.terms)} terms)"

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the design's columns; "Intercept" is first unless the formula removes it."""
        names = [(factor.names(False), factor.names(True)) for factor in self.factors]
        return tuple(
            ":".join(names[k][reduced][j] for k, reduced, j in column) or "Intercept"
            for column in self.columns
        )

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """What each column of the design is the product of."""
        found = []
        for block, places in zip(self._blocks, self._places, strict=True):
            picks = np.unravel_index(np.array(places, int), self._shape(block) or 1, order="F")
            for pick in np.transpose(picks).tolist():
                found.append(tuple((*part, j) for part, j in zip(block, pick, strict=False)))
        return tuple(found)

    @property
    def _places(self) -> Sequence[Sequence[int]]:
        return self._kept or [range(math.prod(self._shape(block))) for block in self._blocks]

    def _shape(self, block: Block) -> list[int]:
        return [len(self.factors[k].names(reduced)) for k, reduced in block]

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Each factor's levels, the reference first. A level's term is ``factor[T.level]``."""
        return {each.expression.label: each.levels for each in self.factors if each.levels}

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
        by_row = [values for _, values in learnt]
        if nestings := find_nestings(parsed.terms, factors, by_row):
            formula = formula._nested(nestings, by_row, covariates)
        formula._refuse_too_many_terms()
        design = formula._build(by_row, covariates)
        refuse_collinear(design.matrix, formula.terms, () in formula._blocks, panel.source)
        for factor, values in learnt:
            warn_of_many_levels(factor, values, panel.policy_index)
            warn_of_dates(factor)
        claimed = np.zeros(len(design.matrix), dtype=bool)
        claimed[design.row[panel.claims > 0]] = True
        pairs = list(zip(factors, design.values, strict=True))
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
        covariates = _covariates(table, self.factors)
        return self._build([factor.values(covariates) for factor in self.factors], covariates)

    def unseen_levels(self, table: Panel) -> dict[str, tuple[list[str], NDArray]]:
        """Return, by factor, the levels that `design` would refuse and the rows that have them."""
        covariates = _covariates(table, self.factors)
        found = {f.expression.label: f.unseen(covariates) for f in self.factors if f.levels}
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
                    "reach": list(factor.reach),
                }
                for factor in self.factors
            ],
            "blocks": [[list(part) for part in block] for block in self._blocks],
            "nestings": [[each.outer, each.inner, list(each.parents)] for each in self.nestings],
            "kept": [list(places) for places in self._kept],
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
            nestings = tuple(Nesting(a, b, tuple(each)) for a, b, each in state.get("nestings", ()))
            kept = tuple(tuple(map(int, places)) for places in state.get("kept", ()))
            variables = tuple(map(str, state["variables"]))
            formula = cls(str(state["text"]), variables, factors, blocks, nestings, kept)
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
        widths = [len(places) for places in self._places]
        if sum(widths) > MAX_TERMS:
            widest = self._blocks[widths.index(max(widths))]
            name = ":".join(self.factors[k].expression.label for k, _ in widest)
            raise DataError(
                f"The formula makes {sum(widths):,} terms, {max(widths):,} of them from {name}, "
                f"and the limit is {MAX_TERMS}. Group levels, or drop an interaction."
            )

    def _build(self, values: list[NDArray], table: Covariates) -> Design:
        for nesting in self.nestings:
            nesting.refuse_strays(self.factors, values, table)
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
        for factor, each in zip(self.factors, values, strict=True):
            warn_of_extrapolation(factor, each, table)
        return Design(matrix, row, tuple(distinct))

    def _fill(self, matrix: Floats, values: list[NDArray]) -> None:
        start = 0
        for block, places in zip(self._blocks, self._places, strict=True):
            columns = np.ones((len(matrix), len(places)))
            picks = np.unravel_index(np.array(places, int), self._shape(block) or 1, order="F")
            for (k, reduced), pick in zip(block, picks, strict=False):
                columns *= self.factors[k].expand(values[k], reduced)[:, pick]
            matrix[:, start : start + len(places)] = columns
            start += len(places)

    def _nested(
        self, nestings: tuple[Nesting, ...], values: list[NDArray], table: Covariates
    ) -> "Formula":
        """Drop the combinations that cannot occur, and then one level within each outer one."""
        kept, optional = [], []
        for block in self._blocks:
            if (width := math.prod(self._shape(block))) > _MOST_COMBINATIONS:
                self._refuse_too_many_terms()
            picks = np.unravel_index(np.arange(width), self._shape(block) or 1, order="F")
            level = {k: j + reduced for (k, reduced), j in zip(block, picks, strict=False)}
            possible = np.ones(width, bool)
            for each in (n for n in nestings if {n.outer, n.inner} <= set(level)):
                possible &= np.array(each.parents)[level[each.inner]] == level[each.outer]
            kept.append(np.flatnonzero(possible))
            optional += [any({n.outer, n.inner} & set(level) for n in nestings)] * len(kept[-1])
        wide = replace(self, nestings=nestings, _kept=tuple(tuple(each.tolist()) for each in kept))
        if len(optional) > 2 * MAX_TERMS:
            wide._refuse_too_many_terms()
        stays = np.isin(
            range(len(optional)),
            independent_columns(wide._build(values, table).matrix, np.array(optional)),
        )
        by_block = np.split(stays, np.cumsum([len(each) for each in kept])[:-1])
        return replace(
            wide, _kept=tuple(tuple(a[b].tolist()) for a, b in zip(kept, by_block, strict=True))
        )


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

    def name_policies(rows: NDArray[np.bool_]) -> str:
        return list_policies(table.policies[np.unique(table.policy_index[rows])])

    name_rows = partial(list_rows, table._numbers)
    return Covariates(columns, table.n_rows, table.source, name_rows, name_policies)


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


def _restore_factor(state: Mapping[str, Any]) -> Factor:
    # The saved label is kept, so that terms keep their names however later releases print them.
    expression = replace(parse_factor(state["expression"]), label=str(state["label"]))
    factor = Factor(
        expression,
        tuple((float(mean), float(divisor)) for mean, divisor in state["centring"]),
        tuple(map(float, state["basis"])),
        tuple(map(str, state["levels"])),
        tuple(map(float, state.get("reach", ()))),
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
