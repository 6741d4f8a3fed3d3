"""A held-out period's forecasts in money."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_bm.checks.backtest.split import Split
from bayes_bm.data.losses import Losses
from bayes_bm.rating.costs import costs_of
from bayes_bm.severity.claims import Claims
from bayes_bm.severity.likelihood import log_forecast
from bayes_bm.severity.matching import match, require_losses
from bayes_bm.severity.model import SeverityFit
from bayes_bm.severity.pricing import Pricing, claims_of, dated

MODELLED, ONE_MEAN = "modelled amounts", "one mean"
_DRAWS = 200


def tweedie_deviance(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return that of power 1.5, which suits a total that is often zero."""
    return 4 * (np.sqrt(actual) - np.sqrt(expected)) ** 2 / np.sqrt(expected)


def in_money(
    cost: SeverityFit, split: Split, losses: Losses | None, frequency: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return each policy's scores, with that frequency times each cost of a claim.

    Also return the modelled cost of a claim in each held-out row.
    """
    record, held_out, size = cost.record, split.held_out, split.held_out.n_policies
    basis = split.basis(cost)
    costs = cast("Pricing", costs_of(cost, basis))

    def claims_in(panel: Any) -> Claims:
        found = match(
            panel, require_losses(panel.losses if losses is None else losses), record.data["shape"]
        )
        return claims_of(record, panel, found)

    earlier, later = dated(record, basis)
    past, claims = claims_in(earlier), claims_in(later)
    parts = np.array_split(np.arange(size), size // 10_000 + 1)
    severity = np.concatenate([costs.severity(part, _DRAWS)[0].mean(axis=0) for part in parts])
    # The claims are in the money of the fit's last period, and all that is scored goes there too.
    growth = np.bincount(costs.policy, costs.weight)
    draws = record.draws().thin(_DRAWS)
    density = log_forecast(
        (costs.past or past).cells, claims, basis.known, draws, record.uses_history
    )
    log_score = np.bincount(claims.cells.policy, logsumexp(density, axis=1, b=1 / _DRAWS), size)
    actual, frames = np.bincount(claims.policy, claims.amount, size) * growth, []
    paid = claims.amount > 0
    owner, shift = claims.policy[paid], record.data["to_capped"]
    # Each forecast of a capped claim, in the money of the fit.
    capped = (
        severity / growth * np.bincount(costs.policy, costs.share * np.exp(costs.terms @ shift))
    )
    means = (severity, capped), (past.amount.mean() * growth, np.full(size, past.capped.mean()))
    for name, (each, under_the_cap) in zip((MODELLED, ONE_MEAN), means, strict=True):
        ratio = claims.capped[paid] / under_the_cap[owner]
        columns = {
            "actual": actual,
            "expected": frequency * each,
            "tweedie_deviance": tweedie_deviance(np.maximum(actual, 0), frequency * each),
            "gamma_deviance": np.bincount(owner, 2 * (ratio - 1 - np.log(ratio)), size),
            "log_score": log_score if name == MODELLED and claims.total is None else np.nan,
        }
        frames.append(pd.DataFrame({"severity": name, "policy": held_out.policies} | columns))
    by_row = costs.by_row()
    by_row *= (severity / np.bincount(costs.policy, costs.share * by_row))[costs.policy]
    return pd.concat(frames, ignore_index=True), by_row


def scored(rows: pd.DataFrame) -> pd.DataFrame:
    """Add up those rows by the cost of a claim."""
    table = rows.drop(columns="policy").groupby("severity", sort=False).sum(min_count=1)
    table.insert(2, "actual_over_expected", table["actual"] / table["expected"])
    return table
