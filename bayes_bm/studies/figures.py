"""The studies' figures. They use no pyplot, so they need no display and leave no state."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_bm.studies import uniformity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAPER_TABLE1 = (0.00094, 0.02678, 0.06557, 0.09888)
# Okabe and Ito's colours, with a marker each for print in grey.
_ORANGE, _BLUE, _GREEN = ("#D55E00", "s"), ("#0072B2", "o"), ("#009E73", "^")
_TESTS = {
    "pinquet": ("Pinquet's", *_ORANGE),
    "nb": ("Negative binomial", *_BLUE),
    "permutation": ("Permutation", *_GREEN),
}
_MODELS = {
    "poisson_shared": ("poisson_shared (Model 2)", *_ORANGE),
    "nb_shared": ("nb_shared (Model 3)", *_BLUE),
    "nb_shared_saturated": ("nb_shared_saturated (Alternative Model 2)", *_GREEN),
}
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_ERROR_BARS = "bars are ±2 Monte Carlo errors"


def _grid(title: str, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: "Figure") -> "Figure":
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    below: Any = "outside lower center"  # matplotlib's type hints lack this place
    figure.legend(handles=handles.values(), loc=below, ncols=5, frameon=False)
    return figure


def _curve(ax: "Axes", x: Any, y: Any, se: Any, style: tuple[str, str, str], **more: Any) -> None:
    label, colour, marker = style
    more.setdefault("markersize", 4)
    ax.errorbar(x, y, 2 * np.nan_to_num(se), label=label, color=colour, marker=marker, **more)


def table1(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Box plots of the estimates under each intercept, with the paper's means."""
    title = "A shared variance estimated from independent counts: the truth is zero"
    figure, axes = _grid(title, 1, 2, (9, 4), sharey=True)
    for ax, (intercept, part) in zip(axes.flat, fits.groupby("intercept"), strict=True):
        groups = part.groupby("saturated_var")["sigma2"]
        ax.boxplot(
            [each.dropna() for _, each in groups],
            tick_labels=["0", "1/6", "2/6", "3/6"],
            flierprops={"marker": ".", "markersize": 3},
            medianprops={"color": "black"},
        )
        ax.plot(np.arange(4) + 0.9, groups.mean(), _BLUE[1], color=_BLUE[0], label="Our mean")
        ax.plot(np.arange(4) + 1.1, _PAPER_TABLE1, _ORANGE[1], color=_ORANGE[0], label="Paper's")
        ax.set(title=f"Intercept {intercept:+}", xlabel="Var θ_it")
    axes[0, 0].set_ylabel("Estimate of σ² by poisson_shared")
    return _legend(figure)


def _rejection_curves(table: pd.DataFrame, title: str, panel: str, name: str, x: str) -> Any:
    figure, axes = _grid(title, 1, table[panel].nunique(), (11, 3.8), sharey=True)
    for ax, (value, part) in zip(axes.flat, table.groupby(panel), strict=True):
        for test, line in part.groupby("test", sort=False):
            _curve(ax, line[x], line["rejection_rate"], line["se"], _TESTS[test])
        ax.axhline(0.05, label="5%", **_TRUTH)
        ax.set(title=f"{name} = {value:.3g}", ylim=(0, 1.03))
    axes[0, 0].set_ylabel("Rejection rate")
    return _legend(figure)


def theorem1(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Rejection rates against the size of the book."""
    title = f"Rejections without any shared effect; {_ERROR_BARS}"
    figure = _rejection_curves(table, title, "saturated_var", "Var θ_it", "policies")
    for ax in figure.axes:
        ax.set(xscale="log", xlabel="Policies")
    return figure


def power(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Rejection rates against the shared variance."""
    title = f"Size (at zero) and power; {_ERROR_BARS}"
    figure = _rejection_curves(table, title, "alpha", "α", "shared_var")
    for ax in figure.axes:
        ax.set(xlabel="Var θ_i")
    return figure


def rejection(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Rejection rates by design."""
    figure, ((ax,),) = _grid(f"Rejections at 5%; {_ERROR_BARS}", 1, 1, (9, 4))
    for place, (test, part) in enumerate(table.groupby("test", sort=False)):
        label, colour, _ = _TESTS[test]
        x, errors = np.arange(len(part)) + (place - 1) * 0.27, 2 * part["se"].fillna(0)
        ax.bar(x, part["rejection_rate"], 0.25, yerr=errors, color=colour, label=label)
    labels = [
        f"{'Dependent' if each.shared_var else 'Independent'}\nα = {each.alpha:g}"
        + (f"\nVar θ_i = {each.shared_var:g}" if each.shared_var else "")
        + (f"\n{each.saturated_mixing} b = {each.saturated_var:g}" if each.saturated_var else "")
        for each in part.itertuples()
    ]
    ax.set_xticks(range(len(labels)), labels)
    ax.axhline(0.05, label="5%", **_TRUTH)
    ax.set_ylabel("Rejection rate")
    return _legend(figure)


def simulation(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Estimates and predictive errors against Var θ_it, with a column for each true σ²."""
    quantities = {
        "sigma2": "Estimate of σ²",
        "buhlmann_z": "Bühlmann factor",
        "buhlmann_mse": "Predictive MSE, Bühlmann",
        "buhlmann_excess": "MSE above the least possible",
    }
    study = "II" if "nb_shared_saturated" in set(table["model"]) else "I"
    title = f"Simulation study {study}: means over replications; {_ERROR_BARS}"
    figure, axes = _grid(title, 4, 4, (12, 10.5), sharex=True)
    for column, (sigma2, part) in zip(axes.T, table.groupby("true_sigma2"), strict=True):
        for ax, quantity in zip(column, quantities, strict=True):
            for model, lines in part.groupby("model", sort=False):
                line = lines[lines["quantity"] == quantity]
                _curve(ax, line["saturated_var"], line["mean"], line["se"], _MODELS[model])
                if quantity == "buhlmann_excess":
                    exact = lines[lines["quantity"] == "exact_excess"]
                    ax.plot(exact["saturated_var"], exact["mean"], "--", color=_MODELS[model][1])
            ax.plot(line["saturated_var"], line["truth"], label="Truth", **_TRUTH)
        column[0].set_title(f"σ² = {sigma2:.3g}")
        column[-1].set_xticks(np.arange(4) / 3, ["0", "1/3", "2/3", "1"])
        column[-1].set(xlabel="Var θ_it", yscale="log")
    for row, label in zip(axes, quantities.values(), strict=True):
        row[0].set_ylabel(label)
    axes[-1, 0].plot([], [], "--", color="grey", label="Exact posterior premium")
    return _legend(figure)


def bayes(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """Posterior means beside maximum likelihood estimates, by setting."""
    quantities = {
        "sigma2": "Estimate of σ²",
        "buhlmann_z": "Bühlmann factor",
        "exact_excess": "MSE above the least possible, exact premium",
    }
    figure, axes = _grid(f"Bayes beside maximum likelihood; {_ERROR_BARS}", 1, 3, (12, 4.2))
    for ax, (quantity, label) in zip(axes.flat, quantities.items(), strict=True):
        lines = table[table["quantity"] == quantity].groupby(["model", "estimator"], sort=False)
        for place, ((model, estimator), line) in enumerate(lines):
            _, colour, marker = _MODELS[model]
            x = np.arange(len(line))
            style = (f"{model}, {estimator}", colour, marker)
            fill = {"markerfacecolor": colour if estimator == "bayes" else "white", "markersize": 6}
            _curve(ax, x + (place - 1.5) * 0.15, line["mean"], line["se"], style, ls="", **fill)
        if line["truth"].notna().any():
            ax.hlines(line["truth"], x - 0.4, x + 0.4, label="Truth", **_TRUTH)
        names = [f"Study {'I' * e.study}\nσ² = {e.true_sigma2:.2g}" for e in line.itertuples()]
        ax.set_xticks(x, names)
        ax.set_title(label, fontsize="medium")
    return _legend(figure)


def calibration(table: pd.DataFrame, fits: pd.DataFrame) -> "Figure":
    """The distribution function of each quantity's ranks, less the uniform one, in its band."""
    ranked = table.dropna(subset="rank_p_value")
    names = list(dict.fromkeys(ranked["quantity"][::-1]))[::-1]
    models = list(dict.fromkeys(ranked["model"]))
    title = "Ranks of the true values: empirical distribution function less the uniform one"
    size = (max(10, 2.6 * len(models)), 0.95 * len(names) + 1.2)
    figure, axes = _grid(title, len(names), len(models), size, sharex=True, sharey=True)
    x = np.concatenate([[0], uniformity.GRID, [1]])
    for column, model in zip(axes.T, models, strict=True):
        column[0].set_title(model)
        column[-1].set_xlabel("Rank, as a share of the draws")
        own = ranked[ranked["model"] == model].set_index("quantity")
        for ax, name in zip(column, names, strict=True):
            if name not in own.index:
                ax.set_axis_off()
                continue
            ranks = fits.loc[fits["model"] == model, f"rank_{name}"].dropna().to_numpy()
            for level, grey, label in (
                (0.05 / len(ranked), "0.92", "95% band for all panels at once"),
                (0.05, "0.8", "95% band for one panel"),
            ):
                ends = (
                    each / len(ranks) - uniformity.GRID
                    for each in uniformity.band(len(ranks), level)
                )
                ax.fill_between(x, *(np.pad(each, 1) for each in ends), color=grey, label=label)
            gap = uniformity.counts_below(ranks) / len(ranks) - uniformity.GRID
            ax.plot(x, np.pad(gap, 1), color=_BLUE[0])
            note = f"{name}, p = {own['rank_p_value'][name]:.2g}"
            ax.text(0.01, 0.98, note, fontsize="small", va="top", transform=ax.transAxes)
    axes[0, 0].set_ylim(np.array(axes[0, 0].get_ylim()) * [1, 1.4])
    return _legend(figure)
