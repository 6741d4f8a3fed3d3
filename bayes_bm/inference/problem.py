"""A spec applied to a panel: the arrays that every way of estimating starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_bm.data.panel import Panel, Renewals, require_panel
from bayes_bm.data.years import warn_of_short_periods
from bayes_bm.errors import warn
from bayes_bm.formula.design import Design, Formula
from bayes_bm.formula.support import moments, row_chunks, triangle
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.spec import MODELS, Spec, laws
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.periods.levels import Levels, Tally

if TYPE_CHECKING:
    from bayes_bm.inference.pymc.extra_term import ExtraTerm


def as_book(table: Panel | Renewals, design: Design, refinements: Refinements) -> Book:
    """Return a table as the kernel's arrays. Renewals are one period without claims."""
    zeros = np.zeros_like(table.policy_index)
    book = Book(
        table.n_policies,
        table.policy_index,
        *((table.period_index, table.claims) if isinstance(table, Panel) else (zeros, zeros)),
        table.exposure * table.tariff,
        design.row,
        design.matrix,
    )
    return refinements.apply(book, table)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data.

    The default priors need the ``design`` that the book was made from. ``scaling``, if given,
    stands in for the book's `centre_and_scale`.
    """

    spec: Spec
    formula: Formula
    book: Book
    design: Design | None = None
    scaling: tuple[np.ndarray, np.ndarray] | None = None
    refinements: Refinements = field(default_factory=Refinements)

    @classmethod
    def pose(cls, spec: Spec, panel: Panel) -> Self:
        """Learn the formula from the panel."""
        require_panel(panel)
        formula, design = Formula.learn(spec.formula, panel)
        refinements = Refinements.learn(spec, panel)
        if spec.calendar:
            refinements = replace(refinements, levels=_within_years(panel))
        book = as_book(panel, design, refinements)
        warn_of_short_periods(panel)
        if "shared_var" in MODELS[spec.name] and len(book.cell_start) == book.n_policies:
            warn(
                "No policy has more than one period, so a lasting difference between policies "
                "cannot be told from overdispersion. shared_var and the coefficients rest on the "
                "model's assumptions, not on evidence. Add periods before you charge by them."
            )
        elif spec.fading and book.policy_periods.max() < 3:
            warn(
                "No policy has three periods, so fading cannot be told from overdispersion. "
                "persistence rests on the model's assumptions and its prior, not on evidence."
            )
        return cls(spec, formula, book, design, None, refinements)

    def at(self, levels: Levels | None, panel: Panel) -> Self:
        """Hold each period of the posed panel at its level. A calendar has its own."""
        if levels is None or self.spec.calendar:
            return self
        book = Refinements(levels=levels).apply(self.book, panel)
        return replace(self, book=book, refinements=replace(self.refinements, levels=levels))

    def with_term(self, term: "ExtraTerm", panel: Panel) -> Self:
        """Add a user's term to the log λ of the posed panel."""
        refinements = replace(self.refinements, extra=term)
        book = as_book(panel, self.design or self.formula.design(panel), refinements)
        return replace(self, book=book, refinements=refinements)

    def plain(self) -> Self:
        """Return the problem with every shrunk refinement held at zero."""
        book = replace(self.book, levels=None, classes=None)
        if self.design:
            book = replace(book, design=self.design.row, matrix=self.design.matrix)
        return replace(self, book=book, refinements=Refinements(fading=self.spec.fading))

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        """The labels of each dimension that the parameters have."""
        return {"term": self.formula.terms} | self.refinements.coords

    def histories(self, cores: int | None = None) -> Histories:
        """Return the book's claim histories under the model."""
        return Histories(self.book, laws(self.spec), cores)

    @property
    def has_intercept(self) -> bool:
        return self.formula.terms[:1] == ("Intercept",)

    @cached_property
    def log_frequency(self) -> float:
        """The log of the book's claims per unit of exposure × tariff."""
        return float(np.log(max(self.book.claims.sum(), 0.5) / self.book.base.sum()))

    @property
    def rough_error(self) -> float:
        """About the standard error of a log variance, to scale the search for a peak."""
        return 3 / np.sqrt(9 + np.count_nonzero(self.book.claims))

    @cached_property
    def centre_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's `moments` over the rows. Without an intercept none is centred."""
        if self.scaling is not None:
            return self.scaling
        centre, scale = moments(self.book.matrix, self.book.design)
        return (centre if self.has_intercept else np.zeros_like(centre)), scale

    def starting_point(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a first β, and a matrix whose columns are about one standard error of it."""
        centre, scale = self.centre_and_scale
        to_beta = np.linalg.inv(standardiser(centre, scale))
        book = self.book
        mean = book.base * np.exp(self.log_frequency)
        weight = np.bincount(book.design, mean / (1 + mean), minlength=len(book.matrix))
        # A little weight on every row keeps a level without exposure from an endless first step.
        root = np.sqrt(weight + 0.01)[:, None]
        rows = (
            np.c_[book.matrix[at] @ to_beta, np.ones_like(root[at])] * root[at]
            for at in row_chunks(book.matrix)
        )
        factor = triangle(rows)[: len(scale)]
        spread = to_beta @ np.linalg.inv(factor[:, :-1])
        return spread @ factor[:, -1] * self.log_frequency, spread


def _within_years(panel: Panel) -> Levels | None:
    """Return each month's or quarter's level over its whole year's, if they differ.

    With that as an offset, a calendar's levels are those of whole years. So a season or a storm in
    a year that is not over is not carried forward.
    """
    base = panel.exposure * panel.tariff
    if (tally := Tally.of(panel._times, panel.claims, panel._days_of_claims, base)) is None:
        return None
    _, own, differ = tally.levels()
    return Levels.by_date(tally, own) if differ else None


def standardiser(centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the matrix that turns β into the coefficients of centred and scaled terms."""
    matrix = np.diag(scale)
    matrix[:1, 1:] = centre[1:]
    return matrix
