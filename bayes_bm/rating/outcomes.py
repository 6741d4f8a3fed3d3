"""What histories say of next period at every draw: by `expand`, or exactly if so asked."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import joined
from bayes_bm.likelihood.expansion import expand
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.likelihood.quadrature import SMALLEST_VARIANCE
from bayes_bm.rating.intervals import mean_product

type Outcome = Literal["prior", "bm", "buhlmann_z", "buhlmann_bm", "log_forecast"]

_LEAST_SURPRISE = 1e-4  # added to −log P, whose logarithm is then free of the integral's noise


def outcomes(
    history: Histories,
    upcoming: Book | None,
    draws: Draws,
    wanted: Sequence[Outcome],
    exact: bool = False,
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Yield the positions of some policies, with each wanted outcome as draws × those policies.

    ``prior`` is λ, and ``log_forecast`` is log P(the claims of ``upcoming`` | the history).
    """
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


def mean_frequency(
    history: Histories, upcoming: Book, draws: Draws, exact: bool = False
) -> np.ndarray:
    """Return each policy's expected claims."""
    pieces = outcomes(history, upcoming, draws, ["prior", "bm"], exact)
    means = ((which, mean_product(each["prior"], each["bm"])) for which, each in pieces)
    return joined(means, upcoming.n_policies)


def _evenness(values: np.ndarray) -> np.ndarray:
    """Return one, or less where a few large draws make up the mean, as they lie between anchors."""
    return np.minimum(2 * values.mean(axis=0) / values.max(axis=0), 1)
