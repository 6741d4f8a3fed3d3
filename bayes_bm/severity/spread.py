"""How far one claim may lie from its period's mean, for forecasts of losses."""

import numpy as np
from scipy.special import ndtri

from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.claims import Claims

_BINS, _FEWEST_SINGLES, _POINTS = 200, 50, 2000


def claim_spread(
    claims: Claims, draws: Parameters, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of its period's mean that a claim may cost, and their probabilities.

    They are the fitted claims' own, uncapped and nil ones too, in bins that narrow toward the top.
    Totals show single claims only where they hold one. With few of those, the law is lognormal.
    """
    point, cells = draws.mean(), claims.cells
    found = cells.effects(point)
    own = (found.mean + np.sqrt(found.variance) * rng.standard_normal(found.mean.shape))[
        cells.policy
    ]
    share = point.period_var * found.precision
    noise = np.sqrt(point.period_var * (1 - share)) * rng.standard_normal(share.shape)
    effect = (own + share * (found.residual - own) + noise)[claims.place, 0]
    multiples = claims.amount / np.exp(claims.terms @ point.beta[0])
    multiples[claims.positive] /= np.exp(effect)
    if claims.total is not None:
        multiples = multiples[claims.units[0][claims.units[1] == 1]]
        if len(multiples) < _FEWEST_SINGLES:
            multiples = np.exp(
                np.sqrt(point.claim_var) * ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
            )
    size = len(multiples)
    starts = np.unique(size - np.geomspace(1, size, _BINS).round().astype(int))
    widths = np.diff(starts, append=size)
    return np.add.reduceat(np.sort(multiples), starts) / widths / multiples.mean(), widths / size
