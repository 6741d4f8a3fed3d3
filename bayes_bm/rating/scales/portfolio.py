"""The risks that a scale is designed for: given parameters, or a fit and its book."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, suggest
from bayes_bm.inference.record import Record
from bayes_bm.inference.spec import MIXINGS, VARIANCES
from bayes_bm.likelihood.book import Book, distinct
from bayes_bm.likelihood.parameters import Draws, Laws, class_variances
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.risks import FREQUENCY_RANGE, frequencies, numbers, years_at
from bayes_bm.rating.scales.occupancy import group_frequencies

_LARGEST_VARIANCE = 1000.0
_VARIANCE_STEP = 0.2  # in log σ², or log v


@dataclass(frozen=True, eq=False)
class Portfolio:
    """A year of each distinct a priori risk, how many there are of it, and the parameters."""

    risks: Book
    weight: np.ndarray
    laws: Laws
    draws: Draws

    @classmethod
    def of_book(cls, record: Record, panel: Panel, draws: Draws) -> Self:
        """Count each policy once, as it would be priced for next year."""
        outlook = Outlook.of(record, Basis.of_book(panel, record))
        require_plausible(outlook.refused(draws), outlook.policies)
        upcoming = outlook.upcoming
        if not panel.columns.exposure:  # a unit is then one period, which may be part of a year
            upcoming = replace(upcoming, base=upcoming.base * panel._times.rule.per_year)
        first, place = distinct(upcoming.history_keys())
        return cls(upcoming.take(first).compact(), np.bincount(place) * 1.0, record.laws, draws)

    @classmethod
    def of_classes(cls, frequency: Any, weights: Any, laws: Laws, draws: Draws) -> Self:
        """Take given frequencies, in equal parts unless there are weights."""
        rates = frequencies(frequency)
        weight = np.ones(len(rates)) if weights is None else numbers("weights", weights)
        if len(weight) != len(rates) or weight.min() < 0 or weight.max() == 0:
            raise SpecError(
                f"weights needs one number for each of the {len(rates)} frequencies, none "
                f"negative and not all zero, not {weights!r}."
            )
        return cls(
            years_at(rates[weight > 0], draws.beta.shape[1]), weight[weight > 0], laws, draws
        )

    def classes(self, point: Draws) -> Iterator[tuple[np.ndarray, np.ndarray, Draws]]:
        """Yield one draw's grouped frequencies and their weights, for each of a few variances."""
        rates = np.bincount(self.risks.policy, self.risks.row_means(point)).clip(*FREQUENCY_RANGE)
        if not self.risks.classes:
            yield *group_frequencies(rates, self.weight), point
            return
        # Each risk is shared out between the two variances of a grid that lie beside its own.
        matrix, row = self.risks.classes
        place = (matrix @ point.variance_slopes[0])[row] / _VARIANCE_STEP
        for node in np.unique([np.floor(place), np.ceil(place)]):
            weight = self.weight * (1 - np.abs(place - node))
            if (near := weight > 0).any():
                variance = class_variances(
                    self.laws.shared, point.shared_var, node * _VARIANCE_STEP
                )
                own = replace(point, shared_var=np.minimum(variance, _LARGEST_VARIANCE))
                yield *group_frequencies(rates[near], weight[near]), own


def given_parameters(given: dict[str, Any]) -> tuple[Laws, Draws]:
    """Return the variances and mixing laws that a user gave, as a posterior of one draw."""
    variances = [given.get(name, 0.0) for name in VARIANCES]
    for name, value in zip(VARIANCES, variances, strict=True):
        if not isinstance(value, Real) or not 0 <= float(value) <= _LARGEST_VARIANCE:
            raise SpecError(
                f"{name} must be a number from 0 to {_LARGEST_VARIANCE:g}, not {value!r}."
            )
    laws = Laws(given.get("mixing", "lognormal"), given.get("saturated_mixing", "gamma"))
    for name, law in (("mixing", laws.shared), ("saturated_mixing", laws.saturated)):
        if law not in MIXINGS:
            raise SpecError(f"Unknown {name} {law!r}. {suggest(law, MIXINGS)}")
    return laws, Draws.of([0], *variances)
