"""Power-scaling: how far the posterior moves when a prior or the likelihood is strengthened."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import softmax

from bayes_bm.inference.proving import LARGEST_ERROR
from bayes_bm.inference.record import Record
from bayes_bm.inference.spec import sampled
from bayes_bm.likelihood.histories import Histories

THRESHOLD = 0.05  # ArviZ's
LIKELIHOOD = "likelihood"
_POWERS = (0.99, 1.01)
_SHIFTS, _NOISE_MULTIPLE = 5, 3
_CHECKED = 32


def log_likelihood(record: Record, histories: Histories) -> np.ndarray:
    """Return it at each draw up to a constant: from the sampler's density, if that agrees."""
    draws, values, kept = (
        record.draws(),
        record.values(),
        record.idata["sample_stats"].variables.get("lp"),
    )
    if record.prior and kept is not None:
        with np.errstate(all="ignore"):
            found = np.ravel(kept) - sum(record.prior.stated(values).values())
            for name in sampled(record.spec):  # the sampler moves each on another scale
                stretch = {"noise_split": 1 - values[name], "persistence": draws.fading}
                found -= np.log(values[name] * stretch.get(name, 1))
        some = np.arange(_CHECKED) * len(draws) // _CHECKED
        # A stand-in's error is far too small to show at these powers.
        allowed = 1e-4 if record.diagnostics.stand_in_error is None else LARGEST_ERROR
        if (
            np.isfinite(found).all()
            and np.std(found[some] - histories.total(draws[some])) < allowed
        ):
            return found
    return histories.total(draws)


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
