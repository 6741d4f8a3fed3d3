"""The steps of an analysis up to its verdict."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_bm.analysis.job import Job
from bayes_bm.checks.backtest.run import by_years_unless_named
from bayes_bm.checks.refine.run import Refinement, refine
from bayes_bm.checks.score.levels import levels_of
from bayes_bm.checks.score.run import ScoreTests
from bayes_bm.checks.verdict.run import Verdict, fitted_by, tests_of, verdict
from bayes_bm.data.panel import Renewals
from bayes_bm.fit import Fit
from bayes_bm.inference.fitting import fit_problem
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.likelihood.threads import side_by_side
from bayes_bm.rating.costs import Cost, costs_of
from bayes_bm.rating.moves import current_premiums
from bayes_bm.rating.outlook import Outlook
from bayes_bm.rating.plausible import require_plausible
from bayes_bm.severity.model import Severity, SeverityFit
from bayes_bm.severity.problem import AmountProblem


def pose(job: Job) -> dict[str, Problem]:
    """Apply the models to the book, and find any fault in the input before the long work."""
    options, fitted = job.options, fitted_by(None, job.panel)
    if options.period is not None:
        by_years_unless_named(job.panel, options.period)[0].find_period(options.period)
    problems = {name: Problem.pose(model, fitted) for name, model in options.models.items()}
    basis = job.basis
    for problem in problems.values():
        JointPrior.resolve(problem)
    if basis.renewals:
        rows = _as_if_fitted(job, basis.upcoming)
        for problem in problems.values():
            as_book(rows, problem.formula.design(rows), problem.refinements)
    if not isinstance(options.severity, Severity | None):
        costs_of(options.severity, basis)
    return problems


def _as_if_fitted(job: Job, renewals: Any) -> Renewals:
    """Give the renewals a fitted period, as only a fit can tell what to make of their own."""
    period, when = job.panel.columns.period, job.panel._on_a_clock
    rows = renewals._with_column(period, job.panel.frame[period].iloc[0])
    return replace(rows, _when=when.take(np.zeros(rows.n_rows, np.int64)))


def read_current(job: Job) -> np.ndarray | None:
    """Return today's premiums, if they were named."""
    name = job.options.current
    return None if name is None else current_premiums(name, job.basis)


def fit_amounts(job: Job) -> Cost:
    """Return the cost of a claim. Amounts that merely came with the panel may fail to fit."""
    options, model = job.options, job.options.severity
    unasked = model is None and options.losses is None
    if model is None and (options.losses is not None or job.panel.losses is not None):
        model = Severity(options.formula)
    if not isinstance(model, Severity):
        return model

    def work() -> SeverityFit:
        problem = AmountProblem.pose(model, job.panel, options.losses)
        if job.basis.renewals:
            problem.check(job.basis.upcoming, job.panel.columns.period)
        return SeverityFit._of(problem, job.panel, options.losses, job.settings)

    return job.optional("model_of_amounts", work) if unasked else work()


def run_tests(job: Job) -> ScoreTests:
    """Test for a lasting effect. That also finds whether the periods differ as a whole."""
    return job.step("Testing", tests_of, job.panel, job.options.formula, job.options.seed)


def fit_counts(job: Job, problems: dict[str, Problem], tests: ScoreTests) -> dict[str, Fit]:
    """Fit every model, with each period at its own level where those differ.

    The report adds all premiums up, so an absurd rate under the first fit stops the others.
    """
    fitted, levels = fitted_by(tests, job.panel), levels_of(tests, job.panel)
    if fitted._cut:
        problems = {name: Problem.pose(x.spec, fitted) for name, x in problems.items()}

    def fit(name: str, problem: Problem) -> Fit:
        posed = problem.at(levels, fitted)
        record = job.step(f"Fitting {name}", fit_problem, posed, fitted, job.settings)
        if name == next(iter(problems)):
            outlook = Outlook.of(record, job.basis)
            require_plausible(outlook.refused(record.draws()), outlook.policies)
        return Fit(record)

    fits = side_by_side([partial(fit, *each) for each in problems.items()])
    return dict(zip(problems, fits, strict=True))


def judge(job: Job, fits: dict[str, Fit], tests: ScoreTests) -> Verdict:
    """Say whether history predicts claims, and which fit to rate with."""
    options = job.options
    work = partial(verdict, fits=fits, tests=tests, draws=options.draws, seed=options.seed)
    return job.step("Comparing", work, job.panel, options.formula)


def refine_if_asked(job: Job, found: Verdict) -> Refinement | None:
    """Refine the verdict's fit, if that was asked for."""
    work = partial(refine, found.fit, job.panel)
    return job.optional("refinement", work) if job.options.refine else None
