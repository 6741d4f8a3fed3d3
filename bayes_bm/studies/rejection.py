"""How often the three tests for a shared effect reject: Theorem 1, size and power."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.checks.score.run import score_tests_from_arrays
from bayes_bm.data.simulate import draw_counts, draw_effect
from bayes_bm.errors import FitError
from bayes_bm.studies import figures
from bayes_bm.studies.books import PERIODS, draw_book
from bayes_bm.studies.plan import Plan, Row, attempt, describe

LEVEL = 0.05
TESTS = ("pinquet", "nb", "permutation")
_POLICIES = 100


def _p_values(rng: np.random.Generator, *arrays: np.ndarray, **options: Any) -> list[Row]:
    def work() -> Row:
        found = score_tests_from_arrays(*arrays, seed=int(rng.integers(2**31)), **options).p_values
        if np.isnan(list(found.values())).any():
            raise FitError("A test gave no p-value.")
        return dict(found)

    return [attempt(work)]


def _six_classes(rng: np.random.Generator, saturated_var: float, policies: int) -> list[Row]:
    book, _ = draw_book(rng, policies, saturated_var=saturated_var)
    return _p_values(rng, book.claims, book.policy, book.matrix, row=book.design)


def _uniform_covariate(
    rng: np.random.Generator,
    alpha: float,
    shared_var: float,
    saturated_var: float = 0.0,
    saturated_mixing: str = "gamma",
) -> list[Row]:
    policy = np.repeat(np.arange(_POLICIES), PERIODS)
    x = rng.random(len(policy))
    mean = np.exp(x) * draw_effect(rng, shared_var, "gamma", _POLICIES)[policy]
    claims = draw_counts(rng, mean, alpha, saturated_var, saturated_mixing)
    return _p_values(rng, claims, policy, np.column_stack([np.ones(len(x)), x]))


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    settings = list(rows.columns[: rows.columns.get_loc("replication")])
    p_values = rows.reindex(columns=list(TESTS))
    rejected = (p_values <= LEVEL).astype(float).where(p_values.notna())
    table = describe(rows.assign(**rejected), settings, TESTS)
    return table.drop(columns="sd").rename(columns={"quantity": "test", "mean": "rejection_rate"})


THEOREM1 = Plan(
    "theorem1",
    "Rejections at 5% on independent Poisson-gamma counts, as the book of Table 1 grows.",
    [
        {"saturated_var": b, "policies": k}
        for b in (0.0, 0.05, 1 / 6, 3 / 6)
        for k in (12, 30, 60, 120, 300, 600, 1200)
    ],
    500,
    _six_classes,
    _summarise,
    figures.theorem1,
    batch=100,
)

POWER = Plan(
    "power",
    "Rejections at 5% under nb_shared with a gamma effect: 100 policies, 5 periods.",
    [{"alpha": alpha, "shared_var": v / 10} for alpha in (0.2, 0.5, 1.0) for v in range(11)],
    1000,
    _uniform_covariate,
    _summarise,
    figures.power,
    batch=200,
)

REJECTION = Plan(
    "rejection",
    "Rejections at 5% on three independent and two dependent designs: 100 policies, 5 periods.",
    [
        {"alpha": alpha, "shared_var": v, "saturated_var": b, "saturated_mixing": law}
        for alpha, v, b, law in [
            (0.5, 0.0, 0.0, "gamma"),
            (0.5, 0.0, 1.0, "gamma"),
            (0.2, 0.0, 2.0, "lognormal"),
            (0.5, 0.1, 0.0, "gamma"),
            (0.5, 0.2, 0.0, "gamma"),
        ]
    ],
    1000,
    _uniform_covariate,
    _summarise,
    figures.rejection,
    batch=200,
)
