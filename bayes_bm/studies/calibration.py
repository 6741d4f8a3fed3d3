"""Simulation-based calibration of the samplers and of rating.

Parameters are drawn from the prior, and a book from them. If the posterior is right, each true
value's rank among the posterior draws is uniform, and a 90% interval holds it 90% of the time.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import binomtest

from bayes_bm.data.panel import Panel
from bayes_bm.data.read import read_panel
from bayes_bm.data.simulate import draw_counts
from bayes_bm.inference.diagnostics import flatten
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.priors import Prior, Priors
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import posterior_dataset
from bayes_bm.inference.spec import DIMENSIONS, MODELS, as_draws, laws
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.model import Model
from bayes_bm.studies import figures, uniformity
from bayes_bm.studies.plan import Plan, Row, attempt

INTERVAL = 0.9
# The default coefficients look at the claims, which calibration forbids. The variances keep theirs.
PRIORS = Priors(
    intercept=Prior("normal", mu=-1, sigma=1),
    beta=Prior("normal", mu=0, sigma=0.5),
)
_POLICIES, _PERIODS = 200, 5
_RATED = 16  # policies of each book, whose intervals of θ are pooled
_POOLED = "theta_pooled"
_FORMULA = "urban + score"
_CASES: dict[str, dict[str, Any]] = {  # of nb_shared
    "variance": {"variance": "zone + score"},
    "pooled": {"formula": f"{_FORMULA} + (1 | urban:zone)"},
    "calendar": {"calendar": True},
    # Enough levels for the sampler to take them apart, and policies that move between them.
    "all, gamma": {
        "formula": f"{_FORMULA} + (1 | street)",
        "variance": "urban",
        "calendar": True,
        "mixing": "gamma",
    },
    "nuts": {},
    "gamma": {"mixing": "gamma"},
    "fading": {"fading": True},
    "fading, gamma": {"fading": True, "mixing": "gamma", "variance": "urban"},
}
_CASE_DRAWS = 250  # from each of four chains


@cache
def _design() -> Panel:
    """A book whose claims are replaced: a class, a score, late entries and part years."""
    rng = np.random.default_rng(0)
    policy, period = np.divmod(np.arange(_POLICIES * _PERIODS), _PERIODS)
    entry = np.where(rng.random(_POLICIES) < 0.3, rng.integers(_PERIODS, size=_POLICIES), 0)
    frame = pd.DataFrame({"policy": policy, "period": period, "claims": policy % 2})
    frame["exposure"] = np.where(period == entry[policy], rng.uniform(0.25, 1, len(policy)), 1.0)
    frame["urban"] = policy % 2
    frame["score"] = rng.standard_normal(_POLICIES)[policy]
    frame["zone"] = rng.integers(12, size=_POLICIES)[policy].astype(str)
    frame["street"] = rng.integers(400, size=len(policy)).astype(str)
    columns = {name: name for name in ("policy", "period", "claims", "exposure")}
    return read_panel(frame[period >= entry[policy]], **columns)  # type: ignore[arg-type]


@cache
def _problem(case: str) -> Problem:
    options: dict[str, Any] = {"formula": _FORMULA} | _CASES.get(case, {})
    return Problem.pose(
        Model(case if case in MODELS else "nb_shared", priors=PRIORS, **options), _design()
    )


def _derived(histories: Histories, draws: Draws, policy: int) -> dict[str, np.ndarray]:
    """The log-likelihood, which a posterior that ignored the data would get wrong, and rates."""
    rating = histories.take(np.array([policy])).rating(draws)
    return {
        "log_likelihood": histories.total(draws),
        "bm": rating.bm[:, 0],
        "buhlmann_z": rating.buhlmann_z[:, 0],
    }


def _by_name(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the draws of each parameter. A refinement's last entry stands for all of them."""
    last = {dim: -1 for dim in DIMENSIONS.values() if dim != "term" and dim in posterior.dims}
    # These two are increasing functions of another parameter, and would repeat its ranks.
    repeats = ["sigma2"] if "noise_split" in posterior else ["sigma2", "overdispersion"]
    names, chains = flatten(posterior.isel(last), without=repeats)
    return dict(zip(names, chains.reshape(len(names), -1), strict=True))


def _calibrate(rng: np.random.Generator, name: str) -> Row:
    problem = _problem(name)
    model, book = problem.spec, problem.book
    assert isinstance(model, Model)
    values = JointPrior.resolve(problem).draw(rng, 1)
    truth = as_draws(model, values)
    alpha, b = truth.alpha[0], truth.saturated_var[0]
    # θ is ranked in the period that is priced, which follows each history.
    longer = problem.histories().followed_by(book.rows(book.policy_start[1:] - 1))
    path, priced = longer.fresh_theta(truth, rng)[0], longer.book.policy_start[1:] - 1
    theta, mean = path[priced], book.row_means(truth) * np.delete(path, priced)
    book = replace(book, claims=draw_counts(rng, mean, alpha, b, model.saturated_mixing))
    histories = Histories(book, laws(model), cores=1)
    rated = rng.choice(_POLICIES, _RATED, replace=False)
    # One policy a book is ranked: those of one book share its parameters, so are not independent.
    policy = int(rated[0])

    panel = read_panel(_design().frame.assign(claims=book.claims), **vars(_design().columns))
    how: dict[str, Any] = {"draws": _CASE_DRAWS} if name in _CASES else {}
    how |= {"method": "nuts"} if name == "nuts" else {}
    fit = model.fit(panel, seed=int(rng.integers(2**31)), cores=1, **how)
    rates = fit.rate(panel.subset(np.isin(book.policy, rated)), interval=INTERVAL)

    true = _by_name(posterior_dataset(problem.coords, values, 1))
    true |= _derived(histories, truth, policy) | {"theta": theta[[policy]]}
    draws = fit.record.draws()
    kept = np.arange(uniformity.RANK_DRAWS) * len(draws) // uniformity.RANK_DRAWS
    whole = _by_name(fit.record.posterior)
    thinned = {n: each[kept] for n, each in whole.items()}
    thinned |= _derived(histories, draws[kept], policy)
    levels = rng.random((1, len(kept), 1))
    own = histories.take(np.array([policy]))
    thinned["theta"] = own.theta_quantiles(draws[kept], levels).ravel()

    ends = [(1 - INTERVAL) / 2, (1 + INTERVAL) / 2]
    intervals = {n: np.quantile(each, ends) for n, each in whole.items()}
    for each in ("bm", "buhlmann_z", "theta"):
        intervals[each] = rates.loc[policy, [f"{each}_lower", f"{each}_upper"]].to_numpy(float)
    row: Row = {"method": fit.diagnostics.method, "claims": int(book.claims.sum())}
    row |= {f"true_{n}": float(true[n][0]) for n in whole}
    row |= {f"rank_{n}": int((each < true[n]).sum()) for n, each in thinned.items()}
    row |= {f"covered_{n}": float(lo <= true[n][0] <= hi) for n, (lo, hi) in intervals.items()}
    held = pd.Series(theta)[rates.index].between(rates["theta_lower"], rates["theta_upper"])
    return row | {f"covered_{_POOLED}": float(held.mean())}


def _replicate(rng: np.random.Generator, model: str) -> list[Row]:
    return [attempt(lambda: _calibrate(rng, model))]


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for model, fits in rows.groupby("model", sort=False):
        good = fits[fits["failure"] == ""].dropna(axis="columns", how="all")
        method = fits.reindex(columns=["method"])["method"]
        counts = {
            "replications": len(good),
            "failed": len(fits) - len(good),
            "laplace": int((method == "laplace").sum()),
            "nuts": int((method == "nuts").sum()),
            "split_hmc": int((method == "split_hmc").sum()),
            "warned": int((fits["warning"] != "").sum()),
        }
        measured = [c.split("_", 1)[1] for c in good if c.startswith(("rank_", "covered_"))]
        for name in dict.fromkeys(measured or [""]):
            line = dict.fromkeys(("rank_p_value", "coverage", "se", "coverage_p_value"), np.nan)
            if (ranks := good.get(f"rank_{name}")) is not None:
                line["rank_p_value"] = uniformity.p_value(ranks.to_numpy())
            if (covered := good.get(f"covered_{name}")) is not None:
                line |= {"coverage": covered.mean(), "se": covered.sem()}
                if name != _POOLED:
                    test = binomtest(int(covered.sum()), len(covered), INTERVAL)
                    line["coverage_p_value"] = test.pvalue
            lines.append({"model": model, "quantity": name} | line | counts)
    return pd.DataFrame(lines)


CALIBRATION = Plan(
    "calibration",
    f"Ranks and {INTERVAL:.0%} coverage of the default fit: {_POLICIES} policies, up to "
    f"{_PERIODS} periods, intercept {PRIORS.intercept}, beta {PRIORS.beta}.",
    [{"model": name} for name in ("poisson_shared", "nb_shared", "nb_shared_saturated")],
    (1000, 2000, 300),  # a fit of the last model costs ten of the others
    _replicate,
    _summarise,
    figures.calibration,
    batch=1,
)
SAMPLERS = replace(
    CALIBRATION,
    name="samplers",
    design=f"Calibration of nb_shared with each refinement, under NUTS and with a gamma effect: "
    f"{_POLICIES} policies, 4 chains of {_CASE_DRAWS} draws.",
    settings=[{"model": name} for name in _CASES],
    replications=(200, 200, 200, 100, 300, 500, 400, 100),
)
