"""Today's times against an earlier commit's, in one run. Each job has a fresh process.

Needs git, and the real claim panels in the folder that ``BAYES_BM_DATA`` names.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RENEWAL = {"driver_age": 40, "region": "A", "vehicle_class": "B", "mileage": 9000, "exposure": 1}
JOBS = {
    "100000": ("simulated_100000", ["fit", "rate"]),
    "french": ("french", ["fit", "rate", "analyse"]),
    "lgpif": ("lgpif", ["fit", "rate", "analyse"]),
    "3000": ("simulated_3000", ["fit", "rate", "analyse", "100 quotes"]),
    "refine": ("french", ["fit", "refine"]),
    "1000000": ("simulated_1000000", ["fit", "rate"]),
}


def measure(job: str, out: Path) -> dict[str, float]:
    """Return each step's seconds: on a small book, the least of three turns."""
    from contenders import formula_of, read_book

    import bayes_bm as bm

    warnings.simplefilter("ignore", bm.BayesBMWarning)
    columns = {name: name for name in ("policy", "period", "claims", "exposure")}
    small = bm.read_panel(read_book("simulated_300"), **columns)
    bm.Model("nb_shared").fit(small, seed=1).rate(small)  # it fills the caches
    book, steps = JOBS[job]
    panel, formula = bm.read_panel(read_book(book), **columns), formula_of(book)
    made, found = {}, {}
    work = {
        "fit": lambda: bm.Model("nb_shared", formula).fit(panel, seed=1),
        "rate": lambda: made["fit"].rate(panel),
        "analyse": lambda: bm.analyse(panel, formula, seed=1),
        "100 quotes": lambda: [made["fit"].quote([0, k % 3, 0], RENEWAL) for k in range(100)],
        "refine": lambda: bm.refine(made["fit"], panel).fit,
    }
    for step in steps * (3 if panel.n_policies < 10_000 else 1):
        start = time.perf_counter()
        made[step] = work[step]()
        found[step] = min(time.perf_counter() - start, found.get(step, float("inf")))
        print(json.dumps(found))
    found["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    made.get("refine", made["fit"]).save(out)
    return found


def _in_a_process(job: str, source: str, out: Path, limit: float | None) -> dict[str, float]:
    command = [sys.executable, "-u", __file__, "--measure", job, "--out", str(out)]
    said = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": source}, timeout=limit)
    return json.loads(said.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="72e4b8b", help="the earlier commit")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--out", type=Path, default=Path("results/release"), help="for the fits")
    parser.add_argument(
        "--patience", type=float, default=50, help="with the earlier one, in our times"
    )
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure, given.out)))
        return
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.check_output(["git", "archive", given.against, "bayes_bm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=files, check=True)
        for job in given.jobs:
            now = _in_a_process(job, str(ROOT), given.out / f"{job}-now.nc", None)
            limit = given.patience * sum(now.values()) + 30
            try:
                then = _in_a_process(job, earlier, given.out / f"{job}-then.nc", limit)
            except subprocess.TimeoutExpired as stopped:
                print(
                    f"{job}: {now}; the earlier one was stopped after {limit:.0f} s, "
                    f"with {stopped.output}"
                )
                continue
            for step, x in then.items():
                print(f"{job} {step}: {x:.2f} then, {now[step]:.2f} now, {x / now[step]:.2f} times")


if __name__ == "__main__":
    main()
