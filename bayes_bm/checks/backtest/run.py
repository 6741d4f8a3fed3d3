"""Fit on the past, forecast a held-out period, and score the forecasts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_bm.arguments import choose_seed, require_probability, require_whole
from bayes_bm.checks.backtest import money
from bayes_bm.checks.backtest import schemes as scheme
from bayes_bm.checks.backtest.classes import by_class, held_rows
from bayes_bm.checks.backtest.forecast import forecast
from bayes_bm.checks.backtest.result import SCHEME, TARIFF, Backtest
from bayes_bm.checks.backtest.schemes import Schemes
from bayes_bm.checks.backtest.scores import binned, scores
from bayes_bm.checks.backtest.split import Split
from bayes_bm.checks.score.run import levels_in
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.data.years import Years
from bayes_bm.errors import DataError, SpecError, each_once, held_back, warn
from bayes_bm.files.cells import cell_text
from bayes_bm.fit import Fit
from bayes_bm.formula.design import Formula
from bayes_bm.inference.fitting import fit_record
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.record import Record
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import MODELS
from bayes_bm.model import Model
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.experience import Paid, misses
from bayes_bm.severity.model import Severity, paid_under

_FEW_CLAIMS = 30
_OWN_DRAWS = (
    " But for a fit made by from_draws that has neither your priors nor an extra_term. State the "
    "priors with bm.Model(..., priors=); or fit the earlier periods yourself, and give the "
    "held-out ones to fit.actual_vs_expected."
)


@each_once()
def backtest(
    models: Model | Sequence[Model] | Mapping[str, Model],
    panel: Panel,
    period: object = None,
    *,
    origins: int = 1,
    interval: float = 0.9,
    draws: int = Settings.draws,
    chains: int = Settings.chains,
    seed: int | None = None,
    cores: int | None = None,
    severity: Severity | None = None,
    losses: Losses | None = None,
    schemes: Schemes | None = None,
    window: int | None = None,
    lag: int = 0,
) -> Backtest:
    """Fit each model on the periods before a held-out one, and score its forecast of that one.

    The log score is Σ_i log mean_draws P(N_i | history_i, parameters); higher is better. The
    baseline, ``"tariff"``, is the Poisson regression on the first model's formula.

    Levels, knots, scaling and default priors are learnt from the earlier periods alone. A policy
    that is new in the held-out period is scored with an empty history. One with a level first
    seen there is left out of every forecast, with a warning, unless that level is pooled.

    Parameters
    ----------
    models
        One `Model`, a list of them, or a dict that names them.
    period
        The period to hold out, by default the last. Later periods are not used. Months,
        quarters and start dates are taken by years, unless one of them is named here.
    origins
        How many periods to hold out in turn, ending with ``period``. Each has its own fits.
    interval
        The probability of the predictive intervals whose coverage is counted.
    draws, chains, seed, cores
        As in `Model.fit`.
    severity, losses
        A model of amounts, to score pure premiums too, and the amounts unless the panel has them.
    schemes
        By name, the schemes to score beside the models: a `Scale` with its multiples, or the column
        with the factor that each row was charged. Each multiplies the tariff, and is rebalanced to
        the tariff's total.
    window, lag
        As in `Fit.rate`, for the models' forecasts. The fits still use every earlier period.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(1000, frequency=0.3, shared_var=1.0, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> result = bm.backtest(bm.Model("poisson_shared"), panel, seed=1)
    >>> (result.table["gain"] > 0).to_dict()
    {'tariff': False, 'poisson_shared': True, 'poisson_shared buhlmann': True}
    """
    settings = Settings(choose_seed(seed), draws, chains)
    options = {"severity": severity, "losses": losses, "schemes": schemes, "cores": cores}
    years, given = Window(window, lag), cast("Any", options)
    return backtest_of(models, panel, period, origins, interval, settings, years, **given)


@each_once()
def backtest_of(
    models: Any,
    panel: Panel,
    period: object,
    origins: int,
    interval: float,
    settings: Settings,
    years: Window,
    *,
    severity: Severity | None = None,
    losses: Losses | None = None,
    schemes: Schemes | None = None,
    cores: int | None = None,
    levels_under: str | None = None,
) -> Backtest:
    """Do what `backtest` describes.

    With a formula as ``levels_under``, the earlier periods are held at the levels that `analyse`
    would find in them alone.
    """
    require_panel(panel)
    in_force = scheme.checked(schemes, panel)
    named = _named(models, list(in_force))
    yardstick = next((n for n, x in named.items() if "shared_var" in MODELS[x.name]), None)
    require_probability("interval", interval)
    if cores is not None:
        require_whole("cores", cores, 1)
    if not isinstance(severity, Severity | None) or (losses is not None and severity is None):
        raise SpecError(
            "To score amounts, backtest takes a bm.Severity as severity. It fits that afresh on "
            "the earlier periods, so for a fit pass its .model."
        )
    leading, first = next(iter(named.items()))
    kept = ("intercept", "effects", "beta", "terms", "pooled_sd")
    own = {name: getattr(first.priors, name) for name in kept}
    named = {TARIFF: Model("poisson", first.formula, priors=Priors(**own))} | named
    panel, notes = by_years_unless_named(panel, period)
    formulas = list(dict.fromkeys(model.formula for model in named.values()))
    if years:
        shares = ", and a scheme's share is of their gain with that" * bool(in_force)
        notes.append(f"The models count {years}{shares}.")
    if len(formulas) > 1:
        notes.append(f"The formulas differ. The tariff uses the first, {first.formula!r}.")
    variances = {model.variance for model in named.values() if model.variance}
    formulas += [severity.formula] if severity else []
    # Every period is cut and checked first, so that a refusal does not come after long fits.
    cuts = [replace(Split.at(panel, at), window=years) for at in _positions(panel, period, origins)]
    splits = [_noted(cut, notes, _forecastable, formulas, variances) for cut in cuts]
    if levels_under is not None:
        with held_back():
            splits = [replace(x, levels=levels_in(x.past, levels_under)) for x in splits]
        notes.append("As in the premiums, each earlier period is held at its own level.")

    frames, labels, priced, held, windows, by_factor = [], {}, [], [], [], []
    for split in splits:
        for name, model in named.items():
            record, found = _noted(
                split, notes, _fit_and_forecast, model, settings, interval, cores
            )
            if name == TARIFF:
                tariff, plain = found["posterior"], record
            if name == leading:
                frequency, cost, paid = found["posterior"]["expected"].to_numpy(), None, None
                if severity:
                    scored, cost, paid = _noted(
                        split, notes, _price, severity, losses, frequency, settings
                    )
                    priced.append(scored)
                with held_back():  # the forecast has said all that there is to say of these rows
                    held.append(held_rows(record, split.held_out, frequency, cost, paid))
            if name == yardstick:
                with held_back():
                    windows.append(scheme.by_window(record, split, tariff))
            for premium, rows in found.items():
                label = name if premium == "posterior" else f"{name} {premium}"
                labels[label] = (name, TARIFF if name == TARIFF else premium)
                frames.append(_beside(tariff, label, rows))
        for name, each in in_force.items():
            labels[name] = (name, SCHEME)
            rows, parts = scheme.under(each, split, plain, tariff, interval)
            frames.append(_beside(tariff, name, rows))
            by_factor.append(parts.assign(forecast=name))
    forecasts = pd.concat(frames, ignore_index=True)
    # A scheme is judged on each factor that it charged, and a model on each policy.
    charged = pd.concat(
        [forecasts[~forecasts["forecast"].isin(in_force)], *by_factor], ignore_index=True
    )
    about = pd.DataFrame.from_dict(labels, orient="index", columns=["model", "premium"])
    periods = _periods(forecasts, splits, notes)
    if text := misses(classes := by_class(held)):
        notes.append(f"In the held-out claims of {leading}: {text}")
        warn(notes[-1])
    table = about.rename_axis("forecast").join(_scored(forecasts, charged, "forecast"))
    table["share_of_gain"], shorter = np.nan, None
    if yardstick:
        clear = table.at[yardstick, "history_gain"] > 2 * table.at[yardstick, "history_gain_se"]
        deviance, known = sum(windows) / periods["policies"].sum(), 1.0 if clear else np.nan
        table["share_of_gain"] = known * scheme.share_of_gain(table["deviance"], yardstick)
        shorter = pd.DataFrame({"deviance": deviance})
        shorter["share_of_gain"] = known * scheme.share_of_gain(shorter["deviance"], "all")
        shorter = shorter.iloc[2:].set_axis(pd.Index(scheme.WINDOWS, name="years"))
    ranked = [*in_force, *filter(None, [yardstick])]
    return Backtest(
        table,
        _scored(forecasts, charged, ["period", "forecast"]),
        _bins(charged, "exposure"),
        _bins(charged[charged["forecast"] != TARIFF], "tariff"),
        periods,
        forecasts,
        float(interval),
        settings.seed,
        tuple(notes),
        money.scored(pd.concat(priced)) if priced else None,
        classes,
        scheme.in_groups(charged, ranked) if ranked else None,
        shorter,
    )


def _beside(tariff: pd.DataFrame, label: str, rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(gain=rows["log_score"] - tariff["log_score"], tariff=tariff["expected"])
    rows.insert(0, "forecast", label)
    return rows


def _named(models: Any, schemes: list[str]) -> dict[str, Model]:
    listed = list(models.values()) if isinstance(models, Mapping) else models
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not listed or not all(isinstance(each, Model) for each in listed):
        raise SpecError(
            'backtest takes a Model, such as bm.Model("nb_shared", formula), or a list or dict of '
            "them. It fits each afresh on the earlier periods, so for a fit pass fit.model."
            + _OWN_DRAWS
            * any(isinstance(x, Fit) and x.record.prior is None for x in listed)
        )
    names = [str(each) for each in models] if isinstance(models, Mapping) else []
    names = names or [each.name for each in listed]
    labels = [TARIFF, *schemes, *names, *(f"{name} buhlmann" for name in names)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise SpecError(
            f"Two forecasts would be named {repeated[0]!r}. Give the models names of their own in "
            "a dict, such as {'gamma': ..., 'lognormal': ...}."
        )
    return dict(zip(names, listed, strict=True))


def by_years_unless_named(panel: Panel, period: object) -> tuple[Panel, list[str]]:
    """Return the panel whose periods are held out, and what to say of that."""
    years = Years.of(panel)
    if period is not None:
        try:
            panel.find_period(period)
            return panel, []
        except DataError:
            if not (years.kind and cell_text(period).strip().isdecimal()):
                raise
    if years.kind and (years.too_short or len(years.panel.periods) < 2):
        return panel, [
            f"The periods are {years.kind}, and the book is too short to hold out a year. Part of "
            "what history gains here can be noise that a year's claims share."
        ]
    return years.panel, list(years.notes)


def _positions(panel: Panel, period: object, origins: int) -> range:
    require_whole("origins", origins, 1)
    last = len(panel.periods) - 1 if period is None else panel.find_period(period)
    if last == 0:
        raise DataError(
            f"{panel.source} has no period before {panel.periods[0]} to fit on. A backtest needs "
            "at least two periods, and holds out a later one."
        )
    if origins > last:
        raise SpecError(
            f"origins can be at most {last}: each held-out period up to {panel.periods[last]} "
            "needs an earlier one to fit on."
        )
    return range(last - origins + 1, last + 1)


def _forecastable(split: Split, formulas: list[str], variances: set[str]) -> Split:
    learnt = [Formula.learn(text, split.past)[0] for text in formulas]
    learnt += [Formula.learn_in_full(text, split.past) for text in sorted(variances)]
    split = split.without_unseen_levels(learnt)
    if split.n_left_out:
        warn(
            f"Left out of every forecast: {split.n_left_out:,} of "
            f"{split.n_left_out + split.held_out.n_policies:,} policies, with a level that no "
            f"earlier period has ({'; '.join(split.unseen)}). Merge it with a known level to have "
            "them scored."
        )
    return split


def _fit_and_forecast(
    split: Split, model: Model, settings: Settings, interval: float, cores: int | None
) -> tuple[Record, dict[str, pd.DataFrame]]:
    record = fit_record(model, split.past, settings, cores, split.levels)
    return record, forecast(record, split, interval)


def _price(
    split: Split, model: Severity, losses: Losses | None, frequency: Any, settings: Settings
) -> tuple[pd.DataFrame, np.ndarray, Paid | None]:
    size: dict[str, Any] = {"draws": settings.draws, "chains": settings.chains}
    cost = model.fit(split.past, losses, seed=settings.seed, **size)
    return *money.in_money(cost, split, losses, frequency), paid_under(cost, split.held_out, losses)


def _noted[R](split: Split, notes: list[str], work: Callable[..., R], *arguments: Any) -> R:
    """Work on a split. Keep each warning as a note, and raise it once, naming the period."""
    with held_back() as held:
        result = work(split, *arguments)
    for cause, message in held.items():
        if (note := f"In the backtest of {split.label}: {message}") not in notes:
            notes.append(note)
            warn(note, cause)
    return result


def _periods(forecasts: pd.DataFrame, splits: list[Split], notes: list[str]) -> pd.DataFrame:
    rows = forecasts[forecasts["forecast"] == TARIFF].groupby("period", sort=False)
    periods = rows.agg(policies=("claims", "size"), new=("is_new", "sum"), claims=("claims", "sum"))
    periods.insert(2, "left_out", [split.n_left_out for split in splits])
    total = periods.sum()
    if total["new"]:
        notes.append(
            f"New policies, scored with an empty history: {total['new']:,} of "
            f"{total['policies']:,}."
        )
    if total["claims"] < _FEW_CLAIMS:
        notes.append(
            f"Only {total['claims']} claims were held out, so the scores are mostly chance. Hold "
            "out a whole period with period, or in a backtest of its own several with origins."
        )
        warn(notes[-1])
    return periods


def _scored(forecasts: pd.DataFrame, charged: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    parts = charged.groupby(by, sort=False)
    lines = {key: scores(x, parts.get_group(key)) for key, x in forecasts.groupby(by, sort=False)}
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis(by)


def _bins(forecasts: pd.DataFrame, base: str) -> pd.DataFrame:
    bins = {name: binned(rows, base) for name, rows in forecasts.groupby("forecast", sort=False)}
    return pd.concat(bins, names=["forecast"]).reset_index("forecast").reset_index(drop=True)
