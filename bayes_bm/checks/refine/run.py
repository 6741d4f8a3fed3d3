"""Try a model's refinements, and keep those that forecast better."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_bm.arguments import choose_seed, require_whole
from bayes_bm.checks.refine.candidates import OF_TIME, Candidate, candidates
from bayes_bm.checks.refine.judging import Judge, Trial
from bayes_bm.checks.refine.trials import FOLDS, Trials
from bayes_bm.checks.score.order import Order
from bayes_bm.checks.score.run import score_tests
from bayes_bm.data.panel import Panel
from bayes_bm.display import Printable, as_records, formatted
from bayes_bm.errors import DataError, FitError, SpecError, each_once, held_back
from bayes_bm.fit import Fit, record_of
from bayes_bm.inference.fitting import fit_record
from bayes_bm.inference.record import Record
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import FADING_MODELS, Spec
from bayes_bm.likelihood.threads import single_threaded_blas
from bayes_bm.model import Model
from bayes_bm.progress import progress_bar

_WORTH_A_TRIAL = 1.0  # of the screen's log likelihood ratio
_CLEAR = 3.0  # the same for a pointer, beside the log of the number of candidates
_FEWEST_POLICIES = 5 * FOLDS


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(Printable):
    """What `refine` tried, and the fit with what it kept.

    Attributes
    ----------
    fit
        The refined fit, or the given one if nothing was kept.
    table
        By ``refinement``, in the order tried: its ``kind`` (``variance``, ``pooled``,
        ``calendar`` or ``fading``); the ``screen``; the ``gain`` in held-out log score over the
        model with those kept above it, and its standard error ``gain_se``, both NaN where it was
        not tried; and whether it was ``kept``. Fading's screen is half the square of the order
        test's statistic.
    findings
        The result in plain words.
    """

    fit: Fit
    table: pd.DataFrame
    findings: tuple[str, ...]
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """Return all but the draws as JSON values, with None for a missing number."""
        return {
            "model": self.fit.model._table(),
            "table": as_records(self.table),
            "findings": list(self.findings),
            "seed": self.seed,
        }

    def _parts(self) -> list[str | pd.DataFrame]:
        formats = {"screen": ",.1f", "gain": "+,.1f", "gain_se": ",.1f", "kept": ""}
        return [
            f"Refinements of {self.fit.model.name}, scored on held-out claims, seed {self.seed}",
            *([formatted(self.table, formats)] if len(self.table) else []),
            *self.findings,
        ]


@each_once()
def refine(
    fit: Fit,
    panel: Panel,
    *,
    pooled: Sequence[str] = (),
    seed: int | None = None,
    cores: int | None = None,
) -> Refinement:
    """Add to a model the refinements that improve its forecasts of held-out claims.

    The candidates are a variance by each rating factor, a pooled term for each pair of discrete
    ones, and the calendar. A screen ranks them. Each that passes is then added in turn, and scored
    by ten-fold cross-validation over policies. Of K candidates, one is kept if its gain passes both
    its standard error and 1.5 + log K; otherwise the simpler model wins. Only the final model is
    sampled.

    Fading is a candidate where the order test of `verdict` finds it. It and the calendar come last,
    and are scored on up to three of the latest years, each forecast from the earlier ones. They
    must also gain in most of those: the calendar in two at least. Fading must add 1% to what
    history gains.

    Parameters
    ----------
    fit, panel
        A fit, and the claims that it was fitted to. Refinements that it has already stay.
    pooled
        Further terms to try as pooled ones, such as ``["postcode"]``. No other column outside the
        formula is tried, since it could be an outcome of the claims.
    seed
        For the folds and the new fit; the given fit's unless given.
    cores
        Threads to use, by default all.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(500, frequency=2, shared_var=1, persistence=0.7, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> bm.refine(bm.Model("nb_shared").fit(panel, 250, seed=1), panel).fit.model.fading
    True
    """
    record = record_of(fit)
    seed = choose_seed(fit.seed if seed is None else seed)
    model, table, findings = choose(record, panel, pooled, seed, cores)
    if model != record.spec:
        settings = replace(Settings(**record.settings), seed=seed, method="auto", form="marginal")
        levels = record.refinements.levels
        fit = Fit(fit_record(model, record.aligned(panel), settings, cores, levels))
    return Refinement(fit, table, findings, seed)


def choose(
    record: Record, panel: Panel, pooled: Sequence[str], seed: int, cores: int | None
) -> tuple[Model, pd.DataFrame, tuple[str, ...]]:
    """Return the model that `refine` goes on to sample, with its table and findings."""
    if cores is not None:
        require_whole("cores", cores, 1)
    if record.prior is None:
        raise SpecError(
            "refine fits again, and draws given to from_draws do not bring their priors. Refine a "
            "fit of Model.fit, and then give the chosen model your priors through observe."
        )
    record.fitted(panel)
    if panel.n_policies < _FEWEST_POLICIES:
        raise DataError(
            f"{panel.source} has {panel.n_policies} policies, and refine needs {_FEWEST_POLICIES} "
            "to judge forecasts of held-out ones."
        )
    model: Any = record.spec
    with _quietly():
        trials, screens = _screened(record, panel, pooled, seed, cores)
        judge, rows, failures = Judge(trials, len(screens)), [], []
        worth = {each: screen > _WORTH_A_TRIAL for each, screen in screens.items()}
        if order := _order(record, panel, seed):
            screens[fading := Candidate("fading")] = max(order.statistic, 0) ** 2 / 2
            worth[fading] = order.rejects
        with progress_bar("Refining", len(screens)) as bar:
            for candidate in sorted(screens, key=lambda each: each.kind in OF_TIME):
                trial = Trial()
                try:
                    trial = judge.trial(model, candidate) if worth[candidate] else trial
                except FitError as failure:
                    failures.append(f"{candidate} could not be tried. {failure}")
                model = candidate.added_to(model) if trial.kept else model
                rows.append((str(candidate), candidate.kind, screens[candidate], *trial))
                bar.update()
    types = {"refinement": str, "kind": str, "screen": float, "gain": float, "gain_se": float}
    table = pd.DataFrame(rows, columns=[*types, "kept"]).astype(types | {"kept": bool})
    table = table.set_index("refinement")
    return model, table, (*_findings(table, model), *failures)


def _order(record: Record, panel: Panel, seed: int) -> Order | None:
    """Return the order test, if the model could take fading and the book allows the test."""
    if record.spec.fading or record.spec.name not in FADING_MODELS or not panel.claims.any():
        return None
    return score_tests(panel, record.spec.formula, permutations=19, seed=seed)._order


def pointers(fit: Fit, panel: Panel) -> tuple[str, ...]:
    """Return the refinements for which the screen alone finds clear evidence, strongest first."""
    with _quietly():
        screens = _screened(fit.record, panel, (), fit.seed, None)[1]
    return tuple(
        str(x) for x, screen in screens.items() if screen > _CLEAR + math.log(len(screens))
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """The given fit has warned of the book already, and the final one will."""
    with single_threaded_blas(), held_back():
        yield


def _screened(
    record: Record, panel: Panel, pooled: Sequence[str], seed: int, cores: int | None
) -> tuple[Trials, dict[Candidate, float]]:
    # The calendar would gain nothing on periods that are at their own levels already.
    record = replace(record, refinements=replace(record.refinements, levels=None))
    panel = record.aligned(panel)
    found = candidates(record, panel, [pooled] if isinstance(pooled, str) else pooled)
    trials, screens = Trials(record, panel, seed, cores), {}
    with progress_bar("Screening", len(found)) as bar:
        for candidate in found:
            screens[candidate] = trials.screen(candidate)
            bar.update()
    return trials, dict(sorted(screens.items(), key=lambda each: -each[1]))


def _findings(table: pd.DataFrame, model: Spec) -> Iterator[str]:
    kept = table[table["kept"]]
    if table.empty:
        yield "There is nothing to try: the model has every refinement that its factors allow."
    elif kept.empty:
        yield "No refinement forecasts clearly better, so the model stays as it was."
    else:
        yield (
            f"Kept: {', '.join(kept.index)}. Together they gain {kept['gain'].sum():,.1f} in log "
            "score. They were chosen on these claims, so a later year will tend to gain less."
        )
    tried = table.index[table["gain"].notna()]
    if "calendar" in kept.index:
        yield (
            "The latest year has been a better guide to the next than the average year, so "
            "premiums now start from its level. If that was weather, they will be off by as much."
        )
    elif "calendar" in table.index and table.at["calendar", "screen"] > _CLEAR:
        yield (
            "The years differ, but the book does not show that the latest is a better guide to the "
            "next than the average year. For an interval on the book's total, fit with "
            "calendar=True."
        )
    elif "calendar" in table.index:
        yield (
            "The years do not differ clearly, but a few years cannot rule that out. For an "
            "interval on the book's total, fit with calendar=True all the same."
        )
    if "fading" in tried and not model.fading:
        yield "The order of the years shows fading, but later years gain too little from it."
