"""The steps of an analysis. `analyse` gives their order."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.analysis.options import Options
from bayes_bm.checks.backtest.run import Backtest, backtest, by_years_unless_named
from bayes_bm.checks.predictive.run import predictive_checks
from bayes_bm.checks.refine.run import Refinement, pointers, refine
from bayes_bm.checks.score.run import ScoreTests
from bayes_bm.checks.sensitivity.run import sensitivity
from bayes_bm.checks.verdict.run import Verdict, levels_of, tests_of, verdict
from bayes_bm.data.clock import Clock, when_of
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.data.timeline import When
from bayes_bm.data.years import Years
from bayes_bm.errors import BayesBMError, warn
from bayes_bm.fit import Fit
from bayes_bm.inference.fitting import fit_problem
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.threads import side_by_side
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import suited_exposure
from bayes_bm.rating.costs import Cost, costs_of
from bayes_bm.rating.limits import limit_book
from bayes_bm.rating.moves import current_premiums, moves
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.predictive import Prediction, predict
from bayes_bm.rating.premiums import frequencies, rate
from bayes_bm.rating.totals import Totals
from bayes_bm.report.contents import rated_name
from bayes_bm.severity.matching import match
from bayes_bm.severity.model import Severity, SeverityFit
from bayes_bm.severity.problem import AmountProblem

_RIVALS = ("poisson", "poisson_shared")  # what the report sets the premiums against
_RIVAL_DRAWS = 250

type Fields = dict[str, Any]  # of the result


@dataclass(frozen=True, eq=False)
class Job:
    """One book under one set of options. ``bar`` shows the progress."""

    panel: Panel
    options: Options
    bar: Any

    @cached_property
    def basis(self) -> Basis:
        """What is priced. A table of fleets is priced at its latest year's exposure."""
        panel, options = self.panel, self.options
        fits = Clock.of(panel), options.severity
        if options.renewals:
            return Basis.of(panel, options.renewals, *fits, losses=options.losses)
        if exposure := suited_exposure(panel, fits[0].spans(panel)):
            warn(
                f"The policies of {panel.source} hold well over one unit of exposure a year, as "
                "fleets do, so each is priced at its latest year's exposure. To rate from the "
                'saved fit in the same way, give exposure="latest" (--exposure latest).'
            )
        return Basis.of(panel, None, *fits, exposure=exposure, losses=options.losses)

    def _step[R](self, name: str, work: Callable[..., R], *arguments: Any) -> R:
        self.bar.set_description(name, refresh=False)
        result = work(*arguments)
        self.bar.update()
        return result

    def _optional[R](self, name: str, work: Callable[[], R]) -> R | None:
        """Take a step that may be skipped. Whatever goes wrong, the premiums are still wanted."""
        words = name.replace("_", " ")
        try:
            return None if name in self.options.skip else self._step(words.capitalize(), work)
        except CancelledError:
            raise
        except Exception as error:
            cause = error if isinstance(error, BayesBMError) else repr(error)
            warn(f"The {words} could not run, and was skipped. {cause}")
            return None

    @property
    def _settings(self) -> Settings:
        return Settings(self.options.seed, self.options.draws)

    @property
    def _fitted(self) -> Panel:
        return years.panel if (years := Years.of(self.panel)).merged else self.panel

    def pose(self) -> dict[str, Problem]:
        """Apply the models to the book, and find any fault in the input before the long work."""
        options, fitted = self.options, self._fitted
        if options.period is not None:
            by_years_unless_named(self.panel, options.period)[0].find_period(options.period)
        problems = {name: Problem.pose(model, fitted) for name, model in options.models.items()}
        basis = self.basis
        for problem in problems.values():
            JointPrior.resolve(problem)
        if basis.renewals:
            rows = self._as_if_fitted(basis.upcoming)
            for problem in problems.values():
                as_book(rows, problem.formula.design(rows), problem.refinements)
        if not isinstance(options.severity, Severity | None):
            costs_of(options.severity, basis)
        return problems

    def _as_if_fitted(self, renewals: Any) -> Renewals:
        """Give the renewals a fitted period, as only a fit can tell what to make of their own."""
        period, when = self.panel.columns.period, cast("When", when_of(self.panel))
        rows = renewals._with_column(period, self.panel.frame[period].iloc[0])
        return replace(rows, _when=when.take(np.zeros(rows.n_rows, np.int64)))

    def read_current(self) -> np.ndarray | None:
        """Return today's premiums, if they were named."""
        name = self.options.current
        return None if name is None else current_premiums(name, self.basis)

    def fit_amounts(self) -> Cost:
        """Return the cost of a claim. Amounts that merely came with the panel may fail to fit."""
        options, model = self.options, self.options.severity
        unasked = model is None and options.losses is None
        if model is None and (options.losses is not None or self.panel.losses is not None):
            model = Severity(options.formula)
        if not isinstance(model, Severity):
            return model

        def work() -> SeverityFit:
            problem = AmountProblem.pose(model, self.panel, options.losses)
            if self.basis.renewals:
                problem.check(self.basis.upcoming, self.panel.columns.period)
            return SeverityFit._of(problem, self.panel, options.losses, self._settings)

        return self._optional("model_of_amounts", work) if unasked else work()

    def test(self) -> ScoreTests:
        """Test for a lasting effect. That also finds whether the periods differ as a whole."""
        return self._step("Testing", tests_of, self.panel, self.options.formula, self.options.seed)

    def fit_counts(self, problems: dict[str, Problem], tests: ScoreTests) -> dict[str, Fit]:
        """Fit every model, with each period at its own level where those differ.

        The report adds all premiums up, so an absurd rate under the first fit stops the others.
        """
        fitted, levels = self._fitted, levels_of(tests, self.panel)
        jobs = [
            partial(
                self._step,
                f"Fitting {name}",
                fit_problem,
                x.at(levels, fitted),
                fitted,
                self._settings,
            )
            for name, x in problems.items()
        ]
        fits: dict[str, Fit] = {}
        with closing(side_by_side(jobs)) as records:
            for name, record in zip(problems, records, strict=True):
                if not fits:
                    outlook = Outlook.of(record, self.basis)
                    require_plausible(outlook.refused(record.draws()), outlook.policies)
                fits[name] = Fit(record)
        return fits

    def judge(self, fits: dict[str, Fit], tests: ScoreTests) -> Verdict:
        """Say whether history predicts claims, and which fit to rate with."""
        options = self.options
        work = partial(verdict, fits=fits, tests=tests, draws=options.draws, seed=options.seed)
        return self._step("Comparing", work, self.panel, options.formula)

    def refine(self, found: Verdict) -> Refinement | None:
        """Refine the verdict's fit, if that was asked for."""
        work = partial(refine, found.fit, self.panel)
        return self._optional("refinement", work) if self.options.refine else None

    def rate_and_check(self, found: Verdict, fit: Fit, cost: Cost) -> tuple[pd.DataFrame, Fields]:
        """Return the rates, and the checks that run beside them."""
        panel, options = self.panel, self.options
        for each in (fit, cost):
            if isinstance(each, Fit | SeverityFit):
                each.record.warn_if_unreliable()
                each.record.warn_of_names("The report and the saved fits hold")
        rating = partial(rate, fit.record, self.basis, cost, options.interval)
        checks: dict[str, Callable[[], Any]] = {
            "backtest": lambda: self._backtest(found, fit, cost),
            "sensitivity": lambda: sensitivity(fit, panel),
            "prediction": lambda: self._predict_losses(fit, cost),
            "screen": lambda: None if options.refine else pointers(found.fit, panel),
            "predictive_checks": lambda: predictive_checks(
                fit, panel, interval=options.interval, seed=options.seed
            ),
        }
        jobs = (partial(self._optional, *each) for each in checks.items())
        rates, *results = side_by_side([partial(self._step, "Rating", rating), *jobs])
        fields = dict(zip(checks, results, strict=True))
        fields["_prediction"], fields["_pointers"] = fields.pop("prediction"), fields.pop("screen")
        return rates, fields | {"_rivals": self._rivals(found, fit, rates)}

    def _backtest(self, found: Verdict, fit: Fit, cost: Cost) -> Backtest:
        """Score the counts, and the money too if the earlier periods have enough amounts."""
        options, rated = self.options, {rated_name(found, fit): fit.model}
        models = {found.model: found.fit.model} | rated
        models |= {
            n: x.model for n, x in found.comparison.fits.items() if x.model.name != "poisson"
        }
        # A forecast averages over 2,000 draws at most, so its fits need only half the default.
        draws = max(options.draws // 2, min(options.draws, 500))
        settings: Fields = {"interval": options.interval, "draws": draws, "seed": options.seed}
        run: Any = partial(backtest, panel=self.panel, period=options.period, **settings)
        if not isinstance(cost, SeverityFit) or (losses := self._losses(cost)) is None:
            return run(models)
        model: Any = cost.model
        try:  # The first model gives the tariff's formula, and is the one that is scored in money.
            return run(
                rated | models,
                severity=model,
                losses=None if losses is self.panel.losses else losses,
            )
        except BayesBMError as error:
            counts = run(models)
            warn(f"The backtest could not score the amounts, and scores the counts alone. {error}")
            return counts

    def _losses(self, cost: Cost) -> Losses | None:
        if isinstance(cost, SeverityFit):
            return cost._amounts(self.panel, self.options.losses)
        return self.panel.losses if self.options.losses is None else self.options.losses

    def _predict_losses(self, fit: Fit, cost: Cost) -> Prediction | None:
        """Predict next year's losses for the policies in force."""
        if not isinstance(cost, SeverityFit):
            return None
        staying = self.basis.only(self.basis.in_force)
        return predict(fit.record, staying, cost, 0, self.options.interval, 1000, None)

    def _rivals(self, found: Verdict, fit: Fit, rates: pd.DataFrame) -> dict[str, pd.Series]:
        # The best fit of each kind comes last, and so is the one kept.
        kinds = {each.model.name: each for each in reversed(found.comparison.fits.values())}
        return {
            kind: rates["frequency"]
            if kinds[kind] is fit
            else frequencies(kinds[kind].record, self.basis, _RIVAL_DRAWS)
            for kind in _RIVALS
        }

    def charge(self, fit: Fit, rates: pd.DataFrame, current: np.ndarray | None) -> Fields:
        """Apply any floor and cap, and set the result against today's premiums."""
        options, limits, moved = self.options, None, None
        if options.limited:
            try:
                limits = limit_book(rates, options.floor, options.cap, in_force=True)
                rates = limits.table
            except BayesBMError as error:
                warn(f"The floor and cap were not applied. {error}")
        if current is not None:
            moved, change = moves(fit.record, rates, self.basis.upcoming, current)
            rates = rates.assign(current=current, change=change)
        return {"rates": rates, "limits": limits, "moves": moved}

    def add_up(self, rates: pd.DataFrame, cost: Cost) -> Totals:
        """Set next year's total beside last year's actual."""
        panel, paid = self.panel, None
        if (losses := self._losses(cost)) is not None:
            found = match(panel, losses)
            amounts = np.maximum(found.amount[found.used], 0)
            paid = (
                np.bincount(found.row[found.used], amounts, panel.n_rows) if len(amounts) else None
            )
        return Totals.of(self.basis, paid, rates)
