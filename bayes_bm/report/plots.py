"""Plots of fits and checks. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.checks.backtest.result import Backtest
from bayes_bm.checks.loo.compare import Comparison, name_fits
from bayes_bm.checks.predictive.run import PredictiveChecks
from bayes_bm.checks.sensitivity.run import Sensitivity
from bayes_bm.errors import SpecError, suggest
from bayes_bm.fit import Fit
from bayes_bm.rating.intervals import central_interval
from bayes_bm.rating.risks import frequencies
from bayes_bm.report.tables import level_names
from bayes_bm.report.tables import show_value as show_value  # released from this module

__all__ = [
    "actual_vs_expected",
    "calibration",
    "coefficients",
    "comparison",
    "credibility",
    "credibility_by_class",
    "lift",
    "predictive_check",
    "rating_factors",
    "sensitivity",
]

# Okabe and Ito's colours, with a marker each for print in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<"
_BLUE, _ORANGE = _COLOURS[:2]
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}
_SENSITIVE = 0.05
_WIDEST = 4  # of actual over expected; a larger ratio is written at the edge


def _axes(ax: Axes | None, xlabel: str, ylabel: str = "", rows: int | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        height = 3.8 if rows is None else 1.3 + 0.24 * rows
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _style(series: int) -> dict[str, Any]:
    return {"color": _COLOURS[series % 6], "marker": _MARKERS[series % 6], "markersize": 5}


def _plain(text: object) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _name_rows(ax: Axes, names: Sequence[object]) -> None:
    ax.set_yticks(range(len(names)), [_plain(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def _ratio_ticks(axis: Any) -> None:
    """Label a log axis with plain numbers."""
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(MaxNLocator(6))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _legend(ax: Axes) -> Axes:
    """Put the legend above the plot, where it can hide nothing."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    wide = ax.bbox.width / ax.figure.dpi > 5
    ax.legend(frameon=False, fontsize="small", ncols=3 if wide else 1, **place)
    return ax


def rating_factors(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the relativities of `Fit.rating_factors`, with their intervals."""
    if table.empty:
        raise SpecError("The model has no rating factors to draw.")
    label = f"Relativity, with {table['interval'].iloc[0]:.0%} interval"
    ax = _axes(ax, label, rows=len(table))
    ax.set_xscale("log")
    ax.axvline(1, **_GUIDE)
    ax.hlines(range(len(table)), table["lower"], table["upper"], color=_BLUE)
    fill = np.where(table["is_base"], "white", _BLUE)
    ax.scatter(table["relativity"], range(len(table)), 25, fill, edgecolors=_BLUE, zorder=3)
    _name_rows(ax, level_names(table))
    _ratio_ticks(ax.xaxis)
    return ax


def coefficients(rates: pd.DataFrame, *, policies: int = 40, ax: Axes | None = None) -> Axes:
    """Draw coefficients from `Fit.rate` with both intervals, for policies evenly spread by rank."""
    require_whole("policies", policies, 1)
    ranks = np.unique(((np.arange(policies) + 0.5) / policies * len(rates)).astype(int))
    shown = rates.sort_values("bm", kind="stable").iloc[ranks]
    place, level = 100 * (ranks + 0.5) / len(rates), f"{rates['interval'].iloc[0]:.0%}"
    ax = _axes(ax, "Policies by rank of their coefficient (%)", "Multiple of the a priori rate")
    ax.set_yscale("log")
    ax.axhline(1, **_GUIDE)
    own = f"The policy's own risk θ ({level})"
    ax.vlines(
        place, shown["theta_lower"], shown["theta_upper"], color="0.8", linewidth=4, label=own
    )
    ax.vlines(place, shown["bm_lower"], shown["bm_upper"], color=_BLUE, linewidth=1.5)
    ax.plot(place, shown["bm"], "o", color=_BLUE, markersize=3, label=f"Coefficient ({level})")
    _ratio_ticks(ax.yaxis)
    return _legend(ax)


def credibility(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    frequency: float,
    *,
    years: int = 10,
    interval: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw Bühlmann's factor against years observed, for a risk of the given a priori frequency.

    After T years it is Z = vTw / (1 + vTw), with w = λ / (1 + c(1 + v)λ). With fading it
    levels off below one, as old years stop counting.
    """
    require_whole("years", years, 1)
    require_probability("interval", interval)
    rate, elapsed = frequencies(frequency).mean(), np.arange(years + 1)
    ax = _axes(ax, f"Years observed, at {rate:.3g} claims a year", "Credibility Z")
    for series, (name, fit) in enumerate(
        name_fits([fits] if isinstance(fits, Fit) else fits).items()
    ):
        draws = fit.record.draws()
        v, noise = draws.shared_var, draws.overdispersion / fit.record.periods_a_year
        weight, stays = rate / (1 + noise * (1 + v) * rate), np.exp(-draws.fading)
        factor, unknown, style = np.zeros((len(v), years + 1)), v, _style(series)
        for year in range(years):
            left = 1 / (1 + unknown * weight)
            factor[:, year + 1] = stays * (1 - left * (1 - factor[:, year]))
            unknown = v - (v - unknown * left) * stays**2
        band = central_interval(factor, interval)
        ax.fill_between(elapsed, *band, color=style["color"], alpha=0.2, linewidth=0)
        label = f"{_plain(name)}{', average class' * bool(fit.model.variance)} ({interval:.0%})"
        ax.plot(elapsed, factor.mean(axis=0), label=label, **style)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _legend(ax)


def actual_vs_expected(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the ratios of `Fit.actual_vs_expected`, or of a backtest, with two standard errors."""
    ax = _axes(ax, "Actual ÷ expected,\n± 2 standard errors", rows=len(table) + 2)
    kinds = [kind for kind in ("claims", "losses") if kind in table]
    ax.axvline(1, **_GUIDE)
    rings: list[tuple[float, float]] = []
    for series, kind in enumerate(kinds):
        rows = np.arange(len(table)) + 0.3 * (series - (len(kinds) - 1) / 2)
        ratio, flagged = table[f"{kind}_ratio"], table[f"{kind}_flagged"].to_numpy()
        style: dict[str, Any] = _style(series) | {"linestyle": "", "linewidth": 1, "markersize": 4}
        ax.errorbar(
            ratio, rows, xerr=2 * table[f"{kind}_ratio_se"], label=kind.capitalize(), **style
        )
        for value, row in zip(ratio[ratio > _WIDEST], rows[ratio > _WIDEST], strict=True):
            ax.text(_WIDEST, row, f" {value:.1f}", color=style["color"], va="center", size="small")
        rings += zip(ratio[flagged].clip(upper=_WIDEST), rows[flagged], strict=True)
    if rings:
        ring: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 9}
        ax.plot(*np.transpose(rings), "o", label="Clear and large", **ring)
    ratios = table[[f"{kind}_ratio" for kind in kinds]].stack()
    ax.set_xlim(
        max(min(ratios.min() - 0.1, 0.7), -0.05), min(max(ratios.max() + 0.1, 1.3), _WIDEST)
    )
    _name_rows(ax, level_names(table))
    return _legend(ax)


def credibility_by_class(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each class's credibility from `Fit.credibility_by_class`, with and without classes."""
    ax, rows = _axes(ax, "Mean credibility Z", rows=len(table) + 2), range(len(table))
    own, common = table["buhlmann_z"], table["buhlmann_z_common"]
    ax.hlines(rows, common, own, color="0.75", zorder=1)
    hollow: dict[str, Any] = {"color": "0.4", "markerfacecolor": "white", "markersize": 5}
    ax.plot(common, rows, "o", label="With one variance for all", **hollow)
    ax.plot(own, rows, linestyle="", label="With the class's own", **_style(0))
    _name_rows(ax, level_names(table))
    ax.set_xlim(left=0)
    return _legend(ax)


def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """Draw how far each model of `compare` is behind the best, with two standard errors."""
    table = result.table
    ax = _axes(ax, "elpd less the best model's, ± 2 standard errors", rows=len(table) + 1)
    ax.axvline(0, **_GUIDE)
    ax.errorbar(table["elpd_diff"], range(len(table)), xerr=2 * table["dse"], fmt="o", color=_BLUE)
    _name_rows(
        ax, [f"{name}{' (unreliable)' * bool(n)}" for name, n in table["unreliable"].items()]
    )
    return ax


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Draw how far each quantity of `sensitivity` moves when a prior or the data count for more."""
    table = result.table
    ax = _axes(ax, "Sensitivity to power-scaling", rows=len(table) + 2)
    ax.axvline(_SENSITIVE, label="A prior matters from here", **_GUIDE)
    for series, (column, label) in enumerate(
        (("likelihood", "To the data"), ("prior", "To the strongest prior"))
    ):
        ax.plot(table[column], range(len(table)), linestyle="", label=label, **_style(series))
    _name_rows(ax, list(table.index))
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    return _legend(ax)


def predictive_check(
    result: PredictiveChecks, statistic: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the book against books simulated from the model.

    By default it shows the variance and the covariances by lag. Given a row of ``result.table``,
    it shows that statistic's histogram.
    """
    table = result.table
    if statistic is None and "lag" in table:
        table = table.dropna(subset="lag")
        ax = _axes(ax, "Periods apart (0 is the variance)", "Covariance of residual claims")
        ax.axhline(0, **_GUIDE)
        label = f"Simulated books ({result.interval:.0%})"
        ax.vlines(table["lag"], table["lower"], table["upper"], "0.75", linewidth=9, label=label)
        ax.plot(table["lag"], table["observed"], "o", color=_ORANGE, label="This book")
        ax.set_xticks(table["lag"].to_numpy(int))
        return _legend(ax)
    statistic = str(table.index[0]) if statistic is None else statistic
    if statistic not in table.index:
        raise SpecError(f"There is no statistic {statistic!r}. {suggest(statistic, table.index)}")
    label = (
        "share of periods without a claim" if statistic == "zeros" else statistic.replace("_", " ")
    )
    values, observed = result.replicated[statistic], table.at[statistic, "observed"]
    ax = _axes(ax, label.capitalize(), "Simulated books")
    bins: Any = 30
    if values.min() >= 0 and observed > 0 and values.max() > 50 * values.median() > 0:
        ax.set_xscale("log")
        values = values.clip(lower=min(values[values > 0].min(), observed))
        bins = np.geomspace(values.min(), values.max(), 31)
    ax.hist(values, bins, color="0.75", label=f"From the {result.kind}")
    ax.axvline(observed, color=_ORANGE, linewidth=2, label="This book")
    return _legend(ax)


def _bins(frame: pd.DataFrame, forecast: str | None) -> tuple[str, pd.DataFrame]:
    names = list(frame["forecast"].unique())
    forecast = (
        next(iter([n for n in names if n != "tariff"] or names)) if forecast is None else forecast
    )
    if forecast not in names:
        raise SpecError(f"There is no forecast {forecast!r}. {suggest(forecast, names)}")
    return forecast, frame[frame["forecast"] == forecast]


def lift(result: Backtest, forecast: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw held-out claims over the tariff's, in groups that the forecast ranks from best to worst.

    ``forecast`` is a row of ``result.table``, by default the first model's.
    """
    forecast, bins = _bins(result.lift, forecast)
    place = np.arange(1, len(bins) + 1)
    ax = _axes(ax, "Policies grouped by forecast ÷ tariff, lowest first", "Multiple of the tariff")
    ax.axhline(1, **_GUIDE)
    error = {"yerr": 2 * bins["actual_rate_se"], "ecolor": "0.4"}
    ax.bar(place, bins["actual_rate"], color="0.8", label="Actual, ± 2 standard errors", **error)
    ax.plot(place, bins["forecast_rate"], label=f"Forecast by {_plain(forecast)}", **_style(0))
    ax.set_xticks(place)
    ax.set_ylim(bottom=0)
    return _legend(ax)


def calibration(result: Backtest, forecast: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw held-out against forecast frequency, in groups of policies. See `lift`."""
    forecast, bins = _bins(result.calibration, forecast)
    ax = _axes(ax, f"Frequency forecast by {_plain(forecast)}", "Actual frequency")
    expected, actual = bins["forecast_rate"], bins["actual_rate"]
    ends = [expected.min(), expected.max()]
    ax.plot(ends, ends, label="Perfect forecast", **_GUIDE)
    label = "Groups of policies, ± 2 standard errors"
    ax.errorbar(expected, actual, 2 * bins["actual_rate_se"], fmt="o", color=_BLUE, label=label)
    if ends[1] > 20 * ends[0] and (actual > 0).all():
        ax.set(xscale="log", yscale="log", ylim=(min(actual.min(), ends[0]) / 3, None))
        _ratio_ticks(ax.xaxis)
        _ratio_ticks(ax.yaxis)
    return _legend(ax)
