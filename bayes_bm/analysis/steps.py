"""The steps of an analysis. `analyse` gives their order."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.analysis.options import Options
from bayes_bm.checks.backtest.run import Backtest, backtest, by_years_unless_named
from bayes_bm.checks.predictive.run import predictive_checks
from bayes_bm.checks.refine.run import Refinement, pointers, refine
from bayes_bm.checks.sensitivity.run import sensitivity
from bayes_bm.checks.verdict.run import Verdict, verdict
from bayes_bm.data.in_force import in_force, latest_rows
from bayes_bm.data.panel import Panel
from bayes_bm.data.renewing import require_one_period
from bayes_bm.data.years import Years
from bayes_bm.errors import BayesBMError, warn
from bayes_bm.fit import Fit
from bayes_bm.inference.fitting import fit_problem
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.threads import side_by_side
from bayes_bm.rating.costs import Cost, Upcoming, costs_of
from bayes_bm.rating.limits import limit_book
from bayes_bm.rating.moves import current_premiums, moves
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.rating.predictive import Prediction
from bayes_bm.rating.premiums import frequencies
from bayes_bm.report.contents import rated_name
from bayes_bm.severity.model import Severity, SeverityFit

_RIVALS = ("poisson", "poisson_shared")  # what the report sets the premiums against
_RIVAL_DRAWS = 250

type Fields = dict[str, Any]  # of the result


@dataclass(frozen=True, eq=False)
class Job:
    """One book under one set of options. ``bar`` shows the progress."""

    panel: Panel
    options: Options
    bar: Any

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
    def _fitted(self) -> Panel:
        return years.panel if (years := Years.of(self.panel)).merged else self.panel

    def pose(self) -> dict[str, Problem]:
        """Apply the models to the book, and find any fault in the input before the long work."""
        panel, options, renewals = self.panel, self.options, self.options.renewals
        if options.period is not None:
            by_years_unless_named(panel, options.period)[0].find_period(options.period)
        fitted = self._fitted
        problems = {name: Problem.pose(model, fitted) for name, model in options.models.items()}
        for problem in problems.values():
            JointPrior.resolve(problem)
            if renewals is not None:
                as_book(renewals, problem.formula.design(renewals), problem.refinements)
        if renewals is not None:
            require_one_period(renewals, panel)
        if not isinstance(options.severity, Severity | SeverityFit):
            rows = latest_rows(panel) if renewals is None else np.arange(renewals.n_rows)
            upcoming = Upcoming.of(renewals or panel, rows, np.ones(len(rows)))
            costs_of(options.severity, panel, upcoming, None)
        return problems

    def read_current(self) -> np.ndarray | None:
        """Return today's premiums, if they were named."""
        name, table = self.options.current, self.options.renewals or self.panel
        return None if name is None else current_premiums(name, table)

    def fit_amounts(self) -> Cost:
        """Return the cost of a claim. Amounts that merely came with the panel may fail to fit."""
        options, model = self.options, self.options.severity
        unasked = model is None and options.losses is None
        if model is None and (options.losses is not None or self.panel.losses is not None):
            model = Severity(options.formula)
        if not isinstance(model, Severity):
            return model
        work = partial(
            model.fit, self.panel, options.losses, draws=options.draws, seed=options.seed
        )
        return self._optional("model_of_amounts", work) if unasked else work()

    def fit_counts(self, problems: dict[str, Problem]) -> dict[str, Fit]:
        """Fit every model. The report adds all premiums up, so an absurd rate stops the others."""
        settings, fitted = Settings(self.options.seed, self.options.draws), self._fitted
        jobs = [
            partial(self._step, f"Fitting {name}", fit_problem, problem, fitted, settings)
            for name, problem in problems.items()
        ]
        fits: dict[str, Fit] = {}
        with closing(side_by_side(jobs)) as records:
            for name, record in zip(problems, records, strict=True):
                if not fits:
                    outlook = Outlook.of(record, self.panel, self.options.renewals)
                    require_plausible(outlook.refused(record, record.draws()), outlook.policies)
                fits[name] = Fit(record)
        return fits

    def judge(self, fits: dict[str, Fit]) -> Verdict:
        """Say whether history predicts claims, and which fit to rate with."""
        options = self.options
        work = partial(verdict, fits=fits, draws=options.draws, seed=options.seed)
        return self._step("Comparing", work, self.panel, options.formula)

    def refine(self, found: Verdict) -> Refinement | None:
        """Refine the verdict's fit, if that was asked for."""
        work = partial(refine, found.fit, self.panel)
        return self._optional("refinement", work) if self.options.refine else None

    def rate_and_check(self, found: Verdict, fit: Fit, cost: Cost) -> tuple[pd.DataFrame, Fields]:
        """Return the rates, and the checks that run beside them."""
        panel, options = self.panel, self.options
        pricing: Fields = {"interval": options.interval, "losses": options.losses}
        rate = partial(fit.rate, panel, options.renewals, cost, **pricing)
        checks: dict[str, Callable[[], Any]] = {
            "backtest": lambda: self._backtest(found, fit, cost),
            "sensitivity": lambda: sensitivity(fit, panel),
            "prediction": lambda: self._predict_losses(fit, cost, pricing),
            "screen": lambda: None if options.refine else pointers(found.fit, panel),
            "predictive_checks": lambda: predictive_checks(
                fit, panel, interval=options.interval, seed=options.seed
            ),
        }
        jobs = (partial(self._optional, *each) for each in checks.items())
        rates, *results = side_by_side([partial(self._step, "Rating", rate), *jobs])
        fields = dict(zip(checks, results, strict=True))
        fields["_prediction"], fields["_pointers"] = fields.pop("prediction"), fields.pop("screen")
        return rates, fields | {"_rivals": self._rivals(found, fit, rates)}

    def _backtest(self, found: Verdict, fit: Fit, cost: Cost) -> Backtest:
        options, rated = self.options, {rated_name(found, fit): fit.model}
        amounts: Any = cost.model if isinstance(cost, SeverityFit) else None
        # The first model gives the tariff's formula, and is the one that is scored in money.
        models = (rated if amounts else {}) | {found.model: found.fit.model} | rated
        models |= {
            n: x.model for n, x in found.comparison.fits.items() if x.model.name != "poisson"
        }
        # A forecast averages over 2,000 draws at most, so its fits need only half the default.
        draws = max(options.draws // 2, min(options.draws, 500))
        settings: Fields = {"interval": options.interval, "draws": draws, "seed": options.seed}
        return backtest(
            models, self.panel, options.period, severity=amounts, losses=options.losses, **settings
        )

    def _predict_losses(self, fit: Fit, cost: Cost, pricing: Fields) -> Prediction | None:
        """Predict next year's losses for the policies in force."""
        if not isinstance(cost, SeverityFit):
            return None
        panel, renewals = self.panel, self.options.renewals
        staying = panel if renewals else panel.subset(in_force(panel)[panel.policy_index])
        return fit.predict(staying, renewals, cost, max_claims=0, draws=1000, **pricing)

    def _rivals(self, found: Verdict, fit: Fit, rates: pd.DataFrame) -> dict[str, pd.Series]:
        # The best fit of each kind comes last, and so is the one kept.
        kinds = {each.model.name: each for each in reversed(found.comparison.fits.values())}
        return {
            kind: rates["frequency"]
            if kinds[kind] is fit
            else frequencies(kinds[kind].record, self.panel, self.options.renewals, _RIVAL_DRAWS)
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
            moved, change = moves(fit.record, rates, options.renewals or self.panel, current)
            rates = rates.assign(current=current, change=change)
        return {"rates": rates, "limits": limits, "moves": moved}
