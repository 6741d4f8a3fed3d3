"""Time the readers against pandas on the same files, each in a process of its own."""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_bm as bm

REPEATS = 5
DAY = np.timedelta64(1, "D")


def write_files(folder: Path, spells: int) -> None:
    """Write five yearly terms a policy, a claim for every ten, and a panel of twice the rows."""
    rng, policy = np.random.default_rng(1), np.repeat(np.arange(spells // 5), 5)
    start = np.datetime64("2015-01-01") + DAY * rng.integers(365, size=spells // 5)[policy]
    start = start + 365 * DAY * (np.arange(spells) % 5)
    terms = pd.DataFrame({"policy": policy, "start": start, "end": start + 364 * DAY})
    terms["policy"] = "P" + terms["policy"].astype(str).str.zfill(8)
    terms["region"] = rng.choice(["Capital", "Coast", "Rural", "Town"], spells)
    terms["age"] = rng.integers(18, 90, spells)
    terms.to_csv(folder / "policies.csv", index=False)
    row = rng.integers(spells, size=spells // 10)
    claims = {
        "policy": terms["policy"].to_numpy()[row],
        "date": start[row] + DAY * rng.integers(365, size=len(row)),
    }
    paid = rng.lognormal(7, 1, len(row)).round(2)
    pd.DataFrame(claims | {"paid": paid}).to_csv(folder / "claims.csv", index=False)
    book = bm.simulate(spells * 6 // 10, 5, rating_factors=True, seed=1).head(2 * spells)
    book.drop(columns=["true_rate", "true_theta"]).to_csv(folder / "panel.csv", index=False)


def run(job: str, folder: Path) -> None:
    policies, claims, panel = (folder / f"{name}.csv" for name in ("policies", "claims", "panel"))
    names = {
        "policy": "policy",
        "start": "start",
        "end": "end",
        "loss_date": "date",
        "amount": "paid",
    }
    build, read = bm.build_panel, bm.read_panel  # imported before the clock starts
    start = time.perf_counter()
    if job == "build_panel":
        build(policies, claims, **names)
    elif job == "pandas_lists":
        (
            pd.read_csv(policies, parse_dates=["start", "end"]),
            pd.read_csv(claims, parse_dates=["date"]),
        )
    elif job == "read_panel":
        read(panel, **{name: name for name in ("policy", "period", "claims", "exposure")})
    else:
        pd.read_csv(panel)
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def measure(job: str, folder: str) -> list[float]:
    command = [sys.executable, __file__, job, folder]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(REPEATS)]
    return [statistics.median(map(float, each)) for each in zip(*runs, strict=True)]


def main() -> None:
    for spells in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.check_call([sys.executable, __file__, str(spells), folder])
            for ours, theirs in (("build_panel", "pandas_lists"), ("read_panel", "pandas_panel")):
                (seconds, memory), (base, _) = measure(ours, folder), measure(theirs, folder)
                print(
                    f"{spells:,} spells, {ours}: {seconds:.2f} s, {memory:.2f} GB; "
                    f"pandas {base:.2f} s; ratio {seconds / base:.1f}"
                )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1].isdecimal():
        write_files(Path(sys.argv[2]), int(sys.argv[1]))
    else:
        run(sys.argv[1], Path(sys.argv[2]))
