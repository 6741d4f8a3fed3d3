"""One answer, in plain words, to whether experience rating is justified in a book."""

import html
import textwrap
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bayes_bm.arguments import choose_seed
from bayes_bm.checks.loo.compare import Comparison, Fits, compare_reusing, name_fits
from bayes_bm.checks.loo.estimate import MAX_REFITS
from bayes_bm.checks.score.levels import levels_of
from bayes_bm.checks.score.result import PERIODS_DIFFER, STRADDLE, ScoreTests
from bayes_bm.checks.score.run import score_tests
from bayes_bm.checks.verdict import fading, rule
from bayes_bm.checks.verdict.rule import Evidence, Outcome
from bayes_bm.data.cuts import recut
from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.data.years import Years
from bayes_bm.errors import SpecError, each_once
from bayes_bm.fit import Fit
from bayes_bm.inference.diagnostics import near_zero
from bayes_bm.inference.fitting import fit_record
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import FADING_MODELS, MODELS
from bayes_bm.model import Model
from bayes_bm.periods.levels import Levels
from bayes_bm.rating.sample import PosteriorSample

__all__ = ["Verdict", "verdict"]

# The four kinds of model that the rule needs. The first of each is fitted if none is given.
_POISSON, _NOISY = ("poisson",), ("nb", "poisson_saturated")
_POISSON_SHARED, _NOISY_SHARED = ("poisson_shared",), ("nb_shared", "nb_shared_saturated")
_RATES_WITH: dict[Outcome, tuple[str, ...]] = {
    "history_predicts": _POISSON_SHARED + _NOISY_SHARED,
    "overdispersion_only": _NOISY,
    "neither": _POISSON,
    "too_little_data": _POISSON + _NOISY,
}
_OF_THE_ORDER = ("order_p", "persistence", "persistence_lower", "persistence_upper")
_BEYOND_DOUBT = 0.001  # of the permutation test's p-value
_CREDIBILITY_POLICIES, _CREDIBILITY_DRAWS = 2000, 1000


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether claim history predicts claims, as `verdict` returns it.

    Attributes
    ----------
    outcome
        ``"history_predicts"``, ``"overdispersion_only"``, ``"neither"`` or ``"too_little_data"``.
        These codes are stable; the wording of the sentences is not.
    headline, reasons
        The outcome in one sentence, and the evidence for it in plain words.
    disagreements
        Where the pieces point different ways; empty if they agree.
    notes
        How the periods were taken, and doubts about the fits and the cross-validation.
    model
        The name of the fit to rate with, which has a shared effect only if history predicts claims.
    evidence
        The figures. ``evidence.overstatement`` is the credibility that the Poisson model would
        give, as a multiple of that with overdispersion allowed for.
    tests, comparison
        The score tests, and the comparison of every fit, given or added.
    fades
        Whether old claims say less than recent ones: True, False, or None where the book cannot
        tell or history is not shown to predict claims.
    """

    outcome: Outcome
    headline: str
    reasons: tuple[str, ...]
    disagreements: tuple[str, ...]
    notes: tuple[str, ...]
    model: str
    evidence: Evidence
    tests: ScoreTests
    comparison: Comparison
    fades: bool | None = None

    @property
    def fit(self) -> Fit:
        """The fit to rate with."""
        return self.comparison.fits[self.model]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values."""
        return {
            "outcome": self.outcome,
            "fades": self.fades,
            "headline": self.headline,
            "reasons": list(self.reasons),
            "disagreements": list(self.disagreements),
            "notes": list(self.notes),
            "model": self.model,
            "evidence": asdict(self.evidence) | {"overstatement": self.evidence.overstatement},
            "tests": self.tests.to_dict(),
            "comparison": self.comparison.to_dict(),
        }

    def __repr__(self) -> str:
        blocks = [self.headline]
        for title, lines in self._sections():
            items = [textwrap.fill(f"- {line}", 80, subsequent_indent="  ") for line in lines]
            blocks.append("\n".join([f"{title}:", *items]))
        return "\n\n".join([*blocks, f"Rate with {self.model}{self._fading}."])

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{html.escape(self.headline)}</b></p>"]
        for title, lines in self._sections():
            items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
            parts.append(f"<p>{title}:</p><ul>{items}</ul>")
        return "".join(
            [*parts, f"<p>Rate with <code>{html.escape(self.model)}</code>{self._fading}.</p>"]
        )

    @property
    def _fading(self) -> str:
        return ", with fading" * self.fit.model.fading

    def _sections(self) -> list[tuple[str, tuple[str, ...]]]:
        sections = {
            "Why": self.reasons,
            "Where the evidence disagrees": self.disagreements,
            "Keep in mind": self.notes,
        }
        return [(title, lines) for title, lines in sections.items() if lines]


@each_once()
def verdict(
    panel: Panel,
    formula: str | None = None,
    *,
    fits: Fits | None = None,
    tests: ScoreTests | None = None,
    comparison: Comparison | None = None,
    draws: int = Settings.draws,
    seed: int | None = None,
) -> Verdict:
    """Say whether claim history predicts claims, and which model to rate with.

    History predicts claims if the permutation test rejects at 5%, and either the posterior of
    ``shared_var`` is clear of zero or a shared effect leads in cross-validation by two standard
    errors. Otherwise there is too little data, unless the posterior rules out coefficients with a
    standard deviation, √(v × mean Z), above 15%. If it does, the book has overdispersion only, or
    neither.

    Where history predicts claims, they fade if a test on the order of each policy's years rejects
    at 5%. They do not if the book rules out a persistence of 0.7, and otherwise it cannot tell.
    That test, and not cross-validation, also chooses between fits with and without fading.

    The rule needs four fits with one formula: ``poisson``, ``poisson_shared``, ``nb`` (or
    ``poisson_saturated``) and ``nb_shared`` (or ``nb_shared_saturated``). Whatever is not given is
    computed, with the default priors, and nothing that is given is computed again.

    Months, quarters and start dates are taken by years, unless the panel has ``group_periods``.
    Fits that were made by those shorter periods are then made again. So are they where terms
    straddle New Year and the noise belongs to the kind of year that the panel does not have.

    Parameters
    ----------
    panel
        The claims.
    formula
        The rating factors. By default those of the fits, or none. Fits with another formula stay
        in the comparison, but play no part in the verdict.
    fits
        Any fits of this panel, as for `compare`.
    tests
        The result of `score_tests`. It must be for this panel and formula, which is not checked.
    comparison
        The result of `compare`. Its fits count as given, and its unit is kept.
    draws
        Draws from each of four chains, for the models that have to be fitted.
    seed
        For those fits and the tests. By default that of a given fit, or a fresh one.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(1000, frequency=0.3, shared_var=0, saturated_var=1, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> result = bm.verdict(panel, seed=1)
    >>> result.outcome, result.model
    ('overdispersion_only', 'nb')
    """
    require_panel(panel)
    for name, given, kind in (("tests", tests, ScoreTests), ("comparison", comparison, Comparison)):
        if not isinstance(given, kind | None):
            raise SpecError(f"{name} must be a {kind.__name__}, not a {type(given).__name__}.")
    Settings(0, draws)  # refuses a wrong number before any work
    named = _gather(fits, comparison)
    for name, fit in named.items():
        fit.record.refuse_extra_term(
            "A verdict's tests and further fits would lack it. Rank such fits with bm.compare."
        )
        fit.record.fitted(panel, repr(name))
    formula = choose_formula(formula, [fit.model for fit in named.values()])
    seed = choose_seed(next(iter(named.values())).seed if seed is None and named else seed)
    years = Years.of(panel)
    tests = tests if tests and not years.too_short else tests_of(panel, formula, seed)
    notes = [*years.notes, *(x for x in tests.notes if x.startswith((PERIODS_DIFFER, STRADDLE)))]
    levels = levels_of(tests, panel)
    if years.merged or tests._cut:
        panel = fitted_by(tests, panel)
        if stale := [
            n for n, fit in named.items() if fit.record.data["fingerprint"] != panel.fingerprint
        ]:
            notes.append(f"Fitted again, by years: {', '.join(stale)}.")
        named |= {name: _fitted(named[name].model, panel, draws, seed) for name in stale}
    named |= _fit_missing(named, panel, formula, draws, seed)
    unit, refits = (comparison.unit, comparison._max_refits) if comparison else (None, MAX_REFITS)
    ranking = compare_reusing(named, panel, unit or "policy", refits, comparison)

    def best(kinds: tuple[str, ...]) -> str:
        faded = bool(tests._order and tests._order.rejects)
        names = _matching(ranking.fits, kinds, formula)
        return min(names, key=lambda name: ranking.fits[name].model.fading != faded)

    shared = ranking.fits[best(_NOISY_SHARED)]
    # Where the test leaves any doubt, the size of the effect decides, and must not hold a trend.
    doubtful = tests.p_values["permutation"] > _BEYOND_DOUBT
    levelled = shared.model.calendar or shared.record.refinements.levels
    if doubtful and not levelled and levels:
        shared = _fitted(shared.model, panel, draws, seed, levels)
        notes.append("The size of a shared effect is judged with each period at its own level.")
        notes += shared.diagnostics.problems
    evidence = _weigh(panel, tests, ranking, best, shared)
    outcome = rule.decide(evidence)
    model = best(_RATES_WITH[outcome])
    used = dict.fromkeys([evidence.shared_model, evidence.independent_model, model])
    notes += [f"{name}: {text}" for name in used for text in named[name].diagnostics.problems]
    notes += [
        f"{name}: cross-validation is unreliable for {count:,} unit(s), and may flatter it."
        for name in used
        if (count := ranking.table.at[name, "unreliable"])
    ]
    predicts, with_fading = outcome == "history_predicts", named[model].model.fading
    fades = fading.decide(tests._order, predicts)
    notes += [fading.UNSUPPORTED] * (with_fading and not fades)
    return Verdict(
        outcome,
        rule.HEADLINES[outcome],
        rule.reasons(evidence) + (fading.reason(tests._order, with_fading),) * predicts,
        rule.disagreements(evidence),
        tuple(notes),
        model,
        evidence,
        tests,
        ranking,
        fades,
    )


def tests_of(panel: Panel, formula: str, seed: int) -> ScoreTests:
    """Return the score tests that a verdict rests on, which never compare parts of one year."""
    years = Years.of(panel)
    return score_tests(years.panel if years.too_short else panel, formula, seed=seed)


def fitted_by(tests: ScoreTests | None, panel: Panel) -> Panel:
    """Return the panel that a verdict's fits are made to: by years, of the kind with the noise."""
    if tests and tests._cut and (cut := recut(panel, tests._cut)):
        return cut
    return years.panel if (years := Years.of(panel)).merged else panel


def _fitted(model: Model, panel: Panel, draws: int, seed: int, levels: Levels | None = None) -> Fit:
    with zero_is_expected():
        return Fit(fit_record(model, panel, Settings(seed, draws), None, levels))


def _gather(fits: Fits | None, comparison: Comparison | None) -> dict[str, Fit]:
    named = dict(comparison.fits) if comparison else {}
    for name, fit in name_fits([] if fits is None else fits).items():
        if fit not in named.values() and named.setdefault(name, fit) is not fit:
            raise SpecError(
                f"{name!r} names one fit in fits and another in the comparison. Rename one, or "
                "leave fits out: the comparison holds its own."
            )
    return named


def _terms(formula: str) -> frozenset[str]:
    """Return what is equal for formulas that differ only in spaces or in the order of terms."""
    text = "".join(formula.split())
    # With brackets or a minus sign the order can matter, so only the same text is the same.
    return frozenset([text] if set(text) & set("(-") else text.split("+")) - {"", "1"}


def choose_formula(formula: str | None, models: Iterable[Model]) -> str:
    """Return the formula that a verdict is about: the one given, or the one the models share."""
    if formula is not None:
        return Model("poisson", formula).formula
    formulas = {_terms(model.formula): model.formula for model in models}
    if len(formulas) > 1:
        raise SpecError(
            f"The fits have different formulas ({', '.join(map(repr, formulas.values()))}). A "
            "verdict is about one set of rating factors: choose it with formula (--formula)."
        )
    return next(iter(formulas.values()), "1")


def _matching(fits: dict[str, Fit], kinds: tuple[str, ...], formula: str) -> list[str]:
    return [
        name
        for name, fit in fits.items()
        if fit.model.name in kinds and _terms(fit.model.formula) == _terms(formula)
    ]


def _fit_missing(
    given: dict[str, Fit], panel: Panel, formula: str, draws: int, seed: int
) -> dict[str, Fit]:
    shared = [fit.model for fit in given.values() if "shared_var" in MODELS[fit.model.name]]
    mixing = shared[0].mixing if shared else Model.mixing
    variance = shared[0].variance if shared else None
    fades = bool(shared) and all(each.fading for each in shared)
    calendar = any(fit.model.calendar for fit in given.values())
    levels = next(filter(None, (fit.record.refinements.levels for fit in given.values())), None)
    added = {}
    for kinds in (_POISSON, _NOISY, _POISSON_SHARED, _NOISY_SHARED):
        if not _matching(given, kinds, formula):
            name = kinds[0]
            while name in given:
                name += " (added)"
            own = variance if "shared_var" in MODELS[kinds[0]] else None
            model = Model(kinds[0], formula, mixing=mixing, variance=own, calendar=calendar)
            model = replace(model, fading=fades and kinds[0] in FADING_MODELS)
            added[name] = _fitted(model, panel, draws, seed, levels)
    return added


def zero_is_expected() -> AbstractContextManager[None]:
    """Hold back a fit's warning that a variance is near zero, which is the verdict's to say."""
    return each_once(unless=lambda message: " cannot be told from zero" in message)


def _credibility(fit: Fit, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the book's mean Bühlmann factor, and of its coefficients' spread."""
    record, count = fit.record, min(panel.n_policies, _CREDIBILITY_POLICIES)
    # A fixed seed: evenly spaced policies could fall in step with a pattern in the ids.
    chosen = np.random.default_rng(0).choice(panel.n_policies, count, replace=False)
    draws = record.draws().thin(_CREDIBILITY_DRAWS)
    histories, sums = record.histories(panel).take(chosen), np.zeros((2, len(draws)))
    for which, found in PosteriorSample(draws).outcomes(histories, None, ["buhlmann_z"]):
        factor, variance = found["buhlmann_z"], histories.take(which).shared_var(draws)
        sums += [factor.sum(axis=1), (variance * factor).sum(axis=1)]
    return sums[0] / count, np.sqrt(sums[1] / count)


def _weigh(
    panel: Panel,
    tests: ScoreTests,
    ranking: Comparison,
    best: Callable[[tuple[str, ...]], str],
    judged: Fit,
) -> Evidence:
    shared, independent = best(_NOISY_SHARED), best(_NOISY)
    posterior, null = (fit.record.posterior for fit in (judged, ranking.fits[independent]))
    variance = posterior["shared_var"].values
    factor, spread = _credibility(judged, panel)
    p_values = {name: None if np.isnan(p) else float(p) for name, p in tests.p_values.items()}
    elpd_diff, dse = ranking.difference(shared, independent)
    return Evidence(
        shared_model=shared,
        independent_model=independent,
        permutation_p=p_values["permutation"],
        nb_p=p_values["nb"],
        pinquet_p=p_values["pinquet"],
        shared_var=float(variance.mean()),
        shared_var_lower=float(np.quantile(variance, 0.05)),
        shared_var_upper=float(np.quantile(variance, 0.95)),
        shared_var_clear="shared_var" not in near_zero(posterior),
        elpd_diff=elpd_diff,
        dse=dse,
        overdispersion=float(null["overdispersion"].mean()),
        overdispersion_clear=not near_zero(null),
        spread=float(spread.mean()),
        spread_upper=float(np.quantile(spread, 0.95)),
        credibility=float(factor.mean()),
        poisson_credibility=float(
            _credibility(ranking.fits[best(_POISSON_SHARED)], panel)[0].mean()
        ),
        **dict(zip(_OF_THE_ORDER, tests._order[1:] if tests._order else (), strict=False)),
    )
