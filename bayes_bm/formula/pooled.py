"""A pooled term, ``(1 | a:b)``: one level for each combination that occurs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.expressions.tree import Expression
from bayes_bm.files.table import some
from bayes_bm.formula.covariates import covariates_of, variables_of
from bayes_bm.formula.factor import Factor
from bayes_bm.formula.rows import rank_rows
from bayes_bm.formula.saving import factor_state, restore_factor
from bayes_bm.formula.support import warn_of_many_levels
from bayes_bm.formula.syntax import MAX_POOLED_LEVELS


@dataclass(frozen=True)
class PooledTerm:
    """The crossed factors, and each level as a position among the levels of each."""

    variables: tuple[str, ...]
    factors: tuple[Factor, ...]
    cells: tuple[tuple[int, ...], ...]

    @property
    def name(self) -> str:
        return ":".join(each.expression.label for each in self.factors)

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return tuple(
            ":".join(each.levels[k] for each, k in zip(self.factors, cell, strict=True))
            for cell in self.cells
        )

    @classmethod
    def learn(cls, crossed: tuple[Expression, ...], panel: Panel) -> Self:
        unlearnt = [Factor(each) for each in crossed]
        variables, name = variables_of(unlearnt, panel), ":".join(each.label for each in crossed)
        if panel.columns.policy in variables:
            raise SpecError(
                f"(1 | {name}) is not needed. The model's name chooses the random effects of a "
                "policy: nb_shared has one that lasts."
            )
        table = covariates_of(panel, unlearnt)
        learnt = [Factor.learn(each, table, MAX_POOLED_LEVELS) for each in crossed]
        factors, codes = zip(*learnt, strict=True)
        level, example = rank_rows(codes, panel.n_rows)
        if len(example) > MAX_POOLED_LEVELS:
            raise DataError(
                f"(1 | {name}) has {len(example):,} levels in {panel.source}, and the limit is "
                f"{MAX_POOLED_LEVELS:,}. Group them, or band a number with cut()."
            )
        term = cls(
            variables, factors, tuple(zip(*(x[example].tolist() for x in codes), strict=True))
        )
        whole = Factor(replace(crossed[0], label=name), levels=term.levels)
        warn_of_many_levels(whole, level, panel.policy_index)
        return term

    def positions(self, table: Panel | Renewals) -> np.ndarray:
        """Return each row's level. One that was never seen is −1, with a warning."""
        covariates = covariates_of(table, self.factors)
        found = [each.lookup(covariates) for each in self.factors]
        row, example = rank_rows([codes for _, codes, _ in found], table.n_rows)
        known = {cell: i for i, cell in enumerate(self.cells)}
        cells = zip(*(place[codes[example]].tolist() for _, codes, place in found), strict=True)
        level = np.array([known.get(cell, -1) for cell in cells])
        if len(new := example[level < 0]):
            shown = [":".join(labels[codes[i]] for labels, codes, _ in found) for i in new]
            warn(
                f"(1 | {self.name}) has {len(new):,} level{'s' * (len(new) > 1)} in {table.source} "
                f"that the fit never saw: {some(shown)}, for "
                f"{covariates.name_policies(level[row] < 0)}. Each is priced at the mean of all "
                "levels, and its intervals leave out how far it may lie from that.",
                ("unseen", self.name, table.source),
            )
        return level[row]

    def to_dict(self) -> dict[str, Any]:
        factors = [factor_state(each) for each in self.factors]
        return {"variables": self.variables, "factors": factors, "cells": self.cells}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        factors = tuple(map(restore_factor, saved["factors"]))
        return cls(tuple(saved["variables"]), factors, tuple(map(tuple, saved["cells"])))
