"""The schemes in force, and shorter histories: how much of a model's gain each keeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import kl_div, xlogy

from bayes_bm.checks.backtest.scores import binned
from bayes_bm.checks.backtest.split import Split
from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, SpecError, held_back
from bayes_bm.files.table import find_column
from bayes_bm.inference.record import Record
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.experience import expected_claims
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.scales.scale import Scale

type Schemes = Mapping[str, Scale | str]

WINDOWS, _GROUPS, _DRAWS = (1, 2, 3, 5), 5, 32


def checked(schemes: Any, panel: Panel) -> dict[str, Scale | str]:
    """Return the schemes by name, and refuse any that could not be scored."""
    if not isinstance(schemes, Mapping | None):
        raise SpecError('schemes is a dict of names, such as {"ours": scale, "today": "column"}.')
    for name, scheme in (found := dict(schemes or {})).items():
        if isinstance(scheme, str):
            find_column(scheme, panel.column_names, panel.source)
        elif not isinstance(scheme, Scale) or scheme.multiples is None or scheme.entry is None:
            raise SpecError(
                f"The scheme {name!r} must be a column's name, or a Scale with multiples and entry."
            )
    return {str(name): scheme for name, scheme in found.items()}


def _factors(scheme: Scale | str, split: Split) -> np.ndarray:
    """Return what each held-out row was charged, as a multiple of the tariff."""
    held = split.held_out
    if isinstance(scheme, Scale):
        newcomer = np.take(scheme.multiples or (), scheme.entry or 0)
        earned = np.append(scheme.follow(split.past)["multiple"], newcomer)
        return earned[split.past._find(held)][held.policy_index]
    column = held.covariates([scheme])[scheme]
    if not pd.api.types.is_numeric_dtype(column) or not (column > 0).all():
        raise DataError(
            f"{held.source}: the scheme's column {scheme!r} must hold the positive factor that "
            "each row was charged, such as 0.8."
        )
    return column.to_numpy()


def under(
    scheme: Scale | str, split: Split, record: Record, tariff: pd.DataFrame, interval: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tariff's forecast times a scheme's factors: by policy, and by policy and factor.

    It is rebalanced to the tariff's total. Each part of a policy is scored on its own claims, as a
    factor that was set at a renewal in the held-out period has seen the claims before that.
    """
    held, policy = split.held_out, split.held_out.policy_index
    with held_back():  # the tariff's forecast has said all that there is to say of these rows
        share = expected_claims(record, held)
    prior = tariff["expected"].to_numpy()[policy] * share / np.bincount(policy, share)[policy]
    rows = pd.DataFrame({"exposure": held.exposure, "claims": held.claims, "tariff": prior})
    parts = rows.groupby([policy, _factors(scheme, split)]).sum()
    owner, factor = (parts.index.get_level_values(k).to_numpy() for k in (0, 1))
    factor = factor / np.average(factor, weights=parts["tariff"])
    parts = parts.reset_index(drop=True).assign(period=split.label, policy=held.policies[owner])
    parts["expected"] = parts["tariff"] * factor
    gain = xlogy(parts["claims"], factor) - parts["expected"] + parts["tariff"]
    gain, expected = np.bincount(owner, gain), np.bincount(owner, parts["expected"])
    law = stats.poisson(expected)
    lower, upper = (law.ppf(0.5 + side * interval / 2).astype(np.int64) for side in (-1, 1))
    return tariff.assign(
        expected=expected,
        log_score=stats.poisson.logpmf(tariff["claims"], tariff["expected"]) + gain,
        history_gain=gain,
        lower=lower,
        upper=upper,
        p_inside=law.cdf(upper) - law.cdf(lower - 1),
    ), parts


def in_groups(forecasts: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return actual over expected in five groups by each forecast's factor, before and after it."""
    found = {}
    for name in names:
        sums = binned(forecasts[forecasts["forecast"] == name], "tariff", _GROUPS)
        ratios = {
            "before": sums["claims"] / sums["tariff"],
            "after": sums["claims"] / sums["expected"],
        }
        table = sums[["policies", "claims"]].assign(factor=sums["forecast_rate"], **ratios)
        found[name] = table.set_axis(pd.Index(sums["bin"], name="group"))
    return pd.concat(found, names=["forecast"])


def by_window(record: Record, split: Split, tariff: pd.DataFrame) -> pd.Series:
    """Return the total deviance under the tariff, the whole history, and each of the `WINDOWS`."""
    whole, claims = split.basis(record).with_window(Window()), tariff["claims"].to_numpy()
    means = {"tariff": tariff["expected"], "all": Outlook.of(record, whole).frequencies(_DRAWS)}
    for years in WINDOWS:
        basis = whole.with_window(Window(years))
        covers = basis.counted.all()
        means[str(years)] = (
            means["all"] if covers else Outlook.of(record, basis).frequencies(_DRAWS)
        )
    return pd.Series({name: 2 * kl_div(claims, x.to_numpy()).sum() for name, x in means.items()})


def share_of_gain(deviance: pd.Series, best: str) -> pd.Series:
    """Return each deviance's fall from the tariff's, over that of ``best``, if that has one."""
    gain = deviance["tariff"] - deviance
    return gain / gain[best] if gain[best] > 0 else gain * np.nan
