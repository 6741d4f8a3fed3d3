"""What a model has beyond the paper's, as it was learnt from a panel.

The kernel sees one row of ``effects`` a draw. It holds any extra term's values, the pooled levels
and the fitted years and, for rating, then the years ahead and each pooled term's mean.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import ndtri

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError
from bayes_bm.formula.calendar import AHEAD, Calendar
from bayes_bm.formula.design import MAX_CELLS
from bayes_bm.formula.pooled import PooledTerm
from bayes_bm.formula.rows import rank_rows
from bayes_bm.formula.syntax import parse_formula
from bayes_bm.formula.variance import VarianceTerms
from bayes_bm.inference.spec import Spec
from bayes_bm.likelihood.book import Book, Classes
from bayes_bm.periods.levels import Levels

if TYPE_CHECKING:
    from bayes_bm.inference.pymc.extra_term import ExtraTerm

_IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])[:AHEAD]


@dataclass(frozen=True, eq=False)
class Refinements:
    """Pooled terms, a calendar, a variance by class and fading. By default there is none of them.

    The ``levels`` of periods are no parameters: `analyse` finds them first, and they are an offset.
    ``extra`` is a user's own term, which only `Model.from_draws` can bring.
    """

    pooled: tuple[PooledTerm, ...] = ()
    calendar: Calendar | None = None
    variance: VarianceTerms | None = None
    levels: Levels | None = None
    fading: bool = False
    extra: "ExtraTerm | None" = None

    @classmethod
    def learn(cls, spec: Spec, panel: Panel) -> Self:
        return cls(
            tuple(PooledTerm.learn(each, panel) for each in parse_formula(spec.formula).pooled),
            Calendar.learn(panel) if spec.calendar else None,
            VarianceTerms.learn(spec.variance, panel) if spec.variance else None,
            fading=spec.fading,
        )

    @cached_property
    def coords(self) -> dict[str, tuple[str, ...]]:
        """The labels of each dimension that the parameters have."""
        found = {
            "pooled_term": [term.name for term in self.pooled],
            "pooled_level": [f"{term.name}[{x}]" for term in self.pooled for x in term.levels],
            "calendar_period": self.calendar.labels if self.calendar else (),
            "variance_term": self.variance.formula.terms if self.variance else (),
        }
        return {name: tuple(labels) for name, labels in found.items() if labels}

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that they use."""
        used = [name for term in self.pooled for name in term.variables]
        own = self.extra.variables if self.extra else ()
        return tuple(dict.fromkeys([*used, *self.class_variables, *own]))

    @property
    def class_variables(self) -> tuple[str, ...]:
        return self.variance.formula.variables if self.variance else ()

    @cached_property
    def starts(self) -> list[int]:
        """Where each pooled term starts among the effects, and then where the calendar does."""
        return np.cumsum([0, *(len(term.cells) for term in self.pooled)]).tolist()

    @property
    def n_effects(self) -> int:
        """The number of effects that are fitted."""
        return self.starts[-1] + (len(self.calendar.years) if self.calendar else 0)

    def apply(self, book: Book, table: Panel | Renewals) -> Book:
        """Give a table's book its levels, classes and times."""
        means = self.n_effects + AHEAD * bool(self.calendar)
        levels = []
        for k, term in enumerate(self.pooled):
            found = term.positions(table)
            levels.append(np.where(found < 0, means + k, found + self.starts[k]))
        if self.calendar:
            levels.append(self.calendar.positions(table) + self.starts[-1])
        if self.extra:
            levels = [each + self.extra.values.shape[1] for each in levels]
            levels.append(self.extra.positions(table))
        if self.levels and isinstance(table, Panel):
            book = replace(book, base=book.base * np.nan_to_num(self.levels_of(table), nan=1.0))
        if self.variance:
            book = replace(book, classes=Classes(*self.variance.classes(table)))
        if self.fading:
            book = book.timed(table._middles if isinstance(table, Panel) else 0 * book.base)
        return _with_levels(book, levels) if levels else book

    def levels_of(self, panel: Panel) -> np.ndarray:
        """Return each row's level, or NaN where none was measured."""
        assert self.levels is not None
        return self.levels.by_row(panel._times, panel._on_a_clock)

    def with_term(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add any extra term's values to all the draws of the parameters."""
        if self.extra is None:
            return values
        if len(self.extra.values) != len(values["beta"]):
            raise DataError(
                "The fit's idata has other draws than its extra_term was evaluated at. Choose the "
                "draws first, and give those to from_draws."
            )
        return values | {"extra_term": self.extra.values}

    def beyond(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return the effects that rating needs beside the fitted ones, a row for each draw.

        The years ahead keep the latest level as their mean. Their steps fill the normal
        distribution evenly and depend on the draw alone, so every policy shares them.
        """
        found = []
        if self.calendar:
            sd = values["calendar_sd"][:, None]
            steps = ndtri(np.outer(np.arange(1, len(sd) + 1), _IRRATIONALS) % 1)
            steps = steps if len(sd) > 1 else sd / 2 + 0 * steps  # one draw stands for the mean
            found.append(values["calendar"][:, -1:] + np.cumsum(sd * steps - sd**2 / 2, axis=1))
        if self.pooled:
            found.append(values["pooled_sd"] ** 2 / 2)
        return found

    def to_dict(self) -> dict[str, Any]:
        return {
            "pooled": [term.to_dict() for term in self.pooled],
            "calendar": self.calendar and self.calendar.to_dict(),
            "variance": self.variance and self.variance.to_dict(),
            "levels": self.levels and asdict(self.levels),
            "fading": self.fading,
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], valuation: float | None) -> Self:
        return cls(
            tuple(map(PooledTerm.from_dict, saved["pooled"])),
            saved["calendar"] and Calendar.from_dict(saved["calendar"]),
            saved["variance"] and VarianceTerms.from_dict(saved["variance"]),
            Levels.from_dict(saved["levels"], valuation) if saved.get("levels") else None,
            saved.get("fading", False),
        )


def _with_levels(book: Book, levels: list[np.ndarray]) -> Book:
    """Part the design's rows by their levels. A term takes one number a row, however wide."""
    design, example = rank_rows([book.design, *levels], len(book.design))
    if len(example) * book.matrix.shape[1] > MAX_CELLS:
        raise DataError(
            f"With its pooled terms and years the design would hold {len(example):,} distinct rows "
            f"× {book.matrix.shape[1]} terms, and the limit is {MAX_CELLS:,} numbers. Pool the "
            "factors with the most levels too."
        )
    by_row = np.column_stack([each[example] for each in levels])
    return replace(book, design=design, matrix=book.matrix[book.design[example]], levels=by_row)
