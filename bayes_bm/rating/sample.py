"""The one door to posterior figures: which draws they rest on, and which shortcut they take.

There are three shortcuts. `expand` fits a polynomial in the parameters, in place of an integral at
every draw. A large book's narrow posterior needs fewer draws, and for means `narrow.py` condenses
them to a few points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from bayes_bm.arguments import require_whole
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import joined
from bayes_bm.likelihood.expansion import expand
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.likelihood.quadrature import SMALLEST_VARIANCE
from bayes_bm.rating.intervals import mean_product
from bayes_bm.rating.narrow import Condensed, condensed

type Outcome = Literal["prior", "bm", "buhlmann_z", "buhlmann_bm", "log_forecast"]

_LEAST_SURPRISE = 1e-4  # added to −log P, whose logarithm is then free of the integral's noise
_FEW_DRAWS = 1000
# A large book's posterior is so narrow that fewer draws leave less Monte Carlo error than all of
# a small book's. The rule looks at the fitted book, so a policy's figures do not depend on which
# others are asked for with it.
_LARGE_BOOK, _LARGE_BOOK_DRAWS = 20_000, 500

type Pieces = Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]


def is_large(record: Record) -> bool:
    """Say whether the fitted book was so large that its posterior is narrow."""
    return bool(record.data["n_policies"] > _LARGE_BOOK)


@dataclass(frozen=True, eq=False)
class PosteriorSample:
    """Some of a fit's draws, and what histories say of next period at each of them.

    Attributes
    ----------
    exact
        Whether to integrate at every draw: where a number of draws was asked for, or there are few.
    narrow
        All the draws of a large book, if fewer may stand for them.
    """

    draws: Draws
    exact: bool = False
    narrow: Draws | None = None

    @classmethod
    def of(cls, record: Record, asked: int | None = None, every: Draws | None = None) -> Self:
        """Take so many evenly spaced draws, or all. ``every`` spares reading them again."""
        every = record.draws() if every is None else every
        if asked is None:
            return cls(every, len(every) <= _FEW_DRAWS, every if is_large(record) else None)
        require_whole("draws", asked, 1)
        return cls(every.thin(asked), True)

    def one_by_one(self, most: int = _LARGE_BOOK_DRAWS) -> Self:
        """Return those for work that is done draw by draw: fewer, if the posterior is narrow."""
        return self if self.narrow is None else replace(self, draws=self.draws.thin(most))

    def for_means(self, most: int) -> Self:
        """Return at most so many draws, or fewer points that give the same means."""
        draws, few = self.draws.thin(most), self.narrow and condensed(self.narrow, 0.9)
        return type(self)(few.points if few and len(few.points) < len(draws) else draws)

    def condensed(self, interval: float) -> Condensed | None:
        """Return a few points that give most policies' means and intervals, if there are such."""
        return None if self.exact or self.narrow is None else condensed(self.narrow, interval)

    def outcomes(
        self, history: Histories, upcoming: Book | None, wanted: Sequence[Outcome]
    ) -> Pieces:
        """Yield the positions of some policies, with each wanted outcome as draws × those.

        ``prior`` is λ, and ``log_forecast`` is log P(the claims of ``upcoming`` | the history).
        """
        return _outcomes(history, upcoming, self.draws, wanted, self.exact)

    def mean_frequency(self, history: Histories, upcoming: Book) -> np.ndarray:
        """Return each policy's expected claims."""
        pieces = self.outcomes(history, upcoming, ["prior", "bm"])
        means = ((which, mean_product(each["prior"], each["bm"])) for which, each in pieces)
        return joined(means, upcoming.n_policies)


def _outcomes(
    history: Histories, upcoming: Book | None, draws: Draws, wanted: Sequence[Outcome], exact: bool
) -> Pieces:
    if not history.laws.shared:
        history = history.rows(np.zeros(len(history.book.policy), bool))
    variances, classes = history.class_variances(draws)
    variances = np.maximum(variances, SMALLEST_VARIANCE)

    # Z/v and −log P are closer to polynomials than Z and P are.
    def smooth(some: Histories, which: np.ndarray, at: Draws) -> list[np.ndarray]:
        found, rating = {}, None
        if list(wanted) != ["log_forecast"]:
            rating, variance = some.rating(at), np.maximum(some.shared_var(at), SMALLEST_VARIANCE)
            found = rating._asdict() | {"buhlmann_z": rating.buhlmann_z / variance}
        if upcoming is not None:
            later = upcoming if len(which) == upcoming.n_policies else upcoming.take(which)
            if "prior" in wanted:
                found["prior"] = later.expected(at)
            if "log_forecast" in wanted:
                past = rating.log_integral if rating else None
                found["log_forecast"] = _LEAST_SURPRISE - some.log_forecast(later, at, past)
        return [found[name] for name in wanted]

    def slack(which: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.ones(values.shape[:2])
        if "log_forecast" in wanted:  # an error in P is that in −log P, not that in its logarithm
            surprise = values[:, (at := wanted.index("log_forecast"))]
            evenness = _evenness(np.exp(surprise.min(axis=1) - surprise.T))
            found[:, at] = evenness / np.maximum(surprise.max(axis=1), 0.5)
        if "buhlmann_z" in wanted:
            found[:, wanted.index("buhlmann_z")] = _evenness(variances)[classes[which]]
        return found

    everyone = np.arange(history.book.n_policies)
    for which, values in (
        [(everyone, smooth(history, everyone, draws))]
        if exact
        else expand(history, draws, smooth, [True] * len(wanted), upcoming, slack)
    ):
        found: dict[str, np.ndarray] = dict(zip(wanted, values, strict=True))
        if "buhlmann_z" in found:
            z = found["buhlmann_z"]
            z *= variances[:, classes[which]] if history.book.classes else variances
        if "log_forecast" in found:
            np.subtract(_LEAST_SURPRISE, found["log_forecast"], out=found["log_forecast"])
        yield which, found


def _evenness(values: np.ndarray) -> np.ndarray:
    """Return one, or less where a few large draws make up the mean, as they lie between anchors."""
    return np.minimum(2 * values.mean(axis=0) / values.max(axis=0), 1)
