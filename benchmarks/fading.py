"""Fading: how often the order test finds it, and what a fit with it costs.

Each part's size and pass mark is fixed here. It exits with 1 if a cell misses its mark.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from contenders import formula_of, read_book
from verdict_rates import noise

import bayes_bm as bm
from bayes_bm.data.simulate import draw_effect, kept_or_redrawn
from bayes_bm.data.spells.simulated import straddling_lists

BOOKS, POWER_BOOKS, MOST_FALSE_ALARMS, LEAST_POWER, MOST_FITS = 1000, 200, 0.07, 0.9, 10
COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure")}


class Cell(NamedTuple):
    noise: str
    calendar: str
    rows: str
    frequency: float = 2.0
    policies: int = 2000
    years: int = 5


GRID = [
    Cell("gamma", "flat", "alike"),
    Cell("lognormal", "trend", "covariate drifts"),
    Cell("heavy", "storm", "alike"),
    Cell("heavy", "trend", "part years", 0.3),
    Cell("gamma", "storm", "covariate drifts", 0.3, years=3),
    Cell("lognormal", "storm", "part years", 10, 500, 10),
    Cell("heavy", "flat", "part years", 1, 100),
    Cell("gamma", "flat", "noise by policy year", 0.3, 1000),
    Cell("gamma", "flat", "noise by calendar year", 0.3, 1000),
]
POWER = [Cell("none", "flat", "alike"), Cell("gamma", "flat", "alike")]


def simulate(cell: Cell, persistence: float, seed: int) -> tuple[bm.Panel, str]:
    """Return a book whose effect has a variance of 0.8, and its formula."""
    if cell.rows.startswith("noise by"):
        lists = straddling_lists(cell.policies, cell.rows.split()[2], 0.8, 1.5, seed=seed)
        names = {name: name for name in ("policy", "start", "end", "loss_date")}
        return bm.build_panel(*lists, **names, valuation_date="2023-12-31"), "1"
    rng, shape = np.random.default_rng(seed), (cell.policies, cell.years)
    level = np.exp(np.linspace(0.5, -0.5, cell.years) * (cell.calendar == "trend"))
    level[cell.years // 2] *= 3 if cell.calendar == "storm" else 1
    steps = rng.normal(0, 1.0 * (cell.rows == "covariate drifts"), shape)
    x, exposure = rng.normal(size=(cell.policies, 1)) + steps.cumsum(axis=1), np.ones(shape)
    if cell.rows == "part years":
        exposure[:, [0, -1]] = rng.uniform(0.05, 1, (cell.policies, 2))
    theta = kept_or_redrawn(rng, draw_effect(rng, 0.8, "lognormal", shape), np.array(persistence))
    rate = np.exp(0.3 * x) * level
    mean = (cell.frequency * rate / rate.mean() * exposure * theta).ravel()
    mean *= 1 if cell.noise == "none" else noise(rng, cell.noise, mean.size)
    policy, year = np.indices(shape).reshape(2, -1)
    rows = {"policy": policy, "period": 2010 + year, "x": x.ravel(), "exposure": exposure.ravel()}
    return bm.read_panel(pd.DataFrame(rows).assign(claims=rng.poisson(mean)), **COLUMNS), "x"


def rates(first_seed: int, share: float) -> bool:
    """A verdict says that claims fade only where the test rejects, so the test is counted."""
    passed = True
    for k, cell in enumerate(GRID + POWER):
        persistence, books = (1.0, BOOKS) if k < len(GRID) else (0.8, POWER_BOOKS)
        seeds = first_seed + 10_000 * k + np.arange(int(books * share))
        books = ((simulate(cell, persistence, seed), seed) for seed in seeds.tolist())
        found = [bm.score_tests(*x, permutations=19, seed=seed)._order for x, seed in books]
        told = np.mean([bool(each and each.rejects) for each in found])
        covered = np.mean([x.lower <= persistence <= x.upper for x in found if x])
        print(*cell, f"ρ = {persistence}: told {told:.1%}, ρ covered {covered:.1%}", flush=True)
        passed &= told <= MOST_FALSE_ALARMS if persistence == 1 else told >= LEAST_POWER
    return bool(passed)


def _seconds(panel: bm.Panel, formula: str, fading: bool) -> float:
    start = time.perf_counter()
    bm.Model("nb_shared", formula, fading=fading).fit(panel, seed=1)
    return time.perf_counter() - start


def speed() -> bool:
    passed = True
    _seconds(bm.read_panel(bm.simulate(100, seed=1), **COLUMNS), "1", True)  # it fills the caches
    for book in ("rand", "french"):
        panel, formula = bm.read_panel(read_book(book), **COLUMNS), formula_of(book)
        plain, fading = (_seconds(panel, formula, each) for each in (False, True))
        print(f"{book}: {plain:.1f} s plain, {fading:.1f} s fading, {fading / plain:.1f} times")
        passed &= fading <= MOST_FITS * plain
    lengths, seconds = np.array([5, 10, 20, 40]), []
    for years in lengths.tolist():
        book = bm.simulate(500, years, frequency=1, alpha=0.3, persistence=0.8, seed=1)
        book["exposure"] = 1 - book["policy"] * 1e-6  # so that no two histories are equal
        seconds.append(_seconds(bm.read_panel(book, **COLUMNS), "1", True))
    power = np.diff(np.log(seconds)) / np.diff(np.log(lengths))
    print(f"{lengths} years: {np.round(seconds, 1)} s, as the power {power.round(2)}")
    return bool(passed and power.max() <= 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["rates", "speed"])
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    parser.add_argument("--share", type=float, default=1.0, help="of the books, for a quick look")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    passed = given.part == "speed" or rates(given.first_seed, given.share)
    return int(not ((given.part == "rates" or speed()) and passed))


if __name__ == "__main__":
    sys.exit(main())
