"""From fits and a basis to the description of a rater."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.data.panel import COVERED_FROM, Panel, Renewals
from bayes_bm.data.years import Years
from bayes_bm.export.dialects import ARRAYS
from bayes_bm.export.plan import (
    ADDED,
    CALENDAR,
    COST_TIME,
    COUNTS,
    LEVEL,
    MIDDLE,
    TREND,
    YEAR,
    Periods,
    Plan,
)
from bayes_bm.export.pricing import Inputs
from bayes_bm.export.rules import Amounts, Coefficient, Fading
from bayes_bm.export.sample import Sample, cannot_export
from bayes_bm.export.tables import Part, rounded
from bayes_bm.export.tabulating import Tabulator, Time
from bayes_bm.formula.calendar import AHEAD
from bayes_bm.inference.record import Record
from bayes_bm.periods.days import SLACK
from bayes_bm.periods.exported import middle_of_year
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

# Where log λ has a variance s², the mean of λ × coefficient is that of a history with
# exp((1 − Z)s²/2) times the mean λ. This is for a credibility Z of a third.
_TILT = 1 / 3
_SAME_LEVEL = 1e-3


def describe(record: Record, basis: Basis, severity: Cost) -> tuple[Plan, Inputs]:
    """Return a rater without limits, and the basis as its inputs."""
    panel, upcoming = cast("Panel", basis.history), cast("Renewals", basis.upcoming)
    past, table = cast("Any", outlook.dated(record, basis))
    past = record.aligned(past._with_column(COUNTS, basis.counted))
    labels, notes = panel.frame[panel.columns.period], list(record.diagnostics.problems)
    if past._cut:
        labels = pd.Series(past.periods[past.period_index])
        notes.append(f"The history must be by {past._cut} years, as from years={past._cut!r}.")
    sample = Sample.of(past, table, labels, past.frame[COUNTS].to_numpy())
    counts = _of_counts(record, sample)
    parts, tabulators = _parts_of_counts(record, counts), [counts]
    frames = panel.frame, upcoming.frame
    if past._cut:  # its other columns are as they were read
        frames = past.frame.drop(columns=COUNTS).assign(**{panel.columns.period: labels}), frames[1]
    inputs = Inputs(sample, *frames, {}, {}, basis.known, 1.0, np.zeros(0, np.int64), np.zeros(0))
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
    elif not exposure and not np.allclose(upcoming.exposure, 1):
        exposure = "exposure"
    coefficient = _coefficient(record, parts, inputs)
    by_period = coefficient and (
        not coefficient.pools_periods or record.laws.fades or parts["variance"].tables
    )
    periods = _periods(inputs, bool(coefficient or amounts), bool(by_period), bool(amounts))
    timed = any(sample.periods in each.axes for part in parts.values() for each in part.tables)
    timed |= bool(basis.window or amounts or record.refinements.variance or periods.given)
    timed |= len(set(periods.period)) < len(sample.labels)
    if coefficient and record.laws.fades:
        persistence = rounded(record.values()["persistence"].mean())
        about["Persistence"] = (
            f"{persistence:g}, the probability that a policy's effect lasts from year to year"
        )
        if persistence < 1:
            fading, periods = _fading(record, basis, inputs, periods, persistence)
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
    return replace(plan, notes=(*notes, *_needs(plan, past))), inputs


def _needs(plan: Plan, history: Panel) -> Iterator[str]:
    """Say what a system must hand over beyond the panel's own rows and columns."""
    if "counts" in plan.given and history._times.has_terms:
        yield "No row of the history may span a renewal: split it there, as rater.inputs does."
    tables = {"history": plan.added(False), "renewals": plan.added(True)}
    tables["losses"] = list(plan.added_to_losses.values())
    for name, meaning in ADDED.items():
        if where := " and ".join(x for x, names in tables.items() if name in names):
            yield f"Give the {where} the column {name}, as in rater.inputs. It is {meaning}."


def _periods(inputs: Inputs, *needed: bool) -> Periods:
    """List by label whether a row counts, its period and its year, and add any column for those.

    ``needed`` says of each of the three whether a price depends on it.
    """
    sample, past = inputs.sample, inputs.sample.history
    label, years, given = sample.position[: past.n_rows], Years.of(past).panel, {}
    fields = {"counts": sample.counted, "period": past.period_index, "year": years.period_index}
    listed = {name: sample.by_period(x, x[-1])[:-1] for name, x in fields.items()}
    for (name, own), matters in zip(fields.items(), needed, strict=True):
        wrong = listed[name][label] != own
        if matters and name == "counts" and wrong.any():
            given[name], inputs.past[COUNTS] = COUNTS, own.astype(np.int64)
        elif matters and wrong[sample.counted].any():  # only periods that are years can be so
            given[name], inputs.past[YEAR] = YEAR, years.periods.to_numpy(np.int64)[own]
    return Periods(sample.periods, listed["period"], listed["year"], listed["counts"], given=given)


def _fading(
    record: Record, basis: Basis, inputs: Inputs, periods: Periods, persistence: float
) -> tuple[Fading, Periods]:
    """Time the periods by their labels, or else by their first days, or else by a column."""
    sample, past = inputs.sample, inputs.sample.history
    _, rows, priced = basis.on(clock := record.clock_for(basis.history))
    middle, weight = past._middles + past._on_a_clock.shift, rows.exposure + 1e-12
    sums = (np.bincount(rows.policy_index, weight * x) for x in (priced.start + priced.end, 2))
    later, length = np.divide(*sums), past._times.length
    rule = Fading(persistence, length, 1.0 if basis.columns.exposure else length)
    first = later - rule.longer(ARRAYS, basis.exposure)
    time, label = pd.Series(middle - clock.lag), sample.position[: past.n_rows]
    time = time.where(sample.counted).groupby(label).median().fillna(time.groupby(label).median())
    cells = sample.beginnings(past.period_index, middle=middle)
    ways = [(rule, time.to_numpy()[cells["label"]], clock.lag)]
    if past._times.by_dates and (start := past._own_name(COVERED_FROM)):
        by_day = replace(rule, start=start, valuation=round(past._times.valuation or 0, 6))
        ways.append((by_day, middle_of_year(ARRAYS, cells["day"], by_day.valuation), 0.0))
    for way, own, lag in ways:
        # Only a policy's differences of time matter, so its priced time takes up any common error.
        errors = cells.assign(error=own - cells["middle"]).groupby(level=0)
        last = errors.last().reindex(basis.known)
        last = last.assign(wanted=last["error"] + first).dropna()
        found = last.groupby("label")["wanted"].median().reindex(time.index)
        found = found.fillna(np.median(first) - lag).to_numpy()
        gaps = np.append(errors["error"].diff(), last["wanted"] - found[last["label"].astype(int)])
        if not (np.abs(gaps) > SLACK).any():
            return way, replace(periods, time=time.to_numpy().round(6), priced_time=found.round(6))
    inputs.past[MIDDLE], inputs.priced[MIDDLE] = middle.round(6), later[rows.policy_index].round(6)
    return Fading(persistence, 1.0, 1.0), replace(periods, given=periods.given | {"time": MIDDLE})


def _of_counts(record: Record, sample: Sample) -> Tabulator:
    more = record.refinements
    factors = [*record.formula.factors, *(x for term in more.pooled for x in term.factors)]
    factors += more.variance.formula.factors if more.variance else ()
    when = sample.upcoming._when
    time = Time(TREND, SLACK * (when.scale or 1) if when else 0)
    return Tabulator(sample, factors, sample.rows(bool(record.laws.shared), True), time)


def _parts_of_counts(record: Record, tabulator: Tabulator) -> dict[str, Part]:
    draws, more, sample = record.draws(), record.refinements, tabulator.sample
    terms = list(tabulator.fixed(record.formula, draws.beta))
    for k, term in enumerate(more.pooled):
        own = draws.effects[:, slice(*more.starts[k : k + 2])]
        terms.append(tabulator.pooled(term, own, draws.effects[:, k - len(more.pooled)]))
    if calendar := more.calendar:
        years = np.append(calendar.years, calendar.years[-1] + np.arange(1, AHEAD + 1))
        past, priced = (years[calendar.positions(x)] for x in (sample.history, sample.upcoming))
        effects = draws.effects[:, more.starts[-1] :].T
        terms.append(
            tabulator.timed(Time(CALENDAR), past, priced, lambda x: effects[years.searchsorted(x)])
        )
    by_date = None
    if more.levels:
        level = np.nan_to_num(more.levels_of(sample.history), nan=1.0)
        dated = tabulator.timed(Time(LEVEL, _SAME_LEVEL), level, 1.0, lambda x: np.log(x)[:, None])
        if LEVEL in dated.columns:  # next period is at the level of one, and so needs no column
            by_date = tabulator.part([dated])
        else:
            terms.append(dated)
    found = (
        tabulator.jointly(terms, tilts=(0, _TILT)[: 1 + bool(record.laws.shared)])
        if more.pooled
        else [tabulator.part(terms)]
    )
    parts = dict(zip(("frequency", "history"), found, strict=False))
    if by_date:
        parts["history"] = replace(found[-1], tables=found[-1].tables + by_date.tables)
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
    time = Time(COST_TIME, SLACK, record.clock_for(basis.history).lag if table._when else 0)
    tabulators.append(
        priced := Tabulator(sample, formula.factors, sample.rows(False, True), time, True)
    )
    slopes, level = (
        values.get("mean_beta", values["beta"]),
        values["level"] * (1 + values["loading"]),
    )
    if "log_costs" in record.data:  # a class is priced at its equations' solution
        slopes, level = slopes.mean(axis=0, keepdims=True), level.mean()
    rate = np.log1p(record.spec.inflation)
    terms = list(priced.fixed(formula, slopes))
    if rate:
        terms.append(priced.timed(time, latest, ahead, lambda x: rate * (x - latest)[:, None]))
    parts["cost"] = priced.part(terms, np.log(level))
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
    sample = replace(sample, history=at_times(panel, record.spec.formula, period, times))
    tabulators.append(past := Tabulator(sample, formula.factors, sample.rows(True, False), time))
    sizes, point = Sizes.of_saved(record.data), record.draws().mean()
    grown = past.timed(time, times * 1.0, latest, lambda x: rate * (latest - x)[:, None])
    parts["growth"] = past.part([grown] if rate else [])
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
