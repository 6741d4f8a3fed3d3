"""A factor as plain JSON values, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_bm.expressions.tree import CATEGORIES
from bayes_bm.formula.factor import Factor
from bayes_bm.formula.syntax import parse_factor


def factor_state(factor: Factor) -> dict[str, Any]:
    """Return all that a factor learnt."""
    return {
        "expression": factor.expression.source,
        "label": factor.expression.label,
        "centring": [list(pair) for pair in factor.centring],
        "basis": list(factor.basis),
        "levels": list(factor.levels),
        "reach": list(factor.reach),
        "held": list(factor.held),
    }


def restore_factor(state: Mapping[str, Any]) -> Factor:
    """Rebuild a factor, running nothing. A damaged one raises ValueError."""
    # The saved label is kept, so that terms keep their names however later releases print them.
    expression = replace(parse_factor(state["expression"]), label=str(state["label"]))
    factor = Factor(
        expression,
        tuple((float(mean), float(divisor)) for mean, divisor in state["centring"]),
        tuple(map(float, state["basis"])),
        tuple(map(str, state["levels"])),
        tuple(map(float, state.get("reach", ()))),
        tuple(map(float, state.get("held", ()))),
    )
    centred = [node for node in expression.tree.walk() if node.operation in ("center", "scale")]
    operation = expression.tree.operation
    if (
        len(centred) != len(factor.centring)
        or not np.isfinite([*factor.basis, *np.ravel(factor.centring)]).all()
        or (operation != "column" and bool(factor.levels) != (operation in CATEGORIES))
    ):
        raise ValueError(f"what {expression.label} learnt does not fit it")
    with np.errstate(all="ignore"):
        trial = factor.expand(np.zeros(1), False)
    if trial.shape[1] != len(factor.names(False)):
        raise ValueError(f"{expression.label} has the wrong number of columns")
    return factor
