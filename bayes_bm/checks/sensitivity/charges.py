"""What a posterior charges, and how far another posterior moves that beyond Monte Carlo noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories

BATCHES = 20
NOISE_MULTIPLE = 3  # a change counts only by what is left after this many standard errors
# The typical and the largest change that matter: fractions, but for the factor a difference.
LIMITS = {"coefficient": (0.02, 0.1), "buhlmann_z": (0.02, 0.1), "total_premium": (0.01, 0.01)}


def batch_means(values: np.ndarray) -> np.ndarray:
    """Average runs of adjacent draws, so that their spread allows for autocorrelation."""
    return np.array([batch.mean(axis=0) for batch in np.array_split(values, BATCHES)])


def change(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the difference of two sets of batch means, and its Monte Carlo standard error.

    The batches are paired, because fits with one seed share much of their noise.
    """
    difference = after - before
    return difference.mean(axis=0), difference.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def beyond_noise(difference: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the size of a change, less what noise could explain."""
    return np.abs(difference) - NOISE_MULTIPLE * error


@dataclass(frozen=True, eq=False)
class Charges:
    """Next period's rates under one posterior.

    Attributes
    ----------
    batches
        By quantity, batch means × distinct policies; ``total_premium`` has one column.
    totals
        For each draw, the total premium in expected claims, and the mean Bühlmann factor.
    used
        The positions of those draws in the posterior.
    """

    batches: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]
    used: np.ndarray

    @classmethod
    def of(cls, record: Record, books: tuple[Histories, Book, np.ndarray], most_draws: int) -> Self:
        """Rate the books that `Outlook.distinct` returns."""
        history, upcoming, place = books
        history = replace(history, laws=record.laws)  # a refit may have another mixing law
        draws, weight = record.draws(), np.bincount(place)
        count = min(most_draws, len(draws))
        used = np.arange(count) * len(draws) // count
        draws = draws[used]

        def work(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            premium = upcoming.take(part).expected(draws)
            rating = history.take(part).rating(draws)
            coefficient, factor = rating.bm, rating.buhlmann_z
            totals = [(premium * coefficient) @ weight[part], factor @ weight[part] / len(place)]
            return np.array(totals), np.array([batch_means(coefficient), batch_means(factor)])

        totals, by_policy = np.zeros((2, count)), np.empty((2, BATCHES, upcoming.n_policies))
        for part, (more, means) in in_chunks("Rating", history.book, count, work):
            totals += more
            by_policy[:, :, part] = means
        batches = {"total_premium": batch_means(totals[0])[:, None]}
        by_draw = {"total_premium": totals[0]}
        if record.laws.shared:
            batches = {"coefficient": by_policy[0], "buhlmann_z": by_policy[1]} | batches
            by_draw["buhlmann_z"] = totals[1]
        return cls(batches, by_draw, used)

    def against(self, other: Self, place: np.ndarray) -> dict[str, dict[str, float | bool]]:
        """Return each quantity's median and largest change over policies, and if they matter."""
        lines = {}
        for name, before in self.batches.items():
            difference, error = change(before, other.batches[name])
            if name != "buhlmann_z":
                difference, error = np.array([difference, error]) / before.mean(axis=0)
            if name != "total_premium":
                difference, error = difference[place], error[place]
            worst, clear = np.abs(difference).argmax(), beyond_noise(difference, error)
            typical_limit, largest_limit = LIMITS[name]
            lines[name] = {
                "typical": np.median(np.abs(difference)),
                "typical_mcse": np.median(error),
                "largest": difference[worst],
                "largest_mcse": error[worst],
                "share_over_limit": np.mean(clear > largest_limit),
                "flagged": bool(np.median(clear) > typical_limit or clear.max() > largest_limit),
            }
        return lines
