"""Which policies have a rate that cannot be a real one."""

import numpy as np
import pandas as pd

from bayes_bm.data.panel import list_policies
from bayes_bm.errors import DataError
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.likelihood.parameters import Draws

_MOST_BEYOND = 1000.0  # times the highest fitted rate, or a part of the lowest
_MOST_FROM_THE_MEAN = 1e8  # for a fit of format 1, which does not know those
_MOST_CLAIMS = 1e7
_DRAWS, _FEW = 200, 8


def absurd(record: Record, book: Book, draws: Draws) -> np.ndarray:
    """Return whether each policy has a row whose a priori rate is not finite, or is absurd."""
    if fitted := record.data.get("log_rates"):
        low, high = fitted + np.log(_MOST_BEYOND) * np.array([-1, 1])
    else:
        centre = record.centre_and_scale[0] @ draws.beta.mean(axis=0)
        low, high = centre + np.log(_MOST_FROM_THE_MEAN) * np.array([-1, 1])
    book = book.compact()
    draws, rates = draws.thin(_DRAWS), np.empty(len(book.matrix))
    with np.errstate(all="ignore"):
        for rows in chunks(len(rates), _DRAWS // 8):
            # A few draws clear the rows that are sure, and well within the limits.
            rough = book.log_rates(draws.thin(_FEW), rows)
            least, most = rough.min(axis=0), rough.max(axis=0)
            rates[rows] = np.exp(most)
            close = rows[~((most - least < 1) & (least > low + 3) & (most < high - 3))]
            rates[close] = np.exp(book.log_rates(draws, close)).mean(axis=0)
        logs = np.log(rates)[book.design]
        sound = (logs > low) & (logs < high) & (book.base * rates[book.design] < _MOST_CLAIMS)
    return np.bincount(book.policy, ~sound, book.n_policies) > 0


def refusal(policies: pd.Index) -> str:
    """Say why these policies get no premium."""
    return (
        f"No premium for {list_policies(policies)} ({len(policies):,} in all): the a priori rate, "
        "past or next, or the cost of a claim is not finite, or is absurdly far from all that were "
        "fitted. Look for an extreme covariate, exposure or period."
    )


def require_plausible(refused: np.ndarray, policies: pd.Index) -> None:
    """Refuse a result that would need those policies."""
    if refused.any():
        raise DataError(refusal(policies[refused]))
