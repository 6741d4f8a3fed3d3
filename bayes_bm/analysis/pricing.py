"""The steps of an analysis from its verdict on."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.analysis.job import Job
from bayes_bm.checks.backtest.result import Backtest
from bayes_bm.checks.backtest.run import backtest_of
from bayes_bm.checks.predictive.run import REPLICATIONS, predictive_checks
from bayes_bm.checks.refine.run import pointers
from bayes_bm.checks.sensitivity.run import sensitivity
from bayes_bm.checks.verdict.run import Verdict, fitted_by
from bayes_bm.errors import BayesBMError, held_back, warn
from bayes_bm.export.rater import Rater
from bayes_bm.fit import Fit
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.threads import side_by_side
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.limits import limit_book
from bayes_bm.rating.moves import moves
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.predictive import Prediction, predict
from bayes_bm.rating.premiums import rate
from bayes_bm.rating.sample import is_large
from bayes_bm.rating.totals import Totals
from bayes_bm.report.contents import rated_name
from bayes_bm.severity.model import SeverityFit, paid_under

_RIVALS = ("poisson", "poisson_shared")  # what the report sets the premiums against
_RIVAL_DRAWS = 250

type Fields = dict[str, Any]  # of the result


def rate_and_check(
    job: Job, found: Verdict, fit: Fit, cost: Cost, current: np.ndarray | None
) -> Fields:
    """Return the rates as charged with their rater, and the checks that run beside them."""
    panel, options = job.panel, job.options
    for each in (fit, cost):
        if isinstance(each, Fit | SeverityFit):
            each.record.warn_if_unreliable()
            each.record.warn_of_names("The report and the saved fits hold")

    def priced() -> Fields:
        rates = job.step("Rating", rate, fit.record, job.basis, cost, options.interval)
        charged = _charge(job, fit, rates, current)
        rater, rivals = _export(job, fit, cost, charged["rates"]), _rivals(job, found, fit, rates)
        return charged | {"rater": rater, "_rivals": rivals}

    checks: dict[str, Callable[[], Any]] = {
        "backtest": lambda: _backtest(job, found, fit, cost),
        "sensitivity": lambda: sensitivity(fit, panel),
        "actual_vs_expected": lambda: fit.actual_vs_expected(panel, cost, losses=options.losses),
        "prediction": lambda: _predict_losses(job, fit, cost),
        "screen": lambda: None if options.refine else pointers(found.fit, panel),
        "predictive_checks": lambda: predictive_checks(
            fit,
            panel,
            replications=REPLICATIONS // (1 + is_large(fit.record)),
            interval=options.interval,
            seed=options.seed,
        ),
    }
    jobs: list[Callable[[], Any]] = [partial(job.optional, *each) for each in checks.items()]
    prices, *results = side_by_side([priced, *jobs])
    fields = dict(zip(checks, results, strict=True))
    fields["_prediction"], fields["_pointers"] = fields.pop("prediction"), fields.pop("screen")
    return prices | fields


def _backtest(job: Job, found: Verdict, fit: Fit, cost: Cost) -> Backtest:
    """Score the counts, and the money too if the earlier periods have enough amounts."""
    options, rated = job.options, {rated_name(found, fit): fit.model}
    models = {found.model: found.fit.model} | rated
    models |= {n: x.model for n, x in found.comparison.fits.items() if x.model.name != "poisson"}
    # A forecast averages over 2,000 draws at most, so its fits need only half the default.
    draws = max(options.draws // 2, min(options.draws, 500))
    # Noise that a held-out year shares with the one before would pass for a gain.
    panel = fitted_by(found.tests, job.panel) if found.tests._cut else job.panel
    levelled = found.fit.record.refinements.levels and not found.fit.model.calendar
    settings, window = Settings(options.seed, draws), job.basis.window

    def run(named: Mapping[str, Any], **money: Any) -> Backtest:
        scored = panel, options.period, 1, options.interval, settings, window
        levels = options.formula if levelled else None
        return backtest_of(named, *scored, schemes=options.schemes, levels_under=levels, **money)

    if (
        not isinstance(cost, SeverityFit)
        or (losses := cost._amounts(job.panel, options.losses)) is None
    ):
        return run(models)
    if panel._cut and (losses is not job.panel.losses or panel.losses is None):
        warn(f"The backtest scores the counts alone, as the amounts are not by {panel._cut} years.")
        return run(models)
    model: Any = cost.model
    try:  # The first model gives the tariff's formula, and is the one that is scored in money.
        return run(
            rated | models,
            severity=model,
            losses=None if losses is job.panel.losses else losses,
        )
    except BayesBMError as error:
        counts = run(models)
        warn(f"The backtest could not score the amounts, and scores the counts alone. {error}")
        return counts


def _predict_losses(job: Job, fit: Fit, cost: Cost) -> Prediction | None:
    """Predict next year's losses for the policies in force."""
    if not isinstance(cost, SeverityFit):
        return None
    staying = job.basis.only(job.basis.in_force)
    return predict(fit.record, staying, cost, 0, job.options.interval, 1000, None)


def _rivals(job: Job, found: Verdict, fit: Fit, rates: pd.DataFrame) -> dict[str, pd.Series]:
    # The best fit of each kind comes last, and so is the one kept.
    kinds = {each.model.name: each for each in reversed(found.comparison.fits.values())}
    return {
        kind: rates["frequency"]
        if kinds[kind] is fit
        else Outlook.of(kinds[kind].record, job.basis).frequencies(_RIVAL_DRAWS)
        for kind in _RIVALS
    }


def _charge(job: Job, fit: Fit, rates: pd.DataFrame, current: np.ndarray | None) -> Fields:
    """Apply any limits, and set the result against today's premiums."""
    options, limits, moved = job.options, None, None
    if options.limited or options.change:
        try:
            limits = limit_book(rates, options.floor, options.cap, True, current, options.change)
            rates = limits.table
        except BayesBMError as error:
            warn(f"The {'limits' if options.change else 'floor and cap'} were not applied. {error}")
    if current is not None:
        moved, change = moves(fit.record, rates, job.basis.upcoming, current)
        rates = rates.assign(current=current, change=change)
    return {"rates": rates, "limits": limits, "moves": moved}


def _export(job: Job, fit: Fit, cost: Cost, rates: pd.DataFrame) -> Rater | None:
    """Return the rater of the rates as charged. The report and the workbook say any doubt of it."""
    ends = (job.options.floor, job.options.cap) if "limited_bm" in rates else (None, None)
    unlimited = rates.drop(columns=rates.filter(regex="^(limited_|held$)").columns)

    def work() -> Rater:
        with held_back():
            return Rater._of(fit.record, job.basis, cost, unlimited, *ends)

    return job.optional("rater", work)


def add_up(job: Job, rates: pd.DataFrame, cost: Cost) -> Totals:
    """Set next year's total beside last year's actual."""
    paid = paid_under(cost, job.panel, job.options.losses)
    return Totals.of(job.basis, paid.amount if paid else None, rates)
