"""From fits and a basis to the description of a rater."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.data.years import Years
from bayes_bm.errors import warn
from bayes_bm.export.plan import Periods, Plan
from bayes_bm.export.pricing import Inputs
from bayes_bm.export.rules import Amounts, Coefficient
from bayes_bm.export.sample import Sample, cannot_export
from bayes_bm.export.tables import Part, rounded
from bayes_bm.export.tabulating import Tabulator
from bayes_bm.export.timing import fading_of
from bayes_bm.inference.record import Record
from bayes_bm.periods.rule import cell_starts
from bayes_bm.rating import outlook
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Cost, costs_of
from bayes_bm.severity import pricing
from bayes_bm.severity.claims import cell_times
from bayes_bm.severity.matching import match, require_losses
from bayes_bm.severity.model import SeverityFit
from bayes_bm.severity.problem import at_times
from bayes_bm.severity.record import AmountRecord
from bayes_bm.severity.sizes import Sizes

_COUNTS = "\0counts"
# Where log λ has a variance s², the mean of λ × coefficient is that of a history with
# exp((1 − Z)s²/2) times the mean λ. This is for a credibility Z of a third.
_TILT = 1 / 3
_SHARED_LABELS = (
    "The same date is one policy's renewal and another's change in mid-term, and a rater gives "
    "each label one period. So it misplaces some rows. Label every row by its term's start or year."
)


def describe(record: Record, basis: Basis, severity: Cost) -> tuple[Plan, Inputs]:
    """Return a rater without limits, and the basis as its inputs."""
    panel, upcoming = cast("Panel", basis.history), cast("Renewals", basis.upcoming)
    past, table = cast("Any", outlook.dated(record, basis))
    past, labels = (
        record.aligned(past._with_column(_COUNTS, basis.counted)),
        panel.frame[panel.columns.period],
    )
    notes = list(record.diagnostics.problems)
    if past._cut:
        labels = pd.Series(past.periods[past.period_index])
        notes.append(f"The history must be by {past._cut} years, as from years={past._cut!r}.")
    sample = Sample.of(past, table, labels)
    counts = _of_counts(record, sample)
    parts, tabulators = _parts_of_counts(record, counts), [counts]
    inputs = Inputs(sample, {}, {}, basis.known, 1.0, np.zeros(0, np.int64), np.zeros(0))
    about = {"Model": record.spec.name, "Rating factors": record.spec.formula or "none"}
    about |= {"Rated from": panel.source, "History that counts": str(basis.window)}
    amounts = None
    if isinstance(severity, SeverityFit):
        about["Factors of a claim's cost"] = severity.record.spec.formula or "none"
        notes += severity.record.diagnostics.problems
        amounts, inputs = _add_amounts(
            severity.record, severity._basis(basis), inputs, parts, tabulators
        )
    elif isinstance(severity, str):
        parts["cost"] = Part(1.0)
        inputs = replace(inputs, cost=cast("Any", costs_of(severity, basis).by_row()))
    elif severity is not None:
        parts["cost"] = Part(float(cast("Any", severity)))

    by_label = (
        past.period_index,
        Years.of(past).panel.period_index,
        past.frame[_COUNTS].to_numpy(),
    )
    periods = Periods(sample.periods, *(sample.by_period(x, x[-1])[:-1] for x in by_label))
    if (periods.period[sample.position[: past.n_rows]] != past.period_index).any():
        notes.append(_SHARED_LABELS)
        warn(_SHARED_LABELS)
    timed = any(sample.periods in each.axes for part in parts.values() for each in part.tables)
    timed |= bool(basis.window or amounts or record.refinements.variance)
    timed |= len(set(periods.period)) < len(sample.labels)
    kinds, size = {}, table.n_rows
    for each in tabulators:
        for name, values in each.rows.items():
            kinds[name] = sample.kind(
                name, sample.labels if name == sample.periods.column else values
            )
            inputs.priced.setdefault(name, values[-size:])
            if not each.priced_only:
                inputs.past.setdefault(name, values[:-size])
    exposure = panel.columns.exposure
    if basis.renewals:
        exposure = upcoming._own_name(exposure)
    elif not exposure and not np.allclose(basis.exposure, 1):
        exposure = "exposure"
    coefficient = _coefficient(record, parts, inputs)
    if coefficient and record.laws.fades:
        persistence = rounded(record.values()["persistence"].mean())
        about["Persistence"] = (
            f"{persistence:g}, the probability that a policy's effect lasts from year to year"
        )
        if persistence < 1:
            fading, periods = fading_of(record, basis, sample, periods, persistence)
            coefficient, timed = replace(coefficient, fading=fading), True
    plan = Plan(
        about=about,
        notes=tuple(notes),
        columns=panel.columns,
        priced_exposure=exposure,
        severity=upcoming._own_name(severity) if isinstance(severity, str) else None,
        kinds=kinds,
        periods=periods if timed else None,
        parts=parts,
        coefficient=coefficient,
        amounts=amounts,
        limits=None,
    )
    return plan, inputs


def _of_counts(record: Record, sample: Sample) -> Tabulator:
    more = record.refinements
    factors = [*record.formula.factors, *(x for term in more.pooled for x in term.factors)]
    return Tabulator(sample, [*factors, *(more.variance.formula.factors if more.variance else ())])


def _parts_of_counts(record: Record, tabulator: Tabulator) -> dict[str, Part]:
    draws, more, sample = record.draws(), record.refinements, tabulator.sample
    terms = list(tabulator.fixed(record.formula, draws.beta))
    for k, term in enumerate(more.pooled):
        own = draws.effects[:, slice(*more.starts[k : k + 2])]
        terms.append(tabulator.pooled(term, own, draws.effects[:, k - len(more.pooled)]))
    if more.calendar:
        year = sample.by_period(
            more.calendar.positions(sample.history), more.calendar.positions(sample.upcoming)
        )
        terms.append(tabulator.timed(draws.effects[:, more.starts[-1] + year].T))
    if more.levels:
        level = sample.by_period(np.nan_to_num(more.levels_of(sample.history), nan=1.0), 1.0)
        terms.append(tabulator.timed(np.log(level)[:, None]))
    found = (
        tabulator.jointly(terms, tilts=(0, _TILT)[: 1 + bool(record.laws.shared)])
        if more.pooled
        else [tabulator.part(terms)]
    )
    parts = dict(zip(("frequency", "history"), found, strict=False))
    if record.laws.shared:
        spread = draws.shared_var if record.laws.shared == "gamma" else np.log1p(draws.shared_var)
        terms, level = [], np.log(spread)
        if more.variance:
            terms = list(tabulator.fixed(more.variance.formula, draws.variance_slopes))
            level = level - draws.variance_slopes @ more.variance.centre
        parts["variance"] = tabulator.jointly(terms, level)[0]
    return parts


def _coefficient(record: Record, parts: dict[str, Part], inputs: Inputs) -> Coefficient | None:
    if not (law := record.laws.shared):
        return None
    draws, past = record.draws(), inputs.sample.history
    alpha, noise = float(draws.alpha.mean()), None
    if record.laws.saturated:  # the data fix the two noises together, and hardly their split
        noise = record.laws.saturated, (1 + draws.overdispersion.mean()) / (1 + alpha) - 1
    spreads = parts["variance"].at(inputs.past, past.n_rows)
    first = cell_starts(past.policy_index, past.period_index)
    claims = np.add.reduceat(past.claims, first)
    return Coefficient.planned(
        law, spreads[spreads > 0], alpha, noise, claims, past.policy_index[first]
    )


def _add_amounts(
    record: AmountRecord,
    basis: Basis,
    inputs: Inputs,
    parts: dict[str, Part],
    tabulators: list[Tabulator],
) -> tuple[Amounts | None, Inputs]:
    """Add the parts of a fit of amounts. Return its rule for a history, and that one's amounts."""
    (panel, table), period = cast("Any", pricing.dated(record, basis)), basis.columns.period
    latest, values, formula = record.data["latest"], record.values(), record.formula
    ahead = table._when.middle if table._when else np.full(table.n_rows, latest)
    sample = replace(inputs.sample, upcoming=at_times(table, record.spec.formula, period, ahead))
    tabulators.append(priced := Tabulator(sample, formula.factors, priced_only=True))
    slopes, level = (
        values.get("mean_beta", values["beta"]),
        values["level"] * (1 + values["loading"]),
    )
    if "log_costs" in record.data:  # a class is priced at its equations' solution
        slopes, level = slopes.mean(axis=0, keepdims=True), level.mean()
    rate = np.log1p(record.spec.inflation)
    growth = rate * (np.average(ahead, weights=sample.weight[-table.n_rows :]) - latest)
    parts["cost"] = priced.part(list(priced.fixed(formula, slopes)), np.log(level) + growth)
    if not record.uses_history:
        return None, inputs

    if cut := sample.history._cut:
        raise cannot_export(
            "past amounts in a book that was cut again", f"build it with years={cut!r}."
        )
    found = match(panel, losses := require_losses(basis.losses), record.data.get("shape"))
    if found.total is not None and not losses.totals:
        raise cannot_export(
            "a list of yearly totals", "read them with the panel, as read_panel(amount=...)."
        )
    times = cell_times(panel, found.cell_of_row) if panel._when else np.full(panel.n_rows, latest)
    sample = sample.seen_as(at_times(panel, record.spec.formula, period, times), sample.upcoming)
    tabulators.append(past := Tabulator(sample, formula.factors))
    sizes, point = Sizes.of_saved(record.data), record.draws().mean()
    grown = rate * (latest - sample.by_period(times * 1.0, latest))[:, None]
    parts["growth"] = past.part([past.timed(grown)] if rate else [])
    parts["typical"] = past.part(
        list(past.fixed(formula, np.array([sizes.typical]))) if sizes.typical else []
    )
    parts["payment"] = past.part(list(past.fixed(formula, point.beta)))
    bounds = [sizes.cap, sizes.large if sizes.cap is None else None]
    cap, large = (x if x is not None and np.isfinite(x) else None for x in bounds)
    policy_var, period_var, claim_var = (rounded(each[0]) for each in point[1:])
    rule = Amounts(
        losses.totals,
        policy_var,
        period_var,
        claim_var,
        cap,
        large and rounded(large),
        rounded(sizes.least),
        rounded(sizes.averaging),
    )
    row, amount = found.row[found.used], found.amount[found.used]
    if losses.totals:
        row, amount = np.unique(row), np.bincount(row, amount)[np.unique(row)]
    return rule, replace(inputs, loss_row=row, loss=amount)
