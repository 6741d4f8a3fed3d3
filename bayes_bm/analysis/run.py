"""The whole job on one book: tests, fits, comparison, verdict, rating, backtest, sensitivity."""

from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from bayes_bm.analysis import fitting, pricing
from bayes_bm.analysis.job import Job
from bayes_bm.analysis.options import DEFAULT_MODELS, Models, Options, name_models
from bayes_bm.analysis.result import Analysis
from bayes_bm.arguments import choose_seed
from bayes_bm.checks.backtest.schemes import Schemes, checked
from bayes_bm.checks.verdict.run import zero_is_expected
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.data.renewing import as_renewals
from bayes_bm.data.years import Years
from bayes_bm.errors import held_back, warn
from bayes_bm.inference.settings import Settings
from bayes_bm.progress import progress_bar
from bayes_bm.rating.changes import Change
from bayes_bm.severity.model import Severity, SeverityFit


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
    window: int | None = None,
    lag: int = 0,
    max_rise: float | None = None,
    max_fall: float | None = None,
    rate_change: float = 0.0,
    schemes: Schemes | None = None,
    fading: bool = False,
) -> Analysis:
    """Find out whether history predicts claims, and rate with the model that the answer supports.

    Where the periods differ as a whole, each policy's past is judged against its own years' level.
    A table of fleets is priced at its latest year's exposure.

    Parameters
    ----------
    formula
        The rating factors of the models that are given by name.
    models
        Names or `Model` objects to compare. The verdict adds any kind that it needs and lacks.
    renewals, severity, interval, window, lag
        As in `Fit.rate`. The severity may also be a `Severity`, which is then fitted.
    losses
        The claims' amounts, unless the panel has them. With amounts and no severity, they are
        modelled on the same formula.
    floor, cap, max_rise, max_fall, rate_change
        As in `apply_limits`, for the policies in force. If no balance is possible, the rates stay
        unlimited, with a warning.
    period
        The period that the backtest holds out, by default the last.
    skip
        Any of ``"backtest"``, ``"sensitivity"``, ``"predictive_checks"``, ``"rater"`` and
        ``"screen"``, which looks for refinements that the book points to.
    draws, seed
        As in `Model.fit`. The backtest's fits take fewer draws: half, down to 500.
    variance, calendar, fading
        As in `Model`, for those of the models given by name that can take them.
    refine
        Whether to `refine` the model that the verdict supports, and rate with the result.
    current
        The column with today's premium: of the renewals, or without them of the panel, where it is
        for a full year. With a limit on change or a ``rate_change``, ``limited_premium`` is at its
        level, loadings included.
    schemes
        As in `backtest`.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(500, frequency=0.5, shared_var=0.8, alpha=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> bm.analyse(panel, skip=["backtest", "sensitivity"], seed=1).verdict.outcome
    'history_predicts'
    """
    require_panel(panel)
    named, formula = name_models(models, formula, variance, calendar, fading)
    with (
        _collected() as said,
        zero_is_expected(),
        progress_bar("Analysing", len(named) + 10) as bar,
    ):
        options = Options(
            formula=formula,
            models=named,
            severity=severity,
            floor=floor,
            cap=cap,
            interval=interval,
            period=period,
            skip=[skip] if isinstance(skip, str) else list(skip),
            draws=draws,
            seed=choose_seed(seed),
            variance=variance,
            calendar=calendar,
            fading=fading,
            refine=refine,
            current=current,
            renewals=None if renewals is None else as_renewals(renewals, panel.columns),
            losses=losses,
            window=window,
            lag=lag,
            change=Change(max_rise, max_fall, rate_change),
            schemes=checked(schemes, panel) or None,
        )
        found = _steps(Job(panel, options, bar))
        said += found["_totals"].gaps  # these come first
    return Analysis(**found, warnings=tuple(said), _panel=Years.of(panel).panel)


def _steps(job: Job) -> dict[str, Any]:
    problems = fitting.pose(job)
    current = fitting.read_current(job)
    cost = fitting.fit_amounts(job)
    tests = fitting.run_tests(job)
    fits = fitting.fit_counts(job, problems, tests)
    verdict = fitting.judge(job, fits, tests)
    refinement = fitting.refine_if_asked(job, verdict)
    fit = (refinement or verdict).fit
    priced = pricing.rate_and_check(job, verdict, fit, cost, current)
    return {
        "verdict": verdict,
        "refinement": refinement,
        "severity": cost if isinstance(cost, SeverityFit) else None,
        **priced,
        "_totals": pricing.add_up(job, priced["rates"], cost),
        "_arguments": job.options.shown(cost),
    }


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Gather the library's warnings for the report, and pass each on once."""
    said: list[str] = []
    held: dict[Hashable, str] = {}
    try:
        with held_back() as held:
            yield said
    finally:
        for cause, message in [*zip(said, said, strict=True), *held.items()]:
            warn(message, cause)
        said += held.values()
