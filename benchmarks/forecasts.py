"""Forecast each held-out year from earlier ones alone, beside LightGBM and GPBoost.

Needs the ``benchmarks`` extra, and the real claim panels in the folder that ``BAYES_BM_DATA``
names. Finished parts are kept in the output folder, so a second run goes on where one stopped.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import boosters
import numpy as np
import pandas as pd
from contenders import FORMULAS, read_book

import bayes_bm as bm

YEARS = {"french": (2004, 2005, 2006), "lgpif": (2009, 2010), "rand": (4, 5)}
TOTALS = (2002, 2003, 2004, 2005, 2006)
OURS = "bayes_bm"
COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure")}


def before(frame: pd.DataFrame, year: int) -> bm.Panel:
    return bm.read_panel(frame[frame["period"] < year], **COLUMNS)


def ours(frame: pd.DataFrame, formula: str, year: int) -> pd.DataFrame:
    """Return each policy's log score under the plain model, and under what ``refine`` chooses."""
    past, plain = before(frame, year), bm.Model("nb_shared", formula)
    # The backtest fits afresh, so the fits that the choice is made with need few draws.
    with warnings.catch_warnings(action="ignore", category=bm.BayesBMWarning):
        refined = bm.refine(plain.fit(past, 10, 1, seed=1, tune=20), past)
    print(refined, flush=True)
    models = {"plain": plain, "refined": refined.fit.model}
    result = bm.backtest(models, before(frame, year + 1), seed=1)
    print(result.table.loc[list(models), ["log_score", "deviance"]], flush=True)
    rows = result.forecasts
    return rows.pivot(index="policy", columns="forecast", values="log_score")[list(models)]


def scores(name: str, frame: pd.DataFrame, formula: str, year: int) -> pd.DataFrame:
    if name == OURS:
        return ours(frame, formula, year)
    found, chosen = boosters.forecast(name, frame, formula, year)
    print(name, year, chosen, flush=True)
    return found.to_frame(name)


def totals(frame: pd.DataFrame, formula: str) -> pd.DataFrame:
    """Return each year's claims beside their 90% interval, without and with the calendar."""
    rows, plain = [], bm.Model("nb_shared", formula)
    for year in TOTALS:
        past, ahead = before(frame, year), frame[frame["period"] == year]
        for model in (plain, replace(plain, calendar=True)):
            fit = model.fit(past, 500, seed=1)
            total = fit.predict(past, ahead, max_claims=0, draws=1000).total.values
            low, high = np.quantile(total, [0.05, 0.95])
            actual = ahead["claims"].sum()
            rows.append(
                {"year": year, "calendar": model.calendar, "claims": actual}
                | {"lower": low, "upper": high, "inside": low <= actual <= high}
                | {"width": (high - low) / total.mean()}
            )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [OURS, *boosters.PEERS, "totals"]
    parser.add_argument("--books", nargs="+", choices=list(YEARS), default=list(YEARS))
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, default=Path("results/forecasts"))
    parser.add_argument("--years", nargs="+", type=int, help="by default all")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    lines = []
    for book in options.books:
        # That credit is given for past claims, so it is no rating factor of a forecast.
        frame, formula = read_book(book), FORMULAS[book].replace(" + NoClaimCredit", "")
        for year in sorted(set(YEARS[book]) & set(options.years or YEARS[book])):
            paths = {name: options.out / f"{book}-{year}-{name}.csv" for name in parts[:-1]}
            for name, path in paths.items():
                if name in options.parts and not path.exists():
                    scores(name, frame, formula, year).to_csv(path)
            found = [pd.read_csv(path, index_col=0) for path in paths.values() if path.exists()]
            table = pd.concat(found or [pd.DataFrame()], axis=1, join="inner")
            for name, own in table.items():
                lead = table.get("refined", own * np.nan) - own
                lines.append(
                    {"book": book, "year": year, "forecast": name, "log_score": own.sum()}
                    | {"refined_lead": lead.sum(), "se": lead.std() * np.sqrt(len(lead))}
                )
        if book == "french" and "totals" in options.parts:
            (found_totals := totals(frame, formula)).to_csv(options.out / "totals.csv", index=False)
            print(found_totals.to_string(index=False, float_format="{:.3f}".format))
    pd.DataFrame(lines).to_csv(options.out / "scores.csv", index=False)
    print(pd.DataFrame(lines).to_string(index=False, float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
