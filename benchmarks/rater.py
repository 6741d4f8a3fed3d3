"""The rater against `rate` on the real books, and the gain that windows and the French scale keep.

Needs DuckDB, and the real claim panels in the folder that ``BAYES_BM_DATA`` names.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import duckdb
from contenders import FORMULAS, read_book

import bayes_bm as bm

COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure")}


def compared(name: str, fit: bm.Fit, book: str) -> None:
    """Price a year of every policy at its latest rating factors, by `rate` and by the query."""
    panel = bm.read_panel(history := read_book(book), **COLUMNS)
    renewals = history.sort_values("period").drop_duplicates("policy", keep="last")
    renewals = renewals.drop(columns=["period", "claims"]).assign(exposure=1.0)
    start = time.perf_counter()
    rates = fit.rate(panel, renewals, 1000)["premium"]
    print(f"{name}: rate takes {time.perf_counter() - start:.2f} s")
    if not hasattr(fit, "rater"):  # an older release, for its time
        return
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as connection:
        start = time.perf_counter()
        fit.rater(panel, renewals, 1000).save(path := Path(folder, "rater.sql"))
        connection.register("history", history)
        connection.register("renewals", renewals)
        made = time.perf_counter()
        found = connection.execute(path.read_text()).df().set_index("policy")["premium"]
    gap = (found[rates.index] / rates - 1).abs()
    print(
        f"  The rater takes {made - start:.2f} s and DuckDB {time.perf_counter() - made:.2f} s. "
        f"Total {found.sum() / rates.sum() - 1:+.3%}; median {gap.median():.3%}, 99% within "
        f"{gap.quantile(0.99):.3%}, largest {gap.max():.3%}; {gap.isna().sum()} without a price"
    )


def fitted(book: str) -> tuple[bm.Fit, bm.Panel]:
    panel = bm.read_panel(read_book(book), **COLUMNS)
    return bm.Model("nb_shared", FORMULAS[book]).fit(panel, seed=1), panel


def plain() -> None:
    for book in ("lgpif", "french"):
        compared(book, fitted(book)[0], book)


def refined() -> None:
    fit = bm.refine(*fitted("french")).fit
    compared(repr(fit.model), fit, "french")


def shares() -> None:
    """Of the gain in deviance of `poisson_shared`, on French motor in 2006."""
    panel = bm.read_panel(read_book("french"), **COLUMNS)
    model, options = bm.Model("poisson_shared", FORMULAS["french"]), {"period": 2006, "seed": 1}
    whole = bm.backtest(model, panel, schemes={"french": bm.Scale.french()}, **options)
    print(whole.table["share_of_gain"], whole.windows, whole.groups, sep="\n")
    lagged = bm.backtest(model, panel, window=3, lag=1, **options).table["deviance"]
    gain = lagged["tariff"] - lagged[model.name], -whole.table["deviance"].diff()[model.name]
    print(f"Three years, leaving out the latest: {gain[0] / gain[1]:.3f}")


PARTS = {each.__name__: each for each in (plain, refined, shares)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    for part in parser.parse_args().parts:
        PARTS[part]()
