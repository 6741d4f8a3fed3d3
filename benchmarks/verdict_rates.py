"""Count the verdict's outcomes over simulated books of 1,000 policies × 5 years at frequency 0.3.

Run: python benchmarks/verdict_rates.py [--books 100] [--draws 1000]
"""

import argparse
import time
import warnings
from collections import Counter

import pandas as pd
from tqdm import tqdm

import bayes_bm as bm

TRUTHS = {
    "independent, b = 1": {"shared_var": 0.0, "saturated_var": 1.0},
    "shared, v = 0.5": {"shared_var": 0.5, "saturated_var": 0.0},
}


def count_outcomes(truth: dict[str, float], seeds: range, draws: int) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed in tqdm(seeds, unit="book"):
        book = bm.simulate(1000, 5, frequency=0.3, seed=seed, **truth)
        panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        # The verdict keeps any doubt about a fit in its notes, which are counted.
        with warnings.catch_warnings(action="ignore", category=bm.BayesBMWarning):
            result = bm.verdict(panel, draws=draws, seed=seed)
        counts[result.outcome] += 1
        counts["(with a disagreement)"] += bool(result.disagreements)
        counts["(with a note on a fit)"] += bool(result.notes)
    print(truth, dict(counts), flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=100, help="books of each kind")
    parser.add_argument("--draws", type=int, default=1000, help="draws from each of four chains")
    options, start = parser.parse_args(), time.process_time()
    counts = {
        name: count_outcomes(truth, range(i, 2 * options.books, 2), options.draws)
        for i, (name, truth) in enumerate(TRUTHS.items())
    }
    print(pd.DataFrame(counts).fillna(0).astype(int).sort_index(ascending=False))
    print(f"{time.process_time() - start:.0f} s of processor time")


if __name__ == "__main__":
    main()
