"""Power-scaling: how far the posterior moves when a prior or the likelihood is strengthened."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logit, softmax

from bayes_bm.inference.joint_prior import free_density
from bayes_bm.inference.record import Record

THRESHOLD = 0.05  # ArviZ's
LIKELIHOOD = "likelihood"
_POWERS = (0.99, 1.01)
_SHIFTS, _NOISE_MULTIPLE = 5, 3


def log_priors(record: Record) -> dict[str, np.ndarray]:
    """Return each prior's log density at every draw, under its name in `Priors`.

    The density is that of the variance or share itself. The sampler's log or logit scale would
    add a Jacobian, which is no part of what the prior says.
    """
    by_term = record.prior.coefficient_density(record.draws().beta)[0]
    found: dict[str, np.ndarray] = {}
    for term, density in zip(record.formula.terms, by_term.T, strict=True):
        name = "intercept" if term == "Intercept" else "beta"
        name = f"terms[{term}]" if term in record.spec.priors.terms else name
        found[name] = found.get(name, 0.0) + density
    for name, prior in record.prior.others.items():
        value = record.idata["posterior"][name].transpose("chain", "draw").values.ravel()
        if prior.dist == "beta":
            value = np.clip(value, 1e-300, 1 - 1e-16)
            found[name] = free_density(prior, logit(value))[0] - np.log(value * (1 - value))
        else:
            free = np.log(np.maximum(value, 1e-300))
            found[name] = free_density(prior, free)[0] - free
    return found


def power_scale(
    quantities: Mapping[str, np.ndarray], components: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Return the ``sensitivity`` of each quantity to each component, and if it is ``flagged``.

    Even unrelated weights move a finite sample. A flag therefore needs three times the
    sensitivity that remains when the weights are slid along the draws.
    """
    lines = []
    for component, density in components.items():
        weights = _weights(density)
        for quantity, values in quantities.items():
            found = _sensitivity(values, weights)
            flagged = found >= THRESHOLD
            if flagged:
                shifts = np.arange(1, _SHIFTS + 1) * len(values) // (_SHIFTS + 1)
                noise = np.mean([_sensitivity(np.roll(values, by), weights) for by in shifts])
                flagged = bool(found >= _NOISE_MULTIPLE * noise)
            lines.append((quantity, component, found, flagged))
    return pd.DataFrame(lines, columns=["quantity", "component", "sensitivity", "flagged"])


def _weights(density: np.ndarray) -> list[np.ndarray] | None:
    if np.ptp(density) < 1e-9:  # a flat prior is the same at every power
        return None
    centred = density - density.mean()
    return [softmax(array_stats.power_scale_lw(centred, alpha=power)) for power in _POWERS]


def _sensitivity(values: np.ndarray, weights: list[np.ndarray] | None) -> float:
    if weights is None or np.ptp(values) == 0:
        return 0.0
    lower, upper = weights
    return float(array_stats.power_scale_sense(values[None], lower[None], upper[None], *_POWERS))
