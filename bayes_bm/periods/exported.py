"""What a rater must know of dates. It runs without Python, so ``m`` is NumPy or a dialect."""

import re
from collections.abc import Iterable
from typing import Any


def are_dates(labels: Iterable[str]) -> bool:
    """Say whether a database would hold these labels as dates."""
    return all(re.fullmatch(r"\d{4}-\d\d-\d\d", each) for each in labels)


def time_of_day(days: Any) -> Any:
    """Return the time in years of a day that is counted from 1970, to within two days."""
    return 1970 + days / 365.25


def middle_of_year(m: Any, first_day: Any, valuation: float) -> Any:
    """Return the middle of the year from a day, as far as it has run, as `Times.middles` does."""
    start = time_of_day(first_day)
    return start + m.minimum(m.maximum(valuation - start, 0), 1) / 2
