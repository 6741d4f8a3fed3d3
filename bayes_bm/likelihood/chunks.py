"""A book's policies in chunks whose results by draw fit in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.threads import in_threads
from bayes_bm.progress import progress_bar

_CHUNK_VALUES = 2**21


def similar_first(book: Book) -> np.ndarray:
    """Order policies so that neighbours, which share vector instructions, need similar work."""
    with_claims = np.bincount(book.policy[book.cell_start], book.cell_claims > 0, book.n_policies)
    return np.lexsort((book.policy_claims, with_claims, book.policy_periods))


def chunks(n_policies: int, n_draws: int) -> list[np.ndarray]:
    """Split policies into runs whose draws × policies arrays take about 16 MB."""
    size = max(64, _CHUNK_VALUES // n_draws // 64 * 64)
    return [np.arange(i, min(i + size, n_policies)) for i in range(0, n_policies, size)]


def in_chunks[R](
    description: str, book: Book, n_draws: int, work: Callable[[np.ndarray], R]
) -> Iterator[tuple[np.ndarray, R]]:
    """Yield chunks of similar policies, each with the result of ``work`` on it."""
    order = similar_first(book)
    parts = [order[chunk] for chunk in chunks(book.n_policies, n_draws)]
    with progress_bar(description, book.n_policies) as bar:
        for part, result in zip(parts, in_threads(work, parts), strict=True):
            bar.update(len(part))
            yield part, result


def gathered(
    pieces: Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]], size: int
) -> dict[str, np.ndarray]:
    """Put together the columns of policies that come a few at a time, with their positions."""
    columns: dict[str, np.ndarray] = {}
    for which, piece in pieces:
        for name, values in piece.items():
            if name not in columns:
                columns[name] = np.empty((*values.shape[:-1], size), values.dtype)
            columns[name][..., which] = values
    return columns


def joined(pieces: Iterable[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
    """Put together a single column, as `gathered` does several."""
    return gathered(((which, {"": values}) for which, values in pieces), size)[""]
