"""The whole job on one book: tests, fits, comparison, verdict, rating, backtest, sensitivity."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.analysed import Analysis, rated_name
from bayes_bm.arguments import choose_seed, require_probability
from bayes_bm.checks.backtest.run import backtest, by_years_unless_named
from bayes_bm.checks.predictive.run import predictive_checks
from bayes_bm.checks.refine import run as refining
from bayes_bm.checks.sensitivity.run import sensitivity
from bayes_bm.checks.verdict.run import Verdict, choose_formula, verdict, zero_is_expected
from bayes_bm.data.in_force import in_force, latest_rows
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals, require_panel
from bayes_bm.data.renewing import as_renewals, read_severity, require_one_period
from bayes_bm.data.years import Years
from bayes_bm.errors import BayesBMError, SpecError, held_back, suggest, warn
from bayes_bm.fit import Fit
from bayes_bm.inference.fitting import fit_problem
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import with_variance
from bayes_bm.likelihood.threads import side_by_side
from bayes_bm.model import Model
from bayes_bm.progress import progress_bar
from bayes_bm.rating.limits import LimitedRates, check_limits, limit_book
from bayes_bm.rating.moves import current_premiums, moves
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.predictive import Prediction
from bayes_bm.rating.premiums import frequencies
from bayes_bm.severity.model import Severity, SeverityFit

DEFAULT_MODELS = ("poisson", "nb", "poisson_shared", "nb_shared")
SKIPPABLE = ("backtest", "sensitivity", "predictive_checks", "screen")
_RIVALS = ("poisson", "poisson_shared")  # what the report sets the premiums against
_RIVAL_DRAWS = 250

type Models = Sequence[str | Model] | Mapping[str, Model]


def analyse(
    panel: Panel,
    formula: str | None = None,
    *,
    models: Models = DEFAULT_MODELS,
    renewals: Any = None,
    severity: float | str | Severity | SeverityFit | None = None,
    floor: float | None = None,
    cap: float | None = None,
    interval: float = 0.9,
    period: object = None,
    skip: Collection[str] = (),
    draws: int = Settings.draws,
    seed: int | None = None,
    variance: str | None = None,
    calendar: bool = False,
    refine: bool = False,
    current: str | None = None,
    losses: Losses | None = None,
) -> Analysis:
    """Find out whether history predicts claims, and rate with the model that the answer supports.

    Parameters
    ----------
    formula
        The rating factors of the models that are given by name.
    models
        Names or `Model` objects to compare. The verdict adds any kind that it needs and lacks.
    renewals, severity, interval
        As in `Fit.rate`. The severity may also be a `Severity`, which is then fitted.
    losses
        The claims' amounts, unless the panel has them. With amounts and no severity, they are
        modelled on the same formula.
    floor, cap
        As in `apply_limits`, for the policies in force. If no balance is possible, the rates stay
        unlimited, with a warning.
    period
        The period that the backtest holds out, by default the last.
    skip
        Any of ``"backtest"``, ``"sensitivity"``, ``"predictive_checks"`` and ``"screen"``, which
        looks for refinements that the book points to.
    draws, seed
        As in `Model.fit`. The backtest's fits take fewer draws: half, down to 500.
    variance, calendar
        As in `Model`, for the models that are given by name; ``variance`` for those with a shared
        effect.
    refine
        Whether to `refine` the model that the verdict supports, and rate with the result.
    current
        The column with today's premium: of the renewals, or without them of the panel, where it is
        for a full year.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(500, frequency=0.5, shared_var=0.8, alpha=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> bm.analyse(panel, skip=["backtest", "sensitivity"], seed=1).verdict.outcome
    'history_predicts'
    """
    require_panel(panel)
    require_probability("interval", interval)
    skip = (skip,) if isinstance(skip, str) else tuple(skip)
    for part in skip:
        if part not in SKIPPABLE:
            raise SpecError(f"{part!r} cannot be skipped. {suggest(part, SKIPPABLE)}")
    if limited := floor is not None or cap is not None:
        check_limits(floor, cap)
    if period is not None:
        by_years_unless_named(panel, period)[0].find_period(period)
    years = Years.of(panel)
    fitted = years.panel if years.merged else panel
    named, formula = _name_models(models, formula, variance, calendar)
    seed = (settings := Settings(choose_seed(seed), draws)).seed
    unasked = severity is None and losses is None
    if severity is None and (losses is not None or panel.losses is not None):
        severity = Severity(formula)
    modelled = severity.model if isinstance(severity, SeverityFit) else severity
    if losses is not None and not isinstance(modelled, Severity):
        raise SpecError("Give the losses or a fixed severity, not both.")
    arguments = {
        "formula": formula,
        "models": list(named),
        "severity": modelled,
        "floor": floor,
        "cap": cap,
        "interval": interval,
        "period": period,
        "skip": list(skip),
        "draws": draws,
        "seed": seed,
        "variance": variance,
        "calendar": calendar or None,
        "refine": refine or None,
        "current": current,
    }

    with _collected() as said, zero_is_expected(), progress_bar("Analysing", len(named) + 7) as bar:

        def step[R](name: str, work: Callable[[], R]) -> R:
            bar.set_description(name, refresh=False)
            result = work()
            bar.update()
            return result

        def check[R](name: str, work: Callable[[], R]) -> R | None:
            try:
                return None if name in skip else step(name.replace("_", " ").capitalize(), work)
            except CancelledError:
                raise
            except Exception as error:  # whatever went wrong, the premiums are still wanted
                cause = error if isinstance(error, BayesBMError) else repr(error)
                warn(f"The {name.replace('_', ' ')} could not run, and was skipped. {cause}")
                return None

        renewals = None if renewals is None else as_renewals(renewals, panel)
        problems = [Problem.pose(model, fitted) for model in named.values()]
        _check_inputs(problems, fitted, renewals, severity)
        today = None if current is None else current_premiums(current, renewals or panel)
        cost: Any = severity
        if isinstance(severity, Severity):
            sample = partial(severity.fit, panel, losses, draws=draws, seed=seed)
            cost = check("model_of_amounts", sample) if unasked else sample()
        amounts: Any = cost.model if isinstance(cost, SeverityFit) else None
        fits: dict[str, Fit] = {}
        jobs = [
            partial(step, f"Fitting {name}", partial(fit_problem, problem, fitted, settings))
            for name, problem in zip(named, problems, strict=True)
        ]
        with closing(side_by_side(jobs)) as records:  # a refusal stops the other fits
            for name, record in zip(named, records, strict=True):
                fits[name] = Fit(record)
                if len(fits) == 1:
                    _check_rates(fits[name], panel, renewals)
        found = step(
            "Comparing", lambda: verdict(panel, formula, fits=fits, draws=draws, seed=seed)
        )
        refinement = (
            check("refinement", lambda: refining.refine(found.fit, panel)) if refine else None
        )
        fit = refinement.fit if refinement else found.fit
        pricing: dict[str, Any] = {"interval": interval, "losses": losses}
        options: dict[str, Any] = {"interval": interval, "seed": seed}
        # A forecast averages over 2,000 draws at most, so its fits need only half the default.
        testing: Any = options | {"draws": max(draws // 2, min(draws, 500)), "losses": losses}
        tested = _backtested(found, fit, priced=amounts is not None)
        checks: dict[str, Callable[[], Any]] = {
            "backtest": lambda: backtest(tested, panel, period, severity=amounts, **testing),
            "sensitivity": lambda: sensitivity(fit, panel),
            "prediction": lambda: amounts and _losses(fit, panel, renewals, cost, pricing),
            "screen": lambda: None if refine else refining.pointers(found.fit, panel),
            "predictive_checks": lambda: predictive_checks(fit, panel, **options),
        }
        rating = partial(step, "Rating", lambda: fit.rate(panel, renewals, cost, **pricing))
        rates, *results = side_by_side([rating, *(partial(check, *x) for x in checks.items())])
        checked = dict(zip(checks, results, strict=True))
        rivals = _rivals(found, fit, rates, panel, renewals)
        limits = _limit(rates, floor, cap) if limited else None
        rates, moved = rates if limits is None else limits.table, None
        if today is not None:
            moved, change = moves(fit.record, rates, renewals or panel, today)
            rates = rates.assign(current=today, change=change)
    return Analysis(
        found,
        rates,
        limits,
        checked["backtest"],
        checked["predictive_checks"],
        checked["sensitivity"],
        tuple(said),
        years.panel,
        rivals,
        arguments | ({} if renewals is None else {"renewals": renewals.source}),
        refinement,
        moved,
        checked["screen"],
        cost if amounts else None,
        checked["prediction"],
    )


def _backtested(found: Verdict, fit: Fit, priced: bool) -> dict[str, Model]:
    """Return the models to backtest. The first gives the tariff's formula, and is priced."""
    tested = {rated_name(found, fit): fit.model} if priced else {}
    tested |= {found.model: found.fit.model, rated_name(found, fit): fit.model}
    fits = found.comparison.fits
    return tested | {name: x.model for name, x in fits.items() if x.model.name != "poisson"}


def _losses(
    fit: Fit, panel: Panel, renewals: Renewals | None, cost: SeverityFit, pricing: dict[str, Any]
) -> Prediction:
    """Predict those of the policies in force."""
    staying = panel if renewals else panel.subset(in_force(panel)[panel.policy_index])
    return fit.predict(staying, renewals, cost, max_claims=0, draws=1000, **pricing)


def _rivals(
    found: Verdict, fit: Fit, rates: pd.DataFrame, panel: Panel, renewals: Renewals | None
) -> dict[str, pd.Series]:
    # The best fit of each kind comes last, and so is the one kept.
    kinds = {each.model.name: each for each in reversed(found.comparison.fits.values())}
    return {
        kind: rates["frequency"]
        if kinds[kind] is fit
        else frequencies(kinds[kind].record, panel, renewals, _RIVAL_DRAWS)
        for kind in _RIVALS
    }


def _name_models(
    models: Models, formula: str | None, variance: str | None, calendar: bool
) -> tuple[dict[str, Model], str]:
    given = [models] if isinstance(models, str | Model) else models
    listed = list(given.values() if isinstance(given, Mapping) else given)
    formula = choose_formula(formula, [each for each in listed if isinstance(each, Model)])
    by_name = [
        Model(each, formula, calendar=calendar) for each in listed if not isinstance(each, Model)
    ]
    made = iter(with_variance(by_name, variance))
    built = [each if isinstance(each, Model) else next(made) for each in listed]
    names = list(given) if isinstance(given, Mapping) else [each.name for each in built]
    if not names or len(set(names)) < len(names):
        raise SpecError("Give at least one model, and name two of one kind by passing a dict.")
    return dict(zip(names, built, strict=True)), formula


def _check_inputs(
    problems: Iterable[Problem], panel: Panel, renewals: Renewals | None, severity: Any
) -> None:
    """Find a fault in a model, the renewals or the severity now, and not after the long work."""
    for problem in problems:
        JointPrior.resolve(problem)
        if renewals is not None:
            as_book(renewals, problem.formula.design(renewals), problem.refinements)
    if renewals is not None:
        require_one_period(renewals, panel)
    if not isinstance(severity, Severity | SeverityFit | None):
        rows = latest_rows(panel) if renewals is None else np.arange(renewals.n_rows)
        read_severity(severity, renewals or panel, rows)


def _check_rates(fit: Fit, panel: Panel, renewals: Renewals | None) -> None:
    """The report adds every premium up, so it needs them all. The first fit shows an absurd one."""
    outlook = Outlook.of(fit.record, panel, renewals)
    require_plausible(outlook.refused(fit.record, fit.record.draws()), outlook.policies)


def _limit(rates: pd.DataFrame, floor: float | None, cap: float | None) -> LimitedRates | None:
    try:
        return limit_book(rates, floor, cap, in_force=True)
    except BayesBMError as error:
        warn(f"The floor and cap were not applied. {error}")
        return None


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Gather the library's warnings for the report, and pass each on once."""
    said: list[str] = []
    held: dict[Hashable, str] = {}
    try:
        with held_back() as held:
            yield said
    finally:
        for cause, message in held.items():
            said.append(message)
            warn(message, cause)
