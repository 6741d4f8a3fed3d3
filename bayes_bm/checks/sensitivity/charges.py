"""What a posterior charges, and how far another posterior moves that beyond Monte Carlo noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.rating.sample import Outcome, PosteriorSample

BATCHES = 20
NOISE_MULTIPLE = 3  # a change counts only by what is left after this many standard errors
# The typical and the largest change that matter: fractions, but for the factor a difference.
LIMITS = {"coefficient": (0.02, 0.1), "buhlmann_z": (0.02, 0.1), "total_premium": (0.01, 0.01)}
_WANTED: tuple[Outcome, ...] = ("prior", "bm", "buhlmann_z")


def batching(weight: np.ndarray) -> np.ndarray:
    """Return the matrix that averages runs of adjacent draws, to allow for autocorrelation.

    Under uneven weights the runs average to the weighted mean, and vary as its error does.
    """
    sizes = np.array([len(each) for each in np.array_split(weight, BATCHES)])
    runs = np.repeat(np.eye(BATCHES) / sizes, sizes, axis=1) * weight / weight.mean()
    return runs - np.outer(runs.sum(axis=1) - 1, weight / weight.sum())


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
        For each draw, the total premium in expected claims, and the mean Bühlmann factor,
        before any weights.
    used
        The positions of those draws in the posterior.
    """

    batches: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]
    used: np.ndarray

    @classmethod
    def of(
        cls,
        record: Record,
        books: tuple[Histories, Book, np.ndarray],
        most_draws: int,
        weights: Sequence[np.ndarray] = (),
    ) -> list[Self]:
        """Rate the books that `Outlook.distinct` returns: as drawn, and then under each weight."""
        history, upcoming, place = books
        history = replace(history, laws=record.laws)  # a refit may have another mixing law
        sample, policies = PosteriorSample.of(record), np.bincount(place)
        count = min(most_draws, record.n_draws)
        used = np.arange(count) * record.n_draws // count
        sample = replace(sample, draws=sample.draws[used])
        batches = np.vstack([batching(np.ones(count)), *(batching(x[used]) for x in weights)])

        def work(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            totals, means = np.zeros((2, count)), np.empty((2, len(batches), len(part)))
            books = history.take(part), upcoming.take(part)
            for which, found in sample.outcomes(*books, _WANTED):
                coefficient, factor, weight = (
                    found["bm"],
                    found["buhlmann_z"],
                    policies[part[which]],
                )
                totals += [(found["prior"] * coefficient) @ weight, factor @ weight / len(place)]
                means[:, :, which] = batches @ coefficient, batches @ factor
            return totals, means

        totals, by_policy = np.zeros((2, count)), np.empty((2, len(batches), upcoming.n_policies))
        for part, (more, means) in in_chunks("Rating", history.book, count, work):
            totals += more
            by_policy[:, :, part] = means
        found = {"total_premium": (batches @ totals[0])[:, None]}
        by_draw = {"total_premium": totals[0]}
        if record.laws.shared:
            found = {"coefficient": by_policy[0], "buhlmann_z": by_policy[1]} | found
            by_draw["buhlmann_z"] = totals[1]
        return [
            cls({name: each[i : i + BATCHES] for name, each in found.items()}, by_draw, used)
            for i in range(0, len(batches), BATCHES)
        ]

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
