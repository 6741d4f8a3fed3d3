"""A simulated book as an insurer would export it."""

import numpy as np
import pandas as pd

from bayes_bm.files.date_columns import as_dates

_LOSS_RATIO = 0.7
_VARIANCES = 0.25, 0.2, 0.8  # of log amounts: by policy, by policy and year, and by claim


def as_lists(book: pd.DataFrame, severity: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Take a book of `simulate` apart into spells, with today's premium, and dated claims.

    Each row becomes a spell, with its exposure rounded to whole days. Today's premium is the true
    rate of the rating factors, with a loading, and knows nothing of claim history.
    """
    rng, year = np.random.default_rng([seed, 6]), book["period"].to_numpy()
    opens, closes = (
        (x - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(int)
        for x in (year, year + 1)
    )
    days = np.maximum(np.rint(book["exposure"].to_numpy() * (closes - opens)).astype(int), 1)
    enters = ~book["policy"].duplicated().to_numpy()
    first = np.where(enters, closes - days, opens)
    factors = book.drop(
        columns=["policy", "period", "claims", "exposure", "true_rate", "true_theta"]
    )
    premium = (book["true_rate"] / book["exposure"] * severity / _LOSS_RATIO).round(2)
    dates = {"start": as_dates(first), "end": as_dates(first + days - 1)}
    spells = book[["policy"]].assign(**dates, **factors, premium=premium)
    row = np.repeat(np.arange(len(book)), book["claims"])
    amounts, holder = np.full(len(row), float(severity)), pd.factorize(book["policy"])[0][row]
    for variance, index in zip(_VARIANCES, (holder, row, np.arange(len(row))), strict=True):
        amounts *= rng.lognormal(-variance / 2, variance**0.5, index.max(initial=0) + 1)[index]
    claims = {
        "policy": book["policy"].to_numpy()[row],
        "loss_date": as_dates(first[row] + rng.integers(days[row])),
        "amount": amounts.round(2),
    }
    return spells, pd.DataFrame(claims).sort_values("loss_date", kind="stable", ignore_index=True)


def straddling_lists(
    policies: int, noise: str, shared_var: float, noise_var: float, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return five yearly terms from 2019 that start all year round, and claims at 0.3 a year.

    Gamma noise is fresh in each ``"policy"`` year or each ``"calendar"`` year.
    """
    rng, years = np.random.default_rng(seed), np.arange(2019 - 1970, 2025 - 1970)
    new_year = years.astype("datetime64[Y]").astype("datetime64[D]").astype(int)
    day = rng.integers(365, size=(policies, 1))
    renewal = new_year + day + ((years % 4 == 2) & (day > 58))  # past 28 February of a leap year
    edges = np.stack([renewal, np.broadcast_to(np.roll(new_year, -1), renewal.shape)], 2)
    edges = edges.reshape(policies, -1)[:, :11]  # each term's two parts
    year = (np.arange(10) + (noise == "calendar")) // 2
    theta, shocks = (
        rng.gamma(1 / v, v, (policies, size)) if v else np.ones((policies, size))
        for v, size in ((shared_var, 1), (noise_var, 6))
    )
    counts = rng.poisson(0.3 * np.diff(edges) / 365.25 * theta * shocks[:, year]).ravel()
    first, stop = (np.repeat(each.ravel(), counts) for each in (edges[:, :-1], edges[:, 1:]))
    holder = np.repeat(np.arange(policies), 10)
    spells = {"start": as_dates(renewal[:, :-1].ravel()), "end": as_dates(renewal[:, 1:].ravel())}
    claims = {
        "loss_date": as_dates(rng.integers(first, stop)),
        "amount": rng.gamma(2, 500, len(first)),
    }
    return (
        pd.DataFrame({"policy": holder[::2]} | spells),
        pd.DataFrame({"policy": np.repeat(holder, counts)} | claims),
    )
