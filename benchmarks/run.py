"""Run bayes_bm and its peers in turn on the same model, data and cores, and write the ratios.

The tables go into docs/speed.md. ``--short`` runs Bambi and glmmTMB alone.

Needs the ``benchmarks`` extra, R with glmmTMB and lme4, and the real claim panels in the folder
that ``BAYES_BM_DATA`` names. Run it on an otherwise idle Linux machine.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from contenders import CORES, Result, formula_of, read_book
from tables import PAGE, write_tables

HERE = Path(__file__).resolve().parent
R_PEERS = ("glmmTMB", "lme4")
PYMC_PEERS = ("bambi", "latent")
PEERS = ("nuts", *PYMC_PEERS, *R_PEERS)
OURS = ("fit", "mle")
SHORT = ("bambi", "glmmTMB")
LIMIT = 30  # minutes
AGREEMENT = 0.5  # posterior standard deviations

type Job = tuple[str, str, str]  # what to run, the book and the model


def supervise(command: list[str], environment: dict[str, str], limit: float, log: Path) -> Result:
    """Run a command; return the peak memory of its processes, and how it ended."""
    with log.open("w") as output:
        child = psutil.Popen(command, env=environment, stdout=output, stderr=subprocess.STDOUT)
    start, peak = time.monotonic(), 0
    while True:
        ended_id, status, usage = os.wait4(child.pid, os.WNOHANG)
        if ended_id:
            # The system's own record, in KiB, catches a spike between two looks.
            peak = max(peak, usage.ru_maxrss * 1024)
            return {"peak_gb": peak / 1e9, "status": "failed" if status else "ok"}
        with contextlib.suppress(psutil.Error):
            family = [child, *child.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
            crowded = psutil.virtual_memory().available < 2**30
            # The minute of grace covers start-up, which is outside the job's own clock.
            if crowded or time.monotonic() - start > limit + 60:
                for each in family:
                    each.kill()
                child.wait()
                ended = (
                    {"status": "out of memory"}
                    if crowded
                    else {"status": "stopped", "seconds": limit}
                )
                return {"peak_gb": peak / 1e9, **ended}
        time.sleep(0.5)  # looking more often takes processor time from the job


def cache_folder(job: str, model: str, work: Path) -> Path:
    """PyMC compiles each model anew. Our kernel serves them all."""
    if job in PYMC_PEERS:
        return work / f"{job}-{model}"
    return work / "kernel"


def run(job: str, book: str, model: str, work: Path, limit: float, log: Path) -> Result:
    """Run one job with the compile caches kept in ``work``, so its first run there is cold."""
    caches = cache_folder(job, model, work)
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
        "BAYES_BM_CORES": str(CORES),
    }
    out = work / "result"
    if job in R_PEERS:
        frame = read_book(book)
        frame.assign(log_exposure=np.log(frame["exposure"])).to_csv(work / "book.csv", index=False)
        arguments = [HERE / "peers.R", job, model, work / "book.csv", formula_of(book), CORES, out]
        command = ["Rscript", *map(str, arguments)]
    else:
        command = [sys.executable, str(HERE / "contenders.py"), job, book, model, str(out)]
    result = supervise(command, environment, limit, log)
    if result["status"] != "ok":
        return result
    if job not in R_PEERS:
        return result | json.loads(out.read_text())
    estimates = pd.read_csv(out, index_col=0)["value"].to_dict()
    estimates["Intercept"] = estimates.pop("(Intercept)") + estimates["sigma2"] / 2
    if estimates.pop("warned"):
        result["status"] = "convergence warning"
    return result | {"seconds": estimates.pop("seconds"), "estimates": estimates}


def plain_names(values: dict[str, float]) -> dict[str, float]:
    """Write a level as R does: ``region[T.North]`` becomes ``regionNorth``."""
    return {re.sub(r"\[T\.|\]", "", name): value for name, value in values.items()}


def largest_gap(result: Result, fit: Result, mle: Result) -> float:
    """Return how far a contender is from our estimate of the same kind, in posterior sds."""
    ours = plain_names((fit if "ess" in result else mle)["estimates"])
    theirs, sd = plain_names(result["estimates"]), plain_names(fit["sd"])
    coefficients = list(ours)[: list(ours).index("shared_var")]
    if unmatched := set(coefficients) - set(theirs):
        raise SystemExit(f"A contender fitted another model: it lacks {sorted(unmatched)}.")
    return max(abs(theirs[name] - ours[name]) / sd[name] for name in ours if name in theirs)


def ratios(results: list[Result]) -> pd.DataFrame:
    """Set each run against our own warm runs on the same book and model."""
    warm = {(r["book"], r["model"], r["job"]): r for r in results if r["cache"] != "cold"}
    rows = []
    for result in results:
        row = {key: value for key, value in result.items() if key not in ("estimates", "sd")}
        fit, mle = (warm.get((row["book"], row["model"], job)) for job in ("fit", "mle"))
        if fit and mle and "seconds" in fit and "seconds" in mle and "seconds" in row:
            row["time_vs_fit"] = row["seconds"] / fit["seconds"]
            row["time_vs_mle"] = row["seconds"] / mle["seconds"]
            if "ess" in row:
                row["fit_ess_rate_vs_this"] = row["time_vs_fit"] * fit["ess"] / row["ess"]
            if "estimates" in result:
                row["gap_sd"] = largest_gap(result, fit, mle)
                if row["status"] == "ok" and row["gap_sd"] > AGREEMENT:
                    row["status"] = "answers differ"
        rows.append(row)
    return pd.DataFrame(rows)


def _with_ours(book: str, model: str, *peers: str) -> list[Job]:
    return [(job, book, model) for job in (*OURS, *peers)]


def plan() -> dict[str, list[Job]]:
    """Return the jobs behind each table of docs/speed.md."""
    models = "nb_shared", "poisson_shared"
    return {
        "samplers": _with_ours("lgpif", models[0], "nuts", *PYMC_PEERS)
        + _with_ours("lgpif", models[1], *PYMC_PEERS),
        "estimates": [job for model in models for job in _with_ours("lgpif", model, *R_PEERS)],
        "french": _with_ours("french", "poisson_shared", "glmmTMB"),
    }


def caches_to_report(job: str, book: str, model: str, work: Path, log: Path) -> list[str]:
    """LGPIF is quick enough to run cold and then warm. For other books it fills the caches."""
    if job in R_PEERS:
        return ["none"]
    folder = cache_folder(job, model, work)
    if folder.exists():
        return ["warm"]
    if book == "lgpif":
        return ["cold", "warm"]
    run(job, "lgpif", model, work, 60 * LIMIT, log)
    return ["warm"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(plan()), default=list(plan()))
    parser.add_argument("--short", dest="peers", action="store_const", const=SHORT, default=PEERS)
    parser.add_argument("--limit", type=float, default=LIMIT, help="minutes that a peer gets")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    results: list[Result] = []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        for job, book, model in dict.fromkeys(x for name in options.tables for x in plan()[name]):
            if job not in (*OURS, *options.peers):
                continue
            limit = 60 * (options.limit if job in PEERS else LIMIT)
            for cache in caches_to_report(job, book, model, work, options.out / "warm-up.log"):
                label = {"book": book, "model": model, "job": job, "cache": cache}
                log = options.out / f"{'-'.join(label.values())}.log"
                result = run(job, book, model, work, limit, log)
                results.append(label | result)
                print(log.stem, result["status"], result.get("seconds", ""), flush=True)
                (options.out / "runs.json").write_text(json.dumps(results, indent=1))
                ratios(results).to_csv(options.out / "ratios.csv", index=False)
    write_tables(ratios(results), options.tables)
    print(f"Wrote {', '.join(options.tables)} in {PAGE}.")


if __name__ == "__main__":
    main()
