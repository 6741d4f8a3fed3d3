"""Rating factors as relativities: what each value of a covariate multiplies the frequency by."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_bm.arguments import require_probability
from bayes_bm.data.panel import Columns, Panel, require_panel
from bayes_bm.data.read import read_renewals
from bayes_bm.errors import warn
from bayes_bm.files.table import find_column, name_key
from bayes_bm.formula.covariates import covariates_of
from bayes_bm.formula.design import Formula
from bayes_bm.inference.record import Record
from bayes_bm.rating.intervals import central_interval

_FEW_VALUES = 12
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ID = "id of a profile"


def _values(column: pd.Series, panel: Panel, is_factor: bool) -> tuple[pd.DataFrame, Any]:
    """Return the values to show, with exposure and claims if that is all of them; and the base."""
    totals = (
        pd.DataFrame({"exposure": panel.exposure, "claims": panel.claims}).groupby(column).sum()
    )
    if is_factor or len(totals) <= _FEW_VALUES or not pd.api.types.is_numeric_dtype(column):
        return totals, totals["exposure"].idxmax()
    shown = np.quantile(column, _QUANTILES, weights=panel.exposure, method="inverted_cdf")
    return pd.DataFrame(index=np.unique(shown), columns=totals.columns, dtype=float), shown[2]


def _keep_nested(
    profiles: pd.DataFrame, keys: list[tuple[str, Any]], rows: pd.DataFrame, formula: Formula
) -> None:
    """A nested factor cannot move alone: give each profile its commonest real combination."""
    factors = [formula.factors[k] for each in formula.nestings for k in (each.outer, each.inner)]
    used = {name_key(name) for factor in factors for name in factor.expression.names}
    names = [name for name in formula.variables if name_key(name) in used]
    exposure = rows.groupby(names, observed=True)[_ID].sum()
    real = exposure.sort_values(ascending=False, kind="stable").index.to_frame(index=False)
    for row, (name, value) in enumerate([("", None), *keys]):
        profiles.loc[row, names] = (real[real[name] == value] if name in names else real).iloc[0]


def rating_factors(record: Record, panel: Panel, interval: float) -> pd.DataFrame:
    """Return the table that `Fit.rating_factors` describes."""
    require_panel(panel)
    require_probability("interval", interval)
    if term := record.refinements.extra:
        reads = f", which reads {', '.join(term.variables)}" * bool(term.variables)
        warn(f"These relativities leave out the extra_term{reads}. rate() has it.")
    parts = [_fixed(record, panel, interval), *_pooled(record, panel, interval)]
    return pd.concat([each for each in parts if len(each)] or parts).assign(interval=interval)


def _index(keys: list[tuple[str, Any]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [pd.Index([key[level] for key in keys], dtype=object) for level in (0, 1)],
        names=["factor", "value"],
    )


def _pooled(record: Record, panel: Panel, interval: float) -> Iterator[pd.DataFrame]:
    """Yield each pooled term's levels, against the mean that an unseen level is priced at."""
    refinements, values = record.refinements, record.values()
    for k, term in enumerate(refinements.pooled):
        logs = values["pooled"][:, slice(*refinements.starts[k : k + 2])]
        ratios, level = np.exp(logs - values["pooled_sd"][:, [k]] ** 2 / 2), term.positions(panel)
        lower, upper = central_interval(ratios, interval)
        columns = {"relativity": ratios.mean(0), "lower": lower, "upper": upper, "is_base": False}
        for total in ("exposure", "claims"):
            columns[total] = np.bincount(level + 1, getattr(panel, total), len(lower) + 1)[1:]
        yield pd.DataFrame(columns, _index([(f"(1 | {term.name})", x) for x in term.levels]))


def _fixed(record: Record, panel: Panel, interval: float) -> pd.DataFrame:
    formula, names = record.formula, record.formula.variables
    factors = [name for name in names if {name, f"C({name})"} & set(formula.levels)]
    covariates = panel.covariates(names, factors=factors)
    for name, column in covariates_of(panel, formula.factors).columns.items():
        if name_key(name) == name_key(panel.columns.period):  # a trend sees a label as its time
            covariates[names[find_column(name, names, "")]] = column
    shown = {name: _values(covariates[name], panel, name in factors) for name in names}
    base = {name: value for name, (_, value) in shown.items()}
    keys = [(name, value) for name in names for value in shown[name][0].index]
    profiles = pd.DataFrame([base, *(base | {name: value} for name, value in keys)])
    profiles = profiles.astype({name: covariates[name].dtype for name in names})
    profiles[_ID] = np.arange(len(profiles))
    if formula.nestings:
        _keep_nested(profiles, keys, covariates.assign(**{_ID: panel.exposure}), formula)
    design = formula.design(read_renewals(profiles, Columns(_ID, "", "")))
    rows = design.matrix[design.row]
    logs = record.draws().beta @ rows.T
    lower, upper = central_interval(np.exp(logs[:, 1:] - logs[:, :1]), interval)
    # A premium is a posterior mean, so this is the ratio of the premiums of two new policies.
    means = logsumexp(logs, axis=0)
    table = pd.DataFrame({"relativity": np.exp(means[1:] - means[0])}, _index(keys))
    table = table.assign(lower=lower, upper=upper, is_base=[base[n] == v for n, v in keys])
    for total in ("exposure", "claims"):
        table[total] = np.array([shown[name][0][total].loc[value] for name, value in keys], float)
    return table
