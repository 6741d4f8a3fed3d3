"""The model of amounts on LGPIF, on simulated books, and against the clock.

Each part's size is fixed here. ``lgpif`` needs the real data in the folder ``BAYES_BM_DATA``.
"""

import argparse
import math
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from contenders import FORMULAS, read_book
from scipy.optimize import minimize

import bayes_bm as bm
from bayes_bm.checks.backtest.money import tweedie_deviance
from bayes_bm.studies import uniformity

NAMES = {name: name for name in ("policy", "period")}
FORMULA = "region + log(mileage)"


def read(book: pd.DataFrame, claims: pd.DataFrame) -> tuple:
    panel = bm.read_panel(book, **NAMES, claims="claims", exposure="exposure")
    return panel, bm.read_losses(claims, **NAMES, amount="amount")


def lgpif() -> None:
    """Forecast 2009 and 2010 from the earlier years, beside a Tweedie regression."""
    names = {"PolicyNum": "policy", "Year": "period", "Claim": "amount"}
    panel, losses = read(read_book("lgpif"), bm.datasets.lgpif_claims().rename(columns=names))
    counts, model = (
        bm.Model("nb_shared", FORMULAS["lgpif"]),
        bm.Severity(FORMULAS["lgpif"], cap=1e5),
    )
    x, frame = counts.design(panel)["x"].values, panel.frame
    cells = pd.MultiIndex.from_frame(frame[["policy", "period"]])
    paid = (
        losses.frame["amount"].clip(lower=0).groupby([losses.frame[each] for each in NAMES]).sum()
    )
    paid = paid.reindex(cells, fill_value=0).to_numpy()
    for year in (2009, 2010):
        full, plain = (
            bm.backtest(counts, panel, year, severity=each, losses=losses, seed=1).money
            for each in (model, replace(model, policy_effect=False))
        )
        full.loc["without the policy effect"] = plain.iloc[0]
        past, held = frame["period"] < year, frame["period"] == year
        expected, actual = np.exp(x[held] @ tweedie_regression(x[past], paid[past])), paid[held]
        sums = actual.sum(), expected.sum(), actual.sum() / expected.sum()
        full.loc["Tweedie GLM"] = [*sums, tweedie_deviance(actual, expected).sum(), np.nan, np.nan]
        print(year, full.round(2).to_string(), sep="\n")


def tweedie_regression(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    start = np.append(np.log(y.mean()), np.zeros(x.shape[1] - 1))
    return minimize(lambda beta: tweedie_deviance(y, np.exp(x @ beta)).mean(), start).x


def simulated(seed: list[int], policies: int, variances: tuple, tail: float) -> tuple:
    """Return a panel, its losses, and the true ``cost`` and ``effect`` of each latest row.

    A claim's own noise is Pareto (Lomax) with that tail index.
    """
    rng = np.random.default_rng(seed)
    book = bm.simulate(policies, 5, frequency=0.4, rating_factors=True, seed=rng)
    own, shared = (
        rng.lognormal(-v / 2, v**0.5, size)
        for v, size in zip(variances, (policies + 1, len(book)), strict=True)
    )
    book["effect"] = own[book["policy"]]
    book["cost"] = 2000 * book["effect"] * np.where(book["region"] == "Capital", 1.4, 1)
    claims = book.assign(mean=book["cost"] * shared).loc[book.index.repeat(book["claims"])]
    claims["amount"] = claims["mean"] * rng.pareto(tail, len(claims)) * (tail - 1)
    return *read(book, claims), book.groupby("policy").last()


def balance() -> None:
    """The premiums over the true expected loss, and the truth against the coefficients."""
    for tail in (1.8, 2.5):
        ratios, pairs, found = [], [], 0
        for book in range(50):
            panel, losses, truth = simulated([1, book, int(10 * tail)], 2000, (0.3, 0.3), tail)
            cost = bm.Severity(FORMULA).fit(panel, losses, draws=100, seed=book)
            fit = bm.Model("poisson_shared", FORMULA).fit(panel, 100, seed=book)
            rates = fit.rate(panel, severity=cost, draws=64)
            claims = truth["true_rate"] / truth["exposure"] * truth["true_theta"]
            ratios.append(rates["premium"].sum() / (claims * truth["cost"]).sum())
            pairs.append([rates["severity_bm"], truth["effect"]])
            found += cost.verdict.outcome == "amounts_predict"
        coefficient, effect = np.concatenate(pairs, axis=1)
        print(
            f"Tail {tail}: premiums ÷ truth {np.mean(ratios):.3f} ± {np.std(ratios) / 7:.3f}; "
            f"effect found in {found} of 50; slope {np.polyfit(coefficient, effect, 1)[0]:.2f}, "
            f"correlation {np.corrcoef(coefficient, effect)[0, 1]:.2f}"
        )


def false_alarms() -> None:
    """No lasting effect, and a year's noise with a log variance of 1."""
    outcomes = []
    for book in range(300):
        panel, losses, _ = simulated([2, book], 1000, (0.0, 1.0), 2.5)
        outcomes.append(
            bm.Severity(FORMULA).fit(panel, losses, draws=50, seed=book).verdict.outcome
        )
    print(pd.Series(outcomes).value_counts().to_string())


def calibration() -> None:
    """The ranks of true parameters that were drawn from the prior."""
    priors = {
        "intercept": bm.Prior("normal", mu=7, sigma=1),
        "beta": bm.Prior("normal", mu=0, sigma=0.5),
    }
    model = bm.Severity("urban", cap=math.inf, priors=bm.Priors(**priors))
    book = bm.simulate(150, 5, frequency=0.6, seed=1)
    book["urban"] = book["policy"] % 2
    claims, ranks, methods = book.loc[book.index.repeat(book["claims"])], [], []
    for seed in range(300):
        rng = np.random.default_rng([5, seed])
        slope, variances = rng.normal(0, 0.5), rng.normal(size=3) ** 2
        intercept = rng.normal(7, 1) - slope * book["urban"].mean()
        logs = intercept + slope * claims["urban"].to_numpy()
        groups = claims["policy"], claims.index, np.arange(len(claims))
        for variance, group in zip(variances, groups, strict=True):
            logs = logs + rng.normal(0, variance**0.5, group.max() + 1)[group]
        cost = model.fit(*read(book, claims.assign(amount=np.exp(logs))), draws=500, seed=seed)
        draws = np.column_stack(cost.record.draws().thin(199))
        ranks.append((draws < [intercept, slope, *variances]).sum(axis=0))
        methods.append(cost.diagnostics.method)
    names = ["Intercept", "urban", *model.variances]
    print(
        {
            x: round(uniformity.p_value(r), 3)
            for x, r in zip(names, np.transpose(ranks), strict=True)
        }
    )
    print(pd.Series(methods).value_counts().to_string())


def speed() -> None:
    """The first, small book only warms the caches."""
    for policies in (500, 7400, 74_000):
        panel, losses, _ = simulated([4], policies, (0.3, 0.3), 2.5)
        start = time.perf_counter()
        method = bm.Severity(FORMULA).fit(panel, losses, seed=1).diagnostics.method
        middle = time.perf_counter()
        bm.Model("nb_shared", FORMULA).fit(panel, seed=1)
        amounts, counts = middle - start, time.perf_counter() - middle
        print(f"{len(losses):,} claims: {amounts:.2f} s by {method}; the counts {counts:.2f} s")


PARTS = {each.__name__: each for each in (lgpif, balance, false_alarms, calibration, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore", bm.BayesBMWarning)  # the fits are short, and all are counted
    for part in parser.parse_args().parts:
        PARTS[part]()
