"""The paper's simulation studies I and II: the shared variance, credibility and predictive error.

The predictive error of a premium P is E[(N − P)²] for next period's count N. With P* the exact
posterior premium at the true parameters, it is E[(N − P*)²] + E[(P − P*)²]. The first part is the
same for every model, and the second, the ``excess``, has little Monte Carlo error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.record import values_of
from bayes_bm.inference.sampling import draw_posterior
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import as_draws, laws
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.studies import figures
from bayes_bm.studies.books import PERIODS, draw_book, estimate, pose, true_beta
from bayes_bm.studies.plan import Plan, Row, attempt, describe

STUDY_II_ALPHA = 0.5  # the paper does not state it
_POLICIES = 120
_RATING_DRAWS = 500
_PAPER_MODELS = ("poisson_shared", "nb_shared")
_QUANTITIES = (
    "sigma2",
    "buhlmann_z",
    "buhlmann_mse",
    "exact_mse",
    "buhlmann_excess",
    "exact_excess",
    "exact_gain",
    "mse_over_nb_shared",
)


def _rate(book: Book, effects: Laws, draws: Draws) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each policy's exact and Bühlmann premium, and the book's mean Bühlmann factor."""
    rating = Histories(book, effects).rating(draws)
    prior = book.expected(draws) / PERIODS
    exact, linear = ((prior * each).mean(axis=0) for each in (rating.bm, rating.buhlmann_bm))
    return exact, linear, float(rating.buhlmann_z.mean())


class Experiment:
    """One simulated book, and the scores of fits to it."""

    def __init__(
        self, rng: np.random.Generator, study: int, true_sigma2: float, saturated_var: float
    ) -> None:
        # A Poisson count with a gamma θ_it, as in study I, is negative binomial.
        alpha, b = (saturated_var, 0.0) if study == 1 else (STUDY_II_ALPHA, saturated_var)
        v = float(np.expm1(true_sigma2))
        self.book, theta = draw_book(rng, _POLICIES, shared_var=v, alpha=alpha, saturated_var=b)
        self.true_sigma2 = true_sigma2
        truth = Draws.of(true_beta(), v, alpha, b)
        effects = Laws("lognormal" if v else None, "gamma" if b else None)
        self.best, _, self.true_z = _rate(self.book, effects, truth)
        mean = self.book.expected(truth)[0] / PERIODS * theta
        variance = mean + (alpha + b + alpha * b) * mean**2
        self.least_mse = float(np.mean(variance + (mean - self.best) ** 2))

    def _score(self, effects: Laws, draws: Draws, sigma2: float) -> Row:
        exact, linear, factor = _rate(self.book, effects, draws)
        row = {"sigma2": sigma2, "buhlmann_z": factor, "true_buhlmann_z": self.true_z}
        for name, premium in (("buhlmann", linear), ("exact", exact)):
            row[f"{name}_excess"] = float(np.mean((premium - self.best) ** 2))
            row[f"{name}_mse"] = self.least_mse + row[f"{name}_excess"]
        return row | {"exact_gain": row["buhlmann_excess"] - row["exact_excess"]}

    def by_likelihood(self, model: str) -> Row:
        """Score the maximum likelihood fit."""
        problem = pose(model, self.book)
        found = estimate(problem)
        return self._score(laws(problem.spec), found._point, float(found.params["sigma2"]))

    def by_posterior(self, seed: int, model: str) -> Row:
        """Score posterior means under the default priors, and the 90% interval of σ²."""
        problem = pose(model, self.book)
        idata, diagnostics = draw_posterior(problem, JointPrior.resolve(problem), Settings(seed), 1)
        values = values_of(idata)
        draws, sigma2 = as_draws(problem.spec, values), values["sigma2"]
        low, high = np.quantile(sigma2, [0.05, 0.95])
        row = self._score(laws(problem.spec), draws.thin(_RATING_DRAWS), float(sigma2.mean()))
        row["sigma2_covered"] = float(low <= self.true_sigma2 <= high)
        return row | {"method": diagnostics.method, "warning": " ".join(diagnostics.problems)}


def _side_by_side(fit: Callable[[str], Row], models: tuple[str, ...], **labels: str) -> list[Row]:
    rows = {model: attempt(partial(fit, model), **labels, model=model) for model in models}
    for row in rows.values():
        if not row["failure"] and not rows["nb_shared"]["failure"]:
            gap = row["buhlmann_excess"] - rows["nb_shared"]["buhlmann_excess"]
            row["mse_over_nb_shared"] = gap
    return list(rows.values())


def _study_one(rng: np.random.Generator, **setting: float) -> list[Row]:
    return _side_by_side(Experiment(rng, 1, **setting).by_likelihood, _PAPER_MODELS)


def _study_two(rng: np.random.Generator, **setting: float) -> list[Row]:
    models = (*_PAPER_MODELS, "nb_shared_saturated")
    return _side_by_side(Experiment(rng, 2, **setting).by_likelihood, models)


def _both_ways(rng: np.random.Generator, study: int, **setting: float) -> list[Row]:
    experiment = Experiment(rng, study, **setting)
    by_posterior = partial(experiment.by_posterior, int(rng.integers(2**31)))
    return [
        *_side_by_side(experiment.by_likelihood, _PAPER_MODELS, estimator="mle"),
        *_side_by_side(by_posterior, _PAPER_MODELS, estimator="bayes"),
    ]


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    setting = [name for name in ("study", "true_sigma2", "saturated_var") if name in rows]
    bayes = "estimator" in rows
    by = [*setting, *["estimator"] * bayes, "model"]
    table = describe(rows, by, [*_QUANTITIES, *["sigma2_covered"] * bayes])
    table = table[(table["replications"] > 0) | (table["failed"] > 0)]
    true_z = rows.reindex(columns=[*setting, "true_buhlmann_z"]).groupby(setting).first()
    truth = table.join(true_z, on=setting)["true_buhlmann_z"]
    truth = truth.where(table["quantity"] == "buhlmann_z")
    truth = truth.mask(table["quantity"] == "sigma2", table["true_sigma2"])
    table.insert(len(by) + 1, "truth", truth)
    return table.reset_index(drop=True)


_GRID = [{"true_sigma2": s / 6, "saturated_var": b / 3} for s in range(4) for b in range(4)]

SIMULATION1 = Plan(
    "simulation1",
    "Study I by maximum likelihood: 120 policies, 5 periods, intercept -0.5, nb_shared true.",
    _GRID,
    100,
    _study_one,
    _summarise,
    figures.simulation,
    batch=20,
)

SIMULATION2 = Plan(
    "simulation2",
    "Study II by maximum likelihood: 120 policies, 5 periods, intercept -0.5, "
    f"nb_shared_saturated true with alpha = {STUDY_II_ALPHA}.",
    _GRID,
    100,
    _study_two,
    _summarise,
    figures.simulation,
    batch=10,
)

BAYES = Plan(
    "bayes",
    "The default Bayesian fit beside maximum likelihood, in four settings of studies I and II.",
    [
        {"study": study, "true_sigma2": sigma2, "saturated_var": 2 / 3}
        for study in (1, 2)
        for sigma2 in (0.0, 2 / 6)
    ],
    100,
    _both_ways,
    _summarise,
    figures.bayes,
    batch=2,
)
