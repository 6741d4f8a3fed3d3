"""The paper's simulated book of six rating classes, and maximum likelihood fits to it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from bayes_bm.data.read import read_panel
from bayes_bm.data.simulate import draw_counts, draw_effect
from bayes_bm.errors import FitError
from bayes_bm.inference.mle import MaximumLikelihood, maximise
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import Spec
from bayes_bm.likelihood.book import Book

PERIODS = 5
STATED_INTERCEPT = -0.5
_FORMULA = "x1 + x2"


@cache
def _template(policies: int) -> Problem:
    """The book, with claims to be replaced. Reading it and learning its formula happen once."""
    policy, period = np.divmod(np.arange(policies * PERIODS), PERIODS)
    x1, x2 = np.divmod(policy % 6, 2)
    frame = pd.DataFrame(
        {"policy": policy, "period": period, "n": policy % 2, "x1": x1 + 1, "x2": x2 + 1}
    )
    panel = read_panel(frame, policy="policy", period="period", claims="n")
    return Problem.pose(Spec("poisson", _FORMULA), panel)


def true_beta(intercept: float = STATED_INTERCEPT) -> np.ndarray:
    """Return the paper's coefficients."""
    return np.array([intercept, 0.5, 0.5])


def draw_book(
    rng: np.random.Generator,
    policies: int,
    *,
    intercept: float = STATED_INTERCEPT,
    shared_var: float = 0.0,
    alpha: float = 0.0,
    saturated_var: float = 0.0,
) -> tuple[Book, np.ndarray]:
    """Return a book of NB(λ θ_i θ_it, α) counts, and its lognormal θ_i. θ_it is gamma."""
    book = _template(policies).book
    theta = draw_effect(rng, shared_var, "lognormal", policies)
    mean = np.exp(book.matrix @ true_beta(intercept))[book.design] * theta[book.policy]
    return replace(book, claims=draw_counts(rng, mean, alpha, saturated_var)), theta


def pose(model: str, book: Book) -> Problem:
    """Return the problem of fitting a model to a book from `draw_book`."""
    return replace(_template(book.n_policies), spec=Spec(model, _FORMULA), book=book)


def estimate(problem: Problem) -> MaximumLikelihood:
    """Maximise the likelihood. A search that does not converge is a failed fit."""
    result = maximise(problem, cores=1)
    if not result.converged:
        raise FitError("The maximum likelihood search did not converge.")
    return result
