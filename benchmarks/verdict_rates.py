"""How often the permutation test and the verdict are right, over a fixed grid of simulated books.

Run: python benchmarks/verdict_rates.py [--part test|verdict]. It prints the tables of
docs/verdict.md, and exits with 1 if a cell misses its mark.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_bm as bm

NULL_BOOKS, POWER_BOOKS, VERDICT_BOOKS = 1000, 200, 100
MOST_FALSE_ALARMS, LEAST_POWER = 0.07, 0.9
PERMUTATIONS, DRAWS = 199, 250
FREQUENCY, SHARED_VAR = 0.3, 0.5


class Cell(NamedTuple):
    years: int
    rows: str
    calendar: str
    noise: str
    policies: int = 1000


# In the first twelve, every pair of values of two factors occurs at least once.
GRID = [
    Cell(2, "years", "flat", "gamma"),
    Cell(2, "quarters", "trend", "lognormal"),
    Cell(2, "mid-term", "storm", "heavy"),
    Cell(5, "years", "trend", "heavy"),
    Cell(5, "quarters", "storm", "gamma"),
    Cell(5, "mid-term", "flat", "lognormal"),
    Cell(12, "years", "storm", "lognormal"),
    Cell(12, "quarters", "flat", "heavy"),
    Cell(12, "mid-term", "trend", "gamma"),
    Cell(36, "years", "storm", "heavy"),
    Cell(36, "quarters", "trend", "gamma"),
    Cell(36, "mid-term", "flat", "lognormal"),
    Cell(3, "months", "trend", "gamma"),
    Cell(3, "months apart", "flat", "lognormal"),
    Cell(3, "years", "flat", "heavy"),
    Cell(5, "years", "storm", "heavy", 50),
    Cell(36, "years", "flat", "gamma", 20),
]
HARDEST = [GRID[i] for i in (2, 3, 4, 8)]


def noise(rng: np.random.Generator, kind: str, size: int) -> np.ndarray:
    """Mean one: gamma of variance 1, lognormal of variance 2, or Lomax with tail index 2.2."""
    if kind == "gamma":
        return rng.gamma(1.0, 1.0, size)
    if kind == "lognormal":
        return rng.lognormal(-np.log(3) / 2, np.sqrt(np.log(3)), size)
    return 1.2 * rng.pareto(2.2, size)


def simulate(cell: Cell, shared_var: float, rng: np.random.Generator) -> bm.Panel:
    """Each policy has a lasting covariate. Unless the calendar is flat, entry is staggered."""
    count, years = cell.policies, cell.years
    span = years if cell.calendar == "flat" else years + 5
    entry = rng.integers(span - years + 1, size=count)
    policy = np.repeat(np.arange(count), years)
    year = entry[policy] + np.tile(np.arange(years), count)
    level = np.exp(np.linspace(0.5, -0.5, span)) if cell.calendar == "trend" else np.ones(span)
    if cell.calendar == "storm":
        level[rng.choice(span, 2, replace=False)] = 3.0
    x = rng.standard_normal(count)
    theta = rng.gamma(1 / shared_var, shared_var, count) if shared_var else np.ones(count)
    mean = (np.exp(0.3 * x) * theta)[policy] * level[year]
    mean *= FREQUENCY / mean.mean()
    rows = pd.DataFrame({"policy": policy, "period": 1980 + year, "x": x[policy], "exposure": 1.0})
    rows["rate"] = mean * (1 if cell.rows == "months apart" else noise(rng, cell.noise, len(mean)))
    if cell.rows == "mid-term":
        rows = with_changes(rows, rng.integers(365, size=count)[policy], rng)
    elif cell.rows != "years":
        parts = 4 if cell.rows == "quarters" else 12
        rows = rows.loc[rows.index.repeat(parts)].assign(exposure=1 / parts)
        rows["period"] = rows["period"] * 100 + np.tile(np.arange(1, 13, 12 // parts), len(mean))
    if cell.rows == "months apart":
        rows["rate"] *= noise(rng, cell.noise, len(rows))
    rows["claims"] = rng.poisson(rows.pop("rate") * rows["exposure"])
    columns = {role: role for role in ("policy", "period", "claims", "exposure")}
    return bm.read_panel(rows, **columns, group_periods="none" if "apart" in cell.rows else None)


def with_changes(
    rows: pd.DataFrame, anniversary: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Split three policy-years in ten in two, and give each row its start date as YYYYMMDD."""
    start = (rows["period"].to_numpy() - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    day = np.where(rng.random(len(rows)) < 0.3, rng.integers(30, 335, len(rows)), 365)
    first = rows.assign(exposure=day / 365, period=start + anniversary)
    second = rows.assign(exposure=1 - day / 365, period=start + anniversary + day)[day < 365]
    both = pd.concat([first, second])
    dates = both["period"].dt
    return both.assign(period=dates.year * 10_000 + dates.month * 100 + dates.day)


def rejections(number: int, shared_var: float, books: int) -> float:
    found = []
    for seed in range(books):
        panel = simulate(GRID[number], shared_var, np.random.default_rng([number, books, seed]))
        tests = bm.score_tests(panel, "x", permutations=PERMUTATIONS, seed=seed)
        found.append(tests.p_values["permutation"] <= 0.05)
    return float(np.mean(found))


def permutation_table() -> bool:
    passed = True
    for number, cell in enumerate(GRID):
        alarms, power = (
            rejections(number, 0, NULL_BOOKS),
            rejections(number, SHARED_VAR, POWER_BOOKS),
        )
        print("", *cell, f"{alarms:.1%}", f"{power:.1%}", "", sep=" | ", flush=True)
        judged = cell.years >= 3 and cell.policies == 1000
        passed &= alarms <= MOST_FALSE_ALARMS and (power >= LEAST_POWER or not judged)
    return passed


def verdict_table() -> None:
    outcomes = ("history_predicts", "overdispersion_only", "neither", "too_little_data")
    for number, cell in enumerate(HARDEST):
        counts: Counter[str] = Counter()
        for seed in range(VERDICT_BOOKS):
            panel = simulate(cell, 0, np.random.default_rng([number, seed]))
            counts[bm.verdict(panel, "x", draws=DRAWS, seed=seed).outcome] += 1
        print("", *cell[:4], *(counts[each] for each in outcomes), "", sep=" | ", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["test", "verdict"])
    part = parser.parse_args().part
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    passed = part == "verdict" or permutation_table()
    if part != "test":
        verdict_table()
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
