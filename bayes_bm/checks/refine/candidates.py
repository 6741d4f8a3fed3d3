"""The refinements that a model's own rating factors suggest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, SpecError
from bayes_bm.expressions.tree import BASES, Expression
from bayes_bm.formula.calendar import Calendar
from bayes_bm.formula.rows import rank_rows
from bayes_bm.formula.syntax import parse_formula
from bayes_bm.formula.variance import VarianceTerms
from bayes_bm.inference.record import Record
from bayes_bm.inference.spec import Spec

OF_TIME = ("calendar", "fading")
_MOST_CELLS = 2000


@dataclass(frozen=True)
class Candidate:
    """One refinement: a ``"variance"`` term, a ``"pooled"`` term, or one `OF_TIME`."""

    kind: str
    term: str = ""

    def __str__(self) -> str:
        names = {"variance": f"variance by {self.term}", "pooled": f"(1 | {self.term})"}
        return names.get(self.kind, self.kind)

    def added_to[S: Spec](self, spec: S) -> S:
        if self.kind == "calendar":
            return replace(spec, calendar=True)
        if self.kind == "fading":
            return replace(spec, fading=True)
        if self.kind == "variance":
            return replace(spec, variance=" + ".join(filter(None, [spec.variance, self.term])))
        return replace(spec, formula=" + ".join([spec.formula.strip(" ~") or "1", str(self)]))


def _written(factor: Expression) -> str:
    """Return a factor as a user would type it: with backticks only where they are needed."""
    text = factor.source
    for name in factor.names:
        plain = text.replace(f"`{name}`", name)
        with suppress(SpecError):
            if name.isidentifier() and parse_formula(plain).factors[0].source == factor.source:
                text = plain
    return text


def candidates(record: Record, panel: Panel, pooled: Sequence[str] = ()) -> list[Candidate]:
    """Return those that the model lacks and the book could show. ``pooled`` adds further terms."""
    spec, found = record.spec, []
    if record.laws.shared:
        found += [Candidate("variance", term) for term in _variance_terms(record, panel)]
    known = _crossings(spec.formula)
    for term in (*_interactions(record, panel), *pooled):
        if new := _crossings(f"(1 | {term})") - known:
            found.append(Candidate("pooled", term))
            known |= new
    with suppress(DataError):  # the book has a single year
        found += [Candidate("calendar")] if not spec.calendar and Calendar.learn(panel) else []
    return found


def _crossings(formula: str) -> set[frozenset[str]]:
    return {frozenset(each.source for each in term) for term in parse_formula(formula).pooled}


def _variance_terms(record: Record, panel: Panel) -> Iterator[str]:
    used = {each.source for each in parse_formula(record.spec.variance or "1").factors}
    for factor in record.formula.factors:
        if factor.expression.source not in used:
            with suppress(DataError):  # every policy starts with the same value
                VarianceTerms.learn(term := _written(factor.expression), panel)
                yield term


def _interactions(record: Record, panel: Panel) -> Iterator[str]:
    """Yield the pairs of factors whose cells the formula does not yet tell apart."""
    formula, design = record.formula, record.formula.design(panel)
    crossed = {frozenset(k for k, _, _ in column) for column in formula.columns}
    counts = [len(np.unique(values)) for values in design.values]
    discrete = [
        k
        for k, factor in enumerate(formula.factors)
        if factor.levels or (counts[k] == 2 and factor.expression.tree.operation not in BASES)
    ]
    for pair in combinations(discrete, 2):
        cells = len(rank_rows([design.values[k] for k in pair], len(design.matrix))[1])
        if frozenset(pair) not in crossed and sum(counts[k] for k in pair) <= cells <= _MOST_CELLS:
            yield ":".join(_written(formula.factors[k].expression) for k in pair)
