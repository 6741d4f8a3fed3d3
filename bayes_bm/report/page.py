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

from bayes_bm.analysis import Analysis
from bayes_bm.inference.spec import MODELS
from bayes_bm.report import plots, tables

_WIDE, _HALF = 7.2, 3.9  # inches
# The browser draws the text, so a script that matplotlib's fonts lack shows all the same.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9, "text.usetex": False}


def _picture(
    draw: Callable[..., Any], *arguments: Any, wide: bool = False, height: float = 3
) -> str:
    """Return a plot as a data address. Inside an ``img``, an SVG can neither run nor fetch."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((_WIDE if wide else _HALF, height), layout="constrained")
        draw(*arguments, ax=figure.subplots())
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _factor_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Add where each interval lies in its bar, in percent of a log scale centred on one."""
    logs = np.log(table[["relativity", "lower", "upper"]])
    place = 50 + 48 * logs / max(np.abs(logs.to_numpy()).max(initial=0), 0.1)
    rows = table.join(place.add_prefix("at_")).reset_index()
    rows["first"] = ~rows["factor"].duplicated()
    rows["value"] = [plots.show_value(each) for each in rows["value"]]
    return rows.astype(object).where(rows.notna(), None).to_dict("records")


def render(analysis: Analysis, title: str | None, command: str | None) -> str:
    """Return the page. The template escapes every value, so users' text stays text."""
    fit, panel, rates = analysis.fit, analysis._panel, analysis.rates
    interval, fits = analysis._arguments["interval"], analysis.verdict.comparison.fits
    frequency = tables.typical_frequency(fit, panel)
    shared = {name: each for name, each in fits.items() if "shared_var" in MODELS[each.model.name]}
    experience = analysis.verdict.model in shared
    most_claims = int(np.clip(np.ceil(8 * frequency), 4, 8))
    coefficients = None
    if experience:
        coefficients = fit.coefficient_table(
            frequency=frequency, max_claims=most_claims, interval=interval
        )
    environment = Environment(
        loader=PackageLoader("bayes_bm.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["f"] = format
    return environment.get_template("report.html.jinja").render(
        a=analysis,
        title=title or f"Experience rating of {panel.source}",
        command=command,
        arguments=analysis._arguments,
        panel=panel,
        record=fit._record,
        rates=rates,
        rivals=analysis._rivals,
        interval=interval,
        level=f"{interval:.0%}",
        experience=experience,
        shared=shared,
        frequency=frequency,
        factors=_factor_rows(fit.rating_factors(panel, interval=interval)),
        coefficients=coefficients,
        summary=fit.summary(interval=interval),
        picture=_picture,
        plots=plots,
        tables=tables,
    )
