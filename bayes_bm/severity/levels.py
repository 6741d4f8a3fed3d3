"""Levels of the rating factors whose claims cannot give them a cost of their own."""

import numpy as np

from bayes_bm.errors import warn
from bayes_bm.files.table import some
from bayes_bm.formula.design import Design, Formula

_FLATTENED, _TELLING = 0.25, 10  # claims over a stated cap: a level's share, and their number


def warn_of_levels(
    formula: Formula, design: Design, row: np.ndarray, amount: np.ndarray, cap: float | None
) -> None:
    """Warn of each kind once, given every claim's row of the panel and its amount."""
    found: dict[str, list[str]] = {}
    for factor, values in zip(formula.factors, design.values, strict=True):
        if not factor.levels:
            continue
        level, size = values[design.row[row]], len(factor.levels)
        count, total, over = (
            np.bincount(level, each, size) for each in (None, amount, amount > (cap or np.inf))
        )
        kinds = {
            "No claim has an amount where {}. A claim there is expected to cost about what the "
            "book's do.": count == 0,
            "The claims cost nothing on balance, or less, where {}. The more of them there are, "
            "the nearer to nothing their expected cost, which is never below it.": (count > 0)
            & (total <= 0),
            "Over a quarter of the claims exceed the cap where {}, so other classes pay part of "
            "their cost. Without a cap, each class has one of its own.": over
            > np.maximum(_FLATTENED * count, _TELLING),
        }
        for text, which in kinds.items():
            if named := [factor.levels[k] for k in np.flatnonzero(which)]:
                found.setdefault(text, []).append(f"{factor.expression.label} is {some(named, 8)}")
    for text, places in found.items():
        warn(f"In the model of amounts: {text.format(', or where '.join(places))}")
