"""The shortcuts for large books: their calibration and accuracy, and a fit on a cluster.

Each part's size and pass mark is fixed here. ``agreement`` reads the fits that release.py saved.
"""

import argparse
import os
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import formula_of, read_book

import bayes_bm as bm
from bayes_bm.data.simulate import draw_counts, draw_effect
from bayes_bm.studies import uniformity

COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure")}


def calibration() -> None:
    """Ranks of the truth on 200 books of 8,000 policies. Each p-value must pass 0.01 / 5."""
    slopes, variance = bm.Prior("normal", mu=0, sigma=0.3), bm.Prior("half_normal_sd", sigma=0.7)
    level = bm.Prior("normal", mu=-1, sigma=0.3)
    priors = bm.Priors(
        intercept=level, terms={"x": slopes, "rare": slopes}, shared_var=variance, alpha=variance
    )
    model, size = bm.Model("nb_shared", "x + rare", priors=priors), 8000
    book = pd.DataFrame(
        {"policy": np.repeat(range(size), 2), "period": [1, 2] * size, "exposure": 1}
    )
    book = book.assign(x=np.random.default_rng(0).normal(size=2 * size), rare=book["policy"] < 15)
    terms, ranks, errors = book[["x", "rare"]].to_numpy(float), [], []
    for seed in range(200):
        rng = np.random.default_rng([7, seed])
        beta, (v, alpha) = rng.normal(0, 0.3, 2), rng.normal(0, 0.7, 2) ** 2
        intercept = rng.normal(-1, 0.3) - terms.mean(axis=0) @ beta
        mean = np.exp(intercept + terms @ beta) * draw_effect(rng, v, "lognormal", size).repeat(2)
        panel = bm.read_panel(book.assign(claims=draw_counts(rng, mean, alpha)), **COLUMNS)
        fit = model.fit(panel, 250, seed=seed)
        draws = fit.record.draws().thin(199)
        ranks.append(
            (
                np.column_stack([draws.beta, draws.shared_var, draws.alpha])
                < [intercept, *beta, v, alpha]
            ).sum(axis=0)
        )
        errors.append(fit.diagnostics.stand_in_error)
    print([round(uniformity.p_value(each), 3) for each in np.transpose(ranks)])
    print(pd.Series(errors, dtype=float).describe().to_string())


def agreement() -> None:
    """Beyond three Monte Carlo errors, means may differ by 0.05 sd and sds by 3%."""
    for path in sorted(Path("results/release").glob("*-now.nc")):
        fit, earlier = bm.load(path), bm.load(str(path).replace("-now", "-then"))
        ours, exact = fit.summary(), earlier.summary()
        noise = np.sqrt(1 / ours["ess_bulk"] + 1 / exact["ess_bulk"])
        mean, sd = ((ours[x] - exact[x]).abs() / exact["sd"] for x in ("mean", "sd"))
        print(
            f"{path.stem}: error {fit.diagnostics.stand_in_error}; means {mean.max():.3f}, beyond "
            f"noise {(mean - 3 * noise).max():.3f}; sds {sd.max():.3f}, "
            f"beyond noise {(sd - 3 * noise).max():.3f}"
        )
    for job, book in (("french", "french"), ("100000", "simulated_100000")):
        panel = bm.read_panel(read_book(book), **COLUMNS)
        some = panel.subset(panel.policy_index % (panel.n_policies // 3000) == 0)
        fit = bm.load(f"results/release/{job}-now.nc")
        gap = (
            (fit.rate(some).select_dtypes(float) / fit.rate(some, draws=4000) - 1)
            .abs()
            .max()
            .dropna()
        )
        ends = gap.index.str.endswith(("_lower", "_upper"))
        print(
            f"{job}: rates' means within {gap[~ends].max():.3%}, ends within {gap[ends].max():.2%}"
        )


def cluster() -> None:
    """Twenty million rows on two workers of 2 GB, one of which is killed on the way."""
    from distributed import Client, LocalCluster

    part, options = read_book("simulated_200000"), {"host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as workers,
        Client(workers) as client,
    ):
        for k in range(20):  # the mileage differs a little, so that no two histories are equal
            own = part.assign(policy=part["policy"] + 200_000 * k, mileage=part["mileage"] + k / 20)
            own.to_parquet(Path(folder, f"{k}.parquet"))
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(60, os.kill, (victim, 9)).start()
        start, model = time.perf_counter(), bm.Model("nb_shared", formula_of("simulated"))
        print(model.fit_parquet(folder, **COLUMNS, client=client, seed=1))
        print(f"{time.perf_counter() - start:.0f} s")


PARTS = {each.__name__: each for each in (calibration, agreement, cluster)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    for name in parser.parse_args().parts:
        PARTS[name]()
