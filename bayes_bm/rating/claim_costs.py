"""Where claims fade: what one still costs in later years, and what each past year weighs."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.basis.window import Window

YEARS_ON = (1, 2, 5)


def after_a_claim(history: Histories, year: Book, draws: Draws, window: Window) -> np.ndarray:
    """Return mean coefficients without and with one more claim in each history's last period.

    They are 2 × `YEARS_ON` × policies. The years between are like ``year``, and have no claim.
    The histories are whole, and the window is applied to them in each of those years.
    """
    book, found = history.book, []
    last = np.diff(book.policy, append=book.n_policies) > 0
    for extra in (0, 1):
        later = replace(history, book=replace(book, claims=book.claims + extra * last))
        for years in range(1, max(YEARS_ON) + 1):
            if years in YEARS_ON:
                counted = later.rows(window.holds(-cast("np.ndarray", later.book.time) - 0.5))
                found.append(counted.rating(draws).bm.mean(axis=0))
            later = later.followed_by(year)
    return np.reshape(found, (2, len(YEARS_ON), -1))


def buhlmann_weights(history: Histories, draws: Draws) -> np.ndarray:
    """Return the mean weight of each period of a single history, which add up to Bühlmann's Z.

    The coefficient is 1 + Σ w (N/λ − 1), and so a claim adds w/λ to it.
    """
    size = len(history.book.cell_start)
    copies = history.take(np.zeros(size + 1, np.int64)).book
    first = np.diff(copies.cell, prepend=-1) > 0
    one = first & (np.tile(history.book.cell, size + 1) == copies.policy)
    linear = replace(history, book=replace(copies, claims=one * 1)).rating(draws).buhlmann_bm
    return ((linear[:, :-1] - linear[:, -1:]) * history.book.by_period().expected(draws)).mean(0)
