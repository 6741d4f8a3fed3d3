"""Books with claim amounts whose truth is known."""

import numpy as np
import pandas as pd
from fixed import panel_of

import bayes_bm as bm


def losses_of(frame):
    return bm.read_losses(frame, policy="policy", period="period", amount="amount")


def book_with_amounts(policies=400, policy_var=0.5, period_var=0.3, seed=1, frequency=0.8):
    """Return a panel, and its claims with each one's true policy ``effect``."""
    rng = np.random.default_rng(seed)
    book = bm.simulate(policies, 5, frequency=frequency, seed=rng).drop(columns="exposure")
    book["size"] = rng.normal(size=policies + 1)[book["policy"]].round(1)
    book["effect"] = rng.normal(0, policy_var**0.5, policies + 1)[book["policy"]]
    book["mean"] = (
        7 + 0.3 * book["size"] + book["effect"] + rng.normal(0, period_var**0.5, len(book))
    )
    claims = book.loc[book.index.repeat(book["claims"])].reset_index(drop=True)
    claims["amount"] = rng.lognormal(claims["mean"], 0.8)
    panel = panel_of(book[["policy", "period", "claims", "size"]])
    return panel, pd.DataFrame(claims[["policy", "period", "size", "effect", "amount"]])
