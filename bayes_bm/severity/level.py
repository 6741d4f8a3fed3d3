"""From relative costs to money: the book's level, the loading for large claims, a claim's spread.

None of them relies on the lognormal law, whose mean is far off where the tail is of another kind.
"""

import numpy as np

from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.claims import Claims

_MOST_GROUPS, _CHECKED_DRAWS, _BINS = 1000, 64, 200


def relative_costs(claims: Claims, draws: Parameters, uses_history: bool) -> np.ndarray:
    """Return exp(x'β) times any coefficient, as claims × draws."""
    costs = np.exp(claims.terms @ draws.beta.T)
    if uses_history:
        costs *= claims.cells.effects(draws).coefficient(draws)[claims.policy]
    return costs


def draw_levels(
    claims: Claims, draws: Parameters, uses_history: bool, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return each draw's ``level`` and ``loading``, with which the fitted claims balance.

    A claim's capped cost is its relative cost times the level, and its whole cost 1 + loading
    times that. Their uncertainty is that of a Bayesian bootstrap over policies.
    """
    centre = draws.mean()
    fitted = relative_costs(claims, centre, uses_history)[:, 0]

    def log_total(at: Parameters) -> float:
        return float(np.log(relative_costs(claims, at, uses_history).sum() / fitted.sum()))

    # The book's total is smooth in the parameters, and the level takes its slope back out.
    points, middle = np.column_stack(draws), np.column_stack(centre)
    steps = np.diag(1e-3 * np.maximum(points.std(axis=0), 1e-12))
    slopes = [log_total(_unpacked(middle + step)) / step.sum() for step in steps]
    drift = (points - middle) @ slopes
    some = np.arange(_CHECKED_DRAWS) * len(points) // _CHECKED_DRAWS
    bend = np.mean([np.exp(log_total(draws.take(slice(i, i + 1))) - drift[i]) for i in some])

    group = np.unique(claims.policy, return_inverse=True)[1] % _MOST_GROUPS
    parts = (claims.capped, claims.amount - claims.capped, fitted)
    sums = np.column_stack([np.bincount(group, each) for each in parts])
    *drawn, base = (rng.standard_exponential((len(points), len(sums))) @ sums).T
    capped, excess = (
        ratio * (total / fitted.sum() / ratio.mean() if total else 0.0)
        for ratio, total in zip(np.divide(drawn, base), sums.sum(axis=0), strict=False)
    )
    return {"level": capped / bend * np.exp(-drift), "loading": excess / capped}


def _unpacked(points: np.ndarray) -> Parameters:
    return Parameters(points[:, :-3], *points[:, -3:].T)


def claim_spread(
    claims: Claims, draws: Parameters, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of its period's mean that a claim may cost, and their probabilities.

    They are the fitted claims' own, uncapped and nil ones too, in bins that narrow toward the top.
    """
    point, cells = draws.mean(), claims.cells
    found = cells.effects(point)
    own = (found.mean + np.sqrt(found.variance) * rng.standard_normal(found.mean.shape))[
        cells.policy
    ]
    share = point.period_var * found.precision
    noise = np.sqrt(point.period_var * (1 - share)) * rng.standard_normal(share.shape)
    effect = (own + share * (found.residual - own) + noise)[claims.place, 0]
    multiples = claims.amount.copy()
    multiples[claims.positive] /= np.exp(claims.rows[:, :-1] @ point.beta[0] + effect)
    size = len(multiples)
    starts = np.unique(size - np.geomspace(1, size, _BINS).round().astype(int))
    widths = np.diff(starts, append=size)
    return np.add.reduceat(np.sort(multiples), starts) / widths / multiples.mean(), widths / size
