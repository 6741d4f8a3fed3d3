"""Risks that are described by their frequency alone, without a book."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_bm.errors import SpecError, warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.parameters import Draws

FREQUENCY_RANGE = (1e-12, 1e6)


def numbers(name: str, values: Any) -> np.ndarray:
    """Return an option that is one finite number, or a list of them, as an array."""
    try:
        array = np.atleast_1d(np.asarray(values))
        is_list = array.dtype.kind in "iuf" and array.ndim == 1 and array.size > 0
        if is_list and np.isfinite(array).all():
            return array.astype(float)
    except ValueError:  # a ragged list
        pass
    raise SpecError(f"{name} must be a finite number or a list of them, not {values!r}.")


def frequencies(values: Any) -> np.ndarray:
    """Return the option ``frequency`` as an array."""
    array, (low, high) = numbers("frequency", values), FREQUENCY_RANGE
    if (bad := (array < low) | (array > high)).any():
        raise SpecError(
            f"frequency is the expected number of claims a year, such as 0.15. It must lie "
            f"between {low:g} and {high:g}, not {array[bad][0]:g}."
        )
    return array


def years_at(frequency: np.ndarray, terms: int) -> Book:
    """Return a clean year at each frequency, one to a policy, whatever β is."""
    size = len(frequency)
    zeros = np.zeros(size, np.int64)
    return Book(size, np.arange(size), zeros, zeros, frequency, zeros, np.zeros((1, terms)))


def average_class_note(record: Record) -> str:
    """Say that a risk without rating factors has no class of its own."""
    names = ", ".join(record.refinements.class_variables)
    return f"The shared variance differs by {names}. These figures are for the average class."


def yearly_draws(record: Record, draws: Draws) -> Draws:
    """Return draws with the noise of a whole year, for a table whose unit is the year."""
    if (periods := record.periods_a_year) == 1:
        return draws
    if record.laws.saturated or record.laws.fades:
        kind = "a saturated" if record.laws.saturated else "a fading"
        warn(
            f"The model was fitted to {periods} periods a year, and here a year is one period with "
            f"the same variance. With {kind} effect that is approximate: fit by years instead."
        )
    alpha, noise = draws.alpha / periods, draws.overdispersion / periods
    return replace(draws, alpha=alpha, saturated_var=(noise - alpha) / (1 + alpha))
