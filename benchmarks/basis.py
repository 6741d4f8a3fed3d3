"""Whether ``analyse`` prices fleets at their true loss, and charges nobody for a storm."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayes_bm as bm

SKIP = ("backtest", "sensitivity", "predictive_checks", "screen")
FLEETS, FIRST, YEARS, TREND, INFLATION, COST = 300, 2019, 5, 0.06, 0.05, 2000
POLICIES, STORMS, STORM = 2000, (2016, 2017), 2.5


def date(day: np.ndarray) -> np.ndarray:
    return np.datetime64(f"{FIRST}-01-01") + day.astype(int).astype("timedelta64[D]")


def fleets(seed: int) -> dict[str, float]:
    """Return the total premium over the true expected loss, from two lists and from a table."""
    rng, days = np.random.default_rng([seed, 1]), int(YEARS * 365.25)
    owner = np.repeat(np.arange(FLEETS), 2 * rng.integers(1, 21, FLEETS))
    bought = rng.integers(-days, days, len(owner))  # each vehicle is kept for five years
    first, stop = bought.clip(0), (bought + days).clip(1, days)
    heavy = owner % 3 == 0
    rate = 0.15 * np.where(heavy, 1.6, 1) * rng.gamma(1 / 0.3, 0.3, FLEETS)[owner]
    early, late = (np.exp(TREND * each / 365.25) for each in (first, stop))
    row = np.repeat(np.arange(len(owner)), rng.poisson(rate * (late - early) / TREND))
    time = np.log(rng.uniform(early[row], late[row])) / TREND
    paid = COST * (1 + INFLATION) ** time * rng.lognormal(-0.32, 0.8, len(row))
    spells = pd.DataFrame({"policy": owner, "item": range(len(owner)), "heavy": heavy * 1})
    claims = spells.iloc[row, :2].assign(loss_date=date(time * 365.25), amount=paid)
    spells = spells.assign(start=date(first), end=date(stop - 1))
    names = {name: name for name in ("policy", "item", "start", "end", "loss_date", "amount")}
    built = bm.build_panel(spells, claims, **names, valuation_date=f"{FIRST + YEARS - 1}-12-31")
    table = built.frame.groupby(["policy", "period", "heavy"], as_index=False)[
        ["claims", "exposure"]
    ].sum()
    plain = bm.read_panel(table, **{x: x for x in ("policy", "period", "claims", "exposure")})
    losses = bm.read_losses(built.losses.frame, **{x: x for x in ("policy", "period", "amount")})
    growth = (np.exp(TREND) * (1 + INFLATION)) ** (YEARS + 0.5)
    truth, found = rate[stop == days].sum() * COST * growth, {}
    for name, panel, given in (("two lists", built, None), ("table", plain, losses)):
        options = {"severity": bm.Severity(inflation=INFLATION), "losses": given, "skip": SKIP}
        result = bm.analyse(panel, "heavy + period", **options, draws=250, seed=seed)
        found[f"Fleets, {name}"] = result.totals.at["losses", "next_year"] / truth
        found[f"Fleets, {name}: warned of a gap"] = any("Next year's" in x for x in result.warnings)
    return found


def storms(seed: int) -> dict[str, float]:
    """Return the mean coefficient of the policies that lived through a storm, over the others'."""
    rng = np.random.default_rng([seed, 2])
    policy, entry = np.repeat(np.arange(POLICIES), 4), rng.integers(2013, 2022, POLICIES)
    year = entry[policy] + np.tile(range(4), POLICIES)
    stormy, theta = np.isin(year, STORMS), rng.lognormal(-0.18, 0.6, POLICIES)
    mean = 0.3 * np.where(stormy, STORM, 1) * theta[policy] * rng.gamma(4, 0.25, len(year))
    book = pd.DataFrame({"policy": policy, "period": year, "claims": rng.poisson(mean)})
    panel, lived = bm.read_panel(book, **{x: x for x in book}), np.bincount(policy, stormy) > 0
    rates = {
        "Storms, analyse": bm.analyse(panel, skip=SKIP, draws=250, seed=seed).rates,
        "Storms, a plain fit": bm.Model("nb_shared").fit(panel, 250, seed=seed).rate(panel),
    }
    return {name: x["bm"][lived].mean() / x["bm"][~lived].mean() for name, x in rates.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=30)
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    found = pd.DataFrame(
        [fleets(k) | storms(k) for k in range(parser.parse_args().books)], dtype=float
    )
    print(found.agg(["mean", "sem", "min", "max"]).T.round(3))


if __name__ == "__main__":
    main()
