"""One timed job in a process of its own: ``contenders.py JOB BOOK MODEL OUT.json``.

The clock starts with the libraries imported and the data in memory, as it does for the R peers.
It covers building the design, compiling or loading compiled code, tuning, and sampling.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

CORES = 2
DRAWS, CHAINS = 1000, 4
FORMULAS = {
    "lgpif": "LnCoverage + lnDeduct + NoClaimCredit + TypeCity + TypeCounty + TypeMisc"
    " + TypeSchool + TypeTown",
    "french": "Usage + VehType + VehPower",
    "rand": "bs(age, df=4) + female + C(coins) + C(site) + disea + physlm + health + linc",
    "simulated": "driver_age + region + vehicle_class + log(mileage)",
}

type Result = dict[str, Any]


def formula_of(book: str) -> str:
    return FORMULAS[book.split("_")[0]]


def read_book(book: str) -> pd.DataFrame:
    """Return ``lgpif``, ``french``, ``rand`` or ``simulated_POLICIES``, with like columns."""
    if book.startswith("simulated"):
        return _simulate(int(book.split("_")[1]))
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BAYES_BM_DATA", default))
    if book == "lgpif":
        names = {"PolicyNum": "policy", "Year": "period", "Freq": "claims"}
        return pd.read_csv(folder / "lgpif.csv").rename(columns=names).assign(exposure=1.0)
    if book == "rand":
        return pd.read_csv(folder / "rand_hie.csv.gz").rename(columns={"year": "period"})
    names = {"IDpol": "policy", "Year": "period", "NbClaim": "claims", "Expo": "exposure"}
    return pd.read_csv(folder / "fremotor2.csv.gz").rename(columns=names)


def _simulate(policies: int) -> pd.DataFrame:
    """Five full years for every policy, and a mileage that differs in every row."""
    import bayes_bm as bm

    rng = np.random.default_rng(1)
    book = bm.simulate(policies, 5, seed=rng)

    def lasting(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, 5)

    region, vehicle = (lasting(rng.integers(4, size=policies)) for _ in range(2))
    age = lasting(rng.integers(18, 80, policies)) + np.tile(np.arange(5), policies)
    mileage = lasting(rng.lognormal(9.3, 0.5, policies)) * rng.lognormal(0, 0.1, len(book))
    log_rate = (
        -1.9 - 0.01 * (age - 50) - 0.1 * region + 0.1 * vehicle + 0.3 * np.log(mileage / 11e3)
    )
    mean = np.exp(log_rate) * book["true_theta"].to_numpy() * rng.gamma(2, 0.5, len(book))
    return book.drop(columns=["true_rate", "true_theta"]).assign(
        claims=rng.poisson(mean),
        driver_age=age,
        region=pd.Categorical.from_codes(region, list("ABCD")),
        vehicle_class=pd.Categorical.from_codes(vehicle, list("ABCD")),
        mileage=mileage,
    )


def timed[R](work: Callable[[], R]) -> tuple[R, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def ours(job: str, frame: pd.DataFrame, formula: str, name: str) -> Result:
    import bayes_bm as bm

    model = bm.Model(name, formula)
    columns = {role: role for role in ("policy", "period", "claims", "exposure")}
    read = bm.read_panel  # bayes_bm imports a name on first use, which the clock must not see
    panel, reading = timed(lambda: read(frame, **columns))

    if job == "mle":
        estimate, seconds = timed(lambda: model.mle(panel))
        return {"seconds": reading + seconds, "estimates": estimate.params.to_dict()}
    if job == "latent":
        import pymc as pm

        options = {"cores": CORES, "random_seed": 1, "var_names": ["beta", "sigma2"]}
        options["var_names"] += ["alpha"] * (name == "nb_shared")
        trace, seconds = timed(
            lambda: pm.sample(DRAWS, chains=CHAINS, model=model.build(panel, "latent"), **options)
        )
        means = trace.posterior.mean(["chain", "draw"])
        estimates = means["beta"].to_series().to_dict() | {"sigma2": float(means["sigma2"])}
        return {"seconds": seconds, "ess": _smallest_ess(trace.posterior), "estimates": estimates}
    method = "auto"
    if job == "nuts":
        import nutpie  # noqa: F401

        method = "nuts"
    fit, seconds = timed(lambda: model.fit(panel, DRAWS, CHAINS, 1, cores=CORES, method=method))
    summary = fit.summary()
    return {
        "seconds": reading + seconds,
        "ess": summary["ess_bulk"].min(),
        "method": fit.diagnostics.method,
        "estimates": summary["mean"].to_dict(),
        "sd": summary["sd"].to_dict(),
    }


def bambi(frame: pd.DataFrame, formula: str, name: str) -> Result:
    import bambi as bmb
    import nutpie  # noqa: F401

    family = "negativebinomial" if name == "nb_shared" else "poisson"
    frame = frame.assign(log_exposure=np.log(frame["exposure"]))
    offset = " + offset(log_exposure)" if frame["log_exposure"].any() else ""

    def work() -> Any:
        text = f"claims ~ {formula}{offset} + (1 | policy)"
        model = bmb.Model(text, frame, family=family, categorical=["policy"])
        options = {"cores": CORES, "random_seed": 1, "inference_method": "nutpie"}
        return model.fit(draws=DRAWS, chains=CHAINS, **options)

    trace, seconds = timed(work)
    # Only the parameters that both sides have count, not the policies' own effects.
    posterior = trace.posterior.to_dataset().drop_vars("1|policy")
    estimates = {"sigma2": float((posterior["1|policy_sigma"] ** 2).mean())}
    for term, mean in posterior.mean(["chain", "draw"]).items():
        levels = mean.to_series().items() if mean.ndim else [("", mean)]
        estimates |= {f"{term}{level}": float(value) for level, value in levels}
    estimates["Intercept"] += estimates["sigma2"] / 2
    estimates.pop("alpha", None)  # it is the reciprocal of ours
    return {"seconds": seconds, "ess": _smallest_ess(posterior), "estimates": estimates}


def _smallest_ess(posterior: Any) -> float:
    import arviz as az

    return min(float(az.ess(each).min()) for each in posterior.data_vars.values())


if __name__ == "__main__":
    job, book, name, out = sys.argv[1:]
    arguments = (read_book(book), formula_of(book), name)
    result = bambi(*arguments) if job == "bambi" else ours(job, *arguments)
    Path(out).write_text(json.dumps(result))
