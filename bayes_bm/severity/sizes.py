"""Which claims are large for their class, and which are merely nominal."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_bm.inference.blocks.coefficients import Coefficients
from bayes_bm.severity.claims import Claims
from bayes_bm.severity.regression import Regression

_OVER_THE_CAP = 0.01  # of the claims, by default
_NOMINAL = 1 / 300  # of the median claim of its class
_FAR_BELOW = 4  # standard deviations of log amounts, so that a wide law keeps its small claims
_ROUNDS = 2  # with more, a huge claim in a thin class would raise its own cap without end
_IGNORED = 3  # of the largest claims, whose size does not move the first fit


@dataclass(frozen=True)
class Sizes:
    """Bounds on a claim, from a rough fit exp(x'``typical``) of its class's mean payment.

    Attributes
    ----------
    cap
        The most that a claim counts for, if an amount was stated.
    large
        The multiple of the rough fit that one claim in a hundred exceeds. It is the default cap.
    least
        The multiple of it under which a claim says nothing of its policy.
    averaging
        How much higher the log of an average of many claims tends to be than that of one.
    """

    cap: float | None
    large: float = np.inf
    typical: tuple[float, ...] = ()
    least: float = 0.0
    averaging: float = 0.0

    @classmethod
    def learn(cls, claims: Claims, prior: Coefficients, cap: float | None) -> Self:
        first, size = claims.units
        paid = claims.amount[first] > 0
        terms, amount, size = claims.terms[first[paid]], claims.amount[first[paid]], size[paid]
        amount = np.minimum(amount, cap or np.inf)
        regression, logs = Regression.of(terms, size * 1.0, prior), np.log(amount)
        theta = regression.least_squares(np.minimum(logs, np.sort(logs)[-min(_IGNORED, len(logs))]))
        for done in range(_ROUNDS + 1):
            ratio = amount / (mean := np.exp(terms @ theta))
            # An average is as large as its largest claim would be, if the others were typical.
            multiple = max(
                np.quantile(size * (ratio - 1) + 1, 1 - _OVER_THE_CAP, method="lower"), 1
            )
            if done < _ROUNDS:
                theta = regression.solve(
                    np.minimum(amount, mean * (1 + (multiple - 1) / size)), theta
                )
        middle, upper, top = np.quantile(ratio, [0.5, 0.75, 0.95])  # the last two are an sd apart
        least, averaging = float(middle * min(_NOMINAL, (upper / top) ** _FAR_BELOW)), 0.0
        if np.ptp(size[kept := ratio > least]):
            averaging = float(
                np.clip(np.polyfit(1 - 1 / size[kept], np.log(ratio[kept]), 1)[0], 0, 2)
            )
        return cls(cap and float(cap), float(multiple), tuple(theta.tolist()), least, averaging)

    @classmethod
    def of_saved(cls, data: dict[str, Any]) -> Self:
        """A fit of format 2 has one cap for all claims."""
        return cls(**data["sizes"]) if "sizes" in data else cls(data["cap"])

    def applied(self, claims: Claims) -> Claims:
        """Return the claims with their bounds."""
        if not self.typical:
            return replace(claims, cap=np.full(len(claims.amount), self.cap))
        size = claims.units[1]
        mean, size = np.exp(np.minimum(claims.terms @ self.typical, 700)), np.repeat(size, size)
        large = np.inf if self.cap == np.inf else self.large * mean
        cap, large = (
            (most + (size - 1) * np.minimum(mean, most)) / size
            for most in (self.cap or large, np.minimum(self.cap or large, large))
        )
        lift = self.averaging * (1 - 1 / size)
        return replace(claims, cap=cap, large=large, least=self.least * mean, lift=lift)
