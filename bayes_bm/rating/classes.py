"""Which classes have more credibility, and which less."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_bm.arguments import require_probability
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.parameters import class_variances
from bayes_bm.rating.intervals import central_interval

_FEW_VALUES, _BANDS = 12, 5


def classes_of(column: pd.Series, is_factor: bool) -> pd.Series:
    """Return a covariate's values, or for a number with many of them its fifths."""
    if is_factor or column.nunique() <= _FEW_VALUES or not pd.api.types.is_numeric_dtype(column):
        return column
    fifth = pd.qcut(column, _BANDS, labels=False, duplicates="drop")
    if fifth.nunique() < _BANDS:  # a very common value, such as zero, gets a band of its own
        fifth = ((column.rank() - 0.5) / column.count() * _BANDS // 1) * 3
        fifth += np.sign(column - column.mode().iloc[0])
    ends = column.groupby(fifth).agg(["min", "max"])
    labels = pd.Series([_band(*each) for each in ends.to_numpy()], ends.index)
    return fifth.map(labels).astype(pd.CategoricalDtype(labels.unique(), ordered=True))


def _band(*ends: float) -> str:
    return " to ".join(f"{x:.0f}" if abs(x) >= 1e6 else f"{x:g}" for x in dict.fromkeys(ends))


def credibility_by_class(record: Record, panel: Panel, interval: float) -> pd.DataFrame:
    """Return the table that `Fit.credibility_by_class` describes."""
    require_probability("interval", interval)
    record = record.covering(panel)
    histories, draws = record.histories(panel), record.draws()
    classes, variance = histories.book.classes, record.refinements.variance
    if not (classes and variance):
        raise SpecError(
            "This model has one shared variance for every class, or none. Fit it with variance=, "
            "or let bm.refine look for classes."
        )
    point = draws.mean()
    alike = replace(histories, book=replace(histories.book, classes=None))
    factors = [each.rating(point).buhlmann_z[0] for each in (histories, alike)]
    first, formula = panel.subset(panel._times.is_earliest), variance.formula
    tables = {}
    for name, column in first.covariates(formula.variables, factors=record.factors).items():
        value, labels = pd.factorize(classes_of(column, name in record.factors), sort=True)
        members = (sparse.csr_array((first.exposure, (value, first.policy_index))) > 0) * 1.0
        policies = members.sum(axis=1)
        shift = draws.variance_slopes @ (members @ classes.matrix[classes.row]).T / policies
        v = class_variances(record.laws.shared, draws.shared_var[:, None], shift)
        lower, upper = central_interval(v, interval)
        own, common = (members @ each / policies for each in factors)
        columns = {"policies": policies.astype(int), "shared_var": v.mean(axis=0)}
        columns |= {"lower": lower, "upper": upper, "buhlmann_z": own, "buhlmann_z_common": common}
        tables[name] = pd.DataFrame(columns, pd.Index(list(labels), dtype=object))
    return pd.concat(tables, names=["factor", "value"]).assign(interval=interval)
