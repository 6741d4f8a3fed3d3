"""A system's exports: the verdict on terms that straddle New Year, and the time to prepare them.

Each part's size is fixed here.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_bm as bm
from bayes_bm.checks.verdict.rule import LEVEL
from bayes_bm.data.spells.simulated import straddling_lists

NAMES = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
OPTIONS = {
    "plain": {},
    "export": {"overlaps": "replace", "cancelled": "type == 'Cancellation'", "as_of": "valued"},
}


def straddling() -> None:
    """Books of 1,000 policies, whose noise has a variance of 1.5, cut by calendar years."""
    for cell, (noise, shared_var, books) in enumerate(
        [("policy", 0, 300), ("calendar", 0, 300), ("policy", 0.5, 100), ("calendar", 0.5, 100)]
    ):
        told = right = 0
        for k in range(books):
            lists = straddling_lists(1000, noise, shared_var, 1.5, seed=1000 * cell + k)
            panel = bm.build_panel(*lists, **NAMES, valuation_date="2023-12-31")
            tests = bm.score_tests(panel, seed=k)
            right += (tests._cut or "calendar") == noise
            if tests.p_values["permutation"] <= LEVEL:  # else the test's veto decides
                found = bm.verdict(panel, tests=tests, draws=250, seed=k)
                told += found.outcome == "history_predicts"
        print(
            f"Noise by {noise} years, v = {shared_var}: history_predicts in {told} of {books}; "
            f"fitted by those years in {right}"
        )


def write(folder: Path, rows: int) -> None:
    """Write a log and snapshots, and as many spells and claims that need no option."""
    rng, policy = np.random.default_rng(1), np.arange(rows) // 10
    term, later = np.arange(rows) % 10 // 2, np.arange(rows) % 2 == 1
    opens = np.datetime64("2018-01-01") + rng.integers(365, size=rows // 10)[policy] + 365 * term
    change = opens + np.repeat(rng.integers(100, 300, rows // 2), 2)
    cancelled = later & (term == 4) & (policy % 10 == 0)
    kind = np.select([cancelled, later], ["Cancellation", "Endorsement"], "Renewal")
    ids = pd.Series(policy).map("P{:07}".format)
    spells = pd.DataFrame({"policy": ids, "start": np.where(later, change, opens), "type": kind})
    spells = spells.assign(region=rng.choice(list("ABCD"), rows), age=rng.integers(18, 90, rows))
    spells.assign(end=opens + 365).to_csv(folder / "export policies", index=False)
    plain = spells.assign(end=np.where(later, opens + 365, change))
    plain.assign(type="Spell").to_csv(folder / "plain policies", index=False)
    for name, copies in (("plain", 1), ("export", 3)):
        size = 3 * rows // 10 // copies
        row = np.tile(2 * rng.integers(rows // 2, size=size), copies)
        claims = {"policy": ids[row], "claim": np.tile(np.arange(size), copies)}
        claims["loss_date"] = opens[row] + np.tile(rng.integers(100, size=size), copies)
        claims["valued"] = np.repeat(["2024-12-31", "2025-12-31", "2026-12-31"][:copies], size)
        claims["amount"] = rng.lognormal(7, 1, len(row)).round(2)
        pd.DataFrame(claims).to_csv(folder / f"{name} claims", index=False)


def prepare(folder: str, name: str) -> None:
    """Print the seconds, and the process's gigabytes at their most."""
    files, build = [f"{folder}/{name} {each}" for each in ("policies", "claims")], bm.build_panel
    start = time.perf_counter()
    build(*files, **NAMES, claim_id="claim", **OPTIONS[name])
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def speed() -> None:
    """The median of five runs, each in a fresh process."""
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, "--write", folder, str(rows)], check=True)
            for name in OPTIONS:
                command = [sys.executable, __file__, "--prepare", folder, name]
                runs = [subprocess.check_output(command).split() for _ in range(5)]
                seconds, memory = np.median(np.array(runs, float), axis=0)
                print(f"{rows:,} rows, {name}: {seconds:.2f} s, {memory:.2f} GB")


PARTS = {each.__name__: each for each in (straddling, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for step in ("--write", "--prepare"):
        parser.add_argument(step, nargs=2, help=argparse.SUPPRESS)
    warnings.simplefilter("ignore", bm.BayesBMWarning)  # the fits are short, and all are counted
    if (given := parser.parse_args()).write:
        write(Path(given.write[0]), int(given.write[1]))
    elif given.prepare:
        prepare(*given.prepare)
    else:
        for part in given.parts:
            PARTS[part]()
