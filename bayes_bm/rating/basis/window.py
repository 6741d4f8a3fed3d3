"""Which years of a history count."""

from dataclasses import dataclass

import numpy as np

from bayes_bm.arguments import require_whole
from bayes_bm.periods.days import SLACK


@dataclass(frozen=True)
class Window:
    """So many years, or all, up to ``lag`` years before the period that is priced."""

    years: int | None = None
    lag: int = 0
    later: int = 0  # to see the same window so many years on

    def __post_init__(self) -> None:
        if self.years is not None:
            require_whole("window", self.years, 1)
        require_whole("lag", self.lag, 0)

    def __bool__(self) -> bool:
        return bool(self.years or self.lag)

    def holds(self, age: np.ndarray) -> np.ndarray:
        """Say which periods count, given how long before the priced one their middle lies."""
        age = age + self.later
        begun = age > self.lag - SLACK if self.lag else np.ones(len(age), bool)
        return begun & (age < self.lag + (self.years or np.inf) - SLACK)

    def __str__(self) -> str:
        years = {None: "all years", 1: "one year"}.get(self.years, f"{self.years} years")
        latest = {0: "", 1: ", leaving out the latest"}
        return years + latest.get(self.lag, f", leaving out the latest {self.lag}")


WHOLE = Window()
