"""The slight bias of tables against a posterior, taken out of what a history is judged against."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_bm.export.plan import Plan
from bayes_bm.export.pricing import Inputs, priced
from bayes_bm.export.tables import rounded

_SLIGHT, _TRIAL = 5e-4, 0.01
_MOST = 0.02  # a larger gap has another cause, and must show


def _of_counts(plan: Plan, factor: float) -> Plan:
    return replace(plan, coefficient=plan.coefficient and replace(plan.coefficient, balance=factor))


def _of_amounts(plan: Plan, factor: float) -> Plan:
    usual = plan.parts["payment"]
    return replace(
        plan, parts=plan.parts | {"payment": replace(usual, base=rounded(usual.base * factor))}
    )


def balanced(plan: Plan, inputs: Inputs, rates: pd.DataFrame) -> tuple[Plan, pd.DataFrame]:
    """Return the plan with the model's total frequency and premium, and its prices."""

    def gap(table: pd.DataFrame, name: str) -> float:
        own = table[name] - rates[name]
        return float(own.sum() / (rates[name][own.notna()].sum() or 1))

    table = priced(plan, inputs)
    steps: list[tuple[object, str, Callable[[Plan, float], Plan]]]
    steps = [(plan.coefficient, "frequency", _of_counts), (plan.amounts, "premium", _of_amounts)]
    for rule, name, moved in steps:
        if rule and abs(now := gap(table, name)) > _SLIGHT:
            slope = (gap(priced(moved(plan, 1 + _TRIAL), inputs), name) - now) / _TRIAL
            if slope < -0.01:
                plan = moved(plan, rounded(1 + np.clip(-now / slope, -_MOST, _MOST)))
                table = priced(plan, inputs)
    return plan, table
