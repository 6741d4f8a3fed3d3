"""The paper's Table 1: a Poisson model finds a shared effect in independent counts."""

import numpy as np
import pandas as pd

from bayes_bm.studies import figures
from bayes_bm.studies.books import draw_book, estimate, pose
from bayes_bm.studies.plan import Plan, Row, attempt, describe


def _replicate(rng: np.random.Generator, intercept: float, saturated_var: float) -> list[Row]:
    book, _ = draw_book(rng, 30, intercept=intercept, saturated_var=saturated_var)
    problem = pose("poisson_shared", book)
    return [attempt(lambda: {"sigma2": float(estimate(problem).params["sigma2"])})]


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    by = ["intercept", "saturated_var"]
    return describe(rows, by, ["sigma2"])[[*by, "mean", "sd"]]


TABLE1 = Plan(
    "table1",
    "Maximum likelihood sigma2 of poisson_shared on independent counts: 30 policies, 5 periods.",
    [{"intercept": each, "saturated_var": b / 6} for each in (-0.5, 0.5) for b in range(4)],
    100,
    _replicate,
    _summarise,
    figures.table1,
    batch=50,
)
