"""The report: one HTML page that needs nothing from outside itself."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bayes_bm.data.panel import Panel
from bayes_bm.fit import Fit
from bayes_bm.rating.basis.window import Window
from bayes_bm.report import plots, tables
from bayes_bm.report.contents import Contents, rated_name
from bayes_bm.severity.reconciling import without_ids

_WIDE, _HALF = 7.2, 3.9  # inches
# The browser draws the text, so a script that matplotlib's fonts lack shows all the same.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9, "text.usetex": False}


def _picture(
    draw: Callable[..., Any], *arguments: Any, wide: bool = False, height: float = 3, **options: Any
) -> str:
    """Return a plot as a data address. Inside an ``img``, an SVG can neither run nor fetch."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((_WIDE if wide else _HALF, height), layout="constrained")
        draw(*arguments, ax=figure.subplots(), **options)
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _factor_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Add where each interval lies in its bar, in percent of a log scale centred on one."""
    logs = np.log(table[["relativity", "lower", "upper"]])
    place = 50 + 48 * logs / max(np.abs(logs.to_numpy()).max(initial=0), 0.1)
    rows = table.join(place.add_prefix("at_")).reset_index()
    rows["first"] = ~rows["factor"].duplicated()
    rows["value"] = [tables.show_value(each) for each in rows["value"]]
    return rows.astype(object).where(rows.notna(), None).to_dict("records")


def _typical_frequency(fit: Fit, panel: Panel, exposure: pd.Series) -> float:
    """Return the median policy's a priori claims a period, to two digits."""
    record = fit.record
    expected = record.book(panel).expected(record.draws().mean())[0]
    rate = np.median(expected / np.bincount(panel.policy_index, panel.exposure))
    return float(f"{rate * max(exposure.median(), 1):.2g}")


def _tables_of(
    fit: Fit, panel: Panel, exposure: pd.Series, interval: float, window: Window
) -> dict[str, Any]:
    """Return those of the fit that the rates come from."""
    frequency, coefficients = _typical_frequency(fit, panel, exposure), None
    if fit.record.laws.shared:
        most_claims = int(np.clip(np.ceil(8 * frequency), 4, 8))
        coefficients = fit.coefficient_table(
            frequency=frequency,
            window=window.years,
            lag=window.lag,
            max_claims=most_claims,
            interval=interval,
        )
    factors = tables.telling_levels(every := fit.rating_factors(panel, interval=interval))
    return {
        "frequency": frequency,
        "coefficients": coefficients,
        "experience": coefficients is not None,
        "classes": fit.credibility_by_class(panel, interval=interval)
        if fit.model.variance
        else None,
        "factors": _factor_rows(factors),
        "levels_left_out": len(every) - len(factors),
        "summary": fit.summary(interval=interval),
    }


def render(contents: Contents, title: str | None, command: str | None) -> str:
    """Return the page. The template escapes every value, so users' text stays text."""
    fit, panel, interval = contents.fit, contents._panel, contents._arguments["interval"]
    fits = contents.verdict.comparison.fits | {(rated := rated_name(contents.verdict, fit)): fit}
    window = Window(contents._arguments["window"], contents._arguments["lag"] or 0)
    in_force = contents.rates["in_force"].to_numpy()
    environment = Environment(
        loader=PackageLoader("bayes_bm.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"f": format, "without_ids": without_ids}
    return environment.get_template("report.html.jinja").render(
        {name.lstrip("_"): value for name, value in vars(contents).items()},
        **_tables_of(
            fit,
            panel,
            contents.rates["exposure"][in_force],
            interval,
            window,
        ),
        title=title or f"Experience rating of {panel.source}",
        command=command,
        level=f"{interval:.0%}",
        fit=fit,
        rated=rated,
        window=window,
        shared={name: each for name, each in fits.items() if each.record.laws.shared},
        fits=fits,
        rates=contents.rates[in_force],
        rivals={kind: each[in_force] for kind, each in contents._rivals.items()},
        lapsed=int((~in_force).sum()),
        picture=_picture,
        plots=plots,
        tables=tables,
    )
