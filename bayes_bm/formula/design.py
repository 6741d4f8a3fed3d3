"""A formula that has learnt its levels, knots and centring, and the design that it gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError, FitFileError
from bayes_bm.files.table import name_key
from bayes_bm.formula.bases import Floats
from bayes_bm.formula.coding import Block, full_rank_blocks
from bayes_bm.formula.covariates import covariates_of, variables_of
from bayes_bm.formula.factor import Covariates, Factor
from bayes_bm.formula.nesting import Nesting, find_nestings, independent_columns
from bayes_bm.formula.rows import rank_rows
from bayes_bm.formula.saving import factor_state, restore_factor
from bayes_bm.formula.support import (
    refuse_collinear,
    row_chunks,
    warn_of_dates,
    warn_of_extrapolation,
    warn_of_many_levels,
    warn_of_no_claims,
)
from bayes_bm.formula.syntax import MAX_TERMS, parse_formula

MAX_CELLS = 250_000_000
_MOST_COMBINATIONS = 10_000_000
_STATE_VERSION = 1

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

    Make one with `learn` or `from_dict`. Pooled terms are no part of it.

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
            for pick in np.transpose(self._picks(block, places)).tolist():
                found.append(tuple((*part, j) for part, j in zip(block, pick, strict=False)))
        return tuple(found)

    @property
    def _places(self) -> Sequence[Sequence[int]]:
        return self._kept or [range(math.prod(self._shape(block))) for block in self._blocks]

    def _shape(self, block: Block) -> list[int]:
        return [len(self.factors[k].names(reduced)) for k, reduced in block]

    def _picks(self, block: Block, places: Any) -> tuple[NDArray, ...]:
        """For some of a block's columns, which column of each of its factors they take."""
        return np.unravel_index(np.array(places, int), self._shape(block) or 1, order="F")

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Each factor's levels, the reference first. A level's term is ``factor[T.level]``."""
        return {each.expression.label: each.levels for each in self.factors if each.levels}

    @classmethod
    def learn(cls, text: str, panel: Panel, held: bool = False) -> tuple["Formula", Design]:
        """Learn levels, knots and centring from a panel, and return them with its design.

        If ``held``, each number but the period keeps its value beyond the rows that have claims.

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
        unlearnt = [Factor(each) for each in parsed.factors]
        variables, covariates = variables_of(unlearnt, panel), covariates_of(panel, unlearnt)
        learnt = [Factor.learn(expression, covariates) for expression in parsed.factors]
        period = name_key(panel.columns.period)
        factors = tuple(
            factor.held_within(values, panel.claims > 0)
            if held and period not in map(name_key, factor.expression.names)
            else factor
            for factor, values in learnt
        )
        formula = cls(text, variables, factors, full_rank_blocks(parsed.terms, factors))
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

    @classmethod
    def learn_in_full(cls, text: str, panel: Panel) -> "Formula":
        """Learn a formula for shrunk coefficients: no intercept, and a column for every level."""
        parsed = parse_formula(text)
        unlearnt = [Factor(each) for each in parsed.factors]
        variables, covariates = variables_of(unlearnt, panel), covariates_of(panel, unlearnt)
        factors = tuple(Factor.learn(expression, covariates)[0] for expression in parsed.factors)
        blocks = tuple(tuple((k, False) for k in term) for term in parsed.terms if term)
        formula = cls(text, variables, factors, blocks)
        formula._refuse_too_many_terms()
        return formula

    def design(self, table: Panel | Renewals) -> Design:
        """Return the design of any table, by the levels, knots and centring already learnt.

        Beyond the range that it was fitted on, a spline keeps its value at the edge, and warns.

        Raises
        ------
        DataError
            If a column is missing, a level is unseen, or a term is not finite.
        """
        return self.design_of(covariates_of(table, self.factors))

    def design_of(self, covariates: Covariates) -> Design:
        """Return that of columns which have been read already."""
        return self._build([factor.values(covariates) for factor in self.factors], covariates)

    def unseen_levels(self, table: Panel | Renewals) -> dict[str, tuple[list[str], NDArray]]:
        """Return, by factor, the levels that `design` would refuse and the rows that have them."""
        covariates = covariates_of(table, self.factors)
        found = {f.expression.label: f.unseen(covariates) for f in self.factors if f.levels}
        return {label: (levels, rows) for label, (levels, rows) in found.items() if levels}

    def to_dict(self) -> dict[str, Any]:
        """Return all that `design` needs as plain JSON values, with no row of the data."""
        return {
            "version": _STATE_VERSION,
            "text": self.text,
            "variables": list(self.variables),
            "terms": list(self.terms),
            "factors": [factor_state(factor) for factor in self.factors],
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
            factors = tuple(map(restore_factor, state["factors"]))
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
                f"and the limit is {MAX_TERMS}. Group levels, drop an interaction, or pool it: "
                f"(1 | {name})."
            )

    def _build(self, values: list[NDArray], table: Covariates) -> Design:
        for nesting in self.nestings:
            nesting.refuse_strays(self.factors, values, table)
        row, example = rank_rows(values, table.n_rows)
        if (count := len(example)) * len(self.terms) > MAX_CELLS:
            raise DataError(
                f"The design of {table.source} would hold {count:,} distinct rows × "
                f"{len(self.terms)} terms, and the limit is {MAX_CELLS:,} numbers. Round or band "
                "a continuous covariate, so that more rows are alike, or use fewer terms."
            )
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
            for (k, reduced), pick in zip(block, self._picks(block, places), strict=False):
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
            picks = self._picks(block, np.arange(width))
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
