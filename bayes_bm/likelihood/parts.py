"""The likelihood of a book whose parts are held elsewhere, as sums over those."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.parameters import Draws, Gradient, Laws

type Ask = Callable[
    [str, Sequence[tuple[Any, ...]]], Iterable[Any]
]  # a method, by part's arguments


class InParts:
    """It answers as a `Marginal` does, by asking each part's. ``sizes`` are their histories."""

    def __init__(self, ask: Ask, sizes: Sequence[int], laws: Laws, cores: int | None) -> None:
        self._ask, self._sizes, self.laws, self.cores = ask, sizes, laws, cores
        self.n_histories = sum(sizes)

    def _all(self, method: str, draws: Draws) -> list[Any]:
        return list(self._ask(method, [(draws,)] * len(self._sizes)))

    def total(self, draws: Draws, advance: Callable[[float], object] | None = None) -> np.ndarray:
        found = np.sum(self._all("total", draws), axis=0)
        if advance:
            advance(len(draws))
        return found

    def gradients(self, draws: Draws, cores: int | None = None) -> Gradient:
        return Gradient._make(map(sum, zip(*self._all("gradients", draws), strict=True)))

    def roughness(self, segments: Draws) -> np.ndarray:
        return np.hstack(self._all("roughness", segments))

    def selected(self, weight: np.ndarray) -> list[tuple[Book, np.ndarray]]:
        parts = [(each,) for each in np.split(weight, np.cumsum(self._sizes)[:-1])]
        return [each for found in self._ask("selected", parts) for each in found]

    def quadrature_error(self, draws: Draws) -> float:
        return float(np.max(self._all("quadrature_error", draws)))
