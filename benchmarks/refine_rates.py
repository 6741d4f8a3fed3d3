"""How often ``bm.refine`` finds the structure that a simulated motor book has, and no other."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_bm as bm
from bayes_bm.data.simulate import MOTOR_FORMULA, draw_counts, draw_effect

POLICIES, YEARS, FREQUENCY, SHARED_VAR, ALPHA = 5000, 5, 0.2, 0.6, 0.3
CLASS_SHIFTS = {"Compact": -0.6, "Family": 0.0, "Sports": 0.6, "Van": 0.6}  # of log σ²
CELL_SD, YEARLY_STEP = 0.25, 0.15
TRUTHS = {
    "none": None,
    "variance": "variance by vehicle_class",
    "pooled": "(1 | region:vehicle_class)",
    "calendar": "calendar",
}


def simulate(truth: str, rng: np.random.Generator) -> pd.DataFrame:
    book = bm.simulate(POLICIES, YEARS, frequency=FREQUENCY, rating_factors=True, seed=rng)
    rate, policy = book["true_rate"].to_numpy(), book["policy"].to_numpy() - 1
    shift = np.zeros(POLICIES)
    if truth == "variance":
        shift[policy] = book["vehicle_class"].map(CLASS_SHIFTS)
    elif truth == "pooled":
        cell = book.groupby(["region", "vehicle_class"]).ngroup()
        rate = rate * np.exp(rng.normal(0, CELL_SD, cell.max() + 1))[cell]
    elif truth == "calendar":
        levels = np.cumsum(rng.normal(0, YEARLY_STEP, YEARS))
        rate = rate * np.exp(levels - levels.mean())[book["period"] - book["period"].min()]
    theta = draw_effect(rng, np.expm1(np.log1p(SHARED_VAR) * np.exp(shift)), "lognormal")
    return book.assign(claims=draw_counts(rng, rate * theta[policy], ALPHA))


def judge(truth: str, seed: int) -> dict[str, object]:
    book = simulate(truth, np.random.default_rng([seed, list(TRUTHS).index(truth)]))
    panel = bm.read_panel(
        book, policy="policy", period="period", claims="claims", exposure="exposure"
    )
    # The choice does not depend on the draws, so there are few.
    with warnings.catch_warnings(action="ignore", category=bm.BayesBMWarning):
        fit = bm.Model("nb_shared", MOTOR_FORMULA).fit(panel, 10, 1, seed, cores=1, tune=20)
        kept = set(bm.refine(fit, panel, cores=1).table.query("kept").index)
    return {
        "truth": truth,
        "books": 1,
        "stayed plain": not kept,
        "found it": TRUTHS[truth] in kept,
        "kept another": bool(kept - {TRUTHS[truth]}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--truths", nargs="+", choices=list(TRUTHS), default=list(TRUTHS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.books)
    rows = Parallel(options.jobs)(delayed(judge)(t, seed) for t in options.truths for seed in seeds)
    print(pd.DataFrame(rows).groupby("truth", sort=False).sum().to_string())


if __name__ == "__main__":
    main()
